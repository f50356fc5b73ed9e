"""The ℓ2 flow, which only rescales: find each member's factor, then write it once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from xcpd._numerics.device import Array, namespace, to_host
from xcpd._numerics.engines import Formula, Sum, picked
from xcpd._numerics.flow.batch import relative_tolerance
from xcpd._numerics.flow.box import Box, clamp, holds
from xcpd._numerics.pacing import unfinished
from xcpd._numerics.portable import beside, cast, put_rows, ratio, take_rows
from xcpd._numerics.space import Space

_USUAL_STEPS, _MOST_STEPS = 8, 16
_FAR = 1e38


def _unbounded(
    xp: Any, start: Any, factor: Any, centre: Any, low: Any, high: Any, *holding: Any
) -> tuple[Any, Any]:
    """A cell before it is clamped, and whether it is held: None if no cell can be."""
    field, held = start * factor + centre, None
    for bound, is_low in ((low, True), (high, False)):
        if bound is not None and holding[0] is not None:
            here = holds(xp, is_low, start, bound - centre, *holding)
            # Throwing it far past its bound is several times quicker in NumPy than `where`.
            field = field + here * (-_FAR if is_low else _FAR)
            held = here if held is None else held | here
    return field, held


@Formula
def _rescaled(xp: Any, start: Any, factor: Any, centre: Any, *box: Any) -> Any:
    return clamp(xp, _unbounded(xp, start, factor, centre, *box)[0], *box[:2])


@Formula
def _squares(
    xp: Any, weight: Any, masked: bool, start: Any, factor: Any, centre: Any, *box: Any
) -> Any:
    """The mean square, its derivative by the squared factor, and the held cells' part of it."""
    if masked:
        start, centre = xp.where(weight > 0, start, 0), xp.where(weight > 0, centre, 0)
    free, held = _unbounded(xp, start, factor, centre, *box)
    field = clamp(xp, free, *box[:2])
    residual = field - centre
    square = residual * residual * weight
    sums = Sum(square), Sum(start * start * weight * ((field <= free) & (field >= free)))
    return sums if held is None else (*sums, Sum(square * held))


def l2_scores(space: Space, fields: Array, rows: np.ndarray) -> Array:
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
    box: Box,
    prediction: Array,
    bank: Array,
    index: np.ndarray,
    thresholds: np.ndarray,
    fields: Array,
    known: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Fill `fields`, a row for each of `index`.

    Returns flags for those that are known to be within tolerance, and their evaluations.
    """
    cases = np.arange(index.shape[0]).repeat(index.shape[1])
    index, thresholds = index.ravel(), thresholds.ravel()
    known = np.full(bank.shape[0], np.nan) if known is None else known
    if (new := np.unique(index[np.isnan(known[index])])).size:
        known[new] = to_host(l2_scores(space, bank, new))
    norms, centres = known[index], prediction
    if space.masked:
        centres = cast(space.clean(prediction), fields.dtype) + space.holes
    factors, reach = beside([ratio(thresholds, norms), np.full(index.size, np.inf)], fields)

    def cells(rows: np.ndarray) -> tuple[Any, ...]:
        members = picked(bank, index[rows]), take_rows(factors, rows), picked(centres, cases[rows])
        return *members, *box, space.scale, take_rows(reach, rows)

    def squares(rows: np.ndarray) -> tuple[Array, ...]:
        return _squares(space.unscaled_weights, space.masked, *cells(rows), dtype=fields.dtype)

    allowed = 0.9 * relative_tolerance(fields) * thresholds
    gap, evaluations = np.zeros(index.size), np.ones(index.size, np.int64)
    if not box.open:
        gap, evaluations = _within_bounds(squares, factors, reach, thresholds, allowed / 2)
    _rescaled(*cells(np.arange(index.size)), out=fields, dtype=fields.dtype)

    # Rounding moves a value by at most half a unit in its last place, so by the triangle
    # inequality most members need no second look.
    unit = float(np.finfo(fields.dtype).eps) / 2
    size = to_host(l2_scores(space, prediction, np.arange(len(prediction))))[cases]
    sure = (gap + unit * (size + 32 * thresholds) <= allowed) & (norms > 0) & np.isfinite(norms)
    if (doubtful := np.flatnonzero(~sure)).size:
        value = _measure(
            space, doubtful, lambda r: take_rows(fields, r) - take_rows(prediction, cases[r])
        )
        sure[doubtful] = np.abs(to_host(value) - thresholds[doubtful]) <= allowed[doubtful]
    return sure, evaluations


def _within_bounds(
    squares: Callable[[np.ndarray], tuple[Array, ...]],
    factors: Array,
    reach: Array,
    thresholds: np.ndarray,
    aim: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Correct `factors` and `reach` in place. Returns each member's |S − τ| and evaluations.

    The mean square is concave and piecewise linear in the squared factor, so Newton's steps need
    no safeguard. If the held cells alone exceed it, `reach` drops to the threshold, and then to 0.
    """
    xp, live = namespace(factors), np.arange(thresholds.size)
    outcome, targets = xp.zeros((live.size, 2)), beside(np.stack([thresholds, aim], 1), factors)
    going = xp.ones(live.size, dtype=bool)
    for step in range(1, _MOST_STEPS + 1):
        (tau, near), (whole, slope, *held) = take_rows(targets, live).T, squares(live)
        gap, factor, own = (
            abs(xp.sqrt(whole) - tau),
            take_rows(factors, live),
            take_rows(reach, live),
        )
        put_rows(outcome, live, xp.stack([gap, xp.full(gap.size, step)], axis=1), going)
        stuck = held[0] > tau**2 if held else going & False
        going = going & (gap > near) & (stuck | (slope > 0)) & (step < _MOST_STEPS)
        better = xp.sqrt(xp.maximum(factor**2 + ratio(tau**2 - whole, slope), 0.0))
        put_rows(reach, live, xp.where(xp.isinf(own), tau, 0.0), going & stuck)
        put_rows(factors, live, better, going & ~stuck)
        keep = unfinished(going, step, _USUAL_STEPS)
        if not keep.size:
            break
        live, going = live[keep], take_rows(going, keep)
    gap, evaluations = to_host(outcome).T
    return gap, evaluations.astype(np.int64)
