"""Verification of one variable's members against one truth, where the members are.

Members come as blocks of flat rows, so that they need not be copied into one array. Weights are
on the host. Sums run over tiles of cells, in float64.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from xcpd._numerics.device import Array, namespace, to_host
from xcpd._numerics.missing import usable
from xcpd._numerics.portable import beside, concat, run_dots

#: Blocks of members, each (members, cells).
Members = Sequence[Array]

#: The distances between members take time and memory that are quadratic in this.
MOST_COMPARED = 2048
#: Multiplications in a product too small for BLAS to start threads, which would fight ours.
_SMALL_PRODUCT = 2**18
_VARIOGRAM_PAIRS = 8192


def has_value(values: Array) -> Array:
    found = usable(values)
    return namespace(values).ones(values.shape, dtype=bool) if found is None else found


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
    def find(cls, members: Members, truth: Array, weights: np.ndarray) -> Support:
        some, every = np.zeros(truth.shape, dtype=bool), np.ones(truth.shape, dtype=bool)
        for block in members:
            present = usable(block)
            some |= present is None or to_host(present.any(axis=0))
            every &= present is None or to_host(present.all(axis=0))
        offered = np.where(some, weights, 0.0)
        known = to_host(has_value(truth)) & every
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


def _tile_values(like: Array) -> int:
    """A core wants its values in cache, and a GPU wants few, large calls."""
    return 2**17 if isinstance(like, np.ndarray) else 2**24


def batches(members: Members, values_each: int) -> Iterator[Array]:
    """The members, a few at a time."""
    step = max(1, _tile_values(members[0]) // values_each)
    for block in members:
        for start in range(0, len(block), step):
            yield block[start : start + step]


def _tiles(members: Members, truth: Array, weights: np.ndarray) -> Iterator[tuple[Array, ...]]:
    """All the members, the truth and the weights, at a few of the weighted cells at a time."""
    count, cells = sum(map(len, members)), np.flatnonzero(weights)
    step = max(_tile_values(truth) // count, min(count, 128))
    for start in range(0, cells.size, step):
        tile = cells[start : start + step]
        unbroken = tile[-1] - tile[0] + 1 == tile.size
        where = slice(tile[0], tile[-1] + 1) if unbroken else beside(tile, truth)
        values = concat([block[:, where] for block in members], 0)
        yield values, truth[where], beside(weights[tile], truth)


def cell_scores(members: Members, truth: Array, weights: np.ndarray) -> dict[str, float]:
    """Scores that are means over cells. Here and below, `weights` sum to 1."""
    xp, count = namespace(truth), sum(map(len, members))
    # Σ|x_k − x_l| over pairs k < l is this combination of the sorted values.
    gaps = 2.0 * xp.arange(count) - (count - 1)
    ones, sums = xp.ones(count), xp.zeros(4)
    for values, target, share in _tiles(members, truth, weights):
        ordered = values.T.copy()
        ordered.sort(axis=1)
        errors = ordered.astype(np.float64, copy=False)
        errors -= target.astype(np.float64)[:, None]
        absolute, centre = abs(errors) @ ones, errors @ ones / count
        errors -= centre[:, None]
        by_cell = [absolute, errors @ gaps, centre**2, xp.square(errors, out=errors) @ ones]
        sums += xp.stack(by_cell) @ share
    absolute, pairs, mean_error, variation = to_host(sums).tolist()
    others = count - 1 or math.nan
    spread, rmse = math.sqrt(variation / others), math.sqrt(mean_error)
    return {
        "crps": absolute / count - pairs / count**2,
        "fair_crps": absolute / count - pairs / (count * others),
        "spread": spread,
        "rmse": rmse,
        "spread_error_ratio": math.sqrt(1 + 1 / count) * spread / rmse if rmse else math.nan,
    }


def field_scores(members: Members, truth: Array, weights: np.ndarray) -> dict[str, float]:
    """Scores of the distances between whole fields."""
    count, cells = sum(map(len, members)), int(np.count_nonzero(weights))
    to_truth = between = pairs = as_far = 0.0
    for group in _groups(members):
        squares, towards_mean, gram = _products(group, truth, weights)
        size, norms = len(gram), np.diag(gram)
        to_truth += float(np.sqrt(squares).sum()) / count
        between += float(np.sqrt(np.maximum(norms[:, None] + norms - 2 * gram, 0)).sum())
        pairs += size * (size - 1)
        # The mean of members and truth treats all alike, so an exchangeable truth ranks evenly.
        as_far += np.count_nonzero(squares >= 2 * towards_mean * size / (size + 1))
    apart = between / pairs if pairs else 0.0
    if not apart:
        # Identical members leave only the rounding of their mean, which is no direction.
        entropy = 0.0
    elif min(count, cells) > MOST_COMPARED:
        entropy = math.nan
    else:
        entropy = _entropy(gram if count <= cells else _cell_covariance(members, weights))
    return {
        "energy_score": to_truth - apart * (count - 1) / (2 * count),
        "fair_energy_score": to_truth - apart / 2 if pairs else math.nan,
        "field_pvalue": (1 + as_far) / (count + 1),
        "spectral_entropy": entropy,
    }


def _groups(members: Members) -> Iterator[Members]:
    """All the members or, if they are very many, random groups to compare within."""
    count = sum(map(len, members))
    if count <= MOST_COMPARED:
        yield members
        return
    whole, order = concat(members, 0), np.random.default_rng(0).permutation(count)
    for rows in np.array_split(order, math.ceil(count / MOST_COMPARED)):
        yield [whole[beside(rows, whole)]]


def _products(members: Members, truth: Array, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each error's product with itself and with the mean error, and the anomalies' Gram matrix."""
    xp, count = namespace(truth), sum(map(len, members))
    squares, towards_mean, gram = xp.zeros(count), xp.zeros(count), xp.zeros((count, count))
    for values, target, share in _tiles(members, truth, weights):
        errors = values.astype(np.float64)
        errors -= target.astype(np.float64)
        errors *= xp.sqrt(share)
        centre = errors.mean(axis=0)
        squares += run_dots(errors, errors)
        towards_mean += errors @ centre
        # Centring keeps the distances between members exact under a large common error.
        errors -= centre
        gram += _gram(errors)
    return to_host(squares), to_host(towards_mean), to_host(gram)


