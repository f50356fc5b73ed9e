"""Ensembles, and products of them, as zarr stores and netCDF files."""
