"""Scores that combine terms, each divided by its typical size in calibration."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from xcpd._numerics.device import Array, to_host
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.linear import combine, dot
from xcpd._numerics.pacing import possibly
from xcpd._numerics.portable import choose_rows, column, ratio
from xcpd._numerics.scores.base import Batches, BuiltIn, flag, positive
from xcpd._numerics.scores.kernel import CompositeKernel, Context, Kernel, Slope
from xcpd._numerics.scores.log_spectrum import L2SpectralKernel
from xcpd._numerics.scores.sobolev import SobolevKernel
from xcpd._numerics.scores.spectral import PSDKernel
from xcpd._numerics.space import Space


def median(terms: np.ndarray) -> np.ndarray:
    return np.median(terms, axis=0)


def median_deviation(terms: np.ndarray) -> np.ndarray:
    return median(np.abs(terms - median(terms)))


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
                found.append(to_host(kernel.terms(space.clean(residual[rows]), context)))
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
        return L2SpectralKernel(space, self.floor, weights / weights.sum() / scales**2)


class _LargerKernel(CompositeKernel):
    shifts = True

    def __init__(self, space: Space, first: Kernel, second: Kernel, scales: Any) -> None:
        super().__init__(space)
        self._parts, self._scales = (first, second), np.broadcast_to(scales, 2).tolist()

    def prepare(self, prediction: Array) -> Context:
        return self._parts[1].prepare(prediction)

    def terms(self, residual: Array, context: Context) -> Array:
        return self.xp.stack([part.value(residual, context) for part in self._parts], axis=1)

    def value(self, residual: Array, context: Context) -> Array:
        pairs = zip(self._parts, self._scales, strict=True)
        first, second = (part.value(residual, context) / k for part, k in pairs)
        return self.xp.maximum(first, second)

    def slope(self, residual: Array, context: Context) -> Slope:
        return self.steer(residual, context, self.xp.full(residual.shape[0], np.inf))

    def steer(self, residual: Array, context: Context, thresholds: Array) -> Slope:
        a, b = (part.slope(residual, context) for part in self._parts)
        first = a.value / self._scales[0] >= b.value / self._scales[1]
        scale = self.xp.where(first, *self._scales)
        value = self.xp.where(first, a.value, b.value) / scale
        gradient = choose_rows(first, a.gradient, b.gradient) * column(1 / scale, residual)
        direction = choose_rows(first, a.direction, gradient)
        if not possibly(value > thresholds):
            return Slope(value, gradient, direction)
        # Going down, the flow meets the ridge where the terms are equal and slides along it. Head
        # for the point at which both have fallen to the threshold, instead of zigzagging.
        ways = a.direction, b.direction * (1 / self._scales[1])
        (aa, ab), (ba, bb) = ([dot(x.gradient, way) for way in ways] for x in (a, b))
        gap_a, gap_b = (x.value - thresholds * k for x, k in zip((a, b), self._scales, strict=True))
        shares = ratio(
            self.xp.stack([gap_a * bb - gap_b * ab, gap_b * aa - gap_a * ba]), aa * bb - ab * ba
        )
        both = (value > thresholds) & (shares > 0).all(axis=0) & (aa * bb > 1.01 * ab * ba)
        if possibly(both):
            joint = combine(list(zip(ways, shares, strict=True)))
            direction = choose_rows(both, joint, direction)
        return Slope(value, gradient, direction)
