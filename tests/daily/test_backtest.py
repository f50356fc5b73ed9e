"""`backtest` is the daily cycle, and cannot see the future."""

import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.daily.build import persistent, with_leads
from tests.helpers import make_pair

#: Nothing is left for `tune` to choose, which keeps these quick.
FIXED = {"score": "l2", "correction": None, "localize": None}


def test_it_gives_what_sampling_and_updating_in_turn_give():
    prediction, truth = persistent(60, 0.7)
    truth[:, 0, 0] = np.nan
    options = {**FIXED, "correction": "bias"}
    found = prediction.chunk(time=7).cpd.backtest(
        truth, start=prediction.time[50], every=4, n=6, window=45, seed=3, thresholds=288, **options
    )
    cal, expected = prediction[:50].cpd.tune(truth, **options), []
    for day in range(50, 60, 4):
        new = prediction[day : day + 4]
        scores = new.cpd.sample(cal, 6, seed=3).cpd.verify(truth, seed=3, thresholds=288)
        expected.append(scores.compute().assign(pvalue=new.cpd.pvalue(truth, cal)))
        cal = cal.update(new, truth, learn=True, window=45)
    xr.testing.assert_allclose(found, xr.concat(expected, "time"))


@pytest.mark.parametrize("day", [pytest.param(50, marks=pytest.mark.slow), 55])
@pytest.mark.parametrize("leads", [False, True])
def test_spoiling_later_truths_changes_no_earlier_forecast(leads, day):
    prediction, truth = persistent(62, 0.7)
    prediction = with_leads(prediction, (1, 3)) if leads else prediction
    spoilt = truth.copy()
    spoilt[day:] += np.random.default_rng(1).normal(2, size=spoilt[day:].shape)
    sound, other = (
        xcpd.backtest(prediction, t, start="2000-02-20", n=5, **FIXED) for t in (truth, spoilt)
    )
    # The members' spread does not depend on their own truth.
    unchanged = abs(sound.spread - other.spread) < 1e-9
    assert unchanged[: day - 50 + 1].all()
    assert not unchanged[day - 50 + 1 :].any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("options", [{"margins": "kernel"}, {"correction": "climate"}], ids=str)
def test_nor_does_it_reach_margins_gaps_or_a_climate(options):
    prediction, truth = make_pair(190, (3, 4), freq="MS")
    truth = truth.where(np.random.default_rng(1).random(truth.shape) > 0.1)
    spoilt = truth.copy()
    spoilt[185:] += 2
    spoilt[186:, 0] = np.nan
    options = {"score": "l2", "localize": None, **options}
    sound, other = (
        xcpd.backtest(prediction, t, start=prediction.time[180], n=5, **options)
        for t in (truth, spoilt)
    )
    xr.testing.assert_equal(sound.isel(time=slice(5)), other.isel(time=slice(5)))
    assert sound.spread[5] == pytest.approx(float(other.spread[5]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The run and the truth share")
def test_a_free_run_that_shares_few_years_with_its_truth_is_tuned_on_the_past_alone():
    run, truth = (make_pair(480, (3, 4), seed=seed, freq="MS")[seed] for seed in (0, 1))
    options = {"start": run.time[360], "n": 5, **FIXED, "correction": "climate"}
    sound, other = (
        xcpd.backtest(run[:362], truth[324:] + shift * (truth.time > run.time[361]), **options)
        for shift in (0, 2)
    )
    xr.testing.assert_equal(sound, other)


@pytest.mark.slow
def test_a_bias_that_starts_after_the_archive_is_followed():
    prediction, truth = make_pair(600)
    truth += 0.02 * np.maximum(np.arange(600) - 300, 0)[:, None, None]
    scores = prediction.cpd.backtest(truth, start=prediction.time[300], every=5, n=10)
    # The bias ends at six times the noise. Without any, ten members' mean is out by √1.1.
    assert scores.rmse[-100:].mean() < 1.15
    assert 0.86 <= (scores.pvalue > 0.1).mean() <= 0.95


def test_cases_without_dates_start_at_a_position():
    prediction, truth = (x.drop_vars("time").rename(time="case") for x in make_pair(45))
    scores = prediction.cpd.backtest(truth, start=40, n=5, dim="case", **FIXED)
    first = prediction[40:41].cpd.pvalue(
        truth[40:41], prediction[:40].cpd.calibrate(truth[:40], dim="case")
    )
    assert scores.sizes["case"] == 5
    assert scores.pvalue[0] == first


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "1999"}, "no case to tune on"),
        ({"start": "2001"}, "no case to forecast"),
        ({"start": "February"}, "must be a date"),
        ({"start": "2000-02", "every": 0}, "every"),
        ({"start": "2000-02", "widow": 9}, "no option 'widow'"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xcpd.backtest(*make_pair(), **options)
