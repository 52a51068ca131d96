"""Private: stored results, and the files that they are exported to."""
