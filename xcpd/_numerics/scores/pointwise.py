"""Weighted means of a loss in each cell: ℓ2, ℓ1 and Huber."""

from __future__ import annotations

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.portable import column, dot, ratio, take_rows
from xcpd._numerics.scores.base import BuiltIn, positive
from xcpd._numerics.scores.kernel import Context, Curve, Kernel, Slope
from xcpd._numerics.space import Space


class L2(BuiltIn):
    """Root mean square error, √(Σ w r²). Its flow rescales the residual."""

    name = "l2"

    def _kernel(self, space: Space) -> Kernel:
        return L2Kernel(space)


class L1(BuiltIn):
    """Mean absolute error, ``Σ w |r|``. Its flow moves every cell by the same amount."""

    name = "l1"

    def _kernel(self, space: Space) -> Kernel:
        return _L1Kernel(space)


class Huber(BuiltIn):
    """Mean Huber loss: ``r²/2`` where ``|r| < δ``, and ``δ(|r| − δ/2)`` elsewhere.

    Parameters
    ----------
    delta : float
        δ, in the variable's units. With several variables, in calibration errors.
    """

    name = "huber"

    def __init__(self, delta: float = 1.0) -> None:
        self.delta = positive("delta", delta)

    def _kernel(self, space: Space) -> Kernel:
        return _HuberKernel(space, self.delta)


class L2Kernel(Kernel):
    separable = True

    def value(self, residual: Array, context: Context) -> np.ndarray:
        return np.sqrt(self.space.mean_square(residual))

    def slope(self, residual: Array, context: Context) -> Slope:
        value = self.value(residual, context)
        direction = residual * column(ratio(1.0, value), residual)
        return Slope(value, direction * self.space.weights, direction)

    def curve(self, start: Array, context: Context, thresholds: np.ndarray) -> Curve:
        def at(t: np.ndarray, rows: np.ndarray) -> Array:
            return take_rows(start, rows) * column(1 + t, start)

        value = self.value(start, context)
        return Curve(at, value, ratio(thresholds - value, value), lowest=-1.0)


class _L1Kernel(Kernel):
    separable = True

    def value(self, residual: Array, context: Context) -> np.ndarray:
        return dot(self.xp.abs(residual), self.space.weights)

    def slope(self, residual: Array, context: Context) -> Slope:
        sign = self.xp.sign(residual)
        return Slope(self.value(residual, context), sign * self.space.weights, sign)

    def curve(self, start: Array, context: Context, thresholds: np.ndarray) -> Curve:
        size, sign = self.xp.abs(start), self.xp.sign(start)

        def at(t: np.ndarray, rows: np.ndarray) -> Array:
            moved = take_rows(size, rows) + column(t, start)
            if (t < 0).any():
                moved = self.xp.clip(moved, 0.0, np.inf)
            moved *= take_rows(sign, rows)
            return moved

        value = dot(size, self.space.weights)
        return Curve(at, value, ratio(thresholds - value, self.space.mean_square(sign)))


class _HuberKernel(Kernel):
    separable = True

    def __init__(self, space: Space, delta: float) -> None:
        super().__init__(space)
        self._delta = delta

    def value(self, residual: Array, context: Context) -> np.ndarray:
        return self._parts(residual)[0]

    def slope(self, residual: Array, context: Context) -> Slope:
        value, _, pull = self._parts(residual)
        return Slope(value, pull * self.space.weights, pull)

    def _parts(self, residual: Array) -> tuple[np.ndarray, np.ndarray, Array]:
        """The score, the mean square of the clipped residual, and that residual."""
        pull = self.xp.clip(residual, -self._delta, self._delta)
        square = self.space.mean_square(pull)
        return self.space.mean_square.inner(pull, residual) - square / 2, square, pull

    def straighten(self, value: np.ndarray) -> np.ndarray:
        return np.log(value)

    def curve(self, start: Array, context: Context, thresholds: np.ndarray) -> Curve:
        xp = self.xp
        value, square, pull = self._parts(start)
        # |r| grows exponentially up to δ and linearly after it. `clock` is the time at which
        # each cell is where it starts, counted from when it passes δ.
        clock = xp.abs(start)
        clock /= self._delta
        share = xp.clip(clock, 1e-37, 1.0)
        clock -= share
        clock += xp.log(share)
        signed_delta = pull
        signed_delta /= share

        def at(t: np.ndarray, rows: np.ndarray) -> Array:
            now = take_rows(clock, rows) + column(t, start)
            before = xp.clip(now, -np.inf, 0.0)
            now -= before
            now += xp.exp(before, out=before)
            now *= take_rows(signed_delta, rows)
            return now

        rate = ratio(square, value)
        return Curve(at, value, ratio(np.log(ratio(thresholds, value)), rate))
