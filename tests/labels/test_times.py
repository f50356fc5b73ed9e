import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.labels.build import assert_perfect, cesm, dates, members, paired, series, with_bounds
from xcpd._labels import Layout

MONTHS = series(dates("2000-01-01", 36, "MS"))
DAYS = series(dates("2000-01-01", 400, "D"))
COLUMNS = ["key", "series", "group", "order", "phase", "label"]


def table(layout, prediction):
    columns = layout.prediction(prediction)[1].table
    return xr.Dataset({name: ("case", getattr(columns, name)) for name in COLUMNS})


def later(array, **delta):
    return array.assign_coords(time=array.time + pd.Timedelta(**delta))


@pytest.mark.parametrize(
    "model",
    [cesm(), cesm().TREFHT, cesm(name="x").x, cesm(name="x").isel(time=slice(5, 20))],
    ids=["bounds", "bounds lost", "bounds and name lost", "slice with bounds"],
)
def test_cesm_months_are_not_a_month_late(model):
    pairs = assert_perfect(model, MONTHS, model.time.size, by="time.month")
    expected = [f"month={int(value) % 12 + 1}" for value in pairs.truth[:, 0]]
    assert list(pairs.cases.table.group) == expected
    assert_perfect(MONTHS, model, model.time.size)


def test_a_slice_without_bounds_is_decided_aloud_or_refused():
    with pytest.warns(UserWarning, match="CESM output"):
        assert_perfect(cesm().TREFHT.sel(time="2001"), MONTHS, 12)
    anonymous = cesm(name="x").x.sel(time="2001")
    with pytest.raises(ValueError, match="cpd_stamp"):
        Layout.learn(anonymous, MONTHS)
    anonymous.time.attrs["cpd_stamp"] = "end"
    assert_perfect(anonymous, MONTHS, 12)


def test_cesm_times_that_the_user_has_corrected_are_not_corrected_again():
    model = cesm()
    assert_perfect(model.TREFHT.assign_coords(time=model.time_bnds.values[:, 0]), MONTHS, 36)
    assert_perfect(model.assign_coords(time=model.time_bnds.values[:, 0]), MONTHS, 36)


def test_start_stamps_with_lost_bounds_stay_where_they_are():
    observed = with_bounds(MONTHS, dates("2000-01-01", 37, "MS")).tas
    assert_perfect(MONTHS, observed.assign_attrs(cell_methods="time: mean")[3:], 33)


def test_cesm_days_close_at_midnight_after_an_empty_first_record():
    assert_perfect(cesm(50, "D"), DAYS, 50)
    assert_perfect(cesm(50, "D").TREFHT, DAYS, 50)
    with pytest.raises(ValueError, match="close the day before"):
        Layout.learn(cesm(50, "D", name="x").x, DAYS)
    edges = dates("2000-01-02", 10, "D", "noleap")
    history = with_bounds(series(edges), np.array([edges[0], *edges]))
    assert_perfect(history, DAYS, 10)


@pytest.mark.parametrize("selection", [0, [0], [11], [3, 4], [30, 6, 18], slice(0, None, 2)])
@pytest.mark.parametrize("model", [cesm(), cesm(name="x").x, later(MONTHS, days=14), DAYS])
def test_a_selection_keeps_its_keys_groups_and_phases(model, selection):
    layout = Layout.learn(model, DAYS if model is DAYS else MONTHS, by="time.season")
    part = model.isel(time=selection)
    rows = np.atleast_1d(np.arange(model.time.size)[selection])
    for form in (part, part.TREFHT) if isinstance(part, xr.Dataset) else (part,):
        xr.testing.assert_equal(table(layout, form), table(layout, model).isel(case=rows))


def test_another_stamp_convention_is_read_rightly_or_refused():
    layout = Layout.learn(cesm(), MONTHS, by="time.month")
    xr.testing.assert_equal(table(layout, later(MONTHS, days=15)), table(layout, cesm()))
    with pytest.raises(ValueError, match="cpd_stamp"):
        layout.prediction(MONTHS)
    layout = Layout.learn(MONTHS, MONTHS, by="time.month")
    xr.testing.assert_equal(table(layout, cesm().TREFHT), table(layout, MONTHS))
    layout = Layout.learn(cesm(40, "D"), DAYS)
    noon = later(DAYS[:40], hours=12).convert_calendar("noleap")
    noon.time.attrs["bounds"] = "time_bnds"
    xr.testing.assert_equal(table(layout, noon), table(layout, cesm(40, "D")))


