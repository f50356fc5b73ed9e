"""Zarr stores of calibrations and ensembles."""

from xcpd._stores.ensemble.netcdf import to_netcdf
from xcpd._stores.ensemble.reading import open_ensemble
from xcpd._stores.ensemble.writing import to_zarr
from xcpd._stores.row_reader import RowReader
from xcpd._stores.tree import write_tree
from xcpd._stores.tree_reader import Tree, read_tree

__all__ = ["RowReader", "Tree", "open_ensemble", "read_tree", "to_netcdf", "to_zarr", "write_tree"]
