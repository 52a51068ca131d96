"""Private: the stages of `train`."""
