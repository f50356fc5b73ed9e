"""Localisation, correction, tuning, updating and bands, by simulation."""

import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.helpers import make_pair, no_compute
from tests.workflow.oracles import split, with_scores


def regimes(sign, seed, n=2400):
    """Half of the cases have three times the error, and `sign` says how the prediction shows it."""
    rng = np.random.default_rng(seed)
    like, _ = make_pair(n)
    stormy, noise = rng.random((n, 1, 1)) < 0.5, rng.standard_normal(like.shape)
    shown = {
        "mean": noise + 3 * stormy,
        "spread": noise * (1 + 2 * stormy),
        "pattern": noise + 3 * stormy * np.linspace(-1, 1, 8),
        "nothing": noise,
    }[sign]
    prediction = like.copy(data=shown).assign_coords(storm=("time", stormy.ravel() * 1.0))
    return prediction, prediction + (1 + 2 * stormy) * rng.standard_normal(like.shape)


def coverage_by_regime(sign, localize):
    found = []
    for seed in range(4):
        past, truth, new, outcome = split(400, *regimes(sign, seed, 1000))
        inside = new.cpd.contains(outcome, past.cpd.calibrate(truth, localize=localize), 0.1)
        found.append([inside.values[new.storm == half].mean() for half in (0, 1)])
    return np.mean(found, axis=0)


@pytest.mark.parametrize("sign", ["mean", "spread", "pattern"])
def test_localisation_covers_both_regimes(sign):
    covered = coverage_by_regime(sign, True)
    assert ((covered > 0.86) & (covered < 0.95)).all()


def test_a_global_threshold_does_not():
    calm, stormy = coverage_by_regime("mean", None)
    assert calm > 0.99
    assert stormy < 0.84


def test_covariates_by_name_or_by_value_localise_alike():
    covered = coverage_by_regime("nothing", xcpd.Localizer(covariates="storm"))
    assert ((covered > 0.86) & (covered < 0.95)).all()
    prediction, truth = regimes("nothing", 0, 120)
    named, given = (
        prediction[100:].cpd.sample(
            prediction[:100].cpd.calibrate(truth, localize=xcpd.Localizer(covariates=covariates)), 4
        )
        for covariates in ("storm", prediction.storm)
    )
    xr.testing.assert_equal(named, given)


def test_the_papers_rule_is_a_weighted_quantile_and_warns_when_it_collapses():
    prediction, truth = make_pair(61, shape=(4, 4))
    flat = prediction.values.reshape(61, -1)
    features = np.column_stack([flat.mean(axis=1), flat.std(axis=1), flat])
    features = (features - features[:60].mean(axis=0)) / features[:60].std(axis=0)
    weights = np.exp(-((features[:60] - features[60]) ** 2).sum(axis=1) / (2 * 3.0**2))
    cal = prediction[:60].cpd.calibrate(
        truth, weights=None, localize=xcpd.Localizer(features="pooled", bandwidth=3)
    )
    alpha = np.linspace(0.05, 0.95, 10)
    expected = np.quantile(cal.scores.values, 1 - alpha, weights=weights, method="inverted_cdf")
    np.testing.assert_allclose(prediction[60].cpd.threshold(cal, alpha), expected)
    with pytest.warns(UserWarning, match="effective sample"):
        prediction.cpd.calibrate(truth, localize=xcpd.Localizer(features="pooled", bandwidth=1))


def foreseeable(n=360, seed=0):
    """An error of 0.3 on top of a seasonal bias, a slope and a remote pattern."""
    rng = np.random.default_rng(seed)
    prediction, truth = make_pair(n, freq="MS", error=0.3, seed=seed)
    mode = rng.standard_normal((n, 1, 1))
    prediction, truth = (x + 4 * mode * (x.lat > 45).values[:, None] for x in (prediction, truth))
    season = 2 * np.cos(2 * np.pi * (truth.time.dt.month - 1) / 12)
    return prediction, truth + season - 0.4 * (prediction - 288) + mode * (truth.lat < 45).values[
        :, None
    ]


def test_each_correction_removes_its_part_of_the_error():
    past, truth, new, outcome = split(300, *foreseeable())
    left = {
        kind: float(new.cpd.score(outcome, past.cpd.calibrate(truth, correction=kind)).mean())
        for kind in (None, "bias", "linear", "pattern")
    }
    assert left["bias"] < 0.85 * left[None]
    assert left["linear"] < 0.55 * left["bias"]
    assert 0.29 < left["pattern"] < 0.36
    assert left["linear"] > 0.6


_MIXES = [
    {"correction": "bias"},
    {"correction": "pattern", "localize": True},
    {"correction": "linear", "score": "gaussian"},
    {"localize": True, "by": "time.season", "score": "l1"},
    {"correction": "pattern", "variables": 2},
]


@pytest.mark.slow
@pytest.mark.parametrize("options", _MIXES, ids=str)
def test_mixes_of_options_cover_at_their_nominal_level(options):
    """Scored in sample, these corrections would cover less than 70%."""
    options, covered = dict(options), []
    variables = options.pop("variables", 1)
    for seed in range(60):
        pairs = [
            make_pair(236, freq="MS", seed=seed + 100 * i, shape=(10, 12)) for i in range(variables)
        ]
        sides = (
            xr.Dataset(dict(zip("ab", side, strict=False))) for side in zip(*pairs, strict=True)
        )
        past, truth, new, outcome = split(
            116 if "by" in options else 59 + 29 * ("score" in options), *sides
        )
        covered.append(new.cpd.contains(outcome, past.cpd.calibrate(truth, **options), 0.1).mean())
    assert np.mean(covered) == pytest.approx(0.9, abs=0.025)


