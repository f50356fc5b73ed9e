"""All of the statistics, on plain arrays. Nothing here knows about labels, dask or stores."""
