"""One scalar root for each member: where a curve meets its level set."""

from __future__ import annotations

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.flow.batch import OUT_OF_REACH, PRECISION_LIMIT, ZERO_GRADIENT, Batch
from xcpd._numerics.portable import column, take_rows
from xcpd._numerics.scores.kernel import Curve

_MOST_STEPS = 100
#: Steps without a change of sign after which a curve is taken never to arrive.
_MOST_EXPANSIONS = 24


def search(
    batch: Batch, curve: Curve, rows: np.ndarray, *, patience: int = _MOST_EXPANSIONS
) -> None:
    """Offer points of `curve` to `batch` until one is on the level set.

    Interpolates through the last three points, and bisects when that leaves the bracket or
    stalls. It sees only bounded, rounded fields, so what it accepts is what the user gets.
    """
    straighten = batch.kernel.straighten
    target = straighten(batch.thresholds[rows])
    count = rows.size
    lowest = np.broadcast_to(curve.lowest, count)
    # The last three points, newest first.
    ts, fs = np.full((3, count), np.nan), np.full((3, count), np.nan)
    ts[0], fs[0] = 0.0, straighten(curve.value) - target
    below, above = np.full(count, -np.inf), np.full(count, np.inf)
    t = np.maximum(np.where(np.isfinite(curve.guess), curve.guess, 0.0), lowest)
    live = np.arange(count)

    for step in range(_MOST_STEPS):
        members = rows[live]
        value = batch.offer(curve.at(t, live), members)
        going = ~(batch.error[members] <= batch.aim[members])
        if not going.any():
            return
        f = straighten(value) - target[live]
        # A score that overflowed lies on the far side of the root.
        high = np.where(np.isnan(value), t > 0, value > batch.thresholds[members])
        above[live[high]], below[live[~high]] = t[high], t[~high]
        ts[1:, live], fs[1:, live] = ts[:2, live], fs[:2, live]
        ts[0, live], fs[0, live] = t, f

        low_end, high_end = below[live], above[live]
        width = high_end - low_end
        bracketed = np.isfinite(width)
        proposal = _interpolate(ts[:, live], fs[:, live])
        stalled = (step >= 3) & (np.abs(f) > 0.5 * np.abs(fs[2, live]))
        inside = (proposal > low_end) & (proposal < high_end)
        split = np.where(inside & ~stalled, proposal, low_end + width / 2)
        # With no bracket yet, go on at most a few times as far as the way so far.
        reach = np.maximum(np.abs(t), np.abs(t - ts[1, live])) * (4.0 + 4.0 * step)
        onward = np.where(inside & ~stalled, np.minimum(np.abs(proposal - t), reach), reach)
        onward = np.maximum(t + np.where(high, -onward, onward), lowest[live])
        new = np.where(bracketed, split, onward)

        collapsed = bracketed & (width <= 1e-14 * np.abs(t))
        level = (step >= 8) & (f == fs[1, live]) & (f == fs[2, live])
        ended = ~bracketed & ((new == t) | (step >= patience) | level)
        batch.reason[members[collapsed]] = PRECISION_LIMIT
        batch.reason[members[ended]] = np.where(t[ended] == 0, ZERO_GRADIENT, OUT_OF_REACH)
        # Rounding makes a staircase of the score: do not chase the aim for long.
        content = (step >= 12) & ~batch.missing(members)
        going &= ~(collapsed | ended | content)
        live, t = live[going], new[going]
        if not live.size:
            return
    batch.reason[rows[live]] = PRECISION_LIMIT


def _interpolate(t: np.ndarray, f: np.ndarray) -> np.ndarray:
    """The root by inverse quadratic interpolation, or by the secant if that is far from it."""
    first = (t[0] - t[1]) / (f[0] - f[1])
    second = (first - (t[1] - t[2]) / (f[1] - f[2])) / (f[0] - f[2])
    step, bend = -f[0] * first, f[0] * f[1] * second
    return t[0] + step + np.where(np.abs(bend) < 0.5 * np.abs(step), bend, 0.0)


def search_from_anchor(batch: Batch, residual: Array, rows: np.ndarray) -> None:
    """Finish on the straight line from a low point of the score through `residual`.

    This is for gradient lines that end, at a local extremum, short of the level set. Whenever
    the anchor is inside the set and `residual` outside it, the line must cross the boundary.
    """
    anchors = batch.kernel.anchors()
    blank = batch.xp.zeros_like(residual)
    values = np.array(
        [batch.offer(blank + anchors[i : i + 1, :], rows) for i in range(anchors.shape[0])]
    )
    lowest, thresholds = values.min(axis=0), batch.thresholds[rows]
    batch.reason[rows[lowest > thresholds]] = OUT_OF_REACH
    keep = np.flatnonzero(batch.missing(rows) & (lowest < thresholds))
    if not keep.size:
        return
    rows, lowest, thresholds = rows[keep], lowest[keep], thresholds[keep]
    anchor = batch.confine(take_rows(anchors, values.argmin(axis=0)[keep]), rows)
    ray = take_rows(residual, keep) - anchor

    def at(t: np.ndarray, live: np.ndarray) -> Array:
        return take_rows(anchor, live) + take_rows(ray, live) * column(1 + t, ray)

    value = batch.offer(anchor + ray, rows)
    guess = np.where(value > lowest, (thresholds - value) / (value - lowest), 0.0)
    search(batch, Curve(at, value, guess, lowest=-1.0), rows)
