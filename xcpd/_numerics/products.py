"""Events, quantiles and area means of one block of members, where the block is."""

from __future__ import annotations

import numpy as np

from xcpd._numerics.device import Array, namespace
from xcpd._numerics.missing import usable
from xcpd._numerics.portable import beside, sorted_rows


def _floating(values: Array) -> Array:
    return values.astype(np.result_type(values.dtype, np.float32), copy=False)


def between(values: Array, low: Array, high: Array) -> Array:
    """1 strictly between the limits, 0 elsewhere, and NaN where any of the three is missing."""
    xp, values = namespace(values), _floating(values)
    # In the members' precision, so that a float32 0.1 is not above 0.1.
    low, high = (beside(limit, values, values.dtype) for limit in (low, high))
    hits = ((values > low) & (values < high)).astype(values.dtype)
    # An infinite limit is an open end.
    for part in (values, *(xp.where(xp.isinf(limit), 0, limit) for limit in (low, high))):
        if (present := usable(part)) is not None:
            hits = xp.where(present, hits, np.nan)
    return hits


def quantiles(values: Array, q: np.ndarray) -> Array:
    """(..., members) -> (..., q). One sort serves all levels, and finds the missing values too."""
    xp, ordered = namespace(values), sorted_rows(_floating(values))
    place = q * (values.shape[-1] - 1)
    lower, upper = (ordered[..., beside(f(place).astype(int), values)] for f in (np.floor, np.ceil))
    if (present := usable(ordered[..., beside([0, -1], values)])) is not None:
        whole = present.all(axis=-1, keepdims=True)
        lower, upper = xp.where(whole, lower, np.nan), xp.where(whole, upper, np.nan)
    return lower + (upper - lower) * beside(place % 1, values, ordered.dtype)


def area_means(values: Array, weights: np.ndarray) -> Array:
    """(..., *grid) -> (..., region), for weights (region, *grid), without the missing cells."""
    xp, values = namespace(values), _floating(values)
    leading = values.shape[: values.ndim - weights.ndim + 1]
    columns = beside(weights.reshape(len(weights), -1).T, values)
    fields = values.reshape(-1, len(columns))
    means = xp.empty((len(fields), len(weights)), dtype=values.dtype)
    # Sums are in float64, and a few fields at a time keep that copy small.
    step = max(1, (2**18 if xp is np else 2**24) // len(columns))
    for start in range(0, len(fields), step):
        part, area = fields[start : start + step], columns.sum(axis=0)
        if (present := usable(part)) is not None:
            part, area = xp.where(present, part, 0), present.astype(np.float64) @ columns
        means[start : start + step] = (
            part.astype(np.float64) @ columns / xp.where(area, area, np.nan)
        )
    return means.reshape(*leading, len(weights))
