"""The conditional geometric trajectory (CGT) score."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from xcpd._numerics.device import Array, to_host
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.portable import beside, column, concat, device_dot, flat, ratio, zeros
from xcpd._numerics.scores.base import positive
from xcpd._numerics.scores.composite import Composite, CompositeKernel
from xcpd._numerics.scores.kernel import Context, Slope
from xcpd._numerics.space import Space

_TERMS = ("position", "velocity", "curvature", "speed", "turning", "length")


class Trajectory(Composite):
    """The paper's CGT score, for cases that are tracks of shape points × 2.

    The weighted root mean square of six errors, each divided by its median absolute deviation
    in calibration. Coordinates are taken as planar and in the same units.

    Parameters
    ----------
    position, velocity, curvature, speed, turning, length : float
        The weight of each term.
    """

    name = "trajectory"

    def __init__(
        self,
        *,
        position: float = 1.0,
        velocity: float = 1.0,
        curvature: float = 1.0,
        speed: float = 1.0,
        turning: float = 1.0,
        length: float = 1.0,
    ) -> None:
        weights = (position, velocity, curvature, speed, turning, length)
        for term, weight in zip(_TERMS, weights, strict=True):
            setattr(self, term, positive(term, weight, or_zero=True))
        if not any(weights):
            raise ValueError("Every term of Trajectory has weight 0. Give one a positive weight.")

    def check(self, geometry: Geometry) -> None:
        _cells(geometry)

    def _build(self, space: Space, scales: Any) -> CompositeKernel:
        weights = np.array([getattr(self, term) for term in _TERMS])
        return _TrajectoryKernel(space, weights / weights.sum() / scales**2)


def _cells(geometry: Geometry) -> np.ndarray:
    """Where the two coordinates of each point are in the flat field, as (2, points)."""
    shapes = [tuple(n for n in block.shape if n != 1) for block in geometry.blocks]
    points, cells = geometry.size // 2, np.arange(geometry.size)
    if points >= 3 and shapes == [(points, 2)]:
        return cells.reshape(points, 2).T
    if points >= 3 and shapes in ([(2, points)], [(points,), (points,)]):
        return cells.reshape(2, points)
    found = ", ".join(f"{block.name!r} of shape {block.shape}" for block in geometry.blocks)
    raise ValueError(
        f"The 'trajectory' score needs cases of shape points × 2, with at least 3 points, but got "
        f"{found}. Name the dimension that counts tracks with `dim=`, or use another score."
    )


def _difference(x: Array) -> Array:
    return x[..., 1:] - x[..., :-1]


def _difference_transpose(x: Array) -> Array:
    edge = zeros((*x.shape[:-1], 1), x)
    return -_difference(concat([edge, x, edge], axis=-1))


class _TrajectoryKernel(CompositeKernel):
    """Tracks are (fields, 2, points); what has one value per point is (fields, 1, points)."""

    def __init__(self, space: Space, factors: np.ndarray) -> None:
        super().__init__(space)
        self._factors = factors
        cells = _cells(space.geometry)
        self._order = beside(cells.ravel(), space.like)
        self._unorder = beside(np.argsort(cells.ravel()), space.like)
        # A step or a turn counts as much as the least of its points, so none spans a gap.
        points = space.geometry.weights[cells]
        steps = np.minimum(points[:, 1:], points[:, :-1]).min(axis=0, keepdims=True)
        turns = np.minimum(steps[:, 1:], steps[:, :-1])
        weights = (points, steps.repeat(2, 0), turns.repeat(2, 0), steps, turns)
        self._weights = [space.constant(w / (w.sum() or 1.0)) for w in weights]
        self._in_path = space.constant(steps > 0)

    def _track(self, fields: Array) -> Array:
        return fields.take(self._order, axis=1).reshape(fields.shape[0], 2, -1)

    def _shape(self, steps: Array) -> tuple[Array, Array, Array]:
        """Speeds, unsigned turning angles, and the side to which each turn goes."""
        xp, x, y = self.xp, steps[:, :1, :], steps[:, 1:, :]
        speed = xp.sqrt(x * x + y * y)
        inner = x[..., :-1] * x[..., 1:] + y[..., :-1] * y[..., 1:]
        cross = x[..., :-1] * y[..., 1:] - y[..., :-1] * x[..., 1:]
        # The paper's arccos, without its loss of precision on straight tracks.
        moving = speed[..., :-1] * speed[..., 1:] > 0
        return (
            speed,
            xp.where(moving, xp.arctan2(xp.abs(cross), inner), math.pi / 2),
            xp.sign(cross),
        )

    def prepare(self, prediction: Array) -> Context:
        steps = _difference(self._track(prediction))
        return (steps, *self._shape(steps)[:2])

    def _compare(self, residual: Array, context: Context) -> tuple[np.ndarray, list, tuple]:
        position = self._track(residual)
        velocity = _difference(position)
        steps = context[0] + velocity
        speed, turn, side = self._shape(steps)
        errors = (position, velocity, _difference(velocity), speed - context[1], turn - context[2])
        pulls = [error * w for error, w in zip(errors, self._weights, strict=True)]
        sums = [device_dot(flat(a), flat(b)) for a, b in zip(pulls, errors, strict=True)]
        sums.append(device_dot(flat(errors[3]), flat(self._in_path)))
        squares = to_host(self.xp.stack(sums, axis=1))
        length = squares[:, 5].copy()
        squares[:, 5] = length**2
        return squares, pulls, (steps, speed, side, length)

    def terms(self, residual: Array, context: Context) -> np.ndarray:
        return np.sqrt(self._compare(residual, context)[0])

    def value(self, residual: Array, context: Context) -> np.ndarray:
        return np.sqrt((self._compare(residual, context)[0] * self._factors).sum(axis=1))

    def slope(self, residual: Array, context: Context) -> Slope:
        squares, pulls, (steps, speed, side, length) = self._compare(residual, context)
        value = np.sqrt((squares * self._factors).sum(axis=1))
        pulls.append(self._in_path * column(length, steps))
        position, velocity, curvature, on_speed, on_turn, on_length = (
            pull * float(factor) for pull, factor in zip(pulls, self._factors, strict=True)
        )
        safe = self.xp.where(speed > 0, speed, 1.0)
        along = steps / safe
        across = concat([-along[:, 1:, :], along[:, :1, :]], axis=1) / safe
        on_steps = velocity + _difference_transpose(curvature) + along * (on_speed + on_length)
        on_steps += across * _difference_transpose(on_turn * side)
        gradient = flat(position + _difference_transpose(on_steps))
        gradient = self.xp.take(gradient, self._unorder, axis=1)
        gradient *= column(ratio(1.0, value), gradient)
        return Slope(value, gradient, gradient * self.space.inverse_weights)
