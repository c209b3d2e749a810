"""This node's links."""
