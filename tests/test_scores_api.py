"""Scores as a user meets them: by name, as objects, as subclasses, on real archives."""

import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.helpers import make_pair
from xcpd import scores
from xcpd._numerics.scores import load_score, score_names

GRIDDED = sorted(set(score_names()) - {"trajectory"})


class Power(scores.Score):
    def __init__(self, power=4.0):
        self.power = power

    def fit(self, batches, geometry):
        fitted = Power(self.power)
        fitted.size = np.concatenate([np.abs(r) for r, _ in batches]).mean(axis=0) + 0.1
        return fitted

    def value(self, residual, prediction, geometry):
        return (geometry.weights * abs(residual / self.size) ** self.power).sum(axis=1)

    def gradient(self, residual, prediction, geometry):
        z = residual / self.size
        return self.power * geometry.weights * z * abs(z) ** (self.power - 2) / self.size


def assert_on_level_sets(prediction, ensemble, cal):
    ensemble = ensemble.compute()
    assert not ensemble.cpd_status.any()
    miss = abs(prediction.cpd.score(ensemble, cal) / ensemble.cpd_threshold - 1)
    assert miss.max(skipna=False) <= (1e-4 if ensemble.dtype == np.float32 else 1e-6)
    return ensemble


@pytest.mark.parametrize("score", [*GRIDDED, Power(3.0)], ids=str)
def test_a_reopened_calibration_gives_the_same_members(score, tmp_path):
    prediction, truth = make_pair(50, dtype="float32")
    cal = prediction.cpd.calibrate(truth, score=score)
    cal.to_zarr(tmp_path / "cal.zarr")
    reopened = xcpd.open_calibration(tmp_path / "cal.zarr")
    new = prediction[:2]
    members = assert_on_level_sets(new, new.cpd.sample(cal, 5), cal)
    np.testing.assert_array_equal(new.cpd.sample(reopened, 5), members)


def test_a_store_cannot_name_a_class_that_is_not_defined():
    with pytest.raises(ValueError, match=r"'os\.system'.*not defined"):
        load_score({"name": "os.system", "parameters": {}, "tuples": []}, {})


def test_the_checker_passes_a_right_gradient_and_names_a_wrong_one():
    class Unweighted(Power):
        def fit(self, batches, geometry):
            self.size = 1.0
            return self

        def gradient(self, residual, prediction, geometry):
            return 4 * residual**3 / geometry.size

    assert scores.check_gradient(Power()) < 1e-6
    with pytest.raises(ValueError, match="central differences"):
        scores.check_gradient(Unweighted())


def test_a_subclass_of_a_built_in_score_does_not_get_its_closed_form():
    class Doubled(scores.L2):
        def value(self, *args):
            return 2 * super().value(*args)

        def gradient(self, *args):
            return 2 * super().gradient(*args)

    prediction, truth = make_pair()
    cal = prediction.cpd.calibrate(truth, score=Doubled())
    np.testing.assert_allclose(cal.scores, 2 * prediction.cpd.calibrate(truth).scores)
    assert_on_level_sets(prediction[:2], prediction[:2].cpd.sample(cal, 5), cal)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: scores.Huber(delta=0), "delta=0"),
        (lambda: scores.StudentT(df=float("nan")), "df=nan"),
        (lambda: scores.KNN(k=2.5), "k=2.5"),
        (lambda: scores.KNN(5, max_reference=3), "max_reference=3"),
        (lambda: scores.Sobolev(periodic="no"), "periodic='no'"),
        (lambda: xcpd.Repulsion(steps=0), "steps=0"),
        (lambda: xcpd.Repulsion(steps=10**9), "at most 100,000"),
        (lambda: xcpd.scores.Wavelet(10**9), "at most 32"),
        (lambda: type("Mine", (scores.Score,), {"name": "l2"}), "built-in"),
        (lambda: xcpd.calibrate(*make_pair(), score="rmse"), "'rmse'.*l2"),
        (lambda: xcpd.calibrate(*make_pair(), score=scores.L2), r"L2\(\)"),
        (lambda: xcpd.calibrate(*make_pair(), score="trajectory"), "points × 2"),
        (lambda: xcpd.calibrate(*(x[:, 0] for x in make_pair()), score="psd"), "2-D grid"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("score", ["gaussian", "student_t", "knn", "sobolev_psd", "l2_spectral"])
def test_fitted_scores_cover_with_100_cases_of_2000_cells(score):
    covered = []
    for seed in range(25):
        prediction, truth = make_pair(200, (40, 50), seed=seed)
        cal = prediction[:100].cpd.calibrate(truth[:100], score=score)
        covered.append(prediction[100:].cpd.contains(truth[100:], cal, 0.1).mean())
    # The mean has a standard error of 0.01. Fitting on the scored cases covers under 0.5.
    assert np.mean(covered) == pytest.approx(0.905, abs=0.035)


@pytest.mark.slow
@pytest.mark.parametrize("base", ["residuals", "responses"])
@pytest.mark.parametrize("score", GRIDDED)
def test_iberian_rain_is_non_negative_and_on_its_level_set(score, base, real_data):
    pair = xr.load_dataset(real_data / "pairs" / "iberia_pr_ncep_vs_eobs.nc")
    past, future = pair.isel(time=slice(400)), pair.prediction[400:]
    cal = past.prediction.cpd.calibrate(past.truth, score=score, bounds=(0, None), missing="mask")
    by_rain = np.argsort(future.mean(future.dims[1:]).values, kind="stable")
    new = future[np.sort([*by_rain[:6], *by_rain[100::200]])]
    if score != "knn":
        assert assert_on_level_sets(new, new.cpd.sample(cal, 20, base=base), cal).min() >= 0
        return
    # The lowest kNN sets lie around negative residuals, which a dry prediction cannot have.
    ensemble = new.cpd.sample(cal, 20, base=base, on_failure="flag").compute()
    miss = abs(new.cpd.score(ensemble, cal) / ensemble.cpd_threshold - 1)
    empty = (ensemble.cpd_status == 3) & (ensemble.cpd_threshold == cal.scores.min())
    empty &= new.cpd.score(new, cal) > ensemble.cpd_threshold
    assert ((miss <= 1e-4) | empty).all()
    assert ensemble.min() >= 0
