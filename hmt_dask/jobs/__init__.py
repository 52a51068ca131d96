"""Private: one module for each command, as stages on a cluster."""
