"""New fields that are plainly faulty beside an archive's, and records that are not."""

import numpy as np
import pytest
import xarray as xr

from xcpd._labels.fields.new_faults import plain_faults, reference_rows
from xcpd._numerics.geometry import Block

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SHAPES = [(1,), (40,), (12, 15)]


def faults(new, past, units=None, predicted=None):
    blocks = [Block("x", 0, past.shape[1:], gridded=past.ndim == 3)]
    new, past, predicted = (
        x if x is None else x.reshape(len(x), -1) for x in (new, past, predicted)
    )
    return plain_faults(new, past[reference_rows(*past.shape)], blocks, [units], predicted)


def flagged(*arguments):
    return np.flatnonzero(faults(*arguments)).tolist()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def rain(rng, count, shape):
    storms = rng.lognormal(0, 1.2, (count,) + (1,) * len(shape))
    return storms * rng.gamma(0.7, 3, (count, *shape)) * (rng.random((count, *shape)) < 0.3)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("units", "centre", "spread", "factor", "offset"),
    [
        ("K", 280, 12, 1, -273.15),
        (None, 280, 12, 1, -273.15),
        ("degC", 8, 12, 1, 273.15),
        ("Pa", 1e5, 1500, 0.01, 0),
        ("hPa", 1e3, 15, 100, 0),
        ("1", 0.5, 0.1, 100, 0),
    ],
)
def test_one_case_in_other_units(rng, shape, units, centre, spread, factor, offset):
    past, new = (rng.normal(centre, spread, (count, *shape)) for count in (200, 5))
    new[3] = new[3] * factor + offset
    assert flagged(new, past, units) == [3]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("wet", "fill"),
    [(False, fill) for fill in (-999, -99.9, 9999, 0, 1e10)]
    + [(True, fill) for fill in (-999, -9.99, -1, 32767)],
)
def test_a_fill_value_in_a_single_cell(rng, shape, wet, fill):
    fields = (rain(rng, 205, shape) if wet else rng.normal(280, 8, (205, *shape))).astype("f4")
    fields[202].flat[-1] = fill
    found = faults(fields[200:], fields[:200])
    assert np.flatnonzero(found).tolist() == [2]
    assert f"'x' reaches {fill:.6g} " in found[2]


def test_rain_per_day_among_rain_per_second(rng):
    fields = rain(rng, 205, (12, 15)) / 86400
    fields[201] *= 86400
    assert flagged(fields[200:], fields[:200]) == [1]


def test_fractions_among_per_cents_but_not_a_clear_corner(rng):
    cover = 100 * rng.beta(1, 1, (60, 12, 15))
    cover[:, :2] /= 100
    cover[57] /= 100
    cover[58, 2:] = np.nan
    assert flagged(cover[55:], cover[:55]) == [2]


def test_a_flipped_field(rng):
    predicted = rng.normal(280, 3, (55, 12, 15)) + np.linspace(15, -15, 12)[:, None]
    truth = predicted + rng.normal(size=predicted.shape)
    truth[51] = truth[51, ::-1].copy()
    found = faults(truth[50:], truth[:50], "K", predicted[50:])
    assert np.flatnonzero(found).tolist() == [1]
    assert "flipped" in found[1]


def test_a_prediction_excuses_a_new_season_but_not_a_shared_fault(rng):
    past = rng.normal(300, 0.1, (30, 4))
    winter, celsius = past[:1] - 20, past[:1] - 273.15
    assert flagged(winter, past, "K") == [0]
    assert flagged(winter, past, "K", winter + 5) == []
    assert flagged(celsius, past, "K", celsius) == [0]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "count", [30, *(pytest.param(n, marks=pytest.mark.slow) for n in (10, 300))]
)
def test_records_are_not_faults(rng, shape, count):
    for _ in range(10):
        storms = rain(rng, 1000, shape).round(1)
        weather = (8 + 4 * rng.standard_t(5, (1000, *shape))).round(1)
        for fields, units in ((storms, "mm"), (-storms, "mm"), (weather, "degC")):
            order = np.argsort(abs(fields).reshape(1000, -1).max(axis=1))
            assert not flagged(fields[order[[0, -3, -2, -1]]], fields[:count], units)


def test_gaps_and_each_variable_by_itself(rng):
    blocks = [Block("tas", 0, (30,)), Block("ps", 30, (30,))]
    fields = np.hstack([rng.normal(280, 5, (54, 30)), rng.normal(1e5, 500, (54, 30))])
    fields[rng.random(fields.shape) < 0.3] = np.nan
    fields[[0, 50]], fields[:, 3], fields[[1, 51], 5] = np.nan, np.nan, 1e20
    fields[52, 40] = 280
    found = plain_faults(fields[50:], fields[:50], blocks, ["K", "Pa"], fields[50:] * np.nan)
    assert [fault[:4] for fault in found] == ["", "", "'ps'", ""]


def test_a_large_archive_is_judged_by_a_few_fields():
    assert reference_rows(10_000, 10**6).size == 16
    assert reference_rows(5, 10**6).tolist() == [0, 1, 2, 3, 4]


def test_real_extremes_are_not_faults(real_data):
    for path in sorted(real_data.glob("pairs/*.nc")):
        pair = xr.load_dataset(path)
        for part in (np.s_[:], np.s_[:, 2:3, 2:3]):
            predicted, truth = pair.prediction.values[part], pair.truth.values[part]
            flat = truth.reshape(len(truth), -1)
            rows = np.r_[
                np.fmin.reduce(flat, 1).argsort()[:5], (-np.fmax.reduce(flat, 1)).argsort()[:5]
            ]
            for count in (12, 60):
                assert not flagged(truth[rows], truth[:count], pair.truth.units, predicted[rows])
