"""Bilinear, conservative and nearest weights from a rectilinear grid.

Each function returns a sparse matrix of shape (target cells, source cells). A row sums to the
share of its cell that the source covers, so the rows of cells outside the source are empty.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from xcpd._labels.grid.geography import wrap
from xcpd._labels.grid.regrid.axes import SNAP, SortedAxis, sorted_axes
from xcpd._labels.grid.regrid.grid import HorizontalGrid
from xcpd._labels.grid.regrid.regridder import sparse_matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def bilinear(source: HorizontalGrid, target: HorizontalGrid) -> csr_array:
    """Linear in latitude and in longitude; a covered pole takes its nearest row's mean."""
    from scipy import sparse

    y, x = sorted_axes(source)
    lat, lon = target.centres()
    south, north, up, in_y = _bracket(y, lat)
    west, east, right, in_x = _bracket(x, _onto(x, lon))

    toward_pole = np.zeros(lat.size)
    caps = []
    for end, pole, edge in ((0, -90, y.lower[0]), (-1, 90, y.upper[-1])):
        cap = np.flatnonzero(~in_y & ((lat - y.centres[end]) * pole > 0))
        if x.periodic and abs(edge - pole) <= SNAP and cap.size:
            toward_pole[cap] = (lat[cap] - y.centres[end]) / (pole - y.centres[end])
            in_y[cap] = True
            ring = y.index[end] * source.lon.size + x.index
            share = (x.upper - x.lower) / (x.upper - x.lower).sum()
            caps.append(
                sparse_matrix(cap, 0 * cap, toward_pole[cap], (target.size, 1))
                @ sparse_matrix(0 * ring, ring, share, (1, source.size))
            )

    scale = (in_y & in_x) * (1 - toward_pole)
    columns = [j * source.lon.size + i for j in (south, north) for i in (west, east)]
    weights = [scale * wy * wx for wy in (1 - up, up) for wx in (1 - right, right)]
    rows = np.tile(np.arange(target.size), 4)
    shape = (target.size, source.size)
    matrix = sparse_matrix(rows, np.concatenate(columns), np.concatenate(weights), shape)
    return sparse.csr_array(sum(caps, matrix))


def conservative(source: HorizontalGrid, target: HorizontalGrid) -> csr_array:
    """First-order conservative, from the exact overlaps of latitude–longitude boxes."""
    from scipy import sparse

    (y, x), (new_y, new_x) = sorted_axes(source), sorted_axes(target)
    for grid, axes in ((source, (y, x)), (target, (new_y, new_x))):
        if any((axis.upper <= axis.lower).any() for axis in axes):
            raise ValueError(
                f"regrid='conservative' needs the cells' sizes, which this grid ({grid}) does not "
                "show. Give its coordinates CF bounds, or use regrid='bilinear' or 'nearest'."
            )

    def sine(degrees: np.ndarray) -> np.ndarray:
        return np.sin(np.radians(degrees))

    low = np.maximum(new_y.lower[:, None], y.lower)
    high = np.minimum(new_y.upper[:, None], y.upper)
    along_y = np.where(high - low > SNAP, sine(high) - sine(low), 0)
    along_y /= (sine(new_y.upper) - sine(new_y.lower))[:, None]

    width = (new_x.upper - new_x.lower)[:, None]
    offset = (x.lower - new_x.lower[:, None]) % 360
    along_x = np.zeros_like(offset)
    for start in (offset, offset - 360):
        overlap = np.minimum(start + (x.upper - x.lower), width) - np.maximum(start, 0)
        along_x += np.where(overlap > SNAP, overlap, 0) / width

    def in_own_order(shares: np.ndarray, old: SortedAxis, new: SortedAxis) -> csr_array:
        shares = shares[new.rank]
        rows, columns = np.nonzero(shares)
        shape = (new.rank.size, old.rank.size)
        return sparse_matrix(rows, old.index[columns], shares[rows, columns], shape)

    factors = in_own_order(along_y, y, new_y), in_own_order(along_x, x, new_x)
    return sparse.csr_array(sparse.kron(*factors, format="csr"))


def nearest(source: HorizontalGrid, target: HorizontalGrid) -> csr_array:
    """The nearest centre along a great circle; ties go to the south and the west."""
    y, x = sorted_axes(source)
    lat, lon = target.centres()
    lon = _onto(x, lon)
    column = _closest(x, lon)
    # The point of that meridian nearest to the target lies a little poleward of it.
    phi, apart = np.radians(lat), np.radians(wrap(lon - source.lon[column]))
    row = _closest(y, np.degrees(np.arctan2(np.sin(phi), np.cos(phi) * np.cos(apart))))
    cells = np.flatnonzero(_covers(y, lat) & _covers(x, lon))
    columns = (row * source.lon.size + column)[cells]
    return sparse_matrix(cells, columns, np.ones(cells.size), (target.size, source.size))


def _onto(axis: SortedAxis, lon: np.ndarray) -> np.ndarray:
    """Longitudes moved by whole turns into the axis's own range."""
    if axis.periodic:
        return axis.centres[0] + (lon - axis.centres[0]) % 360
    middle = (axis.centres[0] + axis.centres[-1]) / 2
    return middle + wrap(lon - middle)


def _nodes(axis: SortedAxis) -> tuple[np.ndarray, np.ndarray]:
    if axis.periodic:
        return np.append(axis.centres, axis.centres[0] + 360), np.append(axis.index, axis.index[0])
    return axis.centres, axis.index


def _bracket(axis: SortedAxis, at: np.ndarray) -> tuple[np.ndarray, ...]:
    """The centres on either side, the weight of the second, and whether `at` is between them."""
    nodes, index = _nodes(axis)
    below = (np.searchsorted(nodes, at, side="right") - 1).clip(0, nodes.size - 1)
    above = np.minimum(below + 1, nodes.size - 1)
    weight = (at - nodes[below]) / np.maximum(nodes[above] - nodes[below], SNAP)
    weight[nodes[above] - at <= SNAP] = 1
    weight[at - nodes[below] <= SNAP] = 0
    inside = (at >= nodes[0] - SNAP) & (at <= nodes[-1] + SNAP)
    return index[below], index[above], np.where(np.isfinite(at), weight, 0), inside


def _closest(axis: SortedAxis, at: np.ndarray) -> np.ndarray:
    nodes, index = _nodes(axis)
    return index[np.searchsorted((nodes[1:] + nodes[:-1]) / 2 + SNAP, at)]


def _covers(axis: SortedAxis, at: np.ndarray) -> np.ndarray:
    if axis.periodic:
        return np.isfinite(at)
    return (at >= axis.lower[0] - SNAP) & (at <= axis.upper[-1] + SNAP)
