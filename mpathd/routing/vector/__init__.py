"""The multipath distance vector that the node-based laws route by."""
