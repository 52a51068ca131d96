"""Private: the stages of `segment`."""
