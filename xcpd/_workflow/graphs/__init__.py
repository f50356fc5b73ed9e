"""How the work is cut into dask tasks."""
