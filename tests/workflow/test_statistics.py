"""The array-level statistics, against brute force."""

import itertools
from fractions import Fraction
from math import ceil

import numpy as np
import pytest
from scipy import stats

from xcpd._numerics import draws, risk
from xcpd._numerics.neighbours import LocalRanks, squared_distances
from xcpd._numerics.quantiles import cases_needed, conformal_rank
from xcpd._numerics.ranks import replace_by_rank
from xcpd._numerics.regression import Regression


@pytest.mark.parametrize("n", [1, 9, 19, 99, 199, 999, 9999])
def test_rank_matches_exact_arithmetic(n):
    for thousandths in range(1, 1000):
        exact = ceil((1 - Fraction(thousandths, 1000)) * (n + 1))
        assert conformal_rank(thousandths / 1000, n) == exact
        assert conformal_rank(np.float32(thousandths / 1000), n) == exact


@pytest.mark.parametrize("alpha", [0.5, 0.1, 0.05, 0.03, 1 - 0.95, 0.001])
def test_cases_needed_is_the_least_that_suffices(alpha):
    n = cases_needed(alpha)
    assert conformal_rank(alpha, n) <= n
    assert conformal_rank(alpha, n - 1) > n - 1


@pytest.mark.parametrize("count", [3, 300, 5000])
def test_the_first_of_a_shuffle_are_those_of_the_whole_shuffle(count):
    labels, keys = draws.hash_words(np.arange(count)), draws.hash_words(1, np.arange(15))
    whole = [draws.shuffled(7, draws.Stream.BASE, key, labels)[:5] for key in keys]
    assert (draws.first_shuffled(7, draws.Stream.BASE, keys, labels, 5) == whole).all()


def test_hashed_draws_are_uniform_and_unrelated_across_seeds():
    one, other = (draws.uniform(seed, 1, np.arange(20000)) for seed in (0, 1))
    assert stats.kstest(one, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(one, other)[0, 1]) < 0.03
    assert abs(np.corrcoef(one[1:], one[:-1])[0, 1]) < 0.03


def test_weighted_order_starts_in_proportion_to_the_weights():
    weights = np.array([1.0, 2.0, 5.0])
    first = [draws.weighted_order(0, key, np.arange(3), weights)[0] for key in range(3000)]
    np.testing.assert_allclose(np.bincount(first) / 3000, weights / 8, atol=0.03)


def test_spanning_picks_come_from_every_cluster():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(4), 25)
    points = 10 * np.eye(4)[cluster] + rng.standard_normal((100, 4))
    picks = draws.spanning_order(points, np.zeros(100), np.ones(100), 8)
    assert np.bincount(cluster[picks]).tolist() == [2, 2, 2, 2]


def test_local_ranks_equal_full_conformal_prediction():
    rng = np.random.default_rng(1)
    n, k = 30, 7
    for _ in range(10):
        features, scores = rng.standard_normal((n + 1, 2)), rng.exponential(size=n + 1)
        ranks = LocalRanks.build(features[:n], scores[:n], k, np.arange(n))
        equivalent = ranks.equivalent_scores(squared_distances(features[:n], features[n]))
        near = np.argsort(((features[:, None] - features) ** 2).sum(axis=2), axis=1)[:, 1 : k + 1]
        for scores[n] in rng.exponential(size=20):
            local = list(zip((scores[near] < scores[:, None]).sum(axis=1), scores, strict=True))
            assert sum(case < local[n] for case in local) == (equivalent < scores[n]).sum()


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("with_slope", [False, True])
def test_held_out_errors_equal_a_fit_without_the_block(with_slope, width):
    rng, lengths = np.random.default_rng(2), [5, 5, 1, 1, 1, 8, 8, 1]
    design, anomaly, error = (rng.standard_normal((30, size)) for size in (width, 4, 4))
    penalty, slope_penalty = np.array([0, 0.5, 2])[:width], np.full(4, 0.3) if with_slope else None
    batches = [(design[s], anomaly[s], error[s]) for s in (slice(2), slice(2, 29), slice(29, 30))]
    got = Regression.fit(batches, penalty, slope_penalty).held_out(design, anomaly, error, lengths)
    block = np.repeat(range(len(lengths)), lengths)
    for cell, own in itertools.product(range(4), block == np.unique(block)[:, None]):
        x = np.column_stack([design, anomaly[:, cell]])[:, : width + with_slope]
        ridge = np.diag([*penalty, 0.3][: width + with_slope])
        beta = np.linalg.solve(x[~own].T @ x[~own] + ridge, x[~own].T @ error[~own, cell])
        np.testing.assert_allclose(got[own, cell], error[own, cell] - x[own] @ beta)


def test_widening_is_the_least_that_controls_the_risk():
    excess = np.random.default_rng(3).standard_normal((24, 50))
    cases = [risk.summarise(row, np.ones(50)) for row in excess]
    candidates = np.sort(excess.ravel())
    losses = (excess[None] > candidates[:, None, None]).mean(axis=2)
    assert risk.widening(cases, 0.11, None) == candidates[(losses.sum(1) + 1) / 25 <= 0.11][0]
    assert risk.widening(cases, 0.1, 0.2) == candidates[(losses <= 0.2).sum(axis=1) >= 23][0]


def test_a_summary_of_a_large_field_never_understates_the_risk():
    excess = np.random.default_rng(4).standard_normal(50000)
    values, weights = risk.summarise(excess, np.ones(excess.size))
    for eta in np.linspace(-2, 3, 30):
        assert -1e-12 <= weights[values > eta].sum() - (excess > eta).mean() < 3e-4


@pytest.mark.parametrize("shape", [(3, 7, 5), (1, 300, 500), (900, 20, 9)])
def test_members_are_replaced_in_the_order_of_a_stable_sort(shape):
    values = np.random.default_rng(0).integers(0, 40, shape).astype(np.float32)
    wanted = np.linspace(-1, 1, shape[1], dtype=np.float32)
    expected = wanted[np.argsort(np.argsort(values, axis=1, kind="stable"), axis=1)]
    replace_by_rank(values, wanted)
    np.testing.assert_array_equal(values, expected)
