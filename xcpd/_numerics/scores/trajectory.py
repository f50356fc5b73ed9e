"""The conditional geometric trajectory (CGT) score."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from xcpd._numerics.device import Array, namespace
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.portable import beside, cast, concat, ratio, take_rows
from xcpd._numerics.scores.base import positive
from xcpd._numerics.scores.composite import Composite
from xcpd._numerics.scores.kernel import CompositeKernel, Context, Slope, take_context
from xcpd._numerics.space import Space

_TERMS = ("position", "velocity", "curvature", "speed", "turning", "length")
#: Values whose dozens of temporary arrays stay in a core's cache.
_TILE = 2**14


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
    return x[..., 1:, :] - x[..., :-1, :]


def _add_difference_transpose(total: Array, x: Array) -> Array:
    total[..., 1:, :] += x
    total[..., :-1, :] -= x
    return total


def _over_points(terms: Array) -> Array:
    terms = terms.reshape(-1, terms.shape[-1])
    # NumPy would add up a single column in another order, and so round it differently.
    wide = concat([terms, terms], axis=1) if terms.shape[1] == 1 else terms
    return wide.sum(axis=0, dtype=np.float64)[: terms.shape[1]]


def _shape(steps: Array) -> tuple[Array, Array, Array]:
    """Speeds, unsigned turning angles, and numbers with the sign of each turn's side."""
    xp, (x, y) = namespace(steps), steps
    speed = xp.sqrt(x * x + y * y)
    inner, cross = x[:-1] * x[1:] + y[:-1] * y[1:], x[:-1] * y[1:] - y[:-1] * x[1:]
    # The paper's arccos, without its loss of precision on straight tracks.
    turn = xp.where(speed[:-1] * speed[1:] > 0, xp.arctan2(abs(cross), inner), math.pi / 2)
    return speed, turn, cross


class _TrajectoryKernel(CompositeKernel):
    """Tracks are (2, points, fields): they are short, so the long loops run over the fields."""

    def __init__(self, space: Space, factors: np.ndarray) -> None:
        super().__init__(space)
        self._factors = factors.tolist()
        cells = _cells(space.geometry)
        self._order = beside(cells, space.like)
        self._unorder = beside(np.argsort(cells.ravel()), space.like)
        # A step or a turn counts as much as the least of its points, so none spans a gap.
        points = space.geometry.weights[cells]
        steps = np.minimum(points[:, 1:], points[:, :-1]).min(axis=0)
        turns = np.minimum(steps[1:], steps[:-1])
        weights = (points, np.stack([steps] * 2), np.stack([turns] * 2), steps, turns)
        self._weights = [space.constant(w / (w.sum() or 1.0))[0, ..., None] for w in weights]
        self._in_path = space.constant(steps > 0).T

    def _track(self, fields: Array) -> Array:
        return self.xp.ascontiguousarray(fields.T).take(self._order, axis=0)

    def prepare(self, prediction: Array) -> Context:
        steps = _difference(self._track(prediction))
        return (self.xp.ascontiguousarray(concat([*steps, *_shape(steps)[:2]], axis=0).T),)

    def _compare(self, residual: Array, context: Context) -> tuple[list, list, tuple]:
        position, predicted = self._track(residual), self.xp.ascontiguousarray(context[0].T)
        velocity, count = _difference(position), position.shape[1] - 1
        steps = predicted[: 2 * count].reshape(2, count, -1) + velocity
        speed, turn, side = _shape(steps)
        turn -= predicted[3 * count :]
        faster = speed - predicted[2 * count : 3 * count]
        errors = (position, velocity, _difference(velocity), faster, turn)
        pulls = [error * w for error, w in zip(errors, self._weights, strict=True)]
        squares = [_over_points(a * b) for a, b in zip(pulls, errors, strict=True)]
        length = _over_points(faster * self._in_path)
        return [*squares, length**2], pulls, (steps, speed, side, length)

    def _combined(self, squares: list[Array]) -> Array:
        return self.xp.sqrt(sum(x * k for x, k in zip(squares, self._factors, strict=True)))

    def terms(self, residual: Array, context: Context) -> Array:
        return self.xp.sqrt(self.xp.stack(self._compare(residual, context)[0], axis=1))

    def value(self, residual: Array, context: Context) -> Array:
        tiles = self._tiles(residual, context)
        return concat([self._combined(self._compare(*tile)[0]) for tile in tiles], axis=0)

    def slope(self, residual: Array, context: Context) -> Slope:
        parts = zip(
            *(self._gradient(*tile) for tile in self._tiles(residual, context)), strict=True
        )
        value, gradient = (concat(part, axis=0) for part in parts)
        return Slope(value, gradient, gradient * self.space.inverse_weights)

    def _tiles(self, residual: Array, context: Context) -> Iterator[tuple[Array, Context]]:
        step = max(1, _TILE // self.space.size if self.xp is np else len(residual))
        for first in range(0, len(residual), step):
            rows = np.arange(first, min(first + step, len(residual)))
            yield take_rows(residual, rows), take_context(context, rows)

    def _gradient(self, residual: Array, context: Context) -> tuple[Array, Array]:
        xp = self.xp
        squares, pulls, (steps, speed, side, length) = self._compare(residual, context)
        value = self._combined(squares)
        pulls.append(self._in_path * cast(length, steps.dtype))
        for pull, factor in zip(pulls, self._factors, strict=True):
            pull *= factor
        position, on_steps, curvature, on_speed, on_turn, on_length = pulls
        inverse = 1 / (speed + (speed == 0))
        along = (on_speed + on_length) * inverse
        across = _add_difference_transpose(xp.zeros_like(speed), on_turn * xp.sign(side))
        across *= inverse * inverse
        on_steps += steps * along
        on_steps[0] -= steps[1] * across
        on_steps[1] += steps[0] * across
        _add_difference_transpose(position, _add_difference_transpose(on_steps, curvature))
        position *= cast(ratio(1.0, value), steps.dtype)
        gradient = position.reshape(-1, value.size).take(self._unorder, axis=0)
        return value, xp.ascontiguousarray(gradient.T)
