"""Private: the commands as Dask jobs."""
