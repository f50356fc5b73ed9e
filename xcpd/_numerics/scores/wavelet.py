"""The multiscale wavelet score."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.linear import dot
from xcpd._numerics.portable import beside, concat, ratio, take_rows
from xcpd._numerics.scores.base import BuiltIn, flag, whole
from xcpd._numerics.scores.db2 import Pyramid
from xcpd._numerics.scores.grids import Grids
from xcpd._numerics.scores.kernel import Context, Curve, Kernel, Slope
from xcpd._numerics.space import Space

#: No grid has 2³² rows to halve.
_MOST_LEVELS = 32


class Wavelet(BuiltIn):
    """The root mean square of the residual's db2 detail coefficients.

    Averaged over the three orientations, and summed over scales, levels and variables. The
    coarsest approximation is not scored, so the mean error is free.

    Parameters
    ----------
    levels : int
        The depth of the decomposition, at most 32.
    periodic : bool
        Wrap around both axes (PyWavelets' "periodization"). By default only a full circle of
        longitude wraps, and other edges are mirrored (its "symmetric").
    """

    name = "wavelet"
    _needs_grid = True

    def __init__(self, levels: int = 3, *, periodic: bool = False) -> None:
        self.levels = whole("levels", levels, most=_MOST_LEVELS)
        self.periodic = flag("periodic", periodic)

    def _kernel(self, space: Space) -> Kernel:
        return _WaveletKernel(space, self.levels, self.periodic)


class _WaveletKernel(Kernel):
    """A band is one orientation at one scale. Their sizes are (fields, bands × channels).

    The flow is steepest in the norm of the coefficients: it rescales each band and transforms
    back. That is the gradient flow wherever the transform is orthogonal. The plain gradient
    would pile the mirrored and filled cells' share onto edges and coasts.
    """

    def __init__(self, space: Space, levels: int, periodic: bool) -> None:
        super().__init__(space)
        self._grids = Grids(space)
        self._pyramids, self._weights, sizes = [], [], []
        for stack in self._grids.stacks:
            pyramid = Pyramid(stack.shape[1:], (periodic, periodic or stack.periodic), levels)
            self._pyramids.append(pyramid)
            for pooled in pyramid.pool(self._grids.weights(stack)):
                shares = ratio(pooled, pooled.sum(axis=(2, 3), keepdims=True))
                self._weights += [beside(shares, space.like, space.dtype)] * 3
                sizes += [pooled[0, 0].size] * (3 * stack.shape[0])
        self._sizes = beside(sizes, space.like, np.float64)
        self._redundant = sum(sizes) > 1.02 * space.size
        self._noise = 64 * float(self.xp.finfo(space.dtype).eps)

    def _analyse(self, residual: Array) -> tuple[list[Array], np.ndarray]:
        fields = self._grids.split(self._grids.fill(residual))
        bands = [b for p, x in zip(self._pyramids, fields, strict=True) for b in p.analyse(x)]
        squares = []
        for band, weights in zip(bands, self._weights, strict=True):
            shape = (*band.shape[:2], -1)
            squares.append(dot(*(x.reshape(shape) for x in (band * weights, band))))
        return bands, self.xp.sqrt(concat(squares, axis=1))

    def _combine(self, bands: list[Array], factors: Array, back: Callable) -> Array:
        """Transform back the bands, each multiplied by a factor for every field and channel."""
        on_device = beside(factors[:, :, None, None], self.space.like, self.space.dtype)
        scaled, first = [], 0
        for band in bands:
            scaled.append(band * on_device[:, first : first + band.shape[1], ...])
            first += band.shape[1]
        each = len(bands) // len(self._pyramids)
        parts = [back(p, scaled[i * each : (i + 1) * each]) for i, p in enumerate(self._pyramids)]
        return self._grids.join(parts)

    def _inverse(self, rms: Array) -> Array:
        """1 / rms, but 0 for a band that holds only rounding errors."""
        return ratio(rms > self._noise * rms.max(axis=1, keepdims=True), rms)

    def value(self, residual: Array, context: Context) -> Array:
        return self._analyse(residual)[1].sum(axis=1) / 3

    def slope(self, residual: Array, context: Context) -> Slope:
        bands, rms = self._analyse(residual)
        inverse = self._inverse(rms) / 3
        weighted = [band * weights for band, weights in zip(bands, self._weights, strict=True)]
        gradient = self._grids.fill_adjoint(self._combine(weighted, inverse, Pyramid.transpose))
        direction = self._combine(bands, inverse / self._sizes, Pyramid.synthesise)
        return Slope(rms.sum(axis=1) / 3, gradient, self._grids.restrict(direction))

    def curve(self, start: Array, context: Context, thresholds: Array) -> Curve | None:
        """Each band's size changes at a steady rate, until it is 0."""
        # That holds only as far as the transform is orthogonal: not on small or masked grids.
        if self._grids.masked or self._redundant:
            return None
        bands, rms = self._analyse(start)
        rates = self._inverse(rms) / self._sizes

        def at(t: Array, rows: np.ndarray) -> Array:
            change = self.xp.maximum(rates[rows] * t[:, None], -1.0)
            moved = self._combine([take_rows(b, rows) for b in bands], change, Pyramid.synthesise)
            return take_rows(start, rows) + self._grids.restrict(moved)

        guess = self.xp.zeros(thresholds.size)
        for _ in range(8):
            factors = self.xp.maximum(1 + rates * guess[:, None], 0.0)
            gap = 3 * thresholds - (rms * factors).sum(axis=1)
            guess += ratio(gap, (rms * rates * (factors > 0)).sum(axis=1))
        return Curve(at, rms.sum(axis=1) / 3, guess, lowest=-(rms * self._sizes).max(axis=1))
