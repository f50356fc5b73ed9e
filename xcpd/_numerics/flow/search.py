"""One scalar root for each member: where a curve meets its level set."""

from __future__ import annotations

import numpy as np

from xcpd._numerics.device import Array, namespace
from xcpd._numerics.flow.batch import OUT_OF_REACH, PRECISION_LIMIT, ZERO_GRADIENT, MemberBatch
from xcpd._numerics.flow.trials import trials_of
from xcpd._numerics.pacing import candidates, possibly, unfinished
from xcpd._numerics.portable import column, take_rows
from xcpd._numerics.scores.kernel import Curve

_MOST_STEPS = 100
#: Steps without a change of sign after which a curve is taken never to arrive.
_MOST_EXPANSIONS = 24
#: A curve's first guess knows nothing of bounds.
_USUAL_WITH_BOUNDS = 6


def search(
    batch: MemberBatch,
    curve: Curve,
    rows: np.ndarray,
    wanted: Array | None = None,
    *,
    patience: int = _MOST_EXPANSIONS,
    most: int = _MOST_STEPS,
) -> None:
    """Offer points of `curve` to `batch` until one is on the level set.

    Interpolates through the last three points, and bisects when that leaves the bracket or
    stalls. It sees only bounded, rounded fields, so what it accepts is what the user gets.
    """
    xp, straighten, trials = batch.xp, batch.kernel.straighten, trials_of(batch, curve, rows)
    usual = curve.usual_trials if batch.box.open else _USUAL_WITH_BOUNDS
    going = xp.ones(rows.size, dtype=bool) if wanted is None else wanted
    thresholds, zero = take_rows(batch.thresholds, rows), xp.zeros(rows.size)
    target, lowest = straighten(thresholds), zero + curve.lowest
    # The point to try, the two before it, and the bracket.
    t = xp.maximum(xp.where(xp.isfinite(curve.guess), curve.guess, 0.0), lowest)
    t1, f1, t2, f2 = zero, straighten(curve.value) - target, zero + np.nan, zero + np.nan
    below, above = zero - np.inf, zero + np.inf
    live, keep = np.arange(rows.size), candidates(going)

    for step in range(most):
        if not keep.size:
            break
        if keep.size < live.size:
            live, state = live[keep], (going, thresholds, target, lowest, t, t1, f1, t2, f2)
            going, thresholds, target, lowest, t, t1, f1, t2, f2 = (x[keep] for x in state)
            below, above = below[keep], above[keep]
        members = rows[live]
        value = trials.score(t, live, going)
        going = going & ~take_rows(batch.error <= batch.aim, members)
        if not possibly(going):
            break
        f = straighten(value) - target
        # A score that overflowed lies on the far side of the root.
        high = xp.where(xp.isnan(value), t > 0, value > thresholds)
        below, above = xp.where(high, below, t), xp.where(high, t, above)

        width = above - below
        bracketed = xp.isfinite(width)
        proposal = _interpolate((t, t1, t2), (f, f1, f2))
        trusted = (proposal > below) & (proposal < above)
        if step >= 3:
            trusted &= ~(abs(f) > 0.5 * abs(f2))
        new = xp.where(trusted, proposal, below + width / 2)
        if possibly(~bracketed):
            # With no bracket yet, go on at most a few times as far as the way so far.
            reach = xp.maximum(abs(t), abs(t - t1)) * (4.0 + 4.0 * step)
            onward = xp.where(trusted, xp.minimum(abs(proposal - t), reach), reach)
            new = xp.where(bracketed, new, xp.maximum(t + xp.where(high, -onward, onward), lowest))
            level = (f == f1) & (f == f2) if step >= 8 else False
            ended = going & ~bracketed & ((new == t) | level | (step >= patience))
            batch.blame(members, ended, xp.where(t == 0, ZERO_GRADIENT, OUT_OF_REACH))
            going &= ~ended
        collapsed = going & ((bracketed & (width <= 1e-14 * abs(t))) | (step == most - 1))
        batch.blame(members, collapsed, PRECISION_LIMIT)
        going &= ~collapsed
        if step >= 12:
            # Rounding makes a staircase of the score: do not chase the aim for long.
            going &= batch.missing(members)
        t, t1, f1, t2, f2 = xp.where(going, new, t), t, f, t1, f1
        keep = unfinished(going, step + 1, usual)
    trials.close()


def _interpolate(t: tuple[Array, ...], f: tuple[Array, ...]) -> Array:
    """The root by inverse quadratic interpolation, or by the secant if that is far from it."""
    first = (t[0] - t[1]) / (f[0] - f[1])
    second = (first - (t[1] - t[2]) / (f[1] - f[2])) / (f[0] - f[2])
    step, bend = -f[0] * first, f[0] * f[1] * second
    return t[0] + step + namespace(bend).where(abs(bend) < 0.5 * abs(step), bend, 0.0)


def search_from_anchor(batch: MemberBatch, residual: Array, rows: np.ndarray) -> None:
    """Finish on the straight line from a low point of the score through `residual`.

    This is for gradient lines that end, at a local extremum, short of the level set. Whenever
    the anchor is inside the set and `residual` outside it, the line must cross the boundary.
    """
    xp, anchors, wanted = batch.xp, batch.kernel.anchors(), batch.missing(rows)
    blank = xp.zeros_like(residual)
    values = xp.stack([batch.offer(blank + anchor, rows, wanted) for anchor in anchors])
    lowest, thresholds = values.min(axis=0), take_rows(batch.thresholds, rows)
    batch.blame(rows, lowest > thresholds, OUT_OF_REACH)
    wanted = batch.missing(rows) & (lowest < thresholds)
    if not possibly(wanted):
        return
    anchor = batch.confine(take_rows(anchors, values.argmin(axis=0)), rows)
    ray = residual - anchor

    def at(t: Array, live: np.ndarray) -> Array:
        return take_rows(anchor, live) + take_rows(ray, live) * column(1 + t, ray)

    value = batch.offer(anchor + ray, rows, wanted)
    guess = xp.where(value > lowest, (thresholds - value) / (value - lowest), 0.0)
    search(batch, Curve(at, value, guess, lowest=-1.0, usual_trials=8), rows, wanted)