def test_tune_finds_the_structure_and_respects_what_is_given():
    past, truth, new, outcome = split(150, *foreseeable(200))
    cal = past.cpd.tune(truth, score="l2", localize=None, margins=None)
    assert cal.trials.correction.values.tolist() == ["pattern", "linear", "bias", "None"]
    assert set(cal.trials.localize.values) == {"None"}
    xr.testing.assert_equal(cal.scores, past.cpd.calibrate(truth, correction="pattern").scores)
    assert new.cpd.contains(outcome, cal, 0.1).mean() > 0.78


def test_tune_localises_where_that_pays():
    cal = xcpd.tune(*regimes("mean", 0, 150), correction=None)
    assert "prediction" in cal.trials.localize.values[0]
    assert set(cal.trials.correction.values) == {"None"}
    assert cal.trials.score.values[0] == "l2"


@pytest.mark.slow
def test_tuning_keeps_coverage():
    covered = []
    for seed in range(12):
        past, truth, new, outcome = split(99, *make_pair(400, freq="MS", seed=seed))
        covered.append(new.cpd.contains(outcome, past.cpd.tune(truth), 0.1).mean())
    assert np.mean(covered) == pytest.approx(0.9, abs=0.035)


def test_update_is_a_rolling_window():
    prediction, truth = make_pair(50)
    cal = prediction[:30].cpd.calibrate(truth)
    rolled = cal.update(prediction[30:49], truth).update(prediction[49], truth, window=25)
    fresh = prediction[25:].cpd.calibrate(truth)
    xr.testing.assert_identical(rolled.scores, fresh.scores)
    xr.testing.assert_equal(*(prediction[:3].cpd.sample(c, 5) for c in (rolled, fresh)))
    assert cal.scores.size == 30
    with pytest.raises(ValueError, match="already in it: 2000-01-30"):
        cal.update(prediction[29:], truth)


def test_an_adaptive_level_holds_coverage_under_drift():
    rng = np.random.default_rng(0)
    prediction, truth = with_scores(rng.rayleigh(size=2200) * 1.002 ** np.arange(2200))
    covered = {}
    for adapt in (False, 0.02):
        cal, inside = prediction[:200].cpd.calibrate(truth), []
        for start in range(200, 2200, 20):
            new = prediction[start : start + 20]
            inside.append(new.cpd.pvalue(truth, cal).values > 0.2)
            cal = cal.update(new, truth, window=200, adapt=adapt)
        covered[adapt] = np.mean(inside)
    assert covered[0.02] == pytest.approx(0.8, abs=0.02)
    assert covered[False] < 0.72


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("delta", [None, 0.2])
def test_bands_meet_their_risk_on_skewed_errors(symmetric, delta):
    like, _ = make_pair(800, shape=(5, 8))
    truth = like + np.random.default_rng(0).exponential(size=like.shape)
    cal = like[:100].cpd.calibrate(truth)
    cal = cal.with_bands(like[100:400], truth, alpha=0.1, delta=delta, symmetric=symmetric)
    with no_compute():
        band = like[400:].cpd.bands(cal)
    lower, upper = band.compute().sel(bound=["lower", "upper"])
    outside = (truth < lower) | (truth > upper)
    share = outside.weighted(np.cos(np.deg2rad(like.lat))).mean(["lat", "lon"])
    if delta is None:
        assert share.mean() == pytest.approx(0.1, abs=0.012)
    else:
        assert (share > delta).mean() == pytest.approx(0.1, abs=0.055)
    # The equal-tailed interval of the true distribution, at the same share outside.
    tail = float(share.mean()) / 2
    assert (upper - lower).mean() < 1.1 * np.log((1 - tail) / tail)


def test_bands_need_a_second_split():
    prediction, truth = make_pair()
    cal = prediction[:35].cpd.calibrate(truth)
    with pytest.raises(ValueError, match="with_bands"):
        prediction.cpd.bands(cal)
    with pytest.raises(ValueError, match="has not seen"):
        cal.with_bands(prediction, truth)
    with pytest.raises(ValueError, match="at least 9"):
        cal.with_bands(prediction[35:], truth)


def test_tune_warns_when_coverage_fails_in_other_periods():
    prediction, truth = with_scores(np.linspace(1, 9, 400))
    with pytest.warns(UserWarning, match="covered only"):
        prediction.cpd.tune(truth, score="l2", localize=None, correction=None)


def test_splits_without_labels_are_told_apart_by_their_fields():
    fields = xr.DataArray(np.random.default_rng(0).normal(size=(2, 60, 5)), dims=("", "case", "x"))
    prediction, truth = fields
    cal = prediction[:30].cpd.calibrate(truth[:30], dim="case")
    later = prediction[30:], truth[30:]
    whole = prediction.cpd.calibrate(truth, dim="case")
    xr.testing.assert_identical(cal.update(*later).scores, whole.scores)
    assert prediction.cpd.bands(cal.with_bands(*later)).sizes["case"] == 60
    with pytest.raises(ValueError, match="already in it"):
        cal.update(prediction[:30], truth[:30])


def test_update_refuses_other_fields_for_a_known_date():
    prediction, truth = make_pair()
    with pytest.raises(ValueError, match="other fields for 2000-01-01"):
        prediction.cpd.calibrate(truth).update(prediction, truth + 1)


def test_a_seasonal_calibration_needs_a_date():
    prediction, truth = foreseeable(60)
    cal = prediction.cpd.calibrate(truth, correction="bias")
    with pytest.raises(ValueError, match="no date"):
        prediction[0].drop_vars("time").cpd.sample(cal, 2)
