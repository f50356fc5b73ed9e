"""Grids and fields for the regridding tests."""

import numpy as np
import xarray as xr

from xcpd._labels.grid.regrid import HorizontalGrid, build_regridder


def box(lat, lon, **bounds):
    return HorizontalGrid(("lat", "lon"), np.asarray(lat), np.asarray(lon), **bounds)


def globe(step, *, poles=False, west=0.0):
    lat = np.arange(-90, 90.01, step) if poles else np.arange(-90 + step / 2, 90, step)
    return box(lat, west + np.arange(0, 360, step))


def sheared(shape=(12, 15)):
    j, i = np.indices(shape)
    return HorizontalGrid(("y", "x"), 30 + j + 0.2 * i, -10 + 1.5 * i - 0.3 * j)


def grid_of(ds):
    dims = ds.lat.dims if ds.lat.ndim == 2 else ("lat", "lon")
    return HorizontalGrid(dims, ds.lat.values, ds.lon.values)


def noise(grid, *leading, seed=0):
    return np.random.default_rng(seed).standard_normal((*leading, *grid.shape))


def regrid(how, source, target, values):
    return build_regridder(how, source, target).apply(values)


def as_dataset(grid, values):
    coords = {
        "lat": ("lat", grid.lat, {"units": "degrees_north"}),
        "lon": ("lon", grid.lon, {"units": "degrees_east"}),
    }
    return xr.Dataset({"v": (("lat", "lon"), values)}, coords)


def field(grid, n=24):
    """Daily noise on a grid, labelled as a user's would be."""
    on = (grid.dims[:1], grid.dims[1:]) if grid.kind == "rectilinear" else (grid.dims, grid.dims)
    coords = {
        "time": xr.date_range("2000-01-01", periods=n),
        "lat": (on[0], grid.lat, {"units": "degrees_north"}),
        "lon": (on[1], grid.lon, {"units": "degrees_east"}),
    }
    return xr.DataArray(noise(grid, n), coords, ("time", *grid.dims), name="tas")
