"""Files whose dates and places are not plain indexes, joined and then paired with a truth."""

import numpy as np
import pytest

from tests.labels.build import assert_perfect, dates, grid, mostly_slow, series, with_bounds
from xcpd._labels import Layout
from xcpd._labels.files.opening import open_archive

TRUTH = series(dates("2000-01-01", 12, "6h"))
MONTHLY = series(dates("2000-01-01", 12, "MS"))


@pytest.fixture
def joined(tmp_path):
    """Write files under names that sort backwards, and open them as one."""

    def joined(parts):
        for number, part in enumerate(parts):
            part.to_netcdf(tmp_path / f"part_{99 - number}")
        return open_archive(tmp_path / "part_*")

    return joined


def undated(part):
    return part.drop_vars("time").rename(time="Time").to_dataset()


def wrf_text(part):
    text = part.indexes["time"].strftime("%Y-%m-%d_%H:%M:%S")
    return undated(part).assign(Times=("Time", np.array(text, dtype="S19")))


def old_wrf(part):
    minutes = ("Time", 360.0 * np.arange(len(part)), {"units": "minutes since simulation start"})
    return wrf_text(part).assign_coords(XTIME=minutes)


def icon(part):
    index = part.indexes["time"]
    numbers = index.strftime("%Y%m%d").astype(float) + index.hour / 24
    return part.assign_coords(time=("time", numbers, {"units": "day as %Y%m%d.%f"}))


FORMS = {
    "XTIME": lambda part: undated(part).assign_coords(XTIME=("Time", part.time.values)),
    "counted": lambda part: wrf_text(part).assign_coords(Time=np.arange(len(part))),
    "Times": wrf_text,
    "old WRF": old_wrf,
    "ICON": icon,
}


@pytest.mark.parametrize("form", mostly_slow(FORMS))
def test_periods_are_joined_wherever_their_dates_are(joined, form):
    parts = [FORMS[form](TRUTH[rows]) for rows in (slice(1, 5), slice(5, 6), slice(6, None))]
    assert_perfect(joined(parts), TRUTH, 11)


@pytest.mark.parametrize("calendar", ["360", "standard"])
@pytest.mark.parametrize("starts", [[0], [0, 6]])
def test_months_since_each_files_own_origin(joined, calendar, starts):
    def part(start):
        attrs = {"units": f"months since 2000-{start + 1:02}-01", "calendar": calendar}
        return MONTHLY[start : start + 6].assign_coords(time=("time", np.arange(6) + 0.5, attrs))

    assert_perfect(joined(map(part, starts)), MONTHLY, 6 * len(starts))


def forecast(truth, start):
    return truth[start + 1 : start + 4].assign_coords(reftime=truth.time.values[start])


def with_period(one):
    hours = (one.time - one.reftime).values / np.timedelta64(1, "h")
    return one.assign_coords(forecast_period=("time", hours, {"units": "hours"}))


RUNS = {
    "start alone": lambda one: [one],
    "with periods": lambda one: [with_period(one)],
    "start as a dimension": lambda one: [one.expand_dims("reftime")],
    "start repeated": lambda one: [one.assign_coords(reftime=("time", [one.reftime.values] * 3))],
    "a file for each lead": lambda one: list(with_period(one)),
}


@pytest.mark.parametrize("truth", [TRUTH, MONTHLY], ids=["hours", "months"])
@pytest.mark.parametrize("form", mostly_slow(RUNS))
def test_one_forecast_per_file_is_joined_by_start_and_lead(joined, form, truth):
    if truth is MONTHLY and form == "a file for each lead":
        truth = truth.assign_coords(time=truth.time.assign_attrs(cpd_period="month"))
    archive = joined(part for start in range(4) for part in RUNS[form](forecast(truth, start)))
    past = assert_perfect(archive, truth, 12).cases.table
    assert len(set(past.group)) == 3
    # Tomorrow's file comes alone, and is read as the others were.
    layout = Layout.learn(archive, truth)
    new = layout.pair(RUNS[form](forecast(truth, 6))[-1], truth)
    np.testing.assert_array_equal(new.prediction, new.truth)
    assert new.cases.table.group[-1] == past.group[-1]


