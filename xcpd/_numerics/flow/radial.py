"""The unbounded ℓ2 flow: one multiply-add per value, written straight into the output."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from xcpd._numerics.device import Array, to_host
from xcpd._numerics.engines import Formula, picked
from xcpd._numerics.flow.batch import relative_tolerance
from xcpd._numerics.portable import beside, cast, ratio, take_rows
from xcpd._numerics.space import Space


@Formula
def _rescaled(xp: Any, start: Any, factor: Any, centre: Any) -> Any:
    return start * factor + centre


def root_mean_square(space: Space, fields: Array, rows: np.ndarray) -> Array:
    """The ℓ2 score of some rows of `fields`, which are in their own units."""
    return _measure(space, rows, lambda part: take_rows(fields, part))


def _measure(space: Space, rows: np.ndarray, read: Callable[[np.ndarray], Array]) -> Array:
    squares = space.xp.empty(rows.size)
    for first in range(0, rows.size, space.batch):
        part = slice(first, first + space.batch)
        squares[part] = space.unscaled_mean_square(space.clean(read(rows[part])))
    return space.xp.sqrt(squares)


def rescale(
    space: Space,
    prediction: Array,
    bank: Array,
    index: np.ndarray,
    thresholds: np.ndarray,
    fields: Array,
    known: np.ndarray | None,
) -> np.ndarray:
    """Fill `fields`, a row for each of `index`, and flag those known to be within tolerance."""
    cases = np.arange(index.shape[0]).repeat(index.shape[1])
    index, thresholds = index.ravel(), thresholds.ravel()
    known = np.full(bank.shape[0], np.nan) if known is None else known
    if (new := np.unique(index[np.isnan(known[index])])).size:
        known[new] = to_host(root_mean_square(space, bank, new))
    norms, centres = known[index], prediction
    if space.masked:
        centres = cast(space.clean(prediction), fields.dtype) + space.holes
    factors = beside(ratio(thresholds, norms), fields)
    _rescaled(picked(bank, index), factors, picked(centres, cases), out=fields, dtype=fields.dtype)

    # Rounding moves a value by at most half a unit in its last place, so by the triangle
    # inequality most members need no second look.
    unit = float(np.finfo(fields.dtype).eps) / 2
    size = to_host(root_mean_square(space, prediction, np.arange(len(prediction))))[cases]
    allowed = 0.9 * relative_tolerance(fields) * thresholds
    sure = (unit * (size + 32 * thresholds) <= allowed) & (norms > 0) & np.isfinite(norms)
    if (doubtful := np.flatnonzero(~sure)).size:
        value = _measure(
            space, doubtful, lambda r: take_rows(fields, r) - take_rows(prediction, cases[r])
        )
        sure[doubtful] = np.abs(to_host(value) - thresholds[doubtful]) <= allowed[doubtful]
    return sure
