"""Warnings for archives that look wrong, and silence on those that are sound."""

import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xcpd
from tests.helpers import make_pair
from xcpd._labels.fields.plausibility import probe_cells, warn_if_implausible
from xcpd._numerics.geometry import Block


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in caught]


def check(prediction, truth):
    """A call that checks two arrays of shape (case, *field), whose cases are labelled by number."""
    blocks = [Block("x", 0, truth.shape[1:], gridded=truth.ndim == 3)]
    sides = np.stack([prediction, truth], axis=1).reshape(len(truth), 2, -1)
    squares = np.ma.masked_invalid((sides[:, 1] - sides[:, 0]) ** 2)
    errors = np.sqrt(squares.mean(axis=1, keepdims=True).filled(np.nan))
    probes, labels = sides[..., probe_cells(blocks)], np.arange(len(truth))
    return lambda: warn_if_implausible(probes, errors, labels, blocks, [True], None, False)


def said(prediction, truth):
    return warnings_of(check(prediction, truth))


def temperature(rng, shape):
    truth = rng.normal(288, 5, shape)
    return truth + rng.normal(size=shape), truth


def rain(rng, shape, wet=0.3):
    """Mostly dry, with storms whose sizes span orders of magnitude."""
    storms = rng.lognormal(0, 1.5, (shape[0],) + (1,) * (len(shape) - 1))
    return tuple(storms * rng.gamma(0.7, 3, shape) * (rng.random(shape) < wet) for _ in range(2))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(200, 1), (40, 4), (60, 30, 40)])
@pytest.mark.parametrize(
    ("kind", "fill"),
    [
        *[(temperature, fill) for fill in (-999, -9999, -99.9, 9999, -32767, 0, -725.85, 1e10)],
        *[(rain, fill) for fill in (-999, -99, -9.99, -1, 999.9, 32767)],
    ],
)
@pytest.mark.parametrize("side", [0, 1])
def test_a_frequent_fill_value_is_named(rng, shape, kind, fill, side):
    sides = [values.astype("f4") for values in kind(rng, shape)]
    sides[side][rng.random(shape) < 0.15] = fill
    (message,) = said(*sides)
    assert f"{('prediction', 'truth')[side]}'s values of 'x' are exactly {fill:.6g}" in message


def test_a_fill_value_at_one_station_or_on_both_sides_is_named(rng):
    prediction, truth = temperature(rng, (100, 900))
    truth[::3, 517] = -999
    assert "exactly -999" in said(prediction, truth)[0]
    prediction[::3, 517] = -999
    assert "exactly -999" in said(prediction, truth)[0]


def test_the_advice_on_fill_values_works():
    prediction, truth = make_pair()
    truth[:, :2] = -999
    with pytest.warns(UserWarning, match=r"attrs\['missing_value'\]"):
        xcpd.calibrate(prediction, truth)
    declared = truth.assign_attrs(missing_value=-999)
    assert not warnings_of(lambda: xcpd.calibrate(prediction, declared))


def test_values_that_rightly_pile_up_are_not_fills(rng):
    chance = rng.beta(0.5, 8, (300, 20))
    assert not said(chance, (rng.random(chance.shape) < chance).astype(float))
    for low, high, centre, spread in ((0, 9999, 9000, 4000), (0, 99, 90, 15), (-1, 1, 0, 1)):
        assert not said(*rng.normal(centre, spread, (2, 300, 20)).clip(low, high))
    ice = np.where(rng.random((2, 300, 20)) < 0.5, 0, rng.uniform(0.9, 1, (2, 300, 20)))
    assert not said(*ice)


@pytest.mark.parametrize("shape", [(2000, 1), (500, 3, 3), (200, 12, 12)])
@pytest.mark.parametrize("wet", [0.15, 0.6])
def test_heavy_rain_is_not_faulty(rng, shape, wet):
    assert not any(said(*rain(rng, shape, wet)) for _ in range(10))


@pytest.mark.parametrize(("kind", "factor"), [(temperature, 1.2), (rain, 86400)])
def test_one_case_in_other_units_is_named(rng, kind, factor):
    prediction, truth = kind(rng, (200, 8, 8))
    truth[17] *= factor
    (message,) = said(prediction, truth)
    assert "in 17 is over ten times" in message


