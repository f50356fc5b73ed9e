"""Where the truth falls among the members: ranks, coverage, and events beyond a threshold.

Each table holds shares of the weight, so that tables of several cases can be averaged.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xcpd._numerics.device import Array, namespace, to_host
from xcpd._numerics.metrics import Members, batches
from xcpd._numerics.portable import beside

_NOMINAL = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


def _count(members: Members, holds: Callable[[Array], Array]) -> Array:
    """At each cell, the members of which something holds."""
    # Flags take an eighth of the room of the other scores' values.
    few = batches(members, -(-members[0].shape[1] // 8))
    return sum(holds(batch).sum(axis=0, dtype=np.int32) for batch in few)


def _shares(bins: Array, weights: np.ndarray, size: int) -> np.ndarray:
    return to_host(namespace(bins).bincount(bins, beside(weights, bins), minlength=size))


def rank_histogram(
    members: Members, truth: Array, weights: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """By members below the truth, which takes a random place among its equals."""
    ranks = _count(members, lambda batch: batch < truth)
    ties = to_host(_count(members, lambda batch: batch == truth))
    if (tied := np.flatnonzero(ties * (weights > 0))).size:
        ranks[beside(tied, ranks)] += beside(rng.integers(ties[tied] + 1), ranks, ranks.dtype)
    return _shares(ranks, weights, sum(map(len, members)) + 1)


def reliability_table(
    members: Members, truth: Array, weights: np.ndarray, threshold: float
) -> np.ndarray:
    """By members above `threshold`, and by whether the truth is."""
    bins = 2 * _count(members, lambda batch: batch > threshold) + (truth > threshold)
    return _shares(bins, weights, 2 * (sum(map(len, members)) + 1)).reshape(-1, 2)


def brier_matrix(count: int, *, fair: bool) -> np.ndarray:
    """The Brier score of each entry of a reliability table. The fair one is Ferro's (2014)."""
    chance = np.arange(count + 1)[:, None] / count
    sampling_error = chance * (1 - chance) / (count - 1 or np.nan) if fair else 0.0
    return (chance - [0, 1]) ** 2 - sampling_error


def nominal_levels(count: int) -> np.ndarray:
    """The usual coverage levels that lie within the range of `count` members."""
    return np.array([level for level in _NOMINAL if level * (count + 1) <= count - 1 + 1e-9])


def coverage_matrix(count: int, levels: np.ndarray) -> np.ndarray:
    """The (rank, level) matrix that turns a rank histogram into central-interval coverage.

    Rank r stands for the probabilities from r/(K+1) to (r+1)/(K+1), and counts by the part of
    them that is inside the interval. A flat histogram then gives exactly the level, for any K.
    """
    ranks = np.arange(count + 1)[:, None]
    low, high = (count + 1) * (1 - levels) / 2, (count + 1) * (1 + levels) / 2
    return np.clip(np.minimum(ranks + 1, high) - np.maximum(ranks, low), 0, 1)
