"""The fluid model. Nothing here does I/O or reads a clock."""
