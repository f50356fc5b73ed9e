"""The two axes of a rectilinear grid, sorted so that their order in the file does not matter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcpd._labels.grid.geography import cell_edges, wrap
from xcpd._labels.grid.regrid.grid import HorizontalGrid

# Degrees. A longitude near 360 moves by up to 1.5e-5 when it is stored in float32.
SNAP = 4e-5


@dataclass(frozen=True)
class SortedAxis:
    """Distinct centres in rising order, with their cells' edges."""

    centres: np.ndarray
    index: np.ndarray  # where each centre stands in the grid's own order
    rank: np.ndarray  # the reverse: which centre each of the grid's own positions has
    lower: np.ndarray
    upper: np.ndarray
    periodic: bool = False


def sorted_axes(grid: HorizontalGrid) -> tuple[SortedAxis, SortedAxis]:
    """The latitude and longitude axes."""
    lon = _longitude_axis(grid.lon, grid.lon_bounds)
    return _latitude_axis(grid.lat, grid.lat_bounds, lon.periodic), lon


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(values, kind="stable")
    first = np.diff(values[order], prepend=-np.inf) > SNAP
    rank = np.empty_like(order)
    rank[order] = np.cumsum(first) - 1
    return order[first], rank


def _latitude_axis(values: np.ndarray, bounds: np.ndarray | None, circular: bool) -> SortedAxis:
    index, rank = _distinct(values)
    centres = values[index]
    if bounds is not None:
        lower, upper = bounds[index].min(axis=1), bounds[index].max(axis=1)
    else:
        edges = cell_edges(centres)
        if circular and centres.size > 1:
            # Gaussian rows stop more than half a step short of the poles, yet cover them.
            for end, inner, pole in ((0, 1, -90), (-1, -2, 90)):
                if abs(pole - centres[end]) <= abs(centres[end] - centres[inner]) + SNAP:
                    edges[end] = pole
        lower, upper = edges[:-1], edges[1:]
    return SortedAxis(centres, index, rank, lower.clip(-90, 90), upper.clip(-90, 90))


def _longitude_axis(values: np.ndarray, bounds: np.ndarray | None) -> SortedAxis:
    circle = np.sort(values % 360)
    gaps = np.diff(circle, append=circle[0] + 360)
    widths = np.sort(gaps[gaps > SNAP])
    periodic = bool(widths.size > 1 and widths[-1] < 1.5 * widths[-2])
    # Starting after the widest gap keeps a region whole across either seam.
    start = circle[(gaps.argmax() + 1) % circle.size]
    unwrapped = start + (values - start + SNAP) % 360 - SNAP
    index, rank = _distinct(unwrapped)
    centres = unwrapped[index]
    if bounds is not None:
        offsets = wrap(bounds[index] - values[index, None])
        lower, upper = centres + offsets.min(axis=1), centres + offsets.max(axis=1)
    else:
        edges = cell_edges(centres)
        if periodic:
            edges[0] = (centres[0] + centres[-1] - 360) / 2
            edges[-1] = edges[0] + 360
        lower, upper = edges[:-1], edges[1:]
    return SortedAxis(centres, index, rank, lower, upper, periodic)
