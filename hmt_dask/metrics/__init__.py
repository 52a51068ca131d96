"""Private: scores of a segmentation against truth."""
