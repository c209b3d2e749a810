"""Link state: what each node says of itself, flooded to all."""
