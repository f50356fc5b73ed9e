"""Members that are solved together, and the best field found so far for each."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from xcpd._numerics.device import Array, to_host
from xcpd._numerics.flow.box import Box
from xcpd._numerics.pacing import possibly
from xcpd._numerics.portable import beside, cast, put_rows, take_rows
from xcpd._numerics.scores.kernel import Context, Kernel, Slope, take_context, take_shared

ON_BOUNDARY, NOT_CONVERGED, ZERO_GRADIENT, OUT_OF_REACH, PRECISION_LIMIT = range(5)
STATUS_MEANINGS = {
    ON_BOUNDARY: "on_boundary",
    NOT_CONVERGED: "not_converged",
    ZERO_GRADIENT: "zero_gradient",
    OUT_OF_REACH: "out_of_reach",
    PRECISION_LIMIT: "precision_limit",
}


def relative_tolerance(fields: Array) -> float:
    return 1e-6 if fields.dtype == np.float64 else 1e-4


class MemberBatch:
    """Solvers propose residuals; the batch judges them as the fields that a user would get.

    Methods take `rows`, the increasing positions of the members in question, and arrays that
    hold those members only. Rows are on the host, and all else is on the device. `wanted` flags
    those of the rows that matter: the others are only there because nobody has looked.
    """

    def __init__(
        self,
        kernel: Kernel,
        prediction: Array,
        context: Context,
        thresholds: np.ndarray,
        box: Box,
        fields: Array,
        relative: float,
    ) -> None:
        self.kernel, self.space, self.xp = kernel, kernel.space, kernel.xp
        self.prediction, self.context, self.host_thresholds = prediction, context, thresholds
        self.box, self.fields, self._relative = box, fields, relative
        self.rows = np.arange(thresholds.size)
        #: Whether `fields` holds nothing yet.
        self.blank = True
        #: |S − τ| of each row of `fields`.
        self.error = self.xp.full(thresholds.size, np.inf)
        self.evaluations = self.xp.zeros(thresholds.size, dtype=np.int64)
        #: Why each member failed, should it turn out to have.
        self.reason = self.xp.full(thresholds.size, NOT_CONVERGED, dtype=np.int64)

        # A log-likelihood's zero is an accident of the units. Aim at a share of the height
        # above its floor if that is tighter, and settle for it if τ is too near 0.
        size = np.abs(thresholds)
        height = np.abs(thresholds - kernel.floor) if np.isfinite(kernel.floor) else size
        aim = 0.5 * relative * np.minimum(size, height)
        tolerance = 0.98 * relative * np.where(size < 0.01 * height, 0.01 * height, size)
        self.thresholds, self.aim, self.tolerance = beside([thresholds, aim, tolerance], fields)
        self._limits: Box | None = None

    def afresh(self, fields: Array) -> MemberBatch:
        """The same members with nothing found yet, to be kept in `fields`."""
        problem = self.kernel, self.prediction, self.context, self.host_thresholds
        return MemberBatch(*problem, self.box, fields, self._relative)

    def missing(self, rows: np.ndarray) -> Array:
        """Flags for those of `rows` that are not yet within tolerance."""
        return ~take_rows(self.error <= self.tolerance, rows)

    def blame(self, rows: np.ndarray, failed: Array, reason: Array | int) -> None:
        if possibly(failed):
            put_rows(self.reason, rows, self.xp.where(failed, reason, take_rows(self.reason, rows)))

    def count(self, rows: np.ndarray, evaluations: Array | int) -> None:
        put_rows(self.evaluations, rows, take_rows(self.evaluations, rows) + evaluations)

    def rebound(self, box: Box) -> None:
        self.box, self._limits = box, None

    def _residual_limits(self) -> Box:
        if self._limits is None:
            scaled, sides = self.space.scaled, self.box[:2]
            self._limits = Box(*(x if x is None else scaled(x - self.prediction) for x in sides))
        return self._limits

    def confine(self, residual: Array, rows: np.ndarray) -> Array:
        return self._residual_limits().clip(residual, rows)

    def free(self, direction: Array, residual: Array, rows: np.ndarray) -> Array:
        """`direction`, with 0 in the cells where it points out of the bounds."""
        low, high, _ = self._residual_limits().take(rows)
        if low is not None:
            direction = direction * ((residual > low) | (direction > 0))
        if high is not None:
            direction = direction * ((residual < high) | (direction < 0))
        return direction

    def slope(
        self, residual: Array, rows: np.ndarray, wanted: Array | int = 1, *, steer: bool = False
    ) -> Slope:
        """The slope at confined residuals."""
        self.count(rows, wanted)
        context = take_context(self.context, rows)
        if steer:
            return self.kernel.steer(residual, context, take_rows(self.thresholds, rows))
        return self.kernel.slope(residual, context)

    @cached_property
    def _jitter(self) -> Array:
        """Under half of each predicted value's last bit.

        A float32 truth minus a float32 prediction is a whole number of such bits. Shifted evenly,
        every cell would round up at the same moment, and the mean would jump.
        """
        xp = self.xp
        exponent = xp.floor(xp.log2(xp.abs(self.prediction) * 0.9999)) - 23.0
        return xp.exp(exponent * math.log(2)) * self.space.noise

    def offer(self, residual: Array, rows: np.ndarray, wanted: Array | bool = True) -> Array:
        """Score the bounded, rounded fields of these residuals, and keep any that is closer."""
        residual = self.space.unscaled(residual)
        if self.kernel.shifts and self.fields.dtype == np.float32:
            residual = residual + take_shared(self._jitter, rows)
        # A first offer has nothing to beat, so it is made in place.
        in_place = self.blank and rows.size == self.rows.size and self.box.open
        self.blank, prediction = False, take_shared(self.prediction, rows)
        if in_place:
            fields = self.xp.add(prediction, residual, out=self.fields)
        else:
            fields = cast(self.box.clip(prediction + residual, rows), self.fields.dtype)
        del residual
        value = self.score(fields, rows)
        closer = self.record(value, rows, wanted)
        if not in_place:
            put_rows(self.fields, rows, fields, closer)
        return value

    def score(self, fields: Array, rows: np.ndarray) -> Array:
        return self.kernel.value(self._residuals(fields, rows), take_context(self.context, rows))

    def record(self, value: Array, rows: np.ndarray, wanted: Array | bool = True) -> Array:
        """Note these scores, and flag those that are the closest yet."""
        self.count(rows, wanted)
        error, best = abs(value - take_rows(self.thresholds, rows)), take_rows(self.error, rows)
        closer = (error < best) & wanted
        put_rows(self.error, rows, self.xp.where(closer, error, best))
        return closer

    def residuals(self, rows: np.ndarray) -> Array:
        """The scaled residuals of the best fields so far."""
        return self._residuals(take_rows(self.fields, rows), rows)

    def _residuals(self, fields: Array, rows: np.ndarray) -> Array:
        prediction = take_shared(self.prediction, rows)
        return self.space.scaled(cast(fields, self.space.dtype) - prediction)

    def finish(self, start: Array) -> tuple[np.ndarray, np.ndarray]:
        """Leave a field in every row, and NaN at masked cells. Returns status and evaluations."""
        xp = self.xp
        status = xp.where(self.error <= self.tolerance, ON_BOUNDARY, self.reason)
        outcome = to_host(
            xp.stack([status, self.evaluations, cast(xp.isinf(self.error), np.int64)])
        )
        unset = np.flatnonzero(outcome[2])
        if unset.size:
            fields = take_shared(self.prediction, unset) + take_rows(start, unset)
            put_rows(self.fields, unset, cast(self.box.clip(fields, unset), self.fields.dtype))
        if self.space.masked:
            self.fields += self.space.holes
        return outcome[0], outcome[1]
