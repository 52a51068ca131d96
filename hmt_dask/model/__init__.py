"""Private: what a model holds, its stored form, and the path from pixels to a hierarchy."""
