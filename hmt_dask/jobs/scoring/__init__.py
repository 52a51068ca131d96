"""Private: the stages of `evaluate`."""
