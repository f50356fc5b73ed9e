"""The xESMF adapter: xESMF makes the weights, and xcpd applies them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcpd._labels.grid.geography import wrap
from xcpd._labels.grid.regrid.axes import Axis, sorted_axes
from xcpd._labels.grid.regrid.grid import HorizontalGrid
from xcpd._labels.grid.regrid.regridder import sparse_matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def is_regridder(obj: object) -> bool:
    """Whether this is an `xesmf.Regridder`, without importing xESMF."""
    return all(hasattr(obj, name) for name in ("weights", "shape_in", "shape_out"))


def matrix_of(regridder: Any, source: HorizontalGrid, target: HorizontalGrid) -> csr_array:
    """The weights of an `xesmf.Regridder`, a DataArray around a `sparse.COO`."""
    sides = (("prediction", source, regridder.shape_in), ("truth", target, regridder.shape_out))
    for side, grid, shape in sides:
        # xESMF gives a list of n locations the shape (1, n).
        if [n for n in shape if n != 1] != [n for n in grid.shape if n != 1]:
            raise ValueError(
                f"The xesmf.Regridder maps shape {tuple(regridder.shape_in)} to "
                f"{tuple(regridder.shape_out)}, but the {side}'s grid is {grid}. "
                "Build it as xesmf.Regridder(prediction, truth, method)."
            )
    entries = regridder.weights.data
    rows, columns = np.asarray(entries.coords)
    return sparse_matrix(rows, columns, np.asarray(entries.data), (target.size, source.size))


def compute(method: str, source: HorizontalGrid, target: HorizontalGrid) -> csr_array:
    """Bilinear or conservative weights where a grid is curvilinear."""
    try:
        import xesmf
    except ImportError as error:
        grid = source if source.kind == "curvilinear" else target
        raise ImportError(
            f"regrid={method!r} needs xESMF for this grid ({grid}), and it could not be imported "
            f"({error}). Install it with: conda install -c conda-forge xesmf. Without it, use "
            "regrid='nearest' or the path of an ESMF or SCRIP weights file."
        ) from error

    corners = method == "conservative"
    (old, old_cells), (new, new_cells) = _describe(source, corners), _describe(target, corners)
    regridder = xesmf.Regridder(
        old,
        new,
        method,
        periodic=not corners and _closes(source),
        locstream_out=target.kind == "unstructured",
        unmapped_to_nan=True,
        # Cells at a pole are triangles.
        ignore_degenerate=True,
    )
    entries = regridder.weights.data
    rows, columns = np.asarray(entries.coords)
    shape = (int(new_cells.max()) + 1, source.size)
    columns = np.unique(old_cells, return_index=True)[1][columns]
    return sparse_matrix(rows, columns, np.asarray(entries.data), shape)[new_cells]


def _describe(grid: HorizontalGrid, corners: bool) -> tuple[xr.Dataset, np.ndarray]:
    """The grid as xESMF reads it, and where each of the grid's cells stands in that."""
    if grid.kind == "rectilinear":
        # ESMF joins neighbours in index, so a region must not jump at a seam.
        y, x = sorted_axes(grid)
        coords: dict[str, Any] = {"lat": y.centres, "lon": x.centres}
        if corners:
            coords |= {"lat_b": _edges(y), "lon_b": _edges(x)}
        return xr.Dataset(coords=coords), (y.rank[:, None] * x.centres.size + x.rank).ravel()
    dims = ("y", "x")[-grid.lat.ndim :]
    coords = {"lat": (dims, grid.lat.clip(-90, 90)), "lon": (dims, grid.lon)}
    if corners:
        lat, lon = _corners(grid)
        coords |= {"lat_b": (("y_b", "x_b"), lat.clip(-90, 90)), "lon_b": (("y_b", "x_b"), lon)}
    return xr.Dataset(coords=coords), np.arange(grid.size)


def _edges(axis: Axis) -> np.ndarray:
    return np.append(axis.lower, axis.upper[-1])


def _closes(grid: HorizontalGrid) -> bool:
    """Whether a curvilinear grid's last column lies next to its first."""
    if grid.shape[1] < 4:
        return False
    points = grid.points().reshape(*grid.shape, 3)
    seam = np.linalg.norm(points[:, 0] - points[:, -1], axis=-1)
    step = np.linalg.norm(points[:, 0] - points[:, 1], axis=-1)
    return bool(0.5 * np.nanmedian(step) < np.nanmedian(seam) < 1.5 * np.nanmedian(step))


def _corners(grid: HorizontalGrid) -> tuple[np.ndarray, np.ndarray]:
    """A curvilinear grid's (ny + 1, nx + 1) corners: the file's, or midway between centres."""
    points = grid.points().reshape(*grid.shape, 3)
    padded = np.pad(points, ((1, 1), (1, 1), (0, 0)), mode="reflect", reflect_type="odd")
    if _closes(grid):
        padded[:, 0], padded[:, -1] = padded[:, -2], padded[:, 1]
    x, y, z = np.moveaxis(
        padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1], -1, 0
    )
    lat, lon = np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))
    lat_bounds, lon_bounds = grid.lat_bounds, grid.lon_bounds
    if lat_bounds is None or lon_bounds is None or lat_bounds.shape != (*grid.shape, 4):
        return lat, lon
    # Files list a cell's vertices in any order, so each estimate picks the closest.
    ny, nx = grid.shape
    cell = np.ix_(np.arange(ny + 1).clip(max=ny - 1), np.arange(nx + 1).clip(max=nx - 1))
    lats, lons = lat_bounds[cell], lon_bounds[cell]
    across = wrap(lons - lon[..., None]) * np.cos(np.radians(lats))
    pick = np.hypot(lats - lat[..., None], across).argmin(axis=-1)[..., None]
    return np.take_along_axis(lats, pick, -1)[..., 0], np.take_along_axis(lons, pick, -1)[..., 0]
