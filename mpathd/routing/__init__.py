"""Routes across many nodes. Nothing here does I/O or reads a clock."""
