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
from xcpd._numerics.portable import beside, concat, run_dots, sorted_rows

#: Blocks of members, each (members, cells).
Members = Sequence[Array]

#: The distances between members take time and memory that are quadratic in this.
MOST_COMPARED = 2048
_GROUP = 256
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
    return 2**18 if isinstance(like, np.ndarray) else 2**24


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


def distance_scores(members: Members, truth: Array, weights: np.ndarray) -> dict[str, float]:
    """Scores of the distances between members and truth. Here and below, `weights` sum to 1."""
    xp, count = namespace(truth), sum(map(len, members))
    groups = _groups(count, truth)
    grams: list[Array] = [0.0] * len(groups)
    absolute = gaps = mean_error = towards_mean = squares = 0.0
    for values, target, share in _tiles(members, truth, weights):
        gaps += _summed_gaps(values, share)
        errors = values.astype(np.float64)
        errors -= target.astype(np.float64)
        absolute += (abs(errors) @ share).sum()
        errors *= xp.sqrt(share)
        centre = xp.full(count, 1 / count) @ errors
        mean_error += centre @ centre
        squares += run_dots(errors, errors)
        towards_mean += errors @ centre
        # Centring keeps the distances between members exact under a large common error.
        errors -= centre
        for index, rows in enumerate(groups):
            grams[index] += _gram(errors[rows])
    grams = [to_host(gram) for gram in grams]
    norms, apart = to_host(squares), _mean_distance(grams)
    others, to_truth = count - 1 or math.nan, float(np.sqrt(norms).mean())
    spread, rmse = math.sqrt(sum(map(np.trace, grams)) / others), math.sqrt(float(mean_error))
    error, between = float(absolute) / count, float(gaps) / count
    # The mean of members and truth treats all alike, so an exchangeable truth ranks evenly.
    as_far = int((norms >= 2 * to_host(towards_mean) * count / (count + 1)).sum())
    return {
        "energy_score": to_truth - apart * (count - 1) / (2 * count),
        "fair_energy_score": to_truth - apart * (count - 1) / (2 * others),
        "crps": error - between / count,
        "fair_crps": error - between / others,
        "spread": spread,
        "rmse": rmse,
        "spread_error_ratio": math.sqrt(1 + 1 / count) * spread / rmse if rmse else math.nan,
        "field_pvalue": (1 + as_far) / (count + 1),
        # Identical members leave only the rounding of their mean, which is no direction.
        "spectral_entropy": _entropy(grams[0], members, weights) if between else 0.0,
    }


def _summed_gaps(values: Array, share: Array) -> Array:
    """The mean over cells of Σ|x_k − x_l| for k < l, which is linear in the sorted values."""
    count = len(values)
    ordered = sorted_rows((values - values[0]).T)
    factors = (2 * namespace(values).arange(count) - (count - 1)).astype(ordered.dtype)
    return share @ (ordered @ factors)


def _groups(count: int, like: Array) -> list[Array | slice]:
    """All the members or, if they are very many, random groups to compare within."""
    if count <= MOST_COMPARED:
        return [slice(None)]
    order = np.random.default_rng(0).permutation(count)
    return [beside(rows, like) for rows in np.array_split(order, math.ceil(count / _GROUP))]


def _mean_distance(grams: list[np.ndarray]) -> float:
    """Between two different members of one group."""
    total = pairs = 0.0
    for gram in grams:
        norms = np.diag(gram)
        total += float(np.sqrt(np.maximum(norms[:, None] + norms - 2 * gram, 0)).sum())
        pairs += len(gram) * (len(gram) - 1)
    return total / pairs if pairs else 0.0


def _gram(rows: Array) -> Array:
    """``rows @ rows.T``, for a usual ensemble as a sum of small products."""
    count, size = rows.shape
    step = _SMALL_PRODUCT // count**2
    if not isinstance(rows, np.ndarray) or not 8 <= step < size:
        return rows @ rows.T
    cut = size - size % step
    pieces, rest = rows[:, :cut].reshape(count, -1, step).swapaxes(0, 1), rows[:, cut:]
    return (pieces @ pieces.mT).sum(axis=0) + rest @ rest.T


def _entropy(gram: np.ndarray, members: Members, weights: np.ndarray) -> float:
    count, cells = sum(map(len, members)), np.flatnonzero(weights)
    if min(count, cells.size) > MOST_COMPARED:
        return math.nan
    if cells.size < count:
        # The cells' covariance has the same eigenvalues, and is then the smaller.
        values = concat([block[:, beside(cells, block)] for block in members], 0).astype(np.float64)
        values -= values.mean(axis=0)
        values *= beside(np.sqrt(weights[cells]), values)
        gram = to_host(values.T @ values)
    variances = np.linalg.eigvalsh(gram)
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
        steps = fields.take(first, axis=1) - fields.take(second, axis=1)
        return xp.sqrt(xp.abs(steps, out=steps), out=steps).sum(axis=0, dtype=np.float64)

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
