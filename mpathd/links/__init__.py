"""What a node knows of one neighbour. Nothing here does I/O or reads a clock."""
