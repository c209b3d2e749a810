"""Neighbours, link state and paths. Nothing here does I/O or reads a clock."""
