"""The flows that enter at this node."""
