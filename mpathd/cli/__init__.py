"""The `mpathd` command."""
