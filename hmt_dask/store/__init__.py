"""Private: reading sources, and the layout of what we write."""
