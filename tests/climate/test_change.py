"""Members have the observed climate, and the model's change."""

import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.climate.runs import anomalies, like, temperature, weather, winter

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def model(first, last, seed=1, **options):
    """Too warm, with too strong seasons and too little weather."""
    return temperature(weather(first, last, seed, **options), 286, 11, 1.0)


@pytest.fixture(scope="module")
def observed():
    return temperature(weather(1981, 2020, 0))


@pytest.fixture(scope="module")
def cal(observed):
    return model(1981, 2020).cpd.calibrate(observed, correction="climate")


def members(run, cal, n=10, **options):
    return run.cpd.sample(cal, n, **options).compute()


def test_members_have_the_observed_seasons_and_variability(cal, observed):
    found = members(model(1981, 2020), cal)
    monthly = [side.groupby("time.month").mean(...) for side in (found, observed)]
    assert abs(monthly[0] - monthly[1]).max() < 0.5
    for season in ("DJF", "JJA"):
        spreads = [
            anomalies(s)[..., s.time.dt.season == season, :].std() for s in (found, observed)
        ]
        assert spreads[0] / spreads[1] == pytest.approx(1, abs=0.12)


def test_warming_carries_over_with_its_curve_and_its_season(cal):
    run = model(2021, 2100, seed=2)
    warming = 5 * ((run.time.dt.year - 2021) / 80) ** 2 + 3 * (run.time.dt.season == "JJA")
    added = members(like(run, run + warming), cal) - members(run, cal) - warming
    assert abs(added.groupby("time.season").mean(...)).max() < 0.2
    assert abs(added.coarsen(time=120).mean().mean(["sample", "station"])).max() < 0.2


@pytest.mark.slow
def test_a_long_run_keeps_a_faint_contrast_between_summer_and_winter(observed):
    run = model(1981, 2052)
    faint = -0.25 * winter(run) * (run.time.dt.year - 2000) / 36
    runs = (run, like(run, run + faint))
    found = [members(r[-360:], r.cpd.calibrate(observed, correction="climate"), 2) for r in runs]
    added = (found[1] - found[0] - faint).groupby("time.season").mean(...)
    assert abs(added).max() < 0.05


def test_variability_carries_over_as_it_grows(cal):
    noise = weather(2021, 2100, 2)
    growth = 1 + (noise.time.dt.year - 2021) / 80
    found = anomalies(members(temperature(noise * growth, 286, 11, 1.0), cal))
    before = anomalies(members(model(1981, 2020), cal)).std()
    for years, expected in ((slice("2021", "2040"), 1.125), (slice("2081", "2100"), 1.875)):
        assert found.sel(time=years).std() / before == pytest.approx(expected, rel=0.12)


@pytest.mark.slow
def test_the_weather_of_a_short_run_is_not_taken_for_change(cal):
    """Each month's own mean over six years would be off by 0.45 K, and its spread by 35%."""
    base = members(model(1981, 2020), cal).groupby("time.month")
    errors, spreads = [], []
    for seed in range(3, 9):
        found = members(model(2050, 2055, seed), cal, 20)
        errors.append(
            found.groupby("time.month").mean(["time", "sample"]) - base.mean(["time", "sample"])
        )
        spreads.append(anomalies(found).std(["time", "sample"]))
    assert np.sqrt(np.mean(np.square(errors))) < 0.3
    assert np.std(np.log(spreads)) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("calendar", "by"), [("360_day", None), ("noleap", "time.season")])
def test_daily_runs_in_any_calendar(calendar, by):
    observed = temperature(weather(2001, 2008, 0, "D", cells=2))
    run = model(2001, 2008, freq="D", calendar=calendar, cells=2)
    cal = run.cpd.calibrate(observed, correction="climate", by=by)
    later = run.assign_coords(time=model(2081, 2088, freq="D", calendar=calendar).time)
    warming = 4 - 2 * winter(later)
    found = members(like(later, later + warming), cal, 2)
    assert found.time.dt.calendar == calendar
    seasons = [side.groupby("time.season").mean(...) for side in (found - warming, observed)]
    assert abs(seasons[0] - seasons[1]).max() < 0.4
    assert anomalies(found).std() / anomalies(observed).std() == pytest.approx(1, abs=0.12)


def test_yearly_means_and_separate_time_slices():
    observed, run = (weather(1981, 2020, seed, "YS") for seed in (0, 1))
    cal = run.cpd.calibrate(observed, correction="climate")
    slices = xr.concat([run, run.assign_coords(time=weather(2061, 2100, 0, "YS").time) + 4], "time")
    found = members(slices, cal, 20).mean(["sample", "station"])
    assert float(found[40:].mean() - found[:40].mean()) == pytest.approx(4, abs=0.1)


@pytest.mark.slow
def test_a_fraction_keeps_both_bounds_and_follows_the_models_mean():
    observed, run = (100 * (0.6 + 0.25 * weather(1981, 2020, s)).clip(0, 1) for s in (0, 1))
    cal = run.cpd.calibrate(observed, correction="climate", bounds=(0, 100))
    clearer = 100 * (0.45 + 0.25 * weather(1981, 2020, 1)).clip(0, 1)
    before, after = members(run, cal), members(clearer, cal)
    assert after.min() >= 0 and after.max() <= 100
    assert float(after.mean() - before.mean()) == pytest.approx(
        float((clearer - run).mean()), abs=2
    )


