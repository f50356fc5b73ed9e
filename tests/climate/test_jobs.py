"""A projection in pieces: chunks, files, jobs and runs that are too short."""

import warnings

import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.climate.runs import like, rain, temperature, weather
from tests.helpers import no_compute

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def run():
    run = temperature(weather(1981, 2100, 1, calendar="noleap"), 286, 11, 1.0).astype("float32")
    return like(run, run + 4 * ((run.time.dt.year - 1981) / 120).astype("float32") ** 2)


@pytest.fixture(scope="module")
def observed():
    return temperature(weather(1981, 2010, 0)).astype("float32")


@pytest.fixture(scope="module")
def cal(run, observed):
    return run[:360].cpd.calibrate(observed, correction="climate")


def test_a_lazy_run_gives_the_same_members_from_a_saved_calibration(run, cal, tmp_path):
    cal.to_zarr(tmp_path / "cal.zarr")
    opened, future = xcpd.open_calibration(tmp_path / "cal.zarr"), run[1200:]
    with no_compute():
        lazy = future.chunk(time=77, station=3).cpd.sample(opened, 3)
    assert lazy.dtype == np.float32
    xr.testing.assert_identical(lazy.compute(), future.cpd.sample(cal, 3).compute())


def test_pieces_of_the_calibrations_own_run_join_exactly(run, observed):
    cal = run.cpd.calibrate(observed, correction="climate")
    whole = run.cpd.sample(cal, 1).compute()
    for piece in (slice(700, 701), slice(1000, 1012), slice(1200, None)):
        xr.testing.assert_equal(run[piece].chunk(time=50).cpd.sample(cal, 1), whole[:, piece])
    other = like(run, run + 1)[1200:].cpd.sample(cal, 1)
    assert float((other - whole).mean()) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_pieces_that_stand_alone_join_within_a_fraction_of_the_weather(run, cal):
    """The weather's spread is 1.5 K."""
    pieces = [run[start : start + 360].cpd.sample(cal, 1) for start in range(0, 1440, 360)]
    apart = (xr.concat(pieces, "time") - run.cpd.sample(cal, 1)).mean(["sample", "station"])
    assert abs(np.diff(apart.coarsen(time=12).mean())).max() < 0.4


def test_a_short_run_borrows_from_nearby_or_is_refused(run, cal, observed):
    with pytest.warns(UserWarning, match="too short"):
        nearby = run[360:372].cpd.sample(cal, 20)
    assert float(nearby.mean() - observed.mean()) == pytest.approx(0, abs=0.4)
    with pytest.warns(UserWarning, match="too short"):
        like(run, run + 4)[12:24].cpd.sample(cal, 2)
    with pytest.raises(ValueError, match=r"\(2081 to 2082\) is too short"), no_compute():
        run[1200:1224].chunk().cpd.sample(cal, 2)
    with pytest.raises(ValueError, match=r"too short.*longer run"):
        run[:36].cpd.calibrate(observed, correction="climate")


def test_forecasts_and_undated_cases_are_refused(run, observed):
    with pytest.raises(ValueError, match="along dates"):
        run[:360].drop_vars("time").cpd.calibrate(observed.drop_vars("time"), correction="climate")
    daily = weather(2000, 2000, 0, "D")
    forecasts = daily.expand_dims(step=np.array([1, 2], "m8[D]"))
    with pytest.raises(ValueError, match="lead times"):
        forecasts.cpd.calibrate(daily, correction="climate")


def test_later_observations_can_be_added(run, cal):
    later = temperature(weather(2011, 2020, 3)).astype("float32")
    assert cal.update(run[:480], later).scores.size == 480


@pytest.mark.parametrize(("fit", "run_reads"), [("calibrate", 1), ("tune", 2)])
def test_finding_a_free_runs_bounds_costs_no_further_reading(fit, run_reads):
    """`tune` reads the run once more, to recognise it."""
    reads = []

    def counted(field, name):
        lazy = field.chunk().data
        return field.copy(data=lazy.map_blocks(lambda x: reads.append(name) or x, meta=lazy[:0]))

    run, observed = (rain(weather(1981, 2030, seed)) for seed in (1, 0))
    options = {"correction": "climate"} if fit == "calibrate" else {}
    with warnings.catch_warnings(action="ignore"):
        cal = getattr(xcpd, fit)(counted(run, "run"), counted(observed, "truth"), **options)
    assert (reads.count("run"), reads.count("truth")) == (run_reads, 1)
    given = run.cpd.calibrate(observed, correction="climate", bounds=(0, None))
    xr.testing.assert_equal(run[:24].cpd.sample(cal, 2), run[:24].cpd.sample(given, 2))
