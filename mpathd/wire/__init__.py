"""What travels between nodes: control messages and the data header."""
