"""Following gradient lines that have no closed form."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xcpd._numerics.device import Array, namespace
from xcpd._numerics.flow.batch import ZERO_GRADIENT, MemberBatch
from xcpd._numerics.flow.search import search
from xcpd._numerics.linear import dot
from xcpd._numerics.pacing import candidates, possibly, unfinished, unwatched
from xcpd._numerics.portable import choose_rows, column, put_rows, ratio, take_rows
from xcpd._numerics.scores.kernel import Curve

#: No step aims to close more than this share of the first gap. The paper's first closes 0.7.
_STRIDE = 0.3
#: With this share of the gap left, the rest of the way is taken as straight.
_NEAR = 0.2
_USUAL_STEPS, _MOST_STEPS = 4, 16
_EULER_STEPS = 20


class Heading(NamedTuple):
    """The way to the level set from some residuals."""

    point: Array
    value: Array
    gradient: Array
    #: Of any length; `length` is its norm.
    direction: Array
    length: Array
    #: The rise of the score for each unit of distance along `direction`.
    rate: Array

    @classmethod
    def along(cls, point: Array, value: Array, gradient: Array, direction: Array) -> Heading:
        length = namespace(value).sqrt(dot(direction, direction))
        rate = length if direction is gradient else ratio(dot(gradient, direction), length)
        return cls(point, value, gradient, direction, length, rate)

    def take(self, rows: np.ndarray) -> Heading:
        return Heading(*(take_rows(part, rows) for part in self))

    def put(self, rows: np.ndarray, other: Heading) -> Heading:
        """These headings, with `other` in place of some rows."""
        if rows.size == self.value.size:
            return other
        merged = Heading(*(part.copy() for part in self))
        for part, values in zip(merged, other, strict=True):
            put_rows(part, rows, values)
        return merged

    def where(self, keep: Array, other: Heading) -> Heading:
        """These rows where `keep` is set, and those of `other` elsewhere."""
        return Heading(*(choose_rows(keep, a, b) for a, b in zip(self, other, strict=True)))

    def moved(self, distance: Array, rows: np.ndarray) -> Array:
        step = column(ratio(distance, take_rows(self.length, rows)), self.point)
        moved = take_rows(self.direction, rows) * step
        moved += take_rows(self.point, rows)
        return moved

    def land(self, batch: MemberBatch, rows: np.ndarray, wanted: Array, **limits: int) -> None:
        """Search for the level set straight ahead."""
        guess = ratio(take_rows(batch.thresholds, rows) - self.value, self.rate)
        search(batch, Curve(self.moved, self.value, guess), rows, wanted, patience=3, **limits)


def heading(
    batch: MemberBatch,
    point: Array,
    rows: np.ndarray,
    wanted: Array | int = 1,
    *,
    steer: bool = True,
) -> Heading:
    """Steepest ascent, without the cells that a bound holds back on the way to the level set."""
    point = batch.confine(point, rows)
    value, gradient, direction = batch.slope(point, rows, wanted, steer=steer)

    def free(vector: Array) -> Array:
        if batch.box.open:
            return vector
        way = column(batch.xp.where(value < take_rows(batch.thresholds, rows), 1.0, -1.0), vector)
        return batch.free(vector * way, point, rows) * way

    here = Heading.along(point, value, gradient, free(direction))
    if direction is gradient or not possibly(~(here.rate > 0)):
        return here
    # Terms that each use their own norm can cancel; the plain gradient cannot.
    return here.where(here.rate > 0, Heading.along(point, value, gradient, free(gradient)))


def march(batch: MemberBatch, start: Array, rows: np.ndarray) -> Array:
    """Follow the gradient lines by safeguarded Newton steps, and return where each got to.

    A step that does not bring the score nearer is undone and shortened. Near the level set, a
    search along the last direction finishes. If that line falls short, the member goes on, and
    gets much nearer before it tries another.
    """
    walk, live = _Walk(batch, start, rows), np.arange(rows.size)
    going, moving = batch.xp.ones(rows.size, dtype=bool), ~walk.due
    for attempt in range(_MOST_STEPS + 1):
        with unwatched(attempt > 0):
            movers = live
            for step in range(_MOST_STEPS):
                movers = movers[unfinished(take_rows(moving, movers), step, _USUAL_STEPS)]
                if not movers.size:
                    break
                walk.step(movers, take_rows(moving, movers))
                moving = moving & ~walk.due
            walk.land(going & walk.due, live)
        going = moving = going & batch.missing(rows) & ~walk.spent
        live = live[unfinished(take_rows(going, live), attempt + 1, 1)]
        if not live.size:
            break
    return walk.here.point


class _Walk:
    """Where each member of a march is, and how far it may go next."""

    def __init__(self, batch: MemberBatch, start: Array, rows: np.ndarray) -> None:
        self._batch, self._rows, self._thresholds = batch, rows, take_rows(batch.thresholds, rows)
        self.here = heading(batch, start, rows)
        self._stride, self._near = _STRIDE * self._distance, _NEAR * self._distance
        self._limit, self._steps = batch.xp.full(rows.size, np.inf), batch.xp.zeros(rows.size)

    @property
    def _distance(self) -> Array:
        return abs(self._thresholds - self.here.value)

    @property
    def spent(self) -> Array:
        return ~(self.here.rate > 0) | (self._steps >= _MOST_STEPS)

    @property
    def due(self) -> Array:
        """Flags for the members that should try to land."""
        return self.spent | (self._distance <= self._near)

    def step(self, live: np.ndarray, moving: Array) -> None:
        batch, xp, here = self._batch, self._batch.xp, self.here.take(live)
        thresholds, stride, limit, steps = (
            take_rows(x, live) for x in (self._thresholds, self._stride, self._limit, self._steps)
        )
        gap = thresholds - here.value
        distance = xp.where(moving, xp.minimum(xp.minimum(abs(gap), stride) / here.rate, limit), 0)
        point = here.moved(xp.sign(gap) * distance, np.arange(live.size))
        there = heading(batch, point, self._rows[live], moving)
        better = moving & (abs(thresholds - there.value) < abs(gap))
        put_rows(self._limit, live, distance * xp.where(better, 4.0, 0.3), moving)
        put_rows(self._steps, live, steps + moving)
        best, turned = (
            there.where(better, here),
            moving & (dot(here.direction, there.direction) < 0),
        )
        if possibly(turned):
            # Where two headings zigzag across a kink, their mean runs along it.
            a, b = (x.direction * column(ratio(1.0, x.length), x.point) for x in (here, there))
            sliding = Heading.along(best.point, best.value, best.gradient, a + b)
            best = sliding.where(turned & (sliding.rate > 0), best)
        self.here = self.here.put(live, best)

    def land(self, landing: Array, live: np.ndarray) -> None:
        live = live[candidates(take_rows(landing, live))]
        self._batch.blame(self._rows, landing & ~(self.here.rate > 0), ZERO_GRADIENT)
        self.here.take(live).land(self._batch, self._rows[live], take_rows(landing, live))
        self._near = self._batch.xp.where(landing, self._distance / 4, self._near)


def euler(batch: MemberBatch, start: Array, rows: np.ndarray) -> None:
    """The paper's solver: 20 Euler steps to time 1, with λ from the ε-hitting time."""
    xp, thresholds, point = batch.xp, take_rows(batch.thresholds, rows), take_rows(start, rows)
    for step in range(_EULER_STEPS):
        here = heading(batch, point, rows, steer=False)
        gap = thresholds - here.value
        if step == 0:
            batch.blame(rows, here.rate == 0, ZERO_GRADIENT)
            # ε is relative, unlike the paper's, so that the result does not depend on units.
            epsilon = 1e-6 * xp.where(thresholds == 0, abs(gap), abs(thresholds))
            speed = xp.log(xp.maximum(ratio(abs(gap), epsilon), 1.0))
        point = here.moved(ratio(speed / _EULER_STEPS * gap, here.rate), np.arange(rows.size))
    batch.offer(batch.confine(point, rows), rows)
