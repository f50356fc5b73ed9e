"""Stamps in local time, as numbers, rounded, drifting, or at the end of a GRIB step."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xcpd
from tests.labels.build import assert_perfect, dates, members, mostly_slow, paired, series
from xcpd._labels import Layout
from xcpd._stores.layout_format import dump_layout, load_layout

pytestmark = pytest.mark.filterwarnings("error")

# These days cross the change to summer time.
DAILY = series(dates("2000-03-15", 30, "D"))
MONTHLY = series(dates("2000-01-01", 30, "MS"))
YEARLY = series(dates("1900-01-01", 110, "YS"))
HOURLY = series(dates("2020-01-01", 48, "h"))


def stamped(data, values, **attrs):
    return data.assign_coords(time=("time", values, attrs) if attrs else values)


def assert_perfect_throughout(prediction, truth):
    """All cases pair; so do a later few, and members made of them, from a stored layout."""
    assert_perfect(prediction, truth, len(truth))
    layout = load_layout(dump_layout(Layout.learn(prediction, truth)))
    for rows in (slice(-1, None), slice(3, 6)):
        pairs = layout.pair(prediction[rows], truth)
        np.testing.assert_array_equal(pairs.prediction, pairs.truth)
        errors = xcpd.verify(members(layout, prediction[rows]), truth)["rmse"]
        np.testing.assert_array_equal(errors, np.zeros(len(prediction[rows])))


@pytest.mark.parametrize(
    "zone", mostly_slow(["Europe/Berlin", "Europe/London", "Asia/Kolkata", "America/Lima"])
)
@pytest.mark.parametrize("data", [DAILY, MONTHLY], ids=["days", "months"])
def test_local_midnights_keep_their_period(data, zone):
    local = stamped(data, data.indexes["time"].tz_localize(zone))
    assert_perfect_throughout(local, data)
    assert_perfect_throughout(data, local)


def test_a_zone_in_text_or_in_the_units_is_kept_too():
    assert_perfect_throughout(stamped(DAILY, DAILY.indexes["time"].strftime("%FT00:00+09")), DAILY)
    raw = stamped(DAILY, np.arange(30), units="days since 2000-03-15 00:00:00 +09:00")
    assert_perfect_throughout(raw, DAILY)
    assert_perfect_throughout(xr.decode_cf(raw.to_dataset())["tas"], DAILY)


@pytest.mark.parametrize("data", [HOURLY, DAILY], ids=["hours", "days"])
@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/Lima"])
def test_instants_shown_in_another_zone_stay_the_same_instants(data, zone):
    shown = stamped(data, data.indexes["time"].tz_localize("UTC").tz_convert(zone))
    assert_perfect_throughout(shown, data)


def test_local_midnights_that_have_lost_their_zone_are_doubted():
    utc = DAILY.indexes["time"].tz_localize("Europe/Berlin").tz_convert(None)
    with pytest.warns(UserWarning, match="local midnights.*cpd_utc_offset'\\] = 1"):
        paired(stamped(DAILY, utc), DAILY)
    assert_perfect_throughout(stamped(DAILY, utc, cpd_utc_offset=1), DAILY)


@pytest.mark.parametrize(
    ("data", "form", "units"),
    [
        (HOURLY, "%Y%m%d", "day as %Y%m%d.%f"),
        (HOURLY, "%Y%m%d%H", "YYYYMMDDHH"),
        (DAILY, "%Y%m%d", "day as %Y%m%d.%f"),
        (MONTHLY, "%Y%m", "month as %Y%m.%f"),
        (YEARLY, "%Y", "year as %Y.%f"),
    ],
)
def test_dates_written_as_digits(data, form, units):
    index = data.indexes["time"]
    numbers = index.strftime(form).astype(float) + index.hour / 24 * units.startswith("day")
    assert_perfect_throughout(stamped(data, numbers, units=units), data)


@pytest.mark.parametrize(("data", "form"), [(HOURLY, "%Y%m%d%H"), (MONTHLY, "%Y%m")])
def test_digits_without_units_are_refused_with_the_units_to_give(data, form):
    numbered = stamped(data, data.indexes["time"].strftime(form).astype(int))
    with pytest.raises(ValueError, match="'YYYYMM' or 'YYYYMMDDHH'"):
        paired(numbered, data)


def test_decimal_years_are_refused():
    with pytest.raises(ValueError, match="no case in common"):
        paired(stamped(MONTHLY[:12], 2000 + np.arange(12) / 12), MONTHLY[1:13])


@pytest.mark.parametrize("decoded", [False, True])
@pytest.mark.parametrize(("units", "per_hour"), [("days", 1 / 24), ("seconds", 3600)])
def test_single_precision_times_are_the_round_ones_meant(decoded, units, per_hour):
    numbers = ((14610 * 24 + np.arange(48)) * per_hour).astype("float32")
    raw = stamped(HOURLY, numbers, units=f"{units} since 1980-01-01")
    assert_perfect_throughout(xr.decode_cf(raw.to_dataset())["tas"] if decoded else raw, HOURLY)


def test_single_precision_midnights_do_not_fall_into_the_day_before():
    numbers = (953078400 + 86400 * np.arange(30) + 86400 * 7001).astype("float32")
    truth = stamped(DAILY, DAILY.indexes["time"] + pd.Timedelta(days=7001))
    assert_perfect_throughout(stamped(DAILY, numbers, units="seconds since 1970-01-01"), truth)


def test_stamps_that_mostly_miss_each_other_are_warned_of():
    late = HOURLY.indexes["time"] + pd.to_timedelta(np.arange(48) % 4 * 7, "min")
    with pytest.warns(UserWarning, match="Only 12 of the prediction's 48"):
        paired(stamped(HOURLY, late), HOURLY)


@pytest.mark.parametrize(
    ("data", "start", "step"),
    [
        (YEARLY, "1900-07-11", "365D"),
        (MONTHLY, "2000-01-20", "30D"),
        (MONTHLY, "2000-01-16", "730h"),
    ],
)
def test_stamps_a_fixed_time_apart_stand_for_their_years_or_months(data, start, step):
    assert_perfect_throughout(stamped(data, dates(start, len(data), step)), data)


def grib(truth, rows, hours, first=0, **attrs):
    """Forecasts from the truth's times at `rows`, whose leads hold its successive values."""
    values = np.stack([truth.values[np.add(rows, first + k)] for k in range(len(hours))], axis=1)
    coords = {"time": truth["time"][rows], "step": pd.to_timedelta(hours, "h"), "cell": [0, 1]}
    forecast = xr.DataArray(values, coords, name="tas", attrs=attrs)
    return forecast.assign_coords(valid_time=forecast["time"] + forecast["step"])


def test_seasonal_means_pair_with_the_month_that_their_step_ends():
    forecast = grib(MONTHLY, [4, 16], [31 * 24, 61 * 24, 92 * 24], GRIB_dataType="fcmean")
    assert set(assert_perfect(forecast, MONTHLY, 6).cases.lead) == {0, 1, 2}
    layout = Layout.learn(forecast, MONTHLY)
    for part in (forecast[1], forecast[:, 1]):
        assert not xcpd.verify(members(layout, part), MONTHLY)["rmse"].any()


@pytest.mark.parametrize(
    ("truth", "rows", "hours", "attrs"),
    [
        (MONTHLY, [4, 16], [31 * 24, 61 * 24], {}),
        (DAILY, range(20), [24, 48], {"GRIB_stepType": "max"}),
    ],
    ids=["months", "days"],
)
def test_leads_that_may_end_their_period_are_doubted_until_told(truth, rows, hours, attrs):
    forecast = grib(truth, list(rows), hours, **attrs)
    with pytest.warns(UserWarning, match="cpd_stamp'\\] = 'end'"):
        paired(forecast, truth)
    forecast["step"].attrs["cpd_stamp"] = "end"
    assert_perfect(forecast, truth, forecast[..., 0].size)
