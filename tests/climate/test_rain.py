"""A bounded variable changes by ratios, and its dry days stay dry."""

import numpy as np
import pytest

from tests.climate.runs import like, rain, weather

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def archive():
    """A drizzling model, and a calibration that had to find the bound by itself."""
    observed, run = (
        rain(weather(1981, 2020, 0, cells=8)),
        rain(weather(1981, 2020, 1, cells=8), -0.5, 2, 1.2),
    )
    return run, observed, run.cpd.calibrate(observed, correction="climate")


def test_a_wetter_run_gives_wetter_members_with_as_many_dry_days(archive):
    run, observed, cal = archive
    before, after = (like(run, run * factor).cpd.sample(cal, 10).compute() for factor in (1, 1.3))
    assert float(before.mean() / observed.mean()) == pytest.approx(1, abs=0.05)
    assert float(after.mean() / before.mean()) == pytest.approx(1.3, abs=0.01)
    assert float((after == 0).mean()) == pytest.approx(float((observed == 0).mean()), abs=0.04)
    assert after.min() == 0


@pytest.mark.slow
def test_tune_recognises_a_free_run_and_its_bound(archive):
    run, observed, cal = archive
    with pytest.warns(UserWarning, match=r"free run.*correction='climate'"):
        tuned = run.cpd.tune(observed)
    assert tuned.trials.correction.values.tolist() == ["climate"]
    wetter = like(run, run * 1.3)[:60]
    np.testing.assert_allclose(wetter.cpd.sample(tuned, 3), wetter.cpd.sample(cal, 3), rtol=1e-6)


def test_extremes_can_grow_while_the_mean_stays(archive):
    run, _, cal = archive
    stormy = like(run, run**1.3 * run.mean("time") / (run**1.3).mean("time"))
    before, after = (each.cpd.sample(cal, 10).compute() for each in (run, stormy))
    assert float(after.mean() / before.mean()) == pytest.approx(1, abs=0.05)
    growth = float(stormy.quantile(0.99) / run.quantile(0.99))
    assert growth > 1.25
    assert float(after.quantile(0.99) / before.quantile(0.99)) == pytest.approx(growth, rel=0.1)


@pytest.mark.slow
def test_wet_and_dry_years_of_a_short_run_are_not_a_trend():
    observed, noise = rain(weather(2001, 2006, 0, "D")), weather(2001, 2006, 1, "D")
    years = np.array([-1.0, 0, -0.8, 1, 0, 0.4])[noise.time.dt.year - 2001]
    run = rain(noise + years[:, None])
    found = run.cpd.sample(run.cpd.calibrate(observed, correction="climate"), 10).compute()
    yearly = found.groupby("time.year").mean(...) / observed.mean()
    np.testing.assert_allclose(yearly, 1, atol=0.15)


def test_a_desert_and_a_dry_season_give_finite_members(archive):
    run, observed, _ = archive
    run = like(run, run * (run.station > 0) * (run.time.dt.season != "JJA"))
    observed = like(observed, observed * (observed.station != 1))
    cal = run.cpd.calibrate(observed, correction="climate", bounds=(0, None))
    found = like(run, run * 1.3).cpd.sample(cal, 10).mean(["sample", "time"]).values
    expected = observed.mean("time").values * [1, *[1.3] * 7]
    np.testing.assert_allclose(found, expected, rtol=0.12, atol=0.02)
