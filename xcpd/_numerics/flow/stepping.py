"""Following gradient lines that have no closed form."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.flow.batch import ZERO_GRADIENT, Batch
from xcpd._numerics.flow.search import search
from xcpd._numerics.portable import choose_rows, column, dot, put_rows, ratio, take_rows
from xcpd._numerics.scores.kernel import Curve

#: No step aims to close more than this share of the first gap. The paper's first closes 0.7.
_STRIDE = 0.3
#: With this share of the gap left, the rest of the way is taken as straight.
_NEAR = 0.2
_MOST_STEPS = 16
_DITHERS = 12
_EULER_STEPS = 20


class Heading(NamedTuple):
    """The way to the level set from some residuals."""

    point: Array
    value: np.ndarray
    gradient: Array
    #: Of any length; `length` is its norm.
    direction: Array
    length: np.ndarray
    #: The rise of the score for each unit of distance along `direction`.
    rate: np.ndarray

    @classmethod
    def along(cls, point: Array, value: np.ndarray, gradient: Array, direction: Array) -> Heading:
        length = np.sqrt(dot(direction, direction))
        rate = ratio(dot(gradient, direction), length)
        return cls(point, value, gradient, direction, length, rate)

    def take(self, rows: np.ndarray) -> Heading:
        return Heading(*(take_rows(part, rows) for part in self))

    def where(self, keep: np.ndarray, other: Heading) -> Heading:
        """These rows where `keep` is set, and those of `other` elsewhere."""
        pairs = zip(self, other, strict=True)
        return Heading(*((np.where if a.ndim == 1 else choose_rows)(keep, a, b) for a, b in pairs))

    def moved(self, distance: np.ndarray, rows: np.ndarray) -> Array:
        step = column(ratio(distance, self.length[rows]), self.point)
        moved = take_rows(self.direction, rows) * step
        moved += take_rows(self.point, rows)
        return moved


def heading(batch: Batch, point: Array, rows: np.ndarray, *, steer: bool = True) -> Heading:
    """Steepest ascent, without the cells that a bound holds back on the way to the level set."""
    value, gradient, direction = batch.slope(point, rows, steer=steer)

    def free(vector: Array) -> Array:
        if batch.box is None:
            return vector
        way = column(np.where(value < batch.thresholds[rows], 1.0, -1.0), vector)
        return batch.free(vector * way, point, rows) * way

    here = Heading.along(point, value, gradient, free(direction))
    if (here.rate > 0).all():
        return here
    # Terms that each use their own norm can cancel; the plain gradient cannot.
    return here.where(here.rate > 0, Heading.along(point, value, gradient, free(gradient)))


def march(batch: Batch, start: Array, rows: np.ndarray) -> Array:
    """Follow the gradient lines by safeguarded Newton steps, and return where each got to.

    A step that does not bring the score nearer is undone and shortened. Near the level set, a
    search along the last direction finishes.
    """
    here = heading(batch, batch.confine(start, rows), rows)
    reached = here.point * 1.0
    live = np.arange(rows.size)
    first_gap = np.abs(batch.thresholds[rows] - here.value)
    near = np.full(rows.size, _NEAR) * first_gap
    limit = np.full(rows.size, np.inf)
    for step in range(_MOST_STEPS + 1):
        gap = batch.thresholds[rows[live]] - here.value
        stuck = ~(here.rate > 0)
        batch.reason[rows[live[stuck]]] = ZERO_GRADIENT
        last = stuck | (np.abs(gap) <= near[live]) | (step == _MOST_STEPS)
        if last.any():
            which = np.flatnonzero(last)
            _land(batch, here.take(which), rows[live[which]])
            # If that line falls short, go on, and get much nearer before trying another.
            near[live[which]] = np.abs(gap[which]) / 4
        going = np.flatnonzero(batch.missing(rows[live]) & ~stuck)
        if not going.size or step == _MOST_STEPS:
            break
        here, gap, live = here.take(going), gap[going], live[going]
        members = rows[live]

        distance = np.minimum(np.abs(gap), _STRIDE * first_gap[live]) / here.rate
        distance = np.minimum(distance, limit[live])
        point = here.moved(np.sign(gap) * distance, np.arange(live.size))
        there = heading(batch, batch.confine(point, members), members)
        better = np.abs(batch.thresholds[members] - there.value) < np.abs(gap)
        limit[live] = distance * np.where(better, 4.0, 0.3)
        here = _next(here, there, better, dot(here.direction, there.direction) < 0)
        put_rows(reached, live, here.point)
    return reached


def _next(here: Heading, there: Heading, better: np.ndarray, reversed_: np.ndarray) -> Heading:
    """The better of two headings. Where they zigzag across a kink, their mean runs along it."""
    best = there.where(better, here)
    if not reversed_.any():
        return best
    a, b = (x.direction * column(ratio(1.0, x.length), x.point) for x in (here, there))
    sliding = Heading.along(best.point, best.value, best.gradient, a + b)
    return sliding.where(reversed_ & (sliding.rate > 0), best)


def _land(batch: Batch, here: Heading, members: np.ndarray) -> None:
    guess = ratio(batch.thresholds[members] - here.value, here.rate)
    search(batch, Curve(here.moved, here.value, guess), members, patience=3)


def dither(batch: Batch, rows: np.ndarray) -> None:
    """Retry members that miss only because rounding steps over their level set.

    On a small field, one last bit can change the score by more than the tolerance. Moving each
    value by about that bit gives the search another staircase to try.
    """
    xp, space = batch.xp, batch.space
    bit = float(xp.finfo(batch.fields.dtype).eps)
    for attempt in range(_DITHERS):
        rows = rows[batch.missing(rows) & (batch.error[rows] < 100 * batch.tolerance[rows])]
        if not rows.size:
            return
        noise = space.constant(np.random.default_rng(attempt).uniform(-bit, bit, space.size))
        point = batch.residuals(rows) + space.scaled(take_rows(batch.fields, rows) * noise)
        _land(batch, heading(batch, batch.confine(point, rows), rows), rows)


def euler(batch: Batch, start: Array, rows: np.ndarray) -> None:
    """The paper's solver: 20 Euler steps to time 1, with λ from the ε-hitting time."""
    thresholds = batch.thresholds
    point = batch.confine(start, rows)
    for step in range(_EULER_STEPS):
        here = heading(batch, point, rows, steer=False)
        gap = thresholds - here.value
        if step == 0:
            batch.reason[here.rate == 0] = ZERO_GRADIENT
            # ε is relative, unlike the paper's, so that the result does not depend on units.
            epsilon = 1e-6 * np.where(thresholds == 0, np.abs(gap), np.abs(thresholds))
            speed = np.log(np.maximum(ratio(np.abs(gap), epsilon), 1.0))
        point = batch.confine(here.moved(ratio(speed / _EULER_STEPS * gap, here.rate), rows), rows)
    batch.offer(point, rows)
