"""Weighted means of a loss in each cell: ℓ2, ℓ1 and Huber."""

from __future__ import annotations

from typing import Any

from xcpd._numerics.device import Array
from xcpd._numerics.engines import Formula
from xcpd._numerics.portable import column, ratio
from xcpd._numerics.scores.base import BuiltIn, positive
from xcpd._numerics.scores.kernel import CellPath, Context, Curve, Kernel, PointwiseKernel, Slope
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


def _square(xp: Any, residual: Any, weight: Any) -> Any:
    return residual * residual * weight


def _stretch(xp: Any, t: Any, start: Any) -> Any:
    return start * (1 + t)


class L2Kernel(PointwiseKernel):
    loss = staticmethod(_square)

    def from_loss(self, total: Array) -> Array:
        return self.xp.sqrt(total)

    def value(self, residual: Array, context: Context) -> Array:
        return self.xp.sqrt(self.space.mean_square(residual))

    def slope(self, residual: Array, context: Context) -> Slope:
        value = self.value(residual, context)
        direction = residual * column(ratio(1.0, value), residual)
        return Slope(value, direction * self.space.weights, direction)

    def curve(self, start: Array, context: Context, thresholds: Array) -> Curve:
        value, path = self.value(start, context), CellPath(_stretch, (start,))
        return Curve(path, value, ratio(thresholds - value, value), lowest=-1.0, usual_trials=1)


def _size(xp: Any, residual: Any, weight: Any) -> Any:
    return xp.abs(residual) * weight


def _shift(xp: Any, t: Any, start: Any, sign: Any) -> Any:
    return xp.maximum(xp.abs(start) + t, 0) * sign


class _L1Kernel(PointwiseKernel):
    loss = staticmethod(_size)

    def slope(self, residual: Array, context: Context) -> Slope:
        sign = self.xp.sign(residual)
        return Slope(self.value(residual, context), sign * self.space.weights, sign)

    def curve(self, start: Array, context: Context, thresholds: Array) -> Curve:
        value, sign = self.value(start, context), self.xp.sign(start)
        guess = ratio(thresholds - value, self.space.mean_square(sign))
        return Curve(CellPath(_shift, (start, sign)), value, guess, usual_trials=6)


def _huber(xp: Any, residual: Any, weight: Any, delta: Any) -> Any:
    size = xp.abs(residual)
    pull = xp.minimum(size, delta)
    return (size - pull * 0.5) * pull * weight


@Formula
def _huber_clock(xp: Any, start: Any, delta: Any) -> Any:
    """The time at which a cell is where it starts, counted from when it passes δ; and ±δ."""
    size = xp.abs(start) / delta
    share = xp.minimum(xp.maximum(size, 1e-37), 1)
    return size - share + xp.log(share), xp.minimum(xp.maximum(start, -delta), delta) / share


def _grow(xp: Any, t: Any, clock: Any, signed_delta: Any) -> Any:
    """|r| grows exponentially up to δ, and linearly after it."""
    now = clock + t
    before = xp.minimum(now, 0)
    return (now - before + xp.exp(before)) * signed_delta


class _HuberKernel(PointwiseKernel):
    loss = staticmethod(_huber)

    def __init__(self, space: Space, delta: float) -> None:
        super().__init__(space)
        self._delta = float(delta)

    @property
    def constants(self) -> tuple[Any, ...]:
        return self.space.weights, self._delta

    def slope(self, residual: Array, context: Context) -> Slope:
        pull = self.xp.clip(residual, -self._delta, self._delta)
        return Slope(self.value(residual, context), pull * self.space.weights, pull)

    def straighten(self, value: Array) -> Array:
        return self.xp.log(value)

    def curve(self, start: Array, context: Context, thresholds: Array) -> Curve:
        value = self.value(start, context)
        rate = ratio(self.space.mean_square(self.xp.clip(start, -self._delta, self._delta)), value)
        guess = ratio(self.xp.log(ratio(thresholds, value)), rate)
        return Curve(CellPath(_grow, _huber_clock(start, self._delta)), value, guess)