def test_members_lie_on_their_level_sets_and_the_sets_cover(cal):
    run = model(2061, 2100, seed=2)
    run = like(run, run + 4)
    found = members(run, cal, base="responses")
    np.testing.assert_allclose(run.cpd.score(found, cal), found.cpd_threshold, rtol=1e-4)
    truth = temperature(weather(2061, 2100, 5), 287)
    assert float(run.cpd.contains(truth, cal, 0.1).mean()) == pytest.approx(0.9, abs=0.06)


@pytest.mark.slow
def test_scenarios_along_a_case_dimension_change_separately(observed):
    past = model(1981, 2020).expand_dims(scenario=["historical"])
    cal = past.cpd.calibrate(observed, correction="climate", dim=["time", "scenario"])
    run = model(2071, 2100, seed=2)
    runs = xr.concat([run, like(run, run + 3)], xr.DataArray(["low", "high"], dims="scenario"))
    means = members(runs, cal).mean(["sample", "time", "station"])
    assert float(means[1] - means[0]) == pytest.approx(3, abs=0.1)


@pytest.mark.slow
def test_stations_calibrated_apart_keep_their_own_change(observed):
    run = model(1981, 2020)
    run = like(run, run + 5 * run.station)
    cal = run.cpd.calibrate(observed, correction="climate", by="station")
    found = members(like(run, run + run.station).isel(station=[3, 1]), cal)
    added = found.mean(["sample", "time"]) - observed.mean("time")
    np.testing.assert_allclose(added, added.station, atol=0.15)


@pytest.mark.parametrize(("first", "last", "shared"), [(1941, 1970, "no"), (1955, 1984, "4")])
def test_observations_of_other_years_stand_for_the_nearest_thirty(first, last, shared):
    observed = temperature(weather(1981, 2000, 0))
    run = model(first, last, calendar="noleap")
    with pytest.warns(UserWarning, match=rf"share {shared} years.*{first} to {last}"):
        cal = run.cpd.calibrate(observed, correction="climate", by="time.season")
    assert cal.scores.size == 240
    found = members(like(run, run + 4), cal)
    assert float(found.mean() - observed.mean()) == pytest.approx(4, abs=0.1)


@pytest.mark.slow
def test_a_longer_run_is_anchored_at_the_observed_years(observed):
    run = model(1901, 2100)
    run = like(run, run + 0.03 * (run.time.dt.year - 2000))
    found = members(run, run.cpd.calibrate(observed, correction="climate"), 4)
    for years, warming in ((slice("1981", "2020"), 0), (slice("2061", "2100"), 2.4)):
        assert float(found.sel(time=years).mean() - observed.mean()) == pytest.approx(
            warming, abs=0.2
        )


def test_a_large_ensembles_members_are_pooled(observed):
    def ensemble(first, last, warming):
        runs = xr.concat([model(first, last, seed) for seed in (1, 2, 3)], "member")
        return like(runs, runs + warming * xr.DataArray([0.5, 1, 1.5], dims="member"))

    cal = ensemble(1981, 2020, 0).cpd.calibrate(observed, correction="climate")
    found = members(ensemble(2091, 2100, 4).chunk(member=1), cal)
    assert "member" not in found.dims
    assert float(found.mean() - observed.mean()) == pytest.approx(4, abs=0.2)


def test_gaps_in_a_run_are_bridged_or_named(cal):
    run = model(2061, 2100, seed=2)
    gappy = run.copy()
    gappy[::17, 1] = np.nan
    assert abs((members(gappy, cal) - members(run, cal)).mean(["sample", "time"])).max() < 0.05
    gappy[:200, 1] = np.nan
    with pytest.raises(ValueError, match=r"quarter.*station=1"):
        members(gappy, cal)


def test_other_units_are_warned_of(cal):
    with pytest.warns(UserWarning, match="far outside"):
        xcpd.sample((model(2061, 2100) - 273.15).drop_attrs(), cal, 2)


def test_anomalies_and_a_steady_rise_are_not_taken_for_faults():
    run, observed = (weather(1981, 2020, seed) for seed in (1, 0))
    (0.2 * run).cpd.calibrate(observed, correction="climate")
    run, observed = (weather(1981, 2020, seed, "YS") for seed in (1, 0))
    (run + 0.2 * (run.time.dt.year - 1800)).cpd.calibrate(observed + 20, correction="climate")


@pytest.mark.slow
def test_a_daily_cycle_is_kept_by_the_hour_or_its_loss_is_warned_of():
    time = xr.date_range("2001", "2007", freq="12h", inclusive="left")
    values = (
        np.random.default_rng(0).normal(283, size=(2, time.size, 2)) + time.hour.values[:, None]
    )
    run, observed = (xr.DataArray(v, {"time": time, "station": [0, 1]}) for v in values)
    with pytest.warns(UserWarning, match="no daily cycle.*by='time.hour'"):
        run.cpd.calibrate(observed, correction="climate")
    found = members(run[:100], run.cpd.calibrate(observed, correction="climate", by="time.hour"))
    assert float(found[:, 1::2].mean() - found[:, ::2].mean()) == pytest.approx(12, abs=0.5)
