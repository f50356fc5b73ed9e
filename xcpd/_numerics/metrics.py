"""Verification of one variable's members against one truth, on host arrays.

Members are a sequence of flat rows, so that they need not be copied into one array. Sums run
over tiles of cells, in float64.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xcpd._numerics.missing import usable

Members = Sequence[np.ndarray] | np.ndarray

#: Values (members × cells) in a tile: 2 MB of float64, which stays in cache.
_TILE_VALUES = 1 << 18
_NOMINAL = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


def has_value(values: np.ndarray) -> np.ndarray:
    found = usable(values)
    return np.ones(values.shape, dtype=bool) if found is None else found


@dataclass(frozen=True)
class Support:
    """The cells of one case that can be verified."""

    #: Sum to 1 over the cells where the truth and all members have a value; all 0 if none does.
    weights: np.ndarray
    #: Share of the weight that is left out, of that where any member has a value.
    missing_share: float
    #: Some members lack a value where others have one.
    ragged: bool

    @classmethod
    def find(cls, members: Members, truth: np.ndarray, weights: np.ndarray) -> Support:
        present = sum(has_value(member) for member in members)
        offered, every = np.where(present, weights, 0.0), np.equal(present, len(members))
        known = has_value(truth) & every
        shares = np.where(known, offered, 0.0)
        total, used = offered.sum(), shares.sum()
        return cls(
            weights=shares / used if used > 0 else shares,
            missing_share=float(offered[~known].sum() / total) if total > 0 else math.nan,
            ragged=bool(offered[~every].any()),
        )

    @property
    def usable(self) -> bool:
        return bool(self.weights.any())


def ensemble_scores(
    members: Members, truth: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> tuple[dict[str, float], np.ndarray]:
    """The scores that need no grid, and the rank histogram. `weights` sum to 1."""
    count = len(members)
    cells = np.flatnonzero(weights)
    # Σ|x_k − x_l| over pairs k < l is this combination of the sorted values.
    gaps = 2.0 * np.arange(count) - (count - 1)
    gram = np.zeros((count, count))
    squared_errors = np.zeros(count)
    histogram = np.zeros(count + 1)
    absolute_error = absolute_pairs = mean_error = 0.0

    step = max(_TILE_VALUES // count, count)
    for start in range(0, cells.size, step):
        tile = cells[start : start + step]
        share = weights[tile]
        unbroken = tile[-1] - tile[0] + 1 == tile.size
        where = slice(tile[0], tile[-1] + 1) if unbroken else tile
        errors = np.stack([member[where] for member in members], dtype=np.float64)
        errors -= truth[where]

        histogram += np.bincount(_ranks(errors, rng), share, minlength=count + 1)
        absolute_error += float(np.abs(errors).sum(axis=0) @ share)
        squared_errors += np.square(errors) @ share
        by_cell = errors.T.copy()
        by_cell.sort(axis=1)
        absolute_pairs += float(share @ by_cell @ gaps)

        # Centring keeps the distances between members exact under a large common error.
        centre = errors.mean(axis=0)
        mean_error += float(np.square(centre) @ share)
        errors -= centre
        errors *= np.sqrt(share)
        gram += errors @ errors.T

    norms = np.diag(gram)
    pairs = float(np.sqrt(np.maximum(norms[:, None] + norms - 2 * gram, 0)).sum()) / 2
    distance = float(np.sqrt(squared_errors).mean())
    others = count - 1 if count > 1 else math.nan
    spread, rmse = math.sqrt(norms.sum() / others), math.sqrt(mean_error)
    # With fewer cells than members there was one tile, and its other product is the smaller.
    covariance = errors.T @ errors if cells.size < count else gram
    scores = {
        "energy_score": distance - pairs / count**2,
        "fair_energy_score": distance - pairs / (count * others),
        "crps": absolute_error / count - absolute_pairs / count**2,
        "fair_crps": absolute_error / count - absolute_pairs / (count * others),
        "spread": spread,
        "rmse": rmse,
        "spread_error_ratio": math.sqrt(1 + 1 / count) * spread / rmse if rmse else math.nan,
        # Identical members leave only the rounding of their mean, which is no direction.
        "spectral_entropy": _entropy(covariance) if pairs > 0 else 0.0,
    }
    return scores, histogram


def _ranks(errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Members below the truth at each cell, the truth taking a random place among its equals."""
    ranks = np.count_nonzero(errors < 0, axis=0)
    ties = np.count_nonzero(errors == 0, axis=0)
    tied = np.flatnonzero(ties)
    ranks[tied] += rng.integers(ties[tied] + 1)
    return ranks


def _entropy(covariance: np.ndarray) -> float:
    variances = np.linalg.eigvalsh(covariance)
    shares = variances[variances > 0]
    shares /= shares.sum()
    return abs(float(shares @ np.log(shares)))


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
