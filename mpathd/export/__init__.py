"""Turns a scenario into files that deploy it."""
