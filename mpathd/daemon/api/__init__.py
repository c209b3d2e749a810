"""What the daemon tells those who ask."""
