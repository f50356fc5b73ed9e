"""Sets hold new truths as often as they promise, and members lie on them."""

import numpy as np
import pytest

from tests.margins.build import KINDS, needs, rain, temperature
from xcpd.scores import Gaussian

RAIN = {"margins": "censored", "bounds": (0, None)}
LEVELS = np.array([0.1, 0.5])


def coverage(make, past, repeats, **options):
    """Over fresh archives, each followed by 100 new cases."""
    held = []
    for seed in range(repeats):
        prediction, truth, *_ = make(past + 100, seed=seed)
        cal = prediction[:past].cpd.calibrate(truth, **options)
        held.append(prediction[past:].cpd.contains(truth, cal, LEVELS).mean("time"))
    return np.mean(held, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_cross_fitted_margins_cover(kind):
    # The standard errors are 0.006 and 0.01.
    found = coverage(temperature, 99, 50, margins=needs(kind))
    np.testing.assert_array_less(abs(found - (1 - LEVELS)), [0.025, 0.04])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["censored", "blend"])
def test_dry_days_are_covered_no_more_and_no_less(kind):
    found = coverage(rain, 99, 50, margins=needs(kind), bounds=(0, None))
    np.testing.assert_array_less(abs(found - (1 - LEVELS)), [0.025, 0.04])


@pytest.mark.slow
def test_an_estimator_that_memorises_its_cases_still_covers():
    nearest = pytest.importorskip("sklearn.neighbors").KNeighborsRegressor(1)
    found = coverage(temperature, 99, 50, margins=nearest)
    np.testing.assert_array_less(abs(found - (1 - LEVELS)), [0.025, 0.04])


@pytest.mark.slow
def test_margins_fitted_apart_from_the_thresholds_cover_exactly():
    # 40 cases fit and 39 calibrate, so 0.9 and 0.5 are attainable.
    found = coverage(temperature, 79, 120, margins="location_scale", score=Gaussian())
    np.testing.assert_array_less(abs(found - (1 - LEVELS)), [0.016, 0.027])


@pytest.mark.slow
def test_truths_with_gaps_are_covered():
    def gappy(days, seed):
        prediction, truth, *_ = temperature(days, 8, seed)
        return prediction, truth.where(np.random.default_rng(seed).random(truth.shape) > 0.27)

    found = coverage(gappy, 99, 50, margins="location_scale", missing="keep")
    np.testing.assert_array_less(abs(found - (1 - LEVELS)), [0.025, 0.04])


@pytest.mark.parametrize(
    ("kind", "score"),
    [(kind, "l2") for kind in KINDS]
    + [("location_scale", score) for score in ("l1", "huber", "gaussian", "student_t", "knn")],
)
def test_arranged_members_are_on_their_level_sets(kind, score):
    prediction, truth, *_ = temperature(83)
    cal = prediction[:80].cpd.calibrate(truth, margins=needs(kind), score=score)
    members = prediction[80:].cpd.sample(cal, 10).compute()
    scores = prediction[80:].cpd.score(members, cal)
    np.testing.assert_allclose(scores, members.cpd_threshold.transpose(*scores.dims), rtol=1e-4)
    strata = np.sort((members.cpd_alpha.values * 10).astype(int), axis=0)
    np.testing.assert_array_equal(strata.T, [np.arange(10)] * 3)


def test_rain_members_without_a_dry_cell_are_on_their_level_sets():
    prediction, truth, _ = rain(150)
    cal = prediction[:120].cpd.calibrate(truth, **RAIN)
    members = prediction[120:].cpd.sample(cal, 10).compute()
    miss = prediction[120:].cpd.score(members, cal) / members.cpd_threshold - 1
    wet = (members > 0).all("station")
    assert wet.sum() > 20
    assert abs(miss.where(wet)).max() < 1e-4
