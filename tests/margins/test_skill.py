"""Margins recover distributions that are known."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, special

import xcpd
from tests.helpers import make_pair
from tests.margins.build import crps, labelled, needs, rain, shared_noise, temperature
from xcpd._workflow.calibration import state_of


def test_members_score_nearly_as_well_as_the_true_quantiles():
    prediction, truth, mean, spread = temperature(900)
    cal = prediction[:600].cpd.calibrate(truth, margins="location_scale")
    members = prediction[600:].cpd.sample(cal, 20).compute().reset_coords(drop=True)
    quantiles = special.ndtri((np.arange(20) + 0.5) / 20)[:, None, None]
    ideal = members.copy(data=(mean + spread * quantiles)[:, 600:])
    assert crps(members, truth[600:]) < 1.03 * crps(ideal, truth[600:])
    assert np.corrcoef(members.std("sample").values.ravel(), spread[600:].ravel())[0, 1] > 0.9


def test_members_keep_the_dependence_between_stations():
    prediction, truth, *_ = temperature()
    cal = prediction[:350].cpd.calibrate(truth, margins="location_scale")
    members = prediction[350:].cpd.sample(cal, 20).compute()
    latent = ((members - members.mean("sample")) / members.std("sample")).values.reshape(-1, 4)
    assert np.corrcoef(latent.T)[np.triu_indices(4, 1)].mean() == pytest.approx(0.5, abs=0.08)


def test_rain_is_exactly_dry_as_often_as_it_should_be():
    prediction, truth, chance = rain(900)
    cal = prediction[:700].cpd.calibrate(truth, margins="censored", bounds=(0, None))
    members = prediction[700:].cpd.sample(cal, 20).compute()
    dry = (members == 0).mean("sample").values
    assert members.min() == 0
    assert dry.mean() == pytest.approx(chance[700:].mean(), abs=0.03)
    assert abs(dry - chance[700:]).mean() < 0.05


def test_cloud_has_mass_at_both_bounds():
    rng = np.random.default_rng(0)
    signal = 0.5 + 0.5 * shared_noise(rng, 700, 3)
    prediction = labelled(special.expit(4 * signal - 2), "cover")
    truth = labelled(np.clip(signal + 0.3 * shared_noise(rng, 700, 3), 0, 1), "cover")
    cal = prediction.cpd.calibrate(truth, margins="censored", bounds=(0, 1))
    members = prediction.cpd.sample(cal, 10).compute()
    for bound in (0, 1):
        assert np.mean(members.values == bound) == pytest.approx(
            np.mean(truth.values == bound), abs=0.025
        )


def with_predictor(effect, days=600):
    rng = np.random.default_rng(0)
    signal, cloud = 3 * shared_noise(rng, days, 3), rng.normal(size=(days, 3))
    truth = signal + effect(cloud, signal) + 0.5 * shared_noise(rng, days, 3)
    prediction = xr.Dataset({"x": labelled(signal, "x"), "cloud": labelled(cloud, "cloud")})
    return prediction, labelled(truth, "x").to_dataset()


def later_error(prediction, truth, **options):
    past, new = (prediction.isel(time=part) for part in (slice(500), slice(500, None)))
    members = new.cpd.sample(past.cpd.calibrate(truth, **options), 10).compute()
    assert list(members) == ["x"]
    return float(np.sqrt(((members.x.mean("sample") - truth.x) ** 2).mean()))


def test_a_predictor_is_used_and_not_sampled():
    pair = with_predictor(lambda cloud, signal: 2 * cloud)
    assert later_error(*pair, predictors=["cloud"]) < 0.56


@pytest.mark.parametrize("kind", ["forest", "kernel", "blend"])
def test_learners_find_what_a_regression_cannot(kind):
    pair = with_predictor(lambda cloud, signal: cloud * signal / 2)
    regressed = later_error(*pair, predictors="cloud")
    assert later_error(*pair, predictors="cloud", margins=needs(kind)) < 0.8 * regressed


def test_a_trend_in_the_errors_is_continued():
    rng = np.random.default_rng(0)
    signal, drift = shared_noise(rng, 240, 3), np.linspace(0, 6, 240)[:, None]
    months = xr.date_range("2000", periods=240, freq="MS")
    prediction, truth = (
        labelled(side, "x").assign_coords(time=months)
        for side in (signal, signal + drift + 0.5 * shared_noise(rng, 240, 3))
    )
    cal = prediction[:200].cpd.calibrate(truth, margins="location_scale")
    assert abs((prediction[200:].cpd.sample(cal, 10) - truth).mean()) < 0.25


@pytest.mark.slow
def test_rain_that_falls_elsewhere_than_predicted_is_found(tmp_path):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(500, 3))
    prediction = labelled(np.logaddexp(0, signal + 1) ** 2, "pr")
    amounts = np.roll(signal, 1, axis=1) + 0.2 * rng.normal(size=signal.shape)
    truth = labelled(np.maximum(amounts, 0) ** 2, "pr")
    cals = [
        prediction[:400].cpd.calibrate(truth, margins=kind, bounds=(0, None))
        for kind in ("censored", "kernel")
    ]
    cals[1].to_zarr(tmp_path)
    local, patterned, saved = (
        prediction[400:].cpd.sample(cal, 10).compute().reset_coords(drop=True)
        for cal in (*cals, xcpd.open_calibration(tmp_path))
    )
    assert crps(patterned, truth[400:]) < 0.35 * crps(local, truth[400:])
    xr.testing.assert_equal(saved, patterned)
    assert state_of(cals[1]).model.margins.kind == "patterned"


def test_showers_are_as_smooth_as_the_truths():
    rng = np.random.default_rng(0)
    noise = ndimage.gaussian_filter(rng.normal(size=(2, 300, 12, 12)), (0, 0, 3, 3), mode="wrap")
    signal, error = noise / noise.std()
    prediction, truth = (
        side.copy(data=values)
        for side, values in zip(
            make_pair(300, (12, 12)),
            (np.logaddexp(0, signal) ** 2, np.maximum(signal + error, 0) ** 2),
            strict=True,
        )
    )
    cal = prediction.cpd.calibrate(truth, margins="censored", bounds=(0, None))
    members = prediction.cpd.sample(cal, 6).compute()
    steps = [float((np.sqrt(x).diff("lon") ** 2).mean()) for x in (members, truth)]
    assert steps[0] / steps[1] == pytest.approx(1, abs=0.2)
    assert np.mean(members.values == 0) == pytest.approx(np.mean(truth.values == 0), abs=0.025)
