"""The default law."""
