"""`sample` warns of predictions unlike the archive's, and `calibrate` of a free run."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import xcpd
from tests.helpers import make_pair, no_compute
from xcpd._model.cases import CaseTable
from xcpd._model.climate.detection import Verdict, judge

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_a_prediction_far_outside_the_archive_is_warned_of_once_and_lazily(tmp_path):
    model, truth = make_pair(100)
    model[:80].cpd.calibrate(truth).to_zarr(tmp_path / "cal.zarr")
    cal, celsius = xcpd.open_calibration(tmp_path / "cal.zarr"), (model[80:] - 273.15).drop_attrs()
    model[80:].copy(data=model[80:].values + 4).cpd.sample(cal, 3).compute()
    for prediction in (celsius, celsius.chunk(time=2)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            with no_compute():
                members = prediction.cpd.sample(cal, 3)
            members.compute()
        assert ["far outside" in str(each.message) for each in caught] == [True]


def test_a_season_never_seen_is_warned_of():
    model, truth = make_pair(240, (2, 2), freq="MS")
    winter = model.time.dt.season == "DJF"
    cal = model[winter].cpd.calibrate(truth[winter], correction="bias")
    model[[0, 2, 11]].cpd.sample(cal, 3)
    with pytest.warns(UserWarning, match="never saw the season of 2000-07"):
        model[[0, 6]].cpd.sample(cal, 3)


def verdict(rng, years, steps, skill, memory=0.3, cells=6, lag=0, size=1.0):
    """Coherent weather, on seasons, a daily cycle and a warming that both sides share."""
    n = years * steps
    valid = 1980 + (np.arange(n) + 0.5) / steps
    noise = rng.normal(size=(n, 2, 1)) + 0.3 * rng.normal(size=(n, 2, cells))
    weather = lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)
    weather[:, 0] = np.roll(skill * weather[:, 1] + np.sqrt(1 - skill**2) * weather[:, 0], lag, 0)
    weather[:, 0] *= size
    shared = 8 * np.cos(2 * np.pi * valid) + 0.1 * valid
    shared += 3 * np.cos(730 * np.pi * valid + 1) * (steps > 365)
    zero, order = np.zeros(n), np.arange(n)
    cases = CaseTable(order, zero, zero, zero, zero, order, valid % 1, order, valid, valid)
    return judge(weather + shared[:, None, None], np.zeros(cells, int), cases)


@pytest.mark.parametrize(
    ("years", "steps", "memory"), [(25, 12, 0.3), (5, 365, 0.8), (3, 1460, 0.9)]
)
def test_free_runs_are_recognised(years, steps, memory):
    rng = np.random.default_rng(0)
    found = [verdict(rng, years, steps, 0, memory) for _ in range(30)]
    assert found.count(Verdict.FREE_RUN) >= 27


@pytest.mark.parametrize(
    ("years", "steps", "skill", "lag"),
    [(3, 12, 0.6, 0), (6, 12, 0.6, 0), (30, 12, 0.4, 0), (4, 365, 0.3, 0), (20, 12, 0.95, 1)],
)
def test_predictions_with_skill_are_not(years, steps, skill, lag):
    rng = np.random.default_rng(0)
    assert Verdict.FREE_RUN not in [
        verdict(rng, years, steps, skill, 0.1, lag=lag) for _ in range(40)
    ]


@pytest.mark.parametrize(
    ("years", "skill", "cells", "size"),
    [(10, 0.3, 6, 1), (25, 0.2, 6, 1), (25, 0.3, 1, 1), (20, 0.15, 1, 0.15)],
)
def test_nor_are_those_with_weak_skill(years, skill, cells, size):
    rng = np.random.default_rng(0)
    found = [verdict(rng, years, 12, skill, 0.1, cells, size=size) for _ in range(60)]
    assert found.count(Verdict.FREE_RUN) <= 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"correction": "bias"}, "twice"),
        ({"correction": "pattern"}, "remove"),
        ({"margins": "location_scale"}, "remove"),
    ],
)
def test_calibrate_warns_of_a_free_run_but_not_of_a_climatology(options, words):
    model, truth = (make_pair(120, freq="MS", seed=seed)[0] for seed in (0, 1))
    with pytest.warns(UserWarning, match=f"free run.*{words}.*correction='climate'"):
        model.cpd.calibrate(truth, **options)
    usual = truth.groupby("time.month").mean().sel(month=truth.time.dt.month).drop_vars("month")
    usual.cpd.calibrate(truth, **options)


def test_only_the_free_runs_among_the_real_pairs_are_warned_of(real_data):
    for path in sorted((real_data / "pairs").glob("*.nc")):
        pair = xr.load_dataset(path).isel(lat=slice(None, None, 3), lon=slice(None, None, 3))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pair.prediction.cpd.calibrate(pair.truth, correction="bias", missing="mask")
        said = any("free run" in str(each.message) for each in caught)
        assert said == ("cesm" in path.name or "ipsl" in path.name), path.name