@pytest.mark.parametrize("selection", [slice(None), 4, [4], [0, 12, 24], slice(1, 13)])
@pytest.mark.parametrize("model", [cesm(), cesm().TREFHT, MONTHS.convert_calendar("noleap")])
def test_members_pair_with_the_raw_truth_without_the_calibration(model, selection):
    layout = Layout.learn(model, MONTHS)
    ensemble = members(layout, model.isel(time=selection))
    np.testing.assert_array_equal(ensemble.time, model.time[selection])
    pairs = paired(ensemble, MONTHS)
    np.testing.assert_array_equal(pairs.prediction[:, 1], pairs.truth)
    pairs = layout.pair(model, ensemble)
    np.testing.assert_array_equal(pairs.prediction, pairs.truth[:, 1])
    with pytest.raises(ValueError, match="frequencies differ"):
        Layout.learn(ensemble, DAYS)


def test_two_runs_with_the_same_doubtful_stamps_pair_but_cannot_be_grouped():
    run = cesm(name="x").x.sel(time="2001")
    assert_perfect(run, run, 12)
    assert len(paired(members(Layout.learn(run, run), run), run).rows) == 12
    with pytest.raises(ValueError, match="cpd_stamp"):
        Layout.learn(run, run, by="time.season")


@pytest.mark.parametrize(
    ("prediction", "truth"),
    [
        (later(MONTHS, days=15), MONTHS),
        (MONTHS, later(MONTHS, hours=6)),
        (series(dates("2000-01-31", 36, "ME")), MONTHS),
        (later(DAYS, hours=12), DAYS),
        (series(np.arange(9) / 4)[::-1], series(np.arange(9) / 4)),
        (series(dates("2000-01-01 01:00", 400, "D").tz_localize("Etc/GMT-1")), DAYS),
        (series(pd.period_range("2000-01", periods=36, freq="M")), MONTHS),
        (series(DAYS.time.dt.strftime("%Y-%m-%d").values), series(DAYS.indexes["time"].date)),
        (series(pd.to_timedelta(range(5), "h"))[::-1], series(pd.to_timedelta(range(5), "h"))),
        (series(np.arange(1990, 2000)), series(dates("1990-07-01", 10, "YS-JUL"))),
        (
            series(dates("0850-01-01", 24, "MS", "noleap")),
            series(dates("0850-01-01", 24, "MS", "360_day")),
        ),
        (
            series(dates("2300-01-01", 9, "D", "julian")),
            series(np.datetime64("2300-01-01", "s") + np.arange(9) * 86400),
        ),
        (series(MONTHS.time.dt.strftime("%Y%m%d").astype(int).values), MONTHS),
    ],
)
def test_stamps_are_paired_by_period(prediction, truth):
    assert_perfect(prediction, truth, len(truth))


@pytest.mark.parametrize(("units", "truth"), [("days", DAYS), ("months", MONTHS)])
def test_undecoded_times_are_decoded(units, truth):
    time = ("time", np.arange(len(truth)) + 0.5, {"units": f"{units} since 2000-01-01"})
    assert_perfect(truth.assign_coords(time=time), truth, len(truth))


def test_sub_daily_means_are_paired_by_their_bounds():
    edges = dates("2000-01-01", 21, "3h")
    opening, closing = (with_bounds(series(times), edges) for times in (edges[:-1], edges[1:]))
    assert_perfect(closing, opening, 20)
    pairs = paired(members(Layout.learn(closing, opening), closing), opening)
    np.testing.assert_array_equal(pairs.prediction[:, 0], pairs.truth)


@pytest.mark.parametrize(("calendar", "count"), [("noleap", 365), ("360_day", 359)])
def test_calendars_are_paired_by_date_and_the_rest_is_reported(calendar, count):
    def by_date(times):
        return series(times, times.month * 100 + times.day)

    model = by_date(dates("2000-01-01", 365 if calendar == "noleap" else 360, "D", calendar))
    pairs = assert_perfect(model, by_date(dates("2000-01-01", 366, "D")), count)
    assert f"{366 - count} of the truth's 366 cases dropped" in pairs.summary[-1]
    assert ("2000-02-29" if calendar == "noleap" else "2000-01-31") in pairs.summary[-1]


def test_overlap_gaps_and_disorder():
    winters = DAYS.sel(time=DAYS.time.dt.season == "DJF")
    shuffled = winters.isel(time=np.random.default_rng(0).permutation(len(winters)))
    pairs = assert_perfect(shuffled, DAYS[10:], len(winters) - 10)
    assert pairs.summary[0].startswith(f"{len(winters) - 10} cases paired")
    np.testing.assert_array_equal(pairs.cases.table.order, winters.values[10:, 0])


