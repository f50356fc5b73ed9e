"""The Sobolev score's differences between neighbouring cells, a strip of rows at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.portable import TILE, concat, device_dot, empty, flat, ratio, run_dots
from xcpd._numerics.scores.grids import Stack, compact
from xcpd._numerics.space import Space

_ALL = slice(None)


def _rows(start: int, stop: int) -> tuple[slice, ...]:
    return (_ALL, _ALL, slice(start, stop), _ALL)


class _Strip(NamedTuple):
    start: int
    stop: int
    weights: Array
    inverse_weights: Array
    #: The conductance from each cell to the next in its row.
    across: Array
    #: The conductance into each row from the one before, and then out of the last.
    down: Array


class Stencil:
    """The matrix A of rᵀAr = Σ w r² + Σ conductance · difference², on one stack.

    Its methods take (fields, channels, rows, columns).
    """

    def __init__(
        self, space: Space, stack: Stack, weights: np.ndarray, smoothness: float, periodic: bool
    ) -> None:
        self._xp, self._wraps = space.xp, periodic or stack.periodic
        channels, height, width = stack.shape
        if (weights == weights[..., :1]).all():
            weights = weights[..., :1]
        across, down = (
            smoothness * ratio(2 * weights * other, weights + other)
            for other in (np.roll(weights, -1, axis=3), np.roll(weights, 1, axis=2))
        )
        if not periodic:
            down[:, :, 0] = 0
        down = np.concatenate([down, down[:, :, :1]], axis=2)
        step = max(1, TILE // (channels * width)) if space.xp is np else height
        self._strips = []
        for start in range(0, height, step):
            stop = min(start + step, height)
            own = _rows(start, stop)
            parts = weights[own], ratio(1, weights[own]), across[own], down[_rows(start, stop + 1)]
            self._strips.append(_Strip(start, stop, *(compact(part, space) for part in parts)))

    def _joined(self, array: Array) -> Array:
        """Rows end to end, so that a shift along them is one long loop."""
        return array.reshape(*array.shape[:2], -1)

    def _steps_across(self, part: Array) -> Array:
        line = self._joined(part)
        steps = empty(line.shape, line)
        self._xp.subtract(line[..., 1:], line[..., :-1], out=steps[..., :-1])
        steps = steps.reshape(part.shape)
        steps[..., -1] = part[..., 0] - part[..., -1] if self._wraps else 0.0
        return steps

    def _steps_down(self, field: Array, start: int, stop: int) -> Array:
        """Each of these rows minus the one before, round the ends. `stop` may be one too many."""
        count, channels, height, width = field.shape
        low, high = max(start, 1), min(stop, height)
        steps = empty((count, channels, stop - start, width), field)
        inner = steps[_rows(low - start, high - start)]
        self._xp.subtract(field[_rows(low, high)], field[_rows(low - 1, high - 1)], out=inner)
        for row in (0, height):
            if start <= row < stop:
                self._xp.subtract(
                    field[:, :, 0, :], field[:, :, -1, :], out=steps[:, :, row - start, :]
                )
        return steps

    def apply(self, field: Array, per_weight: bool) -> Array:
        """Ar, or with `per_weight` W⁻¹Ar."""
        result = empty(field.shape, field)
        for strip in self._strips:
            rows = _rows(strip.start, strip.stop)
            part, out = field[rows], result[rows]
            flux = self._steps_across(part)
            flux *= strip.across
            line = self._joined(flux)
            self._xp.subtract(line[..., :-1], line[..., 1:], out=self._joined(out)[..., 1:])
            self._xp.subtract(flux[..., -1], flux[..., 0], out=out[..., 0])
            del flux, line
            flux = self._steps_down(field, strip.start, strip.stop + 1)
            flux *= strip.down
            out += flux[:, :, :-1, :]
            out -= flux[:, :, 1:, :]
            del flux
            out += part * strip.weights
            if per_weight:
                out *= strip.inverse_weights
        return result

    def roughness(self, field: Array) -> Array:
        """Σ conductance · difference², as float64 on the device."""
        sums = []
        for strip in self._strips:
            start, stop = strip.start, strip.stop
            sums.append(_squares(self._steps_across(field[_rows(start, stop)]), strip.across))
            sums.append(_squares(self._steps_down(field, start, stop), strip.down[:, :, :-1, :]))
        return self._xp.sum(concat(sums, axis=1), axis=1)


def _squares(steps: Array, conductance: Array) -> Array:
    """Terms that add up to Σ conductance · steps², as (fields, terms)."""
    if conductance.shape[-1] == 1:
        return flat(run_dots(steps, steps)) * flat(conductance)
    return device_dot(flat(steps * conductance), flat(steps))[:, None]
