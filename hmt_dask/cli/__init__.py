"""Private: the `hmt` command."""
