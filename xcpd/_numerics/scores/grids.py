"""The 2-D grids inside a flattened field."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.portable import beside, cast, concat, flat, zeros
from xcpd._numerics.space import Space


@dataclass(frozen=True)
class Layers:
    """Consecutive layers on one grid. Levels and variables are the paper's channels."""

    start: int
    #: (channels, rows, columns)
    shape: tuple[int, int, int]
    periodic: bool

    @property
    def cells(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))


class Grids:
    """Splits flat fields into (fields, channels, rows, columns) stacks, and joins them again."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.stacks: list[Layers] = []
        for block in space.geometry.blocks:
            channels, (rows, columns) = math.prod(block.shape[:-2]), block.shape[-2:]
            last = self.stacks[-1] if self.stacks else None
            if last and (last.shape[1:], last.periodic) == ((rows, columns), block.periodic):
                self.stacks[-1] = replace(last, shape=(last.shape[0] + channels, rows, columns))
            else:
                self.stacks.append(Layers(block.start, (channels, rows, columns), block.periodic))
        #: Cells without weight count as masked.
        self.counted = space.geometry.weights > 0
        self._mask = None if self.counted.all() else space.constant(self.counted)

    def split(self, fields: Array) -> list[Array]:
        return [fields[:, s.cells].reshape(fields.shape[0], *s.shape) for s in self.stacks]

    def join(self, parts: Sequence[Array]) -> Array:
        return concat([flat(part) for part in parts], axis=1)

    def weights(self, stack: Layers) -> np.ndarray:
        return self._space.geometry.weights[stack.cells].reshape(1, *stack.shape)

    @property
    def masked(self) -> bool:
        return self._mask is not None

    def restrict(self, fields: Array) -> Array:
        """`fields` with 0 in the cells that do not count."""
        return fields if self._mask is None else fields * self._mask

    def fill(self, fields: Array) -> Array:
        """`fields` with the nearest counted cell's value in every other, so coasts are no jump."""
        if self._mask is None:
            return fields
        return self._space.xp.take(self.restrict(fields), self._device_source, axis=1)

    def fill_adjoint(self, fields: Array) -> Array:
        """The transpose of `fill`: each cell collects from those that copy it."""
        if self._mask is None:
            return fields
        xp = self._space.xp
        order, first, last = self._runs
        # Differences of a running sum are a scatter-add whose order is fixed.
        totals = xp.cumsum(xp.take(fields, order, axis=1), axis=1, dtype=xp.float64)
        totals = concat([zeros((fields.shape[0], 1), totals), totals], axis=1)
        sums = xp.take(totals, last, axis=1) - xp.take(totals, first, axis=1)
        return self.restrict(cast(sums, fields.dtype))

    @cached_property
    def _source(self) -> np.ndarray:
        from scipy.ndimage import distance_transform_edt

        source = np.arange(self._space.size)
        for stack in self.stacks:
            layers = source[stack.cells].reshape(stack.shape)
            masks = self.counted[stack.cells].reshape(stack.shape)
            for layer, counted in zip(layers, masks, strict=True):
                if counted.any():
                    _, nearest = distance_transform_edt(~counted, return_indices=True)
                    layer[...] = layer[tuple(nearest)]
        return source

    @cached_property
    def _device_source(self) -> Array:
        return beside(self._source, self._space.like)

    @cached_property
    def _runs(self) -> list[Array]:
        counts = np.bincount(self._source, minlength=self._space.size)
        last = np.cumsum(counts)
        order = np.argsort(self._source, kind="stable")
        return [beside(x, self._space.like) for x in (order, last - counts, last)]
