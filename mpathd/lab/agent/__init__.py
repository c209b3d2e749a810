"""Runs a scenario across hosts: each plays its own node, and the records make one result."""
