"""Scores that combine terms, each divided by its typical size in calibration."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.portable import choose_rows, column, combine, dot, ratio, take_rows
from xcpd._numerics.scores.base import Batches, BuiltIn, flag, positive
from xcpd._numerics.scores.kernel import Context, Curve, Kernel, Slope
from xcpd._numerics.scores.sobolev import SobolevKernel
from xcpd._numerics.scores.spectral import LogSpectrumKernel, PSDKernel
from xcpd._numerics.scores.spectral_flow import SpectralFlow, planes
from xcpd._numerics.space import Space

_FOURIER_STEPS = 12
_CHORD_STEPS = 4


def median(terms: np.ndarray) -> np.ndarray:
    return np.median(terms, axis=0)


def median_deviation(terms: np.ndarray) -> np.ndarray:
    return median(np.abs(terms - median(terms)))


class CompositeKernel(Kernel):
    def terms(self, residual: Array, context: Context) -> np.ndarray:
        """(fields, terms), before they are divided by their scales."""
        raise NotImplementedError


class Composite(BuiltIn):
    """Fits one scale κ for each term."""

    needs_fit = True
    fit_share = 0.2
    _statistic: Callable[[np.ndarray], np.ndarray] = staticmethod(median_deviation)

    def _build(self, space: Space, scales: Any) -> CompositeKernel:
        raise NotImplementedError

    def _kernel(self, space: Space) -> Kernel:
        return self._build(space, self._fitted("scales"))

    def fit(self, batches: Batches, geometry: Geometry) -> Self:
        self.check(geometry)
        kernel, found = None, []
        for residual, prediction in batches:
            kernel = kernel or self._build(Space.of(geometry, residual), 1.0)
            space = kernel.space
            for first in range(0, len(residual), space.batch):
                rows = slice(first, first + space.batch)
                context = kernel.prepare(space.clean(prediction[rows]))
                found.append(kernel.terms(space.clean(residual[rows]), context))
        if not found:
            raise ValueError(f"The {self.name!r} score has no cases to be fitted on.")
        terms = np.concatenate(found)
        scales, mean = self._statistic(terms), terms.mean(axis=0)
        # Ties, such as mostly dry days, leave no scale. The paper adds a small constant, which
        # would make that term the whole score.
        scales = np.where(scales > 1e-6 * mean, scales, np.where(mean > 0, mean, 1.0))
        return self._with(scales=scales)


class SobolevPSD(Composite):
    """The larger of the `Sobolev` and `PSD` scores, each divided by its calibration median.

    Parameters
    ----------
    smoothness, periodic
        As for `Sobolev`.
    """

    name = "sobolev_psd"
    _needs_grid = True
    _statistic = staticmethod(median)

    def __init__(self, smoothness: float = 1.0, *, periodic: bool = False) -> None:
        self.smoothness = positive("smoothness", smoothness, or_zero=True)
        self.periodic = flag("periodic", periodic)

    def _build(self, space: Space, scales: Any) -> CompositeKernel:
        sobolev = SobolevKernel(space, self.smoothness, self.periodic)
        return _LargerKernel(space, sobolev, PSDKernel(space), scales)


class L2Spectral(Composite):
    """The paper's CPD-L score: root mean square error and a log-spectral distance.

    The weighted root mean square of the two terms, each divided by its median absolute deviation
    in calibration. The spectral term compares log(1 + P / floor) of field and prediction.

    Parameters
    ----------
    l2_weight, spectral_weight : float
        The weights of the two terms.
    floor : float
        The power below which spectra are compared linearly, in the variable's units squared.
        Lower it for variables with tiny values, such as rain in kg m⁻² s⁻¹.
    """

    name = "l2_spectral"
    _needs_grid = True

    def __init__(
        self, l2_weight: float = 10.0, spectral_weight: float = 1.0, *, floor: float = 1.0
    ) -> None:
        self.l2_weight = positive("l2_weight", l2_weight)
        self.spectral_weight = positive("spectral_weight", spectral_weight, or_zero=True)
        self.floor = positive("floor", floor)

    def _build(self, space: Space, scales: Any) -> CompositeKernel:
        weights = np.array([self.l2_weight, self.spectral_weight])
        return _L2SpectralKernel(space, self.floor, weights / weights.sum() / scales**2)


class _LargerKernel(CompositeKernel):
    shifts = True

    def __init__(self, space: Space, first: Kernel, second: Kernel, scales: Any) -> None:
        super().__init__(space)
        self._parts, self._scales = (first, second), scales

    def prepare(self, prediction: Array) -> Context:
        return self._parts[1].prepare(prediction)

    def terms(self, residual: Array, context: Context) -> np.ndarray:
        return np.stack([part.value(residual, context) for part in self._parts], axis=1)

    def value(self, residual: Array, context: Context) -> np.ndarray:
        return (self.terms(residual, context) / self._scales).max(axis=1)

    def slope(self, residual: Array, context: Context) -> Slope:
        return self.steer(residual, context, np.full(residual.shape[0], np.inf))

    def steer(self, residual: Array, context: Context, thresholds: np.ndarray) -> Slope:
        a, b = (part.slope(residual, context) for part in self._parts)
        first = a.value / self._scales[0] >= b.value / self._scales[1]
        scale = np.where(first, *self._scales)
        value = np.where(first, a.value, b.value) / scale
        gradient = choose_rows(first, a.gradient, b.gradient) * column(1 / scale, residual)
        direction = choose_rows(first, a.direction, gradient)
        if not (value > thresholds).any():
            return Slope(value, gradient, direction)
        # Going down, the flow meets the ridge where the terms are equal and slides along it. Head
        # for the point at which both have fallen to the threshold, instead of zigzagging.
        ways = a.direction, b.direction * (1 / float(self._scales[1]))
        (aa, ab), (ba, bb) = ([dot(x.gradient, way) for way in ways] for x in (a, b))
        gap_a, gap_b = (x.value - thresholds * k for x, k in zip((a, b), self._scales, strict=True))
        shares = ratio(
            np.array([gap_a * bb - gap_b * ab, gap_b * aa - gap_a * ba]), aa * bb - ab * ba
        )
        both = (value > thresholds) & (shares > 0).all(axis=0) & (aa * bb > 1.01 * ab * ba)
        if both.any():
            joint = ways[0] * column(shares[0], residual) + ways[1] * column(shares[1], residual)
            direction = choose_rows(both, joint, direction)
        return Slope(value, gradient, direction)


class _L2SpectralKernel(CompositeKernel):
    def __init__(self, space: Space, floor: float, factors: np.ndarray) -> None:
        super().__init__(space)
        self._spectral, self._factors = LogSpectrumKernel(space, floor), factors
        grids, sizes = self._spectral.grids, {block.size for block in space.geometry.blocks}
        self._in_fourier_space = not grids.masked and len(grids.stacks) == len(sizes) == 1

    def prepare(self, prediction: Array) -> Context:
        context = self._spectral.prepare(prediction)
        return (*context, planes(context[0])) if self._in_fourier_space else context

    def terms(self, residual: Array, context: Context) -> np.ndarray:
        squares = self.space.mean_square(residual), self._spectral.value(residual, context)
        return np.sqrt(np.stack(squares, axis=1))

    def value(self, residual: Array, context: Context) -> np.ndarray:
        return np.sqrt((self.terms(residual, context) ** 2 * self._factors).sum(axis=1))

    def slope(self, residual: Array, context: Context) -> Slope:
        distance, spectral, _ = self._spectral.slope(residual, context)
        a, b = self._factors
        value = np.sqrt(a * self.space.mean_square(residual) + b * distance)
        spectral *= column(ratio(b / 2, value), residual)
        radial = residual * column(ratio(a, value), residual)
        gradient = radial * self.space.weights
        gradient += spectral
        # Each term descends in its own norm: the weighted one for ℓ2, the plain one for spectra.
        radial *= self.space.even_weights
        radial += spectral
        return Slope(value, gradient, radial)

    def curve(self, start: Array, context: Context, thresholds: np.ndarray) -> Curve | None:
        """The chord to where a few steps in Fourier space end, between one pair of transforms."""
        if not self._in_fourier_space:
            return None
        a, b = self._factors
        square = self.space.mean_square(start)
        flow = SpectralFlow(self._spectral, start, context, a * square, a, b)
        value = flow.value
        first_gap, way = np.abs(thresholds - value), np.sign(thresholds - value)
        cost, rate = np.ones(value.size, dtype=np.int64), flow.rate()
        for _ in range(_FOURIER_STEPS):
            before, gap = flow.value, thresholds - flow.value
            # A member that has overshot stops too, as its chord already crosses the level set.
            going = way * gap > 0.08 * first_gap
            if not going.any():
                break
            t = going * ratio(np.clip(gap, -0.4 * first_gap, 0.4 * first_gap), rate)
            flow.step(t)
            # The true slope is dominated by coefficients that are about to stop, so take the
            # rate that the last step achieved.
            rate = np.maximum(ratio(flow.value - before, t), rate / 8)
            cost += going
        chord, spectral_part = flow.chord()

        moved, cross = self.space.mean_square(chord), self.space.mean_square.inner(start, chord)

        def gap_at(s: np.ndarray, spectral: np.ndarray) -> np.ndarray:
            return np.sqrt(a * (square + s * (2 * cross + s * moved)) + spectral) - thresholds

        # The mean square is a quadratic along the chord, so secant steps need no transforms.
        old, old_gap = np.zeros(value.size), value - thresholds
        s = np.ones(value.size)
        gap = gap_at(s, flow.spectral_part)
        for step in range(_CHORD_STEPS + 1):
            new = np.clip(s - gap * ratio(s - old, gap - old_gap), s / 2, s + 0.1)
            going = np.abs(gap) > 3e-4 * thresholds
            if step == _CHORD_STEPS or not going.any():
                break
            old, old_gap = np.where(going, s, old), np.where(going, gap, old_gap)
            s = np.where(going, new, s)
            gap = np.where(going, gap_at(s, spectral_part(s)), gap)
            cost += going

        def at(t: np.ndarray, rows: np.ndarray) -> Array:
            along = s[rows] + t * way[rows]
            return combine([(take_rows(chord, rows), along), (take_rows(start, rows), None)])

        return Curve(at, thresholds + gap, way * (new - s), cost=cost)
