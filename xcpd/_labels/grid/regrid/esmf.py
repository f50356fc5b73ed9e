"""The xESMF adapter: xESMF makes the weights, and xcpd applies them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcpd._labels.grid.regrid import supplied
from xcpd._labels.grid.regrid.axes import sorted_axes
from xcpd._labels.grid.regrid.curvilinear import Mesh
from xcpd._labels.grid.regrid.grid import HorizontalGrid
from xcpd._labels.grid.regrid.regridder import sparse_matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def is_regridder(obj: object) -> bool:
    """Whether this is an `xesmf.Regridder`, without importing xESMF."""
    return all(hasattr(obj, name) for name in ("weights", "shape_in", "shape_out"))


def _weights(regridder: Any) -> csr_array:
    """xESMF holds them as a DataArray around a `sparse.COO`."""
    entries = regridder.weights.data
    rows, columns = np.asarray(entries.coords)
    shape = int(np.prod(regridder.shape_out)), int(np.prod(regridder.shape_in))
    return sparse_matrix(rows, columns, np.asarray(entries.data), shape)


def matrix_of(regridder: Any, source: HorizontalGrid, target: HorizontalGrid) -> csr_array:
    """The weights of a user's `xesmf.Regridder`, checked against both grids."""
    orders = []
    for side, grid, end in (("prediction", source, "in"), ("truth", target, "out")):
        # xESMF gives a list of n locations the shape (1, n).
        shape = [n for n in getattr(regridder, f"shape_{end}") if n != 1]
        fitting = [
            turned
            for turned in supplied.likely_orders(grid)
            if shape == [n for n in grid.shape[:: -1 if turned else 1] if n != 1]
        ]
        if not fitting:
            raise ValueError(
                f"The xesmf.Regridder maps shape {tuple(regridder.shape_in)} to "
                f"{tuple(regridder.shape_out)}, but the {side}'s grid is {grid}. "
                "Build it as xesmf.Regridder(prediction, truth, method)."
            )
        dims = tuple(getattr(regridder, f"{end}_horiz_dims", None) or ())
        named = [turned for turned in fitting if dims == grid.dims[:: -1 if turned else 1]]
        orders.append(named or fitting)
    what = "The xesmf.Regridder's weights"
    return supplied.in_own_order(_weights(regridder), source, target, orders, what)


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

    if method == "conservative":
        old, cells, _ = _describe(source, corners=True)
        inward = _picking(np.where(_repeated(source, cells), -1, cells), source.size)
    else:
        old, inward = _closed_up(source)
    new, cells, rank = _describe(target, corners=method == "conservative")
    regridder = xesmf.Regridder(
        old,
        new,
        method,
        locstream_out=target.kind == "unstructured",
        unmapped_to_nan=True,
        # Cells at a pole are triangles.
        ignore_degenerate=True,
    )
    outward = _picking(np.where((rank >= 0) & (cells[rank] >= 0), rank, -1), cells.size)
    return outward @ _weights(regridder) @ inward


def _picking(index: np.ndarray, size: int) -> csr_array:
    """The matrix that takes these of `size` values, and nothing for an index of -1."""
    return sparse_matrix(np.arange(index.size), index, 1.0 * (index >= 0), (index.size, size))


def _repeated(grid: HorizontalGrid, cells: np.ndarray) -> np.ndarray:
    """Which cells lie where an earlier one does, as along the fold of a tripolar grid."""
    lat, lon = (values[cells] for values in grid.centres())
    places = np.where(cells < 0, np.inf, lat.round(4) + 1j * (lon.round(4) % 360).round(4))
    repeated = np.ones(cells.size, bool)
    repeated[np.unique(places, return_index=True)[1]] = False
    return repeated


def _positions(points: np.ndarray, suffix: str = "") -> dict[str, Any]:
    x, y, z = np.moveaxis(points, -1, 0)
    angles = {"lat": np.arctan2(z, np.hypot(x, y)), "lon": np.arctan2(y, x)}
    dims = ("y" + suffix, "x" + suffix)
    return {k + suffix: (dims, np.degrees(v, order="C")) for k, v in angles.items()}


def _dataset(points: np.ndarray, placed: np.ndarray) -> xr.Dataset:
    mask = {} if placed.all() else {"mask": (("y", "x"), placed.astype(np.int32))}
    return xr.Dataset(mask, _positions(points))


def _describe(grid: HorizontalGrid, *, corners: bool) -> tuple[xr.Dataset, np.ndarray, np.ndarray]:
    """The grid as xESMF reads it, with the grid's cell for each of its cells, and the reverse.

    Either index is -1 for a cell without a position.
    """
    if grid.kind == "unstructured":
        placed = ~np.isnan(grid.lat + grid.lon)
        coords: dict[str, Any] = {"lat": ("x", grid.lat[placed]), "lon": ("x", grid.lon[placed])}
        rank = np.where(placed, np.cumsum(placed) - 1, -1)
        return xr.Dataset(coords=coords), np.flatnonzero(placed), rank
    if grid.kind == "rectilinear":
        # ESMF joins neighbours in index, so a region must not jump at a seam.
        y, x = sorted_axes(grid)
        coords = {"lat": y.centres, "lon": x.centres}
        for name, axis in (("lat_b", y), ("lon_b", x)) if corners else ():
            coords[name] = np.append(axis.lower, axis.upper[-1])
        cells = y.index[:, None] * grid.lon.size + x.index
        rank = y.rank[:, None] * x.centres.size + x.rank
        return xr.Dataset(coords=coords), cells.ravel(), rank.ravel()
    mesh = Mesh.of(grid)
    dataset = _dataset(mesh.points, mesh.placed)
    if corners:
        dataset = dataset.assign_coords(_positions(mesh.corners(grid), "_b"))
    return dataset, np.where(mesh.placed, mesh.cells, -1).ravel(), mesh.rank


def _closed_up(grid: HorizontalGrid) -> tuple[xr.Dataset, csr_array]:
    """A curvilinear grid to interpolate from, and the matrix that gives its points their values.

    ESMF's own ``periodic`` caps both ends, even of a tropical band. So the seam is closed by
    repeating a column, and a pole that the grid reaches gets the mean of the row around it.
    """
    from scipy import sparse

    mesh = Mesh.of(grid)
    width = mesh.cells.shape[1]
    columns = np.arange(width + mesh.closed) % width
    points, placed = mesh.points[:, columns], mesh.placed[:, columns]
    rows = [
        (points, placed, _picking(np.where(placed, mesh.cells[:, columns], -1).ravel(), grid.size))
    ]
    for end in (0, -1):
        if (pole := mesh.pole(end)) is not None:
            ring = mesh.cells[end, mesh.placed[end]]
            mean = sparse_matrix(0 * ring, ring, np.full(ring.size, 1 / ring.size), (1, grid.size))
            cap = np.tile(pole, (1, columns.size, 1)), placed[[end]], mean[0 * columns]
            rows = [cap, *rows] if end == 0 else [*rows, cap]
    all_points, all_placed, values = zip(*rows, strict=True)
    dataset = _dataset(np.concatenate(all_points), np.concatenate(all_placed))
    return dataset, sparse.csr_array(sparse.vstack(values))
