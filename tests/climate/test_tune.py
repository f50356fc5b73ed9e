"""`tune` takes a free run for what it is, and nothing else for one."""

import pytest
import xarray as xr

import xcpd
from recipes import skill
from tests.climate.runs import like, temperature, weather

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FREE_RUNS = ["alps_t2m_cesm_vs_era5", "france_t2m_ipsl_vs_era5"]


def tuned(run, observed, **options):
    with pytest.warns(UserWarning, match="tune takes correction='climate'"):
        return run.cpd.tune(observed, **options)


def variability(field):
    months = field.groupby("time.month")
    return float((months - months.mean({"time", "sample"} & set(field.dims))).std())


@pytest.mark.slow
@pytest.mark.parametrize("name", FREE_RUNS)
def test_real_runs_keep_their_warming_and_get_the_observed_variability(real_data, name):
    pair = xr.load_dataset(real_data / "pairs" / f"{name}.nc")
    run, observed = pair.prediction, pair.truth
    members = like(run, run + 4).cpd.sample(tuned(run, observed), 20).compute()
    assert float(members.mean() - observed.mean()) == pytest.approx(4, abs=0.2)
    assert variability(members) / variability(observed) == pytest.approx(1, abs=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("name", FREE_RUNS)
def test_real_runs_score_better_than_by_any_classical_method(real_data, name):
    split = skill.Split.of(xr.load_dataset(real_data / "pairs" / f"{name}.nc"))
    with pytest.warns(UserWarning, match="free run"):
        scores = {method: skill.evaluate(method, split, 0).energy for method in skill.METHODS}
    assert scores.pop(skill.TUNED) <= 0.98 * min(scores.values())


@pytest.mark.slow
def test_a_real_runs_rain_keeps_its_wetting_and_gets_the_observed_total(real_data):
    dates = xr.coders.CFDatetimeCoder(use_cftime=True)
    kinds = [
        xr.load_dataset(
            real_data / "cesm" / f"cesm1_lme_{k}_alps_1600-2005.nc", decode_times=dates
        )[k]
        for k in ("PRECC", "PRECL")
    ]
    # CESM stamps a month at its end.
    run = (8.64e7 * sum(kinds))[-324:].drop_attrs().assign_attrs(units="mm/day")
    run = run.assign_coords(time=xr.date_range("1979", periods=324, freq="MS"))
    observed = xr.load_dataset(real_data / "era5" / "era5_old_monthly_alps_tp.nc").tp[:324]
    observed = (1000 * observed).drop_attrs().assign_attrs(units="mm/day")
    cal = tuned(run, observed, regrid="bilinear")
    before, after = (float(like(run, run * f).cpd.sample(cal, 20).mean()) for f in (1, 1.3))
    assert after / before == pytest.approx(1.3, abs=0.04)
    assert before / float(observed.mean()) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"margins": None}])
def test_a_long_run_needs_only_a_few_observed_years(options):
    run = temperature(weather(2001, 2012, 1, "D", "360_day"), 286)
    observed = temperature(weather(2001, 2003, 0, "D"))
    members = like(run, run + 4).cpd.sample(tuned(run, observed, **options), 2)
    assert float(members.mean() - observed.mean()) == pytest.approx(4, abs=0.3)


@pytest.mark.slow
def test_a_forecast_with_weak_skill_is_regressed_on():
    truth, noise = (weather(1981, 2020, seed) for seed in (0, 1))
    cal = temperature(0.25 * truth + noise).cpd.tune(temperature(truth))
    assert "climate" not in cal.trials.correction


@pytest.mark.slow
def test_a_run_with_few_observed_months_is_seldom_regressed_on_in_silence():
    observed = temperature(weather(1981, 2020, 0))
    with pytest.warns(UserWarning, match="remove.*correction='climate'") as caught:
        for seed in range(1, 21):
            temperature(weather(2018, 2030, seed)).cpd.calibrate(observed, correction="linear")
    said = [str(each.message) for each in caught if "free run" in str(each.message)]
    assert len(said) >= 18
    assert any("cannot tell" in words for words in said)


@pytest.mark.parametrize("first", [1941, 2041])
def test_a_run_of_other_years_is_pointed_to_the_correction(first):
    with pytest.raises(ValueError, match=r"no case in common.*correction='climate'"):
        weather(first, first + 9, 1).cpd.tune(weather(1981, 1990, 0))


@pytest.mark.parametrize("fit", [xcpd.tune, xcpd.calibrate])
@pytest.mark.parametrize("options", [{"margins": "kernel"}, {"predictors": "psl"}])
def test_margins_and_predictors_are_refused(fit, options):
    run = xr.Dataset({"tas": weather(1981, 1990, 1), "psl": weather(1981, 1990, 2)})
    with pytest.raises(ValueError, match="takes no margins or predictors"):
        fit(run, run[["tas"]], correction="climate", **options)
