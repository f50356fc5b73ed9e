import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.labels.build import assert_perfect, dates, members, paired, series
from xcpd._labels import Layout
from xcpd._labels.cases.pairing import look_up

TRUTH = series(dates("2000-02-20", 80, "6h"))
HOURS = [0, 6, 48]


def forecast(truth=TRUTH, init="time", lead="step"):
    """A perfect forecast from each midnight."""
    starts = xr.DataArray(truth.time.values[:64:4], dims=init)
    steps = xr.DataArray(pd.to_timedelta(HOURS, unit="h"), dims=lead)
    values = truth.rename(time="valid_time").sel(valid_time=starts + steps)
    return values.assign_coords({init: starts, lead: steps})


def in_hours(array):
    return array.drop_vars("valid_time").assign_coords(step=("step", HOURS, {"units": "hours"}))


FORMS = {
    "grib": forecast(),
    "init and lead": forecast(init="init", lead="lead").drop_vars("valid_time").T,
    "weatherbench": forecast(lead="prediction_timedelta").chunk(time=3),
    "numeric leads": in_hours(forecast()),
    "model calendar": in_hours(forecast()).convert_calendar("all_leap"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_perfect_forecast_is_paired_at_init_plus_lead(form):
    table = assert_perfect(FORMS[form], TRUTH, 48).cases.table
    assert list(table.group[:3]) == ["step=0 h", "step=6 h", "step=48 h"]
    np.testing.assert_array_equal(table.order, np.repeat(np.arange(16), 3))
    np.testing.assert_array_equal(
        table.key, np.repeat(paired(forecast(), TRUTH).cases.table.key[::3], 3)
    )


def test_one_lead_or_one_start_is_treated_as_within_the_archive():
    archive = forecast()
    layout = Layout.learn(archive, TRUTH, by="valid_time.month")
    full = layout.prediction(archive)[1].table
    for part, rows in [
        (archive.isel(step=2), slice(2, None, 3)),
        (archive.isel(step=0), slice(0, None, 3)),
        (archive.isel(time=8), slice(24, 27)),
        (archive.isel(time=8).swap_dims(step="valid_time"), slice(24, 27)),
        (archive.isel(time=8, step=2), [26]),
    ]:
        found = layout.prediction(part)[1].table
        for column in ("key", "group", "phase", "valid", "start"):
            np.testing.assert_array_equal(getattr(found, column), getattr(full, column)[rows])
        pairs = layout.pair(part, TRUTH)
        np.testing.assert_array_equal(pairs.prediction, pairs.truth)
        pairs = paired(members(layout, part), TRUTH)
        np.testing.assert_array_equal(pairs.prediction[:, 0], pairs.truth)
    assert_perfect(archive.isel(step=2), TRUTH, 16)


def test_time_groups_mean_the_start_and_valid_time_groups_the_end():
    groups = {
        by: paired(forecast(), TRUTH, by=["step", by]).cases.table.group[26]
        for by in ("time.season", "valid_time.season")
    }
    assert groups == {
        "time.season": "step=48 h, season=DJF",
        "valid_time.season": "step=48 h, valid_time.season=MAM",
    }


def test_forecasts_that_outrun_the_truth_are_dropped_one_by_one():
    pairs = assert_perfect(forecast(), TRUTH[:40], 10 + 10 + 8)
    scores = pairs.cases.wrap(pairs.truth[:, 0], pairs.rows)
    assert scores.dims == ("time", "step")
    assert scores.count("time").values.tolist() == [10, 10, 8]
    lazy = paired(forecast().chunk(), TRUTH[:40])
    xr.testing.assert_equal(lazy.cases.wrap(lazy.truth[:, 0], lazy.rows).compute(), scores)


def test_a_truth_on_init_and_lead():
    assert_perfect(forecast(), forecast(init="init", lead="lead")[::-1], 48)
    unitless = forecast().drop_vars("valid_time").assign_coords(step=[1, 2, 3])
    assert_perfect(unitless, unitless[::-1], 48, by="time.season")
    with pytest.raises(ValueError, match=r"attrs\['units'\]"):
        Layout.learn(unitless, TRUTH)


def test_an_ensemble_is_scored_against_its_own_forecasts():
    archive = forecast() + xr.DataArray([0.0, 100.0, 200.0], dims="step")
    layout = Layout.learn(archive, TRUTH)
    pairs = layout.pair(archive, members(layout, archive.isel(time=[2])))
    assert pairs.truth.shape == (3, 2, 2)
    np.testing.assert_array_equal(pairs.prediction, pairs.truth[:, 0])


def test_years_and_months_as_leads():
    years = series(np.arange(1950, 1970), np.arange(1950, 1970))
    init = xr.DataArray(np.arange(1954, 1960, dtype="f4"), dims="init")
    lead = xr.DataArray([1, 2, 3], dims="lead")
    decadal = (init + lead + years[0].drop_vars("time") - 1950).assign_coords(init=init, lead=lead)
    assert_perfect(decadal, years, 18)
    assert_perfect(decadal, years.assign_coords(time=dates("1950-01-01", 20, "YS")), 18)
    months = series(dates("2000-01-01", 30, "MS"))
    seasonal = xr.concat([months[k : k + 24 : 3].drop_vars("time") for k in range(3)], "lead")
    seasonal = seasonal.assign_coords(time=months.time[:24:3])
    assert_perfect(
        seasonal.assign_coords(lead=("lead", [0.5, 1.5, 2.5], {"units": "months"})), months, 24
    )
    assert_perfect(
        seasonal.rename(lead="forecastMonth").assign_coords(forecastMonth=[1, 2, 3]), months, 24
    )


def test_leads_must_be_on_both_the_archive_and_the_new_prediction():
    with pytest.raises(ValueError, match="no lead"):
        Layout.learn(forecast(), TRUTH).prediction(TRUTH)
    with pytest.raises(ValueError, match="without leads"):
        Layout.learn(TRUTH, TRUTH).prediction(forecast())
    analysis = TRUTH.assign_coords(step=np.timedelta64(0, "ns"), valid_time=TRUTH.time)
    assert not Layout.learn(analysis, analysis).has_lead


def test_how_long_a_climate_run_has_run_is_no_lead():
    run = TRUTH.assign_coords(
        forecast_reference_time=TRUTH.time.values[0],
        forecast_period=("time", 6 * np.arange(80), {"units": "hours"}),
    )
    pairs = Layout.learn(run, run).pair(run[5], run[5])
    assert pairs.cases.table.label.item() == "2000-02-21T06:00"


def test_covariates_are_looked_up_by_label():
    pairs = paired(forecast(), TRUTH)
    np.testing.assert_array_equal(look_up(pairs.cases, TRUTH[::-1]), pairs.truth)
    at_start = forecast().isel(step=0, cell=0, drop=True)
    np.testing.assert_array_equal(look_up(pairs.cases, at_start, [0, 2, 4]), [0, 0, 4])
    with pytest.raises(ValueError, match="no value for"):
        look_up(pairs.cases, TRUTH[:20])


def test_a_truth_that_leads_share_can_be_held_once():
    layout = Layout.learn(forecast(), TRUTH)
    repeated = layout.pair(forecast(), TRUTH)
    once = layout.pair(forecast().chunk(), TRUTH, distinct_truths=True)
    assert isinstance(once.truth, np.ndarray)
    assert len(once.truth) == len(np.unique(repeated.truth, axis=0)) < len(repeated.truth)
    np.testing.assert_array_equal(once.truth[once.truth_index], repeated.truth)
