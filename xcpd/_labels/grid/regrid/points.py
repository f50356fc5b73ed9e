"""Searches among cell centres, for grids of any kind."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from xcpd._labels.grid.regrid.grid import HorizontalGrid
from xcpd._labels.grid.regrid.regridder import sparse_matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class PointIndex:
    """Nearest neighbours among unit vectors. Ocean grids leave some positions NaN."""

    def __init__(self, points: np.ndarray) -> None:
        from scipy.spatial import KDTree

        self._points = points
        self._known = np.flatnonzero(np.isfinite(points).all(axis=1))
        self._tree = KDTree(points[self._known], balanced_tree=False)

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chord to the nearest cell (infinite from an unknown position), and that cell."""
        known = np.isfinite(points).all(axis=1)
        distance, found = self._tree.query(np.where(known[:, None], points, 0))
        return np.where(known, distance, np.inf), self._known[found]

    def spacing(self, cells: np.ndarray) -> np.ndarray:
        """The size of these cells: the chord to their fourth neighbour."""
        return self._tree.query(self._points[cells], k=[min(5, self._known.size)])[0][:, 0]


def nearest(source: HorizontalGrid, target: HorizontalGrid) -> csr_array:
    """The nearest centre, unless it is more than three quarters of its cell's diagonal away."""
    points = source.points()
    index = PointIndex(points)
    distance, columns = index.nearest(target.points())
    if source.kind == "curvilinear" and min(source.shape) > 1:
        # Cells can be long and thin, so that all their nearest neighbours lie along one axis.
        steps = np.gradient(points.reshape(*source.shape, 3), axis=(0, 1))
        diagonal = np.sqrt(sum((step**2).sum(axis=-1) for step in steps)).ravel()[columns]
    else:
        diagonal = np.full(columns.size, np.nan)
    unknown = np.isnan(diagonal)
    diagonal[unknown] = np.sqrt(2) * index.spacing(columns[unknown])
    cells = np.flatnonzero(distance <= 0.75 * diagonal + 1e-6)
    return sparse_matrix(cells, columns[cells], np.ones(cells.size), (target.size, source.size))
