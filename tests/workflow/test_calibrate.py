import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.helpers import make_pair, no_compute
from tests.workflow.oracles import area_rms, forecasts, split, with_scores


def test_scores_1_to_19_give_threshold_k():
    cal = xcpd.calibrate(*with_scores(np.random.default_rng(0).permutation(19) + 1))
    k = np.arange(1, 20)
    np.testing.assert_allclose(cal.threshold(1 - k / 20), k, rtol=1e-14)
    assert cal.threshold(0.1) == pytest.approx(18)
    assert cal.threshold(0.95) == pytest.approx(1)


def test_coverage_is_k_over_n_plus_one():
    """A rank one too high would be off by 0.1, which is over ten standard errors."""
    rng, k, covered = np.random.default_rng(0), np.arange(1, 10), []
    for _ in range(250):
        past, truth, new, outcome = split(9, *with_scores(rng.exponential(size=49)))
        inside = new.cpd.contains(outcome, past.cpd.calibrate(truth), 1 - k / 10)
        covered.append(inside.mean("time").values)
    error = np.std(covered, axis=0) / np.sqrt(250)
    assert error.max() < 0.012
    assert (abs(np.mean(covered, axis=0) - k / 10) < 3.5 * error).all()


def test_pvalue_counts_ties_and_agrees_with_contains():
    cal = xcpd.calibrate(*with_scores([1, 2, 2, 3, 4, 5, 6, 7, 8]))
    prediction, truth = with_scores([0.5, 2, 2.5, 8, 9], "2001-01-01")
    p = prediction.cpd.pvalue(truth, cal)
    np.testing.assert_allclose(p, [1, 0.9, 0.7, 0.2, 0.1])
    for alpha in (0.1, 0.2, 0.7, 0.85):
        np.testing.assert_array_equal(prediction.cpd.contains(truth, cal, alpha), p > alpha)


def test_scores_are_area_weighted_unless_asked_otherwise():
    prediction, truth = make_pair()
    error = truth - prediction
    np.testing.assert_allclose(prediction.cpd.calibrate(truth).scores, area_rms(error), rtol=1e-6)
    plain = np.sqrt((error**2).mean(["lat", "lon"]))
    np.testing.assert_allclose(prediction.cpd.calibrate(truth, weights=None).scores, plain)
    np.testing.assert_allclose(prediction.cpd.score(truth, "l2", weights=None), plain)
    alone = (side.isel(time=0, drop=True) for side in (prediction, truth))
    np.testing.assert_allclose(xcpd.score(*alone, "l2", weights=None), plain[0])


def test_too_few_cases_warn_and_refuse_with_the_count():
    prediction, truth = make_pair(18)
    cal = prediction.cpd.calibrate(truth)
    with pytest.warns(UserWarning, match="at least 19"):
        assert cal.threshold(0.05) == np.inf
    with pytest.raises(ValueError, match=r"at least 19 .* 18"):
        prediction.cpd.sample(cal, 3, alpha=0.05)


def test_groups_have_their_own_thresholds():
    prediction, truth = make_pair(120, freq="MS")
    truth = truth.where(truth.time.dt.season != "JJA", prediction + 5 * (truth - prediction))
    cal = prediction.cpd.calibrate(truth, by="time.season")
    expected = (
        area_rms(truth - prediction)
        .groupby("time.season")
        .map(lambda s: s.sortby(s)[27].drop_vars("time"))
    )
    np.testing.assert_allclose(cal.threshold(0.1), expected, rtol=1e-6)
    per_case = prediction.cpd.threshold(cal, 0.1)
    np.testing.assert_allclose(per_case, expected.sel(season=prediction.time.dt.season), rtol=1e-6)


def test_small_and_unseen_groups_are_named():
    prediction, truth = make_pair(65)
    with pytest.warns(UserWarning, match=r"month=3 \(5 cases\).*needs 9"):
        cal = prediction.cpd.calibrate(truth, by="time.month")
    with pytest.raises(ValueError, match=r"no cases in the group month=4"):
        make_pair(100)[0].cpd.sample(cal, 2)


def test_leads_are_calibrated_apart():
    prediction, truth = forecasts()
    cal = prediction.cpd.calibrate(truth)
    assert cal.scores.dims == ("time", "step")
    tau = cal.threshold(0.1)
    np.testing.assert_array_equal(tau.step, prediction.step)
    np.testing.assert_allclose(tau / tau[0], [1, 2, 4])


def test_several_variables_count_alike_whatever_their_units():
    (p1, t1), (p2, t2) = make_pair(seed=1), make_pair(seed=2)
    one, other = (
        xr.Dataset({"a": p1, "b": p2 * f}).cpd.calibrate(xr.Dataset({"a": t1, "b": t2 * f}))
        for f in (1, 1e-5)
    )
    np.testing.assert_allclose(one.scores, other.scores)
    assert one.scores.mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e20, 9.97e36])
