"""Small archives in the forms that real ones take."""

import numpy as np
import pytest
import xarray as xr

from xcpd._labels import Layout


def mostly_slow(cases):
    """Parameters of which only the first runs by default."""
    first, *rest = cases
    return [first, *(pytest.param(case, marks=pytest.mark.slow) for case in rest)]


def series(times, values=None, name="tas", **attrs):
    """Two cells whose values tell the cases apart."""
    values = np.arange(len(times)) if values is None else np.asarray(values)
    data = np.stack([values, values + 0.5], axis=-1).astype(float)
    return xr.DataArray(data, {"time": times, "cell": [0, 1]}, name=name, attrs=attrs)


def dates(start, periods, freq, calendar="standard"):
    return xr.date_range(
        start, periods=periods, freq=freq, calendar=calendar, use_cftime=calendar != "standard"
    )


def with_bounds(array, edges):
    """A Dataset in which case i covers edges[i] to edges[i + 1]."""
    dataset = array.to_dataset()
    dataset["time_bnds"] = ("time", "nbnd"), np.stack([edges[:-1], edges[1:]], axis=-1)
    dataset["time"] = dataset.time.assign_attrs(bounds="time_bnds")
    return dataset


def cesm(periods=36, freq="MS", name="TREFHT"):
    """Means from January 2000, each stamped at its end."""
    edges = dates("2000-01-01", periods + 1, freq, "noleap")
    return with_bounds(series(edges[1:], name=name, cell_methods="time: mean"), edges)


def grid(lat, lon, n=4, name="tas"):
    """A field that depends only on the place, so any misplaced cell shows."""
    lat, lon = np.asarray(lat), np.asarray(lon)
    place = 1000.0 * np.round(lat.astype(float), 2)[:, None] + np.round(lon.astype(float), 2) % 360
    coords = {"time": dates("2000-01-01", n, "D"), "lat": lat, "lon": lon}
    return xr.DataArray(place + np.arange(n)[:, None, None] / 8, coords, name=name)


def paired(prediction, truth, **options):
    return Layout.learn(prediction, truth, **options).pair(prediction, truth)


def assert_perfect(prediction, truth, count=None, **options):
    """The two hold the same values, so every pair must agree."""
    pairs = paired(prediction, truth, **options)
    np.testing.assert_allclose(np.asarray(pairs.prediction), np.asarray(pairs.truth), rtol=1e-9)
    assert count is None or len(pairs.rows) == count
    return pairs


def members(layout, prediction, count=2):
    """An ensemble whose members all equal the prediction."""
    flat, cases = layout.prediction(prediction)
    copies = np.stack([flat] * count, axis=-2)
    ensemble = layout.restore(copies, cases, extra_dims=("sample",), like=prediction)
    status = cases.wrap(np.zeros((cases.size, count), "int8"), extra_dims=("sample",))
    return ensemble.assign_coords(cpd_status=status.variable)
