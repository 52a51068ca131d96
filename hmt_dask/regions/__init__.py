"""Private: boundary maps, superpixels and region graphs."""
