"""Regridding: every route ends as one sparse matrix."""

from xcpd._labels.grid.regrid.build import METHODS, build_regridder
from xcpd._labels.grid.regrid.grid import HorizontalGrid
from xcpd._labels.grid.regrid.reading import horizontal_grid
from xcpd._labels.grid.regrid.regridder import Regridder

__all__ = ["METHODS", "HorizontalGrid", "Regridder", "build_regridder", "horizontal_grid"]
