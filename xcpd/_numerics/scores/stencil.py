"""The Sobolev score's differences between neighbouring cells."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.engines import Formula, Sum, by_line, neighbour
from xcpd._numerics.portable import concat, ratio
from xcpd._numerics.scores.grids import Grids, Layers
from xcpd._numerics.space import Space

#: Right, up, left and down, as (rows, columns). The first two meet each difference once.
_SIDES = ((0, 1), (-1, 0), (0, -1), (1, 0))


@Formula
def _roughness(xp: Any, x: Any, right: Any, to_right: Any, up: Any, to_up: Any) -> Any:
    across, down = right - x, up - x
    return Sum(across * across * to_right + down * down * to_up)


@Formula
def _stencil(xp: Any, x: Any, own: Any, earlier: Any, share: Any, *sides: Any) -> Any:
    """own · x − share · earlier + Σ conductance · (x − neighbour)."""
    total = x * own if earlier is None else x * own - earlier * share
    for other, conductance in zip(sides[::2], sides[1::2], strict=True):
        total = total + (x - other) * conductance
    return total


class _Links(NamedTuple):
    """One stack's weights, and the conductance to each side, plain and divided by the weight."""

    stack: Layers
    wraps: bool
    weights: Any
    plain: list[Any]
    per_weight: list[Any]


class Stencil:
    """The matrix A of rᵀAr = Σ w r² + Σ conductance · difference²."""

    def __init__(self, space: Space, smoothness: float, periodic: bool) -> None:
        self._space, grids = space, Grids(space)
        self._links = []
        for stack in grids.stacks:
            weights = grids.weights(stack)
            if (weights == weights[..., :1]).all():
                weights = weights[..., :1]
            sides = []
            for down, across in _SIDES:
                other = np.roll(weights, (-down, -across), axis=(2, 3))
                sides.append(smoothness * ratio(2 * weights * other, weights + other))
            if not periodic:
                sides[1][:, :, 0] = sides[3][:, :, -1] = 0
            plain, per_weight = (
                [self._operand(side) for side in both]
                for both in (sides, [ratio(side, weights) for side in sides])
            )
            wraps = periodic or stack.periodic
            self._links.append(_Links(stack, wraps, self._operand(weights), plain, per_weight))

    def _operand(self, values: np.ndarray) -> Any:
        row = self._space.constant(values.ravel())
        return by_line(row) if values.shape[-1] == 1 else row

    def _parts(self, fields: Array) -> Iterator[tuple[_Links, Array]]:
        for links in self._links:
            yield links, self._space.xp.ascontiguousarray(fields[:, links.stack.cells])

    def roughness(self, fields: Array) -> Array:
        """Σ conductance · difference²."""
        return sum(
            _roughness(x, *_sides(x, links, links.plain[:2]), grid=links.stack.shape[1:])
            for links, x in self._parts(fields)
        )

    def apply(self, fields: Array) -> Array:
        """Ar."""
        parts = []
        for links, x in self._parts(fields):
            sides = _sides(x, links, links.plain)
            parts.append(_stencil(x, links.weights, None, None, *sides, grid=links.stack.shape[1:]))
        return concat(parts, axis=1)

    def lanczos(self, fields: Array, own: Array, earlier: Array | None, share: Array) -> Array:
        """W⁻¹Ar − own · r − share · earlier, with an `own` and a `share` for each row."""
        parts = []
        for links, x in self._parts(fields):
            before = None if earlier is None else earlier[:, links.stack.cells]
            sides = _sides(x, links, links.per_weight)
            parts.append(_stencil(x, 1 - own, before, share, *sides, grid=links.stack.shape[1:]))
        return concat(parts, axis=1)


def _sides(fields: Array, links: _Links, conductances: list[Any]) -> Iterator[Any]:
    for side, conductance in zip(_SIDES, conductances, strict=False):
        yield neighbour(fields, *side, wraps=links.wraps)
        yield conductance
