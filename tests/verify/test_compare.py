"""`compare`, and the intervals under it."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter
from scipy.stats import binomtest

import xcpd
from tests.verify.builders import gridded
from xcpd._numerics.bootstrap import ratio_interval, share_interval


def series(values, start="2000-01-01", units="K"):
    time = xr.date_range(start, periods=len(values))
    return xr.DataArray(values, {"time": time}, name="crps", attrs={"units": units})


def noise(rng, size, memory):
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=size + 100))[100:]


def test_ratios_of_means_for_each_score_and_threshold():
    ensemble, truth = gridded(n=12)
    good, bad = (
        xcpd.verify(x.chunk(), truth, thresholds=[287, 289]) for x in (ensemble, ensemble + 2)
    )
    table = xcpd.compare({"good": good, "bad": bad}, reference="bad")
    assert table.method.values.tolist() == ["good", "bad"]
    own = table.sel({"method": "good"})
    for name in ("crps", "energy_score", "brier_score"):
        np.testing.assert_allclose(own[name], good[name].mean("time"))
        np.testing.assert_allclose(own[f"{name}_ratio"], own[name] / bad[name].mean("time"))
    assert own.crps_ratio_low < own.crps_ratio < own.crps_ratio_high < 1
    itself = table.sel({"method": "bad"})
    assert itself.crps_ratio_low == itself.crps_ratio == itself.crps_ratio_high == 1
    assert not {"coverage_ratio", "rank_histogram_ratio"} & set(table)


def test_only_shared_cases_count_and_their_order_does_not():
    values = np.random.default_rng(0).uniform(1, 2, 40)
    base, own = series(values), series(values[10:] ** 0.5, "2000-01-11")
    own[5] = np.nan
    with pytest.warns(UserWarning, match="10 of 'raw''s 40"):
        table = xcpd.compare({"own": own, "raw": base}, reference="raw")
    kept = np.delete(values[10:], 5)
    assert table.crps_ratio[0] == pytest.approx(np.sqrt(kept).sum() / kept.sum())
    order = np.random.default_rng(1).permutation(30)
    shuffled = xcpd.compare({"own": own[order], "raw": base[10:]}, reference="raw")
    xr.testing.assert_identical(shuffled, table)


def test_leads_stay_apart_and_few_cases_have_no_interval():
    steps = xr.DataArray(np.arange(1, 10).astype("m8[D]").astype("m8[ns]"), dims="step")
    base = xr.concat([series(np.arange(1.0, 6))] * 9, steps)
    table = xcpd.compare(
        {"own": base.copy(data=base.values * np.arange(9)[:, None]), "raw": base}, reference="raw"
    )
    np.testing.assert_allclose(table.crps_ratio.sel({"method": "own"}), np.arange(9))
    assert table.crps_ratio_low.isnull().all()


@pytest.mark.parametrize(
    ("other", "reference", "message"),
    [
        (series(np.ones(9)), "best", "one of the names"),
        (series(np.ones(9), "2010-01-01"), "raw", "no label in common"),
        (series(np.ones(9), units="mK"), "raw", "same truth"),
        (series(np.ones(9)).mean(), "raw", "not their means"),
        (series(np.ones(9)).rename("mae"), "raw", "no score in common"),
        (series(np.ones(9)).expand_dims(level=2), "raw", "Select or average"),
    ],
)
def test_scores_that_cannot_be_compared_are_refused(other, reference, message):
    with pytest.raises(ValueError, match=message):
        xcpd.compare({"own": other, "raw": series(np.ones(9))}, reference=reference)


@pytest.mark.parametrize("memory", [0, 0.8])
def test_intervals_hold_the_true_ratio_also_when_neighbours_are_alike(memory):
    rng, held = np.random.default_rng(0), []
    for _ in range(300):
        shared, a, b = (np.exp(0.3 * noise(rng, 300, memory)) for _ in range(3))
        low, high = ratio_interval(0.8 * shared * a, shared * b)
        held.append(low < 0.8 < high)
    assert 0.9 < np.mean(held) < 0.99


def test_intervals_of_a_share_widen_when_misses_come_in_runs():
    exact = binomtest(180, 200).proportion_ci()
    assert share_interval(np.arange(200) % 10 > 0) == pytest.approx(tuple(exact))
    rng = np.random.default_rng(0)
    ends = np.array([share_interval(noise(rng, 400, 0.85) < 1.2816) for _ in range(300)])
    assert np.mean((ends[:, 0] < 0.9) & (ends[:, 1] > 0.9)) > 0.9
