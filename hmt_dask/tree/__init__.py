"""Private: merge trees, inference and hierarchies."""
