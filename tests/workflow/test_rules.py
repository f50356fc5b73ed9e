"""Promises that rest on one rule each: folds, identity, groups, gaps, task names, adapting."""

import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import xcpd  # noqa: F401


def series(n, stations=8, seed=0):
    rng = np.random.default_rng(seed)
    coords = {"time": xr.date_range("2000-01-01", periods=n), "station": np.arange(stations)}
    prediction = xr.DataArray(rng.normal(size=(n, stations)), coords, name="x")
    return prediction, prediction + rng.normal(size=(n, stations))


def test_members_that_share_a_truth_stay_in_one_fold():
    rng = np.random.default_rng(0)

    def smooth(*shape):
        return 5 * gaussian_filter(rng.normal(size=(*shape, 16, 24)), 1.5, axes=(-2, -1))

    coords = {
        "time": xr.date_range("2000-01-01", periods=100),
        "number": np.arange(100),
        "lat": np.linspace(30, 45, 16),
        "lon": np.linspace(0, 23, 24),
    }
    weather = smooth(100)
    prediction = xr.DataArray(weather[:, None] + 0.05 * smooth(100, 100), coords, name="x")
    truth = prediction.copy(
        data=np.broadcast_to((weather + smooth(100))[:, None], prediction.shape)
    )
    cal = prediction[:40].cpd.calibrate(truth[:40], dim=["time", "number"], correction="pattern")
    assert float(prediction[40:].cpd.contains(truth[40:], cal, 0.1).mean()) > 0.75


def test_every_update_of_undated_cases_counts():
    rng = np.random.default_rng(0)

    def batch(scale):
        prediction = xr.DataArray(np.zeros((50, 8)), dims=("case", "x"), name="v")
        return prediction, prediction + scale * rng.normal(size=(50, 8))

    prediction, truth = batch(1)
    cal = (
        prediction.cpd.calibrate(truth, dim="case")
        .update(*batch(10), window=50)
        .update(*batch(100), window=50)
    )
    assert float(cal.scores.median()) > 50


def test_adapt_keeps_its_bound_when_cases_come_in_batches():
    prediction, truth = series(4300)
    size = np.where(np.arange(4300) // 100 % 3 == 2, 1.6, 1.0)
    truth = prediction + (truth - prediction) * size[:, None]
    cal, hits = prediction[:300].cpd.calibrate(truth[:300]), []
    for start in range(300, 4300, 100):
        p, y = prediction[start : start + 100], truth[start : start + 100]
        inside = p.cpd.contains(y, cal, 0.1)
        assert (inside == (p.cpd.pvalue(y, cal) > 0.1)).all()
        hits += list(inside.values)
        cal = cal.update(p, y, window=300, adapt=0.05)
    assert abs(np.mean(hits) - 0.9) < 0.04


def test_contains_and_pvalue_agree_at_every_adapted_level():
    prediction, truth = series(500)
    cal = (
        prediction[:200]
        .cpd.calibrate(truth[:200])
        .update(prediction[200:400], prediction[200:400], adapt=0.1)
    )
    p = y = prediction[400:]
    for alpha in (0.1, 0.5, 0.9):
        assert (p.cpd.contains(y, cal, alpha) == (p.cpd.pvalue(y, cal) > alpha)).all()


def test_groups_are_told_apart_by_value():
    prediction, truth = (a.assign_coords(station=[72503015.0, 72503016.0]) for a in series(100, 2))
    truth = prediction + (truth - prediction) * [1, 100]
    threshold = (
        prediction[:1].cpd.threshold(prediction.cpd.calibrate(truth, by="station"), 0.1).squeeze()
    )
    assert float(threshold[1] / threshold[0]) > 30


def test_group_labels_keep_their_type():
    prediction, truth = (a.assign_coords(station=["03772", "06260"]) for a in series(100, 2))
    cal = prediction.cpd.calibrate(truth, by="station")
    assert list(cal.threshold(0.1).station.values) == ["03772", "06260"]


def test_bands_object_to_seen_cases_without_labels():
    prediction, truth = (a.drop_vars("time").rename(time="case") for a in series(300))
    cal = prediction[:150].cpd.calibrate(truth[:150], dim="case")
    with pytest.raises(ValueError, match="seen"):
        cal.with_bands(prediction[10:150], truth[10:150])


def test_verify_knows_the_fill_values_that_calibrate_knows():
    prediction, truth = series(110)
    truth[:, 0] = 1e30
    ensemble = prediction[100:].cpd.sample(prediction[:100].cpd.calibrate(truth[:100]), 10)
    truth[105, 3] = 1e30
    assert float(ensemble.cpd.verify(truth[100:]).crps.max()) < 10


def test_dropping_most_cases_is_announced():
    prediction, truth = series(200, 40)
    truth = truth.where(np.random.default_rng(0).random(truth.shape) > 0.02)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cal = prediction.cpd.calibrate(truth, missing="drop")
    assert any(
        str(200 - cal.scores.size) in str(w.message) or str(cal.scores.size) in str(w.message)
        for w in caught
    )


def test_a_half_missing_truth_is_covered_at_its_level():
    prediction, truth = series(6000, 12)
    cal = prediction[:2000].cpd.calibrate(truth[:2000], missing="mask")
    seen = truth[2000:].where(truth.station < 4)
    assert abs(float(prediction[2000:].cpd.contains(seen, cal, 0.1).mean()) - 0.9) < 0.03


def test_a_prediction_without_a_time_gets_a_message():
    prediction, truth = series(100)
    cal = prediction.cpd.calibrate(truth)
    with pytest.raises(ValueError, match="no time"):
        prediction.isel(time=0, drop=True).cpd.pvalue(truth, cal)


def test_different_ensembles_have_different_dask_names():
    prediction, truth = series(110)
    cal = prediction[:100].cpd.calibrate(truth[:100])
    ensembles = [
        prediction[100:].cpd.sample(cal, 5, alpha=alpha) for alpha in (0.2, [0.2] * 5, 0.9)
    ]
    for together, alone in zip(dask.compute(*ensembles), ensembles, strict=True):
        xr.testing.assert_equal(together, alone.compute())
