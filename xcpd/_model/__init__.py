"""All of the statistics, on plain arrays: nothing here knows about labels, dask or stores."""
