"""Private: merge samples, forests, texture dictionaries, and the choice of superpixels."""
