"""Members that are solved together, and the best field found so far for each."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from xcpd._numerics.device import Array, namespace
from xcpd._numerics.flow.box import Box
from xcpd._numerics.portable import cast, put_rows, take_rows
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
    return 1e-6 if fields.dtype == namespace(fields).float64 else 1e-4


class Batch:
    """Solvers propose residuals; the batch judges them as the fields that a user would get.

    Methods take `rows`, the increasing positions of the members in question, and arrays that
    hold those members only.
    """

    def __init__(
        self,
        kernel: Kernel,
        prediction: Array,
        context: Context,
        thresholds: np.ndarray,
        box: Box | None,
        fields: Array,
    ) -> None:
        self.kernel, self.space, self.xp = kernel, kernel.space, kernel.xp
        self.prediction, self.context, self.thresholds = prediction, context, thresholds
        self.box, self.fields = box, fields
        self.rows = np.arange(thresholds.size)
        #: |S − τ| of each row of `fields`.
        self.error = np.full(thresholds.size, np.inf)
        self.evaluations = np.zeros(thresholds.size, dtype=np.int64)
        #: Why each member failed, should it turn out to have.
        self.reason = np.full(thresholds.size, NOT_CONVERGED, dtype=np.int8)

        # A log-likelihood's zero is an accident of the units. Aim at a share of the height
        # above its floor if that is tighter, and settle for it if τ is too near 0.
        size = np.abs(thresholds)
        height = np.abs(thresholds - kernel.floor) if np.isfinite(kernel.floor) else size
        relative = relative_tolerance(fields)
        self.aim = 0.5 * relative * np.minimum(size, height)
        self.tolerance = 0.98 * relative * np.where(size < 0.01 * height, 0.01 * height, size)
        self._limits: tuple[Array, Array] | None = None

    @property
    def status(self) -> np.ndarray:
        return np.where(self.error <= self.tolerance, ON_BOUNDARY, self.reason).astype(np.int8)

    def missing(self, rows: np.ndarray) -> np.ndarray:
        """Flags for those of `rows` that are not yet within tolerance."""
        return ~(self.error[rows] <= self.tolerance[rows])

    def limits(self) -> tuple[Array, Array]:
        """The bounds, as scaled residuals."""
        assert self.box is not None
        if self._limits is None:
            low, high = (bound - self.prediction for bound in (self.box.low, self.box.high))
            self._limits = self.space.scaled(low), self.space.scaled(high)
        return self._limits

    def rebound(self, box: Box) -> None:
        self.box, self._limits = box, None

    def confine(self, residual: Array, rows: np.ndarray) -> Array:
        if self.box is None:
            return residual
        low, high = (take_shared(limit, rows) for limit in self.limits())
        return self.xp.minimum(self.xp.maximum(residual, low), high)

    def slope(self, residual: Array, rows: np.ndarray, *, steer: bool = False) -> Slope:
        """The slope at confined residuals."""
        self.evaluations[rows] += 1
        context = take_context(self.context, rows)
        if steer:
            return self.kernel.steer(residual, context, self.thresholds[rows])
        return self.kernel.slope(residual, context)

    def free(self, direction: Array, residual: Array, rows: np.ndarray) -> Array:
        """`direction`, with 0 in the cells where it points out of the bounds."""
        if self.box is None:
            return direction
        low, high = (take_shared(limit, rows) for limit in self.limits())
        blocked = ((residual <= low) & (direction < 0)) | ((residual >= high) & (direction > 0))
        return direction * cast(~blocked, direction.dtype)

    @cached_property
    def _jitter(self) -> Array:
        """Under half of each predicted value's last bit.

        A float32 truth minus a float32 prediction is a whole number of such bits. Shifted evenly,
        every cell would round up at the same moment, and the mean would jump.
        """
        xp = self.xp
        exponent = xp.floor(xp.log2(xp.abs(self.prediction) * 0.9999)) - 23.0
        return xp.exp(exponent * math.log(2)) * self.space.noise

    def offer(self, residual: Array, rows: np.ndarray) -> np.ndarray:
        """Score the bounded, rounded fields of these residuals, and keep any that is closer."""
        prediction = take_shared(self.prediction, rows)
        residual = self.space.unscaled(residual)
        if self.kernel.shifts and self.fields.dtype == self.xp.float32:
            residual = residual + take_shared(self._jitter, rows)
        # A first offer has nothing to beat, so it is made in place.
        first = rows.size == self.rows.size and np.isinf(self.error).all()
        if first and self.box is None:
            fields = self.xp.add(prediction, residual, out=self.fields)
        else:
            fields = prediction + residual
            fields = cast(
                fields if self.box is None else self.box.clip(fields, rows), self.fields.dtype
            )
        del residual
        rounded = self.space.scaled(cast(fields, self.space.dtype) - prediction)
        value = self.kernel.value(rounded, take_context(self.context, rows))
        self.evaluations[rows] += 1
        error = np.abs(value - self.thresholds[rows])
        closer = np.flatnonzero(error < self.error[rows])
        if closer.size and fields is not self.fields:
            put_rows(self.fields, rows[closer], take_rows(fields, closer))
        self.error[rows[closer]] = error[closer]
        return value

    def residuals(self, rows: np.ndarray) -> Array:
        """The scaled residuals of the best fields so far."""
        fields = cast(take_rows(self.fields, rows), self.space.dtype)
        return self.space.scaled(fields - take_shared(self.prediction, rows))

    def finish(self, start: Array) -> None:
        """Leave a field in every row, and NaN at masked cells."""
        unset = np.flatnonzero(np.isinf(self.error))
        if unset.size:
            fields = take_shared(self.prediction, unset) + self.space.unscaled(
                take_rows(start, unset)
            )
            fields = fields if self.box is None else self.box.clip(fields, unset)
            put_rows(self.fields, unset, cast(fields, self.fields.dtype))
        if self.space.masked:
            self.fields += self.space.holes
