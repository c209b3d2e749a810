"""What the daemon asks of its operating system."""