def test_small_smooth_fields_are_not_flipped(rng):
    """With an even temperature and an error that tilts it, a mirror image often fits by chance."""
    tilt = np.array([[-1.0], [0], [1]])
    for _ in range(30):
        prediction, error = rng.standard_t(6, (2, 300, 1, 1)) * tilt
        truth = 300 + prediction + error + 0.1 * rng.normal(size=(300, 3, 3))
        assert not said(300 + prediction + np.zeros(3), truth)


@pytest.mark.parametrize("shape", [(50, 3, 3), (3000, 8, 12), (50, 40, 60)])
@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("gaps", [0, 0.2])
def test_a_flipped_field_is_named_with_its_side(rng, shape, side, gaps):
    sides = np.stack(temperature(rng, shape)) + np.linspace(15, -15, shape[1])[:, None]
    sides[side, 16] = sides[side, 16, ::-1].copy()
    holes = rng.random(shape) < gaps
    holes[16, :, 0] = False
    sides[1][holes] = np.nan
    (message,) = said(*sides)
    assert f"The {('prediction', 'truth')[side]} of 'x' looks flipped north-south in 16." in message


def test_gaps_neither_hide_a_fault_nor_make_one(rng):
    prediction, truth = temperature(rng, (60, 6, 8))
    truth[rng.random(truth.shape) < 0.3] = np.nan
    truth[0], truth[:, 2], prediction[5, 0] = np.nan, np.nan, np.inf
    assert not said(prediction, truth)
    assert "kelvin" in said(prediction - 273.15, truth)[0]
    assert not said(prediction, truth * np.nan)


def test_the_checks_take_little_memory_however_many_the_cases(rng):
    call = check(*(side.astype("f4") for side in temperature(rng, (20000, 8, 12))))
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e6


@pytest.mark.parametrize("cells", [1, 12])
@pytest.mark.parametrize("leads", [2, 6])
def test_a_forecast_accumulated_since_its_start_is_named(rng, cells, leads):
    times = xr.date_range("2000-01-01", periods=150, freq="6h")
    amounts = rng.gamma(1, 2, (150, cells)) * (rng.random((150, cells)) < 0.5)
    truth = xr.DataArray(amounts, {"time": times}, ("time", "cell"), name="tp")
    steps = pd.to_timedelta(6 * np.arange(1, leads + 1), unit="h").rename("step")
    forecast = xr.concat([truth.shift(time=-k)[:-leads] for k in range(1, leads + 1)], steps)
    forecast = forecast * rng.lognormal(0, 0.3, forecast.shape)
    calibrate = partial(xcpd.calibrate, truth=truth, bounds=(0, None))
    assert not warnings_of(lambda: calibrate(forecast))
    totals = forecast.cumsum("step").assign_coords(step=steps)
    with pytest.warns(UserWarning, match="prediction.*accumulated since the start.*lead"):
        calibrate(totals)
    assert not warnings_of(lambda: calibrate(totals.diff("step")))


def test_totals_along_time_are_named_on_either_side(rng):
    prediction, truth = rain(rng, (240, 5, 5))
    assert "The prediction of 'x' keeps growing" in said(prediction.cumsum(0), truth)[0]
    since_midnight = truth.reshape(10, 24, 5, 5).cumsum(1).reshape(truth.shape)
    assert "The truth of 'x' keeps growing" in said(prediction, since_midnight)[0]
    assert not said(prediction.cumsum(0), truth.cumsum(0))


def test_a_smooth_trend_is_not_a_total(rng):
    trend = np.linspace(10, 14, 100)[:, None] + np.zeros(5)
    assert not said(trend, trend + rng.normal(size=trend.shape))


def test_real_pairs_and_their_parts_are_sound(real_data):
    paths = sorted(real_data.glob("pairs/*.nc"))
    assert len(paths) == 6
    for path in paths:
        pair = xr.load_dataset(path)
        sides = np.stack([pair.prediction, pair.truth])
        assert not said(*sides), path.name
        for size, corner in ((1, 2), (3, 0), (3, 1), (3, 9), (6, 5)):
            part = sides[..., corner : corner + size, corner : corner + size]
            assert not part.size or not said(*part), (path.name, size, corner)
