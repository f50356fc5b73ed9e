"""Weights made elsewhere: ESMF and SCRIP files, and whether they belong to these grids."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from xcpd._labels.files.opening import open_file
from xcpd._labels.grid.geography import unit_vectors
from xcpd._labels.grid.regrid.grid import HorizontalGrid
from xcpd._labels.grid.regrid.points import PointIndex
from xcpd._labels.grid.regrid.regridder import ENOUGH, sparse_matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class _Format(NamedTuple):
    entries: tuple[str, str, str]  # target cell, source cell, weight
    source: tuple[str, str]  # latitude, longitude
    target: tuple[str, str]


_FORMATS = {
    "ESMF": _Format(("row", "col", "S"), ("yc_a", "xc_a"), ("yc_b", "xc_b")),
    "SCRIP": _Format(
        ("dst_address", "src_address", "remap_matrix"),
        ("src_grid_center_lat", "src_grid_center_lon"),
        ("dst_grid_center_lat", "dst_grid_center_lon"),
    ),
}
_SAME_PLACE = 2e-5  # radians, about 130 m
_REMAKE = (
    "Make weights from the prediction's grid to the truth's, with both in the order that they "
    "have here: not flipped, rolled or cropped since."
)


def read_weights(path: Path, source: HorizontalGrid, target: HorizontalGrid) -> csr_array:
    """The matrix in an ESMF or SCRIP file, checked against both grids."""
    what = f"The weights in {path}"
    with open_file(path) as ds:
        names = next((f for f in _FORMATS.values() if set(f.entries) <= set(ds.variables)), None)
        if names is None:
            wanted = " or ".join(f"{', '.join(f.entries)} ({k})" for k, f in _FORMATS.items())
            raise ValueError(
                f"{path} is not a weights file: it holds {', '.join(map(str, ds.variables))}. "
                f"regrid= needs a file with {wanted}."
            )
        rows, columns, weights = (ds[name].values for name in names.entries)
        method = str(ds.attrs.get("map_method", "")).lower()
        if "largest" in method or (weights.ndim == 2 and weights.shape[1] not in (1, 3)):
            raise ValueError(
                f"{what} are for a method ({method or 'bicubic'}) that is not a weighted mean of "
                "cell values. Make bilinear, first-order conservative or nearest weights."
            )
        if weights.ndim == 2:
            # SCRIP's second and third conservative weights multiply gradients.
            weights = weights[:, 0]
        if rows.size and min(rows.min(), columns.min()) < 1:
            raise ValueError(f"{what} count cells from 0; ESMF and SCRIP files count from 1.")
        rows, columns = rows.astype(np.int64) - 1, columns.astype(np.int64) - 1
        theirs = _file_places(ds, names.source), _file_places(ds, names.target)
        unnormalised = str(ds.attrs.get("normalization", "")).lower() == "none"

    sides = (("prediction", source, columns), ("truth", target, rows))
    for places, (side, grid, cells) in zip(theirs, sides, strict=True):
        needed = cells.max(initial=-1) + 1
        if needed > grid.size or (places is not None and places.size != grid.size):
            count = f"at least {needed}" if places is None else places.size
            raise ValueError(
                f"{what} expect {count} cells in the {side}'s grid, which has {grid.size} "
                f"({grid}). {_REMAKE}"
            )
        if places is not None:
            complaint = f"{what} were made for another grid than the {side}'s"
            cells[:] = _match(places, grid, complaint)[cells]
    if unnormalised:
        totals = np.bincount(rows, np.nan_to_num(weights))[rows]
        weights = weights / np.where(totals > 0, totals, np.nan)
    matrix = sparse_matrix(rows, columns, weights, (target.size, source.size))
    if all(places is not None for places in theirs):
        return matrix
    pairs = zip(theirs, (source, target), strict=True)
    orders = [likely_orders(grid) if places is None else [False] for places, grid in pairs]
    return in_own_order(matrix, source, target, orders, what)


def _file_places(ds: xr.Dataset, names: tuple[str, str]) -> HorizontalGrid | None:
    if not set(names) <= set(ds.variables):
        return None
    lat, lon = (
        ds[name].values.astype(np.float64).ravel()
        * (180 / np.pi if str(ds[name].attrs.get("units", "")).startswith("rad") else 1)
        for name in names
    )
    return HorizontalGrid(("cell",), lat, lon)


def _match(theirs: HorizontalGrid, grid: HorizontalGrid, complaint: str) -> np.ndarray:
    """Which of the grid's cells each of the file's is, since the data may have been reordered."""
    if not (np.linalg.norm(theirs.points() - grid.points(), axis=1) > _SAME_PLACE).any():
        return np.arange(grid.size)
    # The cells of a row at a pole differ only in longitude, which moving them off it preserves.
    lat, lon = grid.centres()
    index = PointIndex(unit_vectors(0.99 * lat, lon))
    distance, cells = index.nearest(unit_vectors(0.99 * theirs.lat, theirs.lon))
    if (distance > _SAME_PLACE).any():
        worst = distance.argmax()
        raise ValueError(
            f"{complaint} ({grid}), which has no cell at latitude {theirs.lat[worst]:g}, "
            f"longitude {theirs.lon[worst]:g}. {_REMAKE}"
        )
    return cells


def likely_orders(grid: HorizontalGrid) -> list[bool]:
    """Whether weights may count a grid's cells with its axes swapped, the likelier first."""
    return [grid.x_first, not grid.x_first] if grid.kind == "curvilinear" else [False]


def in_own_order(
    matrix: csr_array,
    source: HorizontalGrid,
    target: HorizontalGrid,
    orders: list[list[bool]],
    what: str,
) -> csr_array:
    """Bare weights on the grids' own cells, by the first of each side's `orders` that fits.

    Such weights name no grid, and would multiply a flipped or rolled one just as well.
    """

    def their_index(grid: HorizontalGrid, swapped: bool) -> np.ndarray:
        return np.arange(grid.size).reshape(grid.shape, order="F" if swapped else "C").ravel()

    misses = []
    for old, new in itertools.product(*orders):
        ordered = matrix[their_index(target, new)][:, their_index(source, old)]
        misses.append(_miss(ordered, source, target))
        if not misses[-1]:
            return ordered
    raise ValueError(
        f"{what} do not fit these grids: a typical cell of the truth ({target}) would take its "
        f"value from {min(misses):.0f} km away in the prediction ({source}). {_REMAKE}"
    )


def _miss(matrix: csr_array, source: HorizontalGrid, target: HorizontalGrid) -> float:
    """From how many km away a typical cell fetches its value, or 0 if from its neighbours."""
    old, new = source.points(), target.points()
    mapped = np.flatnonzero((matrix.sum(axis=1) >= ENOUGH) & np.isfinite(new).all(axis=1))
    if not mapped.size:
        return 0.0
    cells = mapped[np.linspace(0, mapped.size - 1, min(mapped.size, 1999)).astype(int)]
    origin = matrix[cells] @ np.nan_to_num(old)
    origin /= np.linalg.norm(origin, axis=1, keepdims=True).clip(1e-12)
    offset = np.linalg.norm(origin - new[cells], axis=1)
    index = PointIndex(old)
    shortest, closest = index.nearest(new[cells])
    size = np.maximum(index.spacing(closest), PointIndex(new).spacing(cells))
    # The median, because weights may rightly extrapolate into a minority of masked cells.
    astray = np.median(offset - shortest - size / 2) > _SAME_PLACE
    return float(6371 * np.median(offset)) if astray else 0.0
