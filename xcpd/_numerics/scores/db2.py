"""The 2-D Daubechies db2 transform, with PyWavelets' conventions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.portable import concat, zeros

_ROOT3 = math.sqrt(3)
#: Coefficient k is a filter's product with values 2k … 2k + 3 of the extended signal.
_LOW = tuple(x / math.sqrt(32) for x in (1 + _ROOT3, 3 + _ROOT3, 3 - _ROOT3, 1 - _ROOT3))
_HIGH = (_LOW[3], -_LOW[2], _LOW[1], -_LOW[0])


class _Axis:
    """One level of the transform along axis −2 or −1."""

    def __init__(self, axis: int, size: int, wraps: bool) -> None:
        self._after = (slice(None),) * (-1 - axis)
        self._axis, self._size, self._wraps = axis, size, wraps
        self.count = (size + 1) // 2 if wraps else (size + 3) // 2
        self._lead = 1 if wraps else 2
        position = np.arange(2 * self.count + 2) - self._lead
        if wraps:
            # An odd signal first has its last value repeated.
            position %= 2 * self.count
            self._source = np.minimum(position, size - 1)
        else:
            position %= 2 * size
            self._source = np.minimum(position, 2 * size - 1 - position)
        self._repeated = position >= size
        self._margins = [*range(self._lead), *range(self._lead + size, position.size)]

    def _at(self, start: int, stop: int | None = None, step: int = 1) -> tuple[Any, ...]:
        return (..., slice(start, start + 1 if stop is None else stop, step), *self._after)

    def _tap(self, j: int) -> tuple[Any, ...]:
        return self._at(j, j + 2 * self.count - 1, 2)

    def _extend(self, x: Array) -> Array:
        edges = [x[self._at(int(self._source[i]))] for i in self._margins]
        return concat([*edges[: self._lead], x, *edges[self._lead :]], self._axis)

    def analyse(self, x: Array) -> tuple[Array, Array]:
        extended = self._extend(x)
        low, high = extended[self._tap(0)] * _LOW[0], extended[self._tap(0)] * _HIGH[0]
        for j in (1, 2, 3):
            low += extended[self._tap(j)] * _LOW[j]
            high += extended[self._tap(j)] * _HIGH[j]
        return low, high

    def pool(self, weights: np.ndarray) -> np.ndarray:
        extended = self._extend(weights)
        return extended[self._tap(1)] + extended[self._tap(2)]

    def back(self, low: Array | None, high: Array, *, transpose: bool) -> Array:
        """The transpose of `analyse`, or its inverse. They differ only in the margins."""
        shape = list(high.shape)
        shape[self._axis] = self._source.size
        extended = zeros(tuple(shape), high)
        for j in range(4):
            part = high * _HIGH[j]
            if low is not None:
                part += low * _LOW[j]
            extended[self._tap(j)] += part
        for i in self._margins:
            if transpose or (self._wraps and not self._repeated[i]):
                extended[self._at(self._lead + int(self._source[i]))] += extended[self._at(i)]
        return extended[self._at(self._lead, self._lead + self._size)]


class Pyramid:
    """Detail bands of the last two axes: horizontal, vertical and diagonal, finest first."""

    def __init__(self, shape: tuple[int, ...], wraps: tuple[bool, bool], levels: int) -> None:
        self._levels = []
        for _ in range(levels):
            rows, columns = _Axis(-2, shape[0], wraps[0]), _Axis(-1, shape[1], wraps[1])
            self._levels.append((rows, columns))
            shape = (rows.count, columns.count)

    def analyse(self, x: Array) -> list[Array]:
        bands = []
        for rows, columns in self._levels:
            low, high = rows.analyse(x)
            x, vertical = columns.analyse(low)
            horizontal, diagonal = columns.analyse(high)
            bands += [horizontal, vertical, diagonal]
        return bands

    def pool(self, weights: np.ndarray) -> list[np.ndarray]:
        """For each level, the weight of the cells at the centre of each coefficient."""
        pooled = []
        for rows, columns in self._levels:
            weights = columns.pool(rows.pool(weights))
            pooled.append(weights)
        return pooled

    def synthesise(self, bands: list[Array], *, transpose: bool = False) -> Array:
        """The field with these details and no coarse approximation."""
        x = None
        for level, (rows, columns) in reversed(list(enumerate(self._levels))):
            horizontal, vertical, diagonal = bands[3 * level : 3 * level + 3]
            low = columns.back(x, vertical, transpose=transpose)
            high = columns.back(horizontal, diagonal, transpose=transpose)
            x = rows.back(low, high, transpose=transpose)
        return x

    def transpose(self, bands: list[Array]) -> Array:
        return self.synthesise(bands, transpose=True)
