"""Applying and saving weights."""

import numpy as np
import pytest
import xarray as xr
from dask.base import tokenize

from tests.helpers import no_compute
from tests.regrid.grids import box, field, globe, noise, regrid
from xcpd._labels import Layout
from xcpd._labels.grid.regrid import METHODS, Regridder, build_regridder

LINE, FINE = box([0, 1], [0, 4, 8]), box([0], np.arange(9))


def test_a_gap_is_neither_zero_nor_spread_nor_hidden():
    values = np.array([[10, np.nan, 20]] * 2)
    expected = [10, 10, 10, np.nan, np.nan, np.nan, 20, 20, 20]
    np.testing.assert_allclose(regrid("bilinear", LINE, FINE, values)[0], expected)


@pytest.mark.parametrize("bad", [1e20, 9.97e36, -np.inf])
def test_a_fill_value_is_not_diluted(bad):
    out = regrid("bilinear", LINE, FINE, np.array([[10, bad, 20]] * 2, "f4"))[0]
    assert np.isinf(out[1:-1]).all()
    assert out[[0, -1]].tolist() == [10, 20]


@pytest.mark.parametrize(("given", "result"), [("f4", "f4"), (">f4", "f4"), ("i2", "f8")])
def test_precision_is_kept(given, result):
    assert regrid("bilinear", LINE, FINE, np.ones((2, 3), given)).dtype == result


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("chunks", [-1, {"time": 2, "lat": 4, "lon": 7}])
def test_lazy_equals_eager(method, chunks):
    prediction = field(globe(20), 5).astype("f4")
    prediction[3, 2:4] = np.nan
    prediction.values.flags.writeable = False
    layout = Layout.learn(prediction, field(globe(15), 5), regrid=method)
    with no_compute():
        lazy = layout.prediction(prediction.chunk(chunks))[0]
    assert lazy.dtype == "f4"
    np.testing.assert_array_equal(lazy.compute(), layout.prediction(prediction)[0])


def test_blocks_are_sized_for_the_finer_grid():
    prediction = field(globe(30), 400).chunk()
    layout = Layout.learn(prediction, field(globe(1), 3), regrid="nearest")
    assert 16 * 2**20 < np.prod(layout.prediction(prediction)[0].chunksize) * 8 <= 32 * 2**20


def test_a_saved_regridder_is_the_same_one(tmp_path):
    regridder = build_regridder("bilinear", LINE, box([0, 5], [1, 2]))
    regridder.dump().to_zarr(tmp_path / "w", consolidated=False)
    loaded = Regridder.load(xr.open_zarr(tmp_path / "w", consolidated=False))
    values = noise(LINE, 3)
    assert loaded.description == "bilinear, 2×3 to 2×2; 2 of 4 cells lie outside, masked"
    assert tokenize(loaded) == tokenize(regridder)
    assert tokenize(loaded) != tokenize(build_regridder("nearest", LINE, box([0, 5], [1, 2])))
    np.testing.assert_array_equal(loaded.apply(values), regridder.apply(values))


def test_damaged_weights_and_wrong_shapes_are_refused():
    regridder = build_regridder("bilinear", LINE, FINE)
    saved = regridder.dump()
    with pytest.raises(ValueError, match="indices"):
        Regridder.load(saved.assign(column=saved.column + 100))
    with pytest.raises(ValueError, match=r"shape \(2, 3\)"):
        regridder.apply(np.ones((3, 2)))
