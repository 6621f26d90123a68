"""The `delac` command."""