@pytest.mark.filterwarnings("ignore:Variable time has datetime type")
def test_forecasts_of_daily_means_stamped_at_their_end_keep_their_day(joined):
    edges = dates("2000-01-01", 9, "D")
    truth = series(edges[:-1])

    def one(k):
        means = with_bounds(series(edges[k + 1 : k + 4], truth[k : k + 3, 0]), edges[k : k + 4])
        return means.assign_coords(forecast_reference_time=edges[k])

    assert_perfect(joined(map(one, range(4))), truth, 12)


def test_forecasts_that_do_not_overlap_stay_one_series(joined):
    archive = joined(with_period(forecast(TRUTH, start)) for start in (0, 3, 6))
    assert assert_perfect(archive, TRUTH, 9).cases.lead is None


def test_graphcast_files_are_joined_by_their_starts(joined):
    def one(k):
        part = TRUTH[k + 1 : k + 3]
        valid = ("batch", "time"), part.time.values[None]
        leads = part.time.values - TRUTH.time.values[k]
        return part.expand_dims("batch").assign_coords(time=leads, datetime=valid)

    assert_perfect(joined(map(one, range(4))), TRUTH, 8)


def test_one_station_per_file_is_joined_by_its_name(joined):
    named = TRUTH.rename(cell="station_id").assign_coords(station_id=["b", "a"])
    parts = [named[:, k].drop_vars("station_id") for k in (0, 1)]
    parts = [p.assign_coords(lat=50.0 + k, station_id="ba"[k]) for k, p in enumerate(parts)]
    assert_perfect(joined(parts), named, 12)


@pytest.mark.parametrize("name", ["station_id", "lat"])
@pytest.mark.parametrize("later", [slice(6, None), slice(6)], ids=["periods", "variables"])
def test_files_with_their_stations_in_another_order_are_refused(joined, name, later):
    stations = TRUTH.drop_vars("cell").assign_coords({name: ("cell", [10, 20])})
    second = stations[later, ::-1].rename("tas" if later.start else "pr")
    with pytest.raises(ValueError, match=f"their {name} differs"):
        joined([stations[:6], second])


def test_files_under_different_poles_are_refused(joined):
    def rotated(part, latitude):
        return part.to_dataset().assign(crs=((), 0, {"grid_north_pole_latitude": latitude}))

    field = grid([0, 1], [0, 1]).rename(lat="rlat", lon="rlon")
    with pytest.raises(ValueError, match=r"grid_north_pole_latitude 39\.25"):
        joined([rotated(field[:2], 39.25), rotated(field[2:], 42.5)])


@pytest.mark.slow
def test_seasonal_grib_is_read_by_forecast_month(tmp_path):
    pytest.importorskip("cfgrib")
    eccodes = pytest.importorskip("eccodes")
    with (tmp_path / "seas5.grib").open("wb") as file:
        for start, month in np.ndindex(3, 2):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib1")
            begin, end = MONTHLY.indexes["time"][[start, start + month + 1]]
            keys = {
                "localDefinitionNumber": 16,
                "dataType": "fcmean",
                "dataDate": int(begin.strftime("%Y%m%d")),
                "dataTime": 0,
                "timeRangeIndicator": 10,
                "step": 24 * (end - begin).days,
                "verifyingMonth": 200001 + start + month,
                "forecastMonth": month + 1,
            }
            for key, value in keys.items():
                eccodes.codes_set(message, key, value)
            size = eccodes.codes_get_size(message, "values")
            eccodes.codes_set_values(message, np.full(size, float(start + month)))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    (field,) = open_archive(tmp_path / "seas5.grib").data_vars.values()
    assert_perfect(field.mean(["latitude", "longitude"]), MONTHLY.isel(cell=0, drop=True), 6)


@pytest.mark.slow
def test_start_and_end_select_by_dates_beside_a_count(run, tmp_path):
    truth = series(dates("2000-01-01", 40, "D"))
    FORMS["counted"](truth + np.sin(truth)).to_netcdf(tmp_path / "model.nc")
    truth.to_netcdf(tmp_path / "obs.nc")
    out = run("calibrate model.nc obs.nc --start 2000-01-11 -o cal.zarr").out
    assert "30 cases paired by day, 2000-01-11 to 2000-02-09" in out
