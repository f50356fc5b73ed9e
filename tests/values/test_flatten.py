"""Flattening copies values only when it must, and leaves them on their device."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

from tests.gpu.strict_cupy import gpu  # noqa: F401
from tests.helpers import make_pair
from xcpd._labels import Layout


def north_first(field):
    return field.isel(lat=slice(None, None, -1)).copy()


@pytest.mark.parametrize("attrs", [{}, {"_FillValue": np.nan}, {"missing_value": -999}])
def test_float32_in_xcpds_order_is_not_copied(attrs):
    prediction, truth = (side.assign_attrs(attrs) for side in make_pair(dtype="f4"))
    pairs = Layout.learn(prediction, truth).pair(prediction[5:], truth)
    assert np.shares_memory(pairs.prediction, prediction.values)
    assert np.shares_memory(pairs.truth, truth.values)


@pytest.mark.parametrize(
    "change",
    [
        north_first,
        lambda x: north_first(x).assign_attrs(units="degC"),
        lambda x: x.transpose("lon", "time", "lat").assign_attrs(units="degF"),
        lambda x: xr.Dataset({"a": north_first(x), "b": north_first(x)}),
    ],
)
def test_reordering_converting_and_joining_make_one_copy(change):
    truth = make_pair(100, (50, 60), dtype="f4")[1]
    prediction = change(truth)
    layout = Layout.learn(prediction, prediction if isinstance(prediction, xr.Dataset) else truth)
    tracemalloc.start()
    flat = layout.prediction(prediction)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert flat.dtype == np.float32
    assert peak < 1.25 * flat.nbytes


@pytest.mark.parametrize("regrid", [None, "bilinear"])
@pytest.mark.parametrize("chunks", [None, {"time": 7}])
def test_values_on_a_gpu_take_every_step_and_stay_there(gpu, regrid, chunks):  # noqa: F811
    model, observed = make_pair(dtype="f4", freq="MS")
    model[0, 0, :2] = [-999, 1e20]
    truth = xr.Dataset({"tas": observed, "pr": observed.assign_attrs(units="mm/month")})
    prediction = xr.Dataset(
        {
            "tas": model.assign_attrs(units="degC", missing_value=-999, scale_factor=0.5),
            "pr": model.assign_attrs(units="mm/day").transpose("lon", "lat", "time"),
        }
    )
    prediction = north_first(prediction).isel(lon=[0, 3, 7] if regrid else [3, 1, 0, 2, 7, 5, 6, 4])
    layout = Layout.learn(prediction, truth, regrid=regrid)
    moved = gpu.move(prediction).chunk(chunks) if chunks else gpu.move(prediction)
    gpu.reset()
    flat = layout.pair(moved, truth)
    values = flat.prediction.compute() if chunks else flat.prediction
    assert isinstance(values, gpu.ndarray)
    assert regrid or gpu.count["d2h_bytes"] < 0.1 * values.nbytes
    np.testing.assert_array_equal(values.get(), layout.pair(prediction, truth).prediction)