@pytest.mark.parametrize(
    ("prediction", "truth", "message"),
    [
        (MONTHS[:12], MONTHS[24:], "2000-01 to 2000-12.*2002-01 to 2002-12"),
        (DAYS, MONTHS, "truth is monthly.*prediction is daily.*resample"),
        (DAYS, series(dates("2000-01-01", 99, "6h")), "daily.*6-hourly"),
        (series(np.arange(2000, 2003)), MONTHS, "yearly.*monthly"),
        (with_bounds(DAYS[:70:7], dates("2000-01-01", 11, "7D")), DAYS, "means of 7 days"),
        (DAYS[[0, 1, 2, 2, 3]], DAYS, "prediction has duplicate.*2000-01-03"),
        (MONTHS, MONTHS[[0, 1, 1, 2, 3, 4, 5]], "truth has duplicate.*2000-02"),
        (DAYS[0].drop_vars("time"), DAYS, "dim="),
        (MONTHS, series(2000 + np.arange(36) / 12), "holds dates"),
        (DAYS[:0], DAYS, "empty along 'time'"),
        (DAYS.drop_vars("time")[:5], DAYS, "5 cases.*400"),
    ],
)
def test_times_that_cannot_be_paired(prediction, truth, message):
    with pytest.raises(ValueError, match=message):
        paired(prediction, truth)


def test_a_later_prediction_of_another_frequency():
    with pytest.raises(ValueError, match=r"daily.*made from monthly"):
        Layout.learn(MONTHS, MONTHS).prediction(DAYS)
    with pytest.raises(ValueError, match=r"monthly.*made from daily"):
        Layout.learn(DAYS, DAYS).prediction(MONTHS)
    with pytest.warns(UserWarning, match="selection"):
        Layout.learn(MONTHS, MONTHS).prediction(series(dates("2000-01-01", 9, "YS")))
    with pytest.warns(UserWarning, match="seasonal means"):
        Layout.learn(MONTHS.resample(time="QS").mean(), MONTHS)


def test_a_prediction_with_no_time_works_unless_groups_need_one():
    field = DAYS[0].drop_vars("time")
    with warnings.catch_warnings(action="error"):
        flat, cases = Layout.learn(DAYS, DAYS).prediction(field)
        assert (flat.shape, cases.dims, len(cases.table)) == ((2,), (), 1)
    with pytest.raises(ValueError, match=r"grouped by 'time.season'"):
        Layout.learn(DAYS, DAYS, by="time.season").prediction(field)


def test_groups_agree_with_xarray():
    groups = paired(DAYS, DAYS, by=["time.season", "time.year"]).cases.table.group
    expected = zip(DAYS.time.dt.season.values, DAYS.time.dt.year.values, strict=True)
    assert list(groups) == [f"season={season}, year={year}" for season, year in expected]
    by_cell = assert_perfect(DAYS, DAYS.isel(cell=[1, 0]), 800, by="cell")
    assert set(by_cell.cases.table.group) == {"cell=0", "cell=1"}
    for by in ("season", "time.week", "step", "time.hour"):
        with pytest.raises(ValueError, match="by="):
            Layout.learn(DAYS, DAYS, by=by)


def test_cases_without_time_are_paired_by_label():
    storms = series(list("abcde")).rename(time="storm")
    storms["start"] = "storm", dates("2000-01-01", 5, "2MS")
    pairs = assert_perfect(storms, storms[::-1][:4], 4, dim="storm", by="start.season")
    assert list(pairs.cases.table.label) == [f"storm={name}" for name in "bcde"]
    assert list(pairs.cases.table.group[:2]) == ["start.season=MAM"] * 2
    layout = Layout.learn(storms, storms, dim="storm")
    assert layout.prediction(storms[3])[1].table.key == layout.prediction(storms)[1].table.key[3]
    assert len(paired(members(layout, storms), storms).rows) == 5


def test_unlabelled_cases_are_not_paired_against_their_dates():
    cases = DAYS.swap_dims(time="case")
    assert_perfect(cases, cases, 400, dim="case")
    assert_perfect(cases, cases[::-1], 400)
    with pytest.raises(ValueError, match="swap_dims"):
        paired(cases, cases[::-1], dim="case")


def test_keys_are_fixed_for_ever():
    """Random draws are keyed on these, so a change would change every saved ensemble."""

    def splitmix(state):
        mask = 2**64 - 1
        z = (state + 0x9E3779B97F4A7C15) & mask
        z = ((z ^ z >> 30) * 0xBF58476D1CE4E5B9) & mask
        z = ((z ^ z >> 27) * 0x94D049BB133111EB) & mask
        return z ^ z >> 31

    key = paired(DAYS, DAYS).cases.table.key[32]
    assert int(key) == splitmix(((2000 * 12 + 1) * 31 + 1) * 86400)
