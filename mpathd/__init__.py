"""A user-space multipath router for Linux testbeds."""

__version__ = "0.1.0"