@pytest.mark.parametrize("row", [0, 7])
def test_occasional_gaps_follow_missing(bad, row):
    prediction, truth = make_pair(dtype="float32")
    clean = truth.copy()
    truth[row, 2, 3] = bad
    with pytest.raises(ValueError, match=rf"2000-01-0{row + 1}.*lat=42.*missing='mask'"):
        prediction.cpd.calibrate(truth)
    dropped = prediction.cpd.calibrate(truth, missing="drop")
    expected = area_rms(clean - prediction).drop_isel(time=row)
    np.testing.assert_allclose(dropped.scores, expected, rtol=1e-5)
    assert "1 cases dropped" in repr(dropped)
    clean[:, 2, 3] = np.nan
    masked = prediction.cpd.calibrate(truth, missing="mask")
    np.testing.assert_allclose(masked.scores, area_rms(clean - prediction), rtol=1e-5)


def test_an_empty_time_is_dropped_rather_than_masking_everything():
    prediction, truth = make_pair()
    truth[0] = np.nan
    assert prediction.cpd.calibrate(truth, missing="mask").scores.size == 39


def test_gaps_in_new_cases_follow_the_calibrations_rule():
    past, truth, new, outcome = split(30, *make_pair())
    outcome[1, 0, 0] = np.nan
    with pytest.raises(ValueError, match="2000-02-01"):
        new.cpd.score(outcome, past.cpd.calibrate(truth))
    with pytest.raises(ValueError, match="2000-02-01"):
        new.cpd.score(outcome, "l2")
    masked = new.cpd.score(outcome, past.cpd.calibrate(truth, missing="mask"))
    np.testing.assert_allclose(masked, area_rms(outcome - new), rtol=1e-6)
    np.testing.assert_allclose(masked, new.cpd.score(outcome, "l2", missing="mask"))
    inside = new.cpd.contains(outcome, past.cpd.calibrate(truth, missing="drop"), 0.1)
    assert inside.isnull().values.tolist() == [False, True] + [False] * 8


@pytest.mark.parametrize(
    ("change", "words"), [(lambda x: x - 273.15, "kelvin"), (lambda x: x * 1000, "m against mm")]
)
def test_missing_units_that_look_different_warn(change, words):
    prediction, truth = (side.drop_attrs() for side in make_pair())
    with pytest.warns(UserWarning, match=words):
        prediction.cpd.calibrate(change(truth))


def test_a_flipped_truth_is_named():
    prediction, truth = (side - 0.5 * side.lat for side in make_pair(50))
    truth[16] = truth[16].values[::-1]
    with pytest.warns(UserWarning, match="truth.*flipped north-south in 2000-01-17"):
        prediction.cpd.calibrate(truth)


def test_a_calibration_does_not_change_with_its_inputs():
    prediction, truth = make_pair()
    cal, new = prediction.cpd.calibrate(truth), prediction[:2].copy()
    before = [new.cpd.sample(cal, 4, base=base).values for base in ("residuals", "responses")]
    prediction[:], truth[:], cal.scores[:] = 0, 0, 0
    after = [new.cpd.sample(cal, 4, base=base).values for base in ("residuals", "responses")]
    np.testing.assert_array_equal(before, after)


def test_questions_about_lazy_data_stay_lazy():
    past, truth, new, outcome = split(30, *make_pair())
    cal = past.cpd.calibrate(truth, localize=True)

    def ask(p, t):
        cpd = p.cpd
        return [
            cpd.score(t, cal),
            cpd.score(t, "l1"),
            cpd.pvalue(t, cal),
            cpd.contains(t, cal, [0.1, 0.5]),
            cpd.threshold(cal, 0.2),
        ]

    with no_compute():
        lazy = ask(new.chunk(time=3, lat=2), outcome.chunk(time=4))
    for got, expected in zip(lazy, ask(new, outcome), strict=True):
        assert got.chunks is not None
        xr.testing.assert_identical(got.compute(), expected)


def test_the_repr_reports_pairing_dependence_and_trend():
    rng = np.random.default_rng(0)
    steady = xcpd.calibrate(*with_scores(rng.uniform(1, 2, 300)))
    assert "300" in repr(steady)
    assert "Neither speaks against" in " ".join(repr(steady).split())
    runs = xcpd.calibrate(*with_scores(np.repeat(rng.uniform(1, 2, 60), 5)))
    assert runs.diagnostics.autocorrelation == pytest.approx(0.8, abs=0.06)
    assert "misses come in runs" in " ".join(repr(runs).split())
    drift = xcpd.calibrate(*with_scores(rng.uniform(1, 2, 300) + np.arange(300) / 300))
    assert "grow with time" in " ".join(repr(drift).split())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"correction": "mos"}, "'climate'; got 'mos'"),
        ({"missing": "skip"}, "got 'skip'"),
        ({"bounds": (1, 0)}, "low below high"),
        ({"bounds": 0}, "pair"),
        ({"bounds": {"pr": (0, None)}}, "variables are"),
        ({"localize": "yes"}, "Localizer"),
        ({"localize": xcpd.Localizer(features="track")}, "points × 2"),
        ({"localize": xcpd.Localizer(covariates="enso")}, "enso"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, words):
    prediction, truth = (side.chunk() for side in make_pair())
    with no_compute(), pytest.raises((ValueError, TypeError), match=words):
        prediction.cpd.calibrate(truth, **options)


def test_anomalies_against_full_values_warn():
    prediction, truth = make_pair()
    with pytest.warns(UserWarning, match="prediction of 'tas' looks like an anomaly"):
        xcpd.calibrate(prediction - 288, truth - 263)
