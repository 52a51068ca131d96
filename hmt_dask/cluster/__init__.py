"""Private: connecting to Dask, running bags on it, and the files that tasks share."""