def _gram(rows: Array) -> Array:
    """``rows @ rows.T``, for a usual ensemble as a sum of small products."""
    count, size = rows.shape
    step = _SMALL_PRODUCT // count**2
    if not isinstance(rows, np.ndarray) or not 8 <= step < size:
        return rows @ rows.T
    cut = size - size % step
    pieces, rest = rows[:, :cut].reshape(count, -1, step).swapaxes(0, 1), rows[:, cut:]
    return (pieces @ pieces.mT).sum(axis=0) + rest @ rest.T


def _cell_covariance(members: Members, weights: np.ndarray) -> np.ndarray:
    """It has the eigenvalues of the Gram matrix, and is the smaller with few cells."""
    cells, like = np.flatnonzero(weights), members[0]
    values = concat([block[:, beside(cells, like)] for block in members], 0).astype(np.float64)
    values -= values.mean(axis=0)
    values *= beside(np.sqrt(weights[cells]), like)
    return to_host(values.T @ values)


def _entropy(covariance: np.ndarray) -> float:
    variances = np.linalg.eigvalsh(covariance)
    shares = variances[variances > 0]
    shares /= shares.sum()
    return abs(float(shares @ np.log(shares)))


def variogram_score(members: Members, truth: Array, weights: np.ndarray) -> float:
    """Of order 1/2 (Scheuerer and Hamill 2015), as a mean over pairs of cells by their weights."""
    xp, cells = namespace(truth), np.flatnonzero(weights)
    if cells.size < 2:
        return math.nan
    pairs = cells[_pairs_among(cells.size)]
    shares, (first, second) = weights[pairs].prod(axis=0), beside(pairs, truth)

    def summed_roots(fields: Array) -> Array:
        steps = fields.take(first, axis=1).astype(np.float64) - fields.take(second, axis=1)
        return xp.sqrt(xp.abs(steps, out=steps), out=steps).sum(axis=0)

    total = sum(summed_roots(batch) for batch in batches(members, shares.size))
    misfit = total / sum(map(len, members)) - summed_roots(truth[None])
    return float(misfit**2 @ beside(shares / shares.sum(), truth))


@lru_cache(maxsize=8)
def _pairs_among(count: int) -> np.ndarray:
    """Every pair or, if they are too many, a sample that is the same for every ensemble."""
    if count * (count - 1) <= 2 * _VARIOGRAM_PAIRS:
        return np.stack(np.triu_indices(count, 1))
    rng = np.random.default_rng(0)
    first = np.arange(_VARIOGRAM_PAIRS) * count // _VARIOGRAM_PAIRS
    return np.stack([first, (first + rng.integers(1, count, _VARIOGRAM_PAIRS)) % count])
