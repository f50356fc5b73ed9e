"""Negative log-likelihoods of the residual, with a mean and variance fitted in each cell."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.engines import Formula, Sum
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.linear import dot
from xcpd._numerics.portable import column, ratio
from xcpd._numerics.scores.base import Batches, BuiltIn, positive
from xcpd._numerics.scores.kernel import CellPath, Context, Curve, Kernel, PointwiseKernel, Slope
from xcpd._numerics.space import Space

#: A cell whose variance is below this share of its variable's has shown no spread to fit.
_DEGENERATE = 1e-6


class _Likelihood(BuiltIn):
    needs_fit = True
    fit_share = 0.4

    def fit(self, batches: Batches, geometry: Geometry) -> Self:
        count, mean, squares = 0, np.zeros(geometry.size), np.zeros(geometry.size)
        for residual, _ in batches:
            centre = residual.mean(axis=0, dtype=np.float64)
            centred, shift = residual - centre, centre - mean
            share = len(residual) / (count + len(residual))
            squares += np.einsum("ij,ij->j", centred, centred) + shift**2 * count * share
            mean += shift * share
            count += len(residual)
        if count < 2:
            raise ValueError(
                f"The {self.name!r} score needs at least 2 cases to fit variances on, and got "
                f"{count}. Give more cases, or use score='l2'."
            )
        variance = squares / count
        for block in geometry.blocks:
            cells = variance[block.cells]
            typical = np.average(cells, weights=geometry.weights[block.cells]) or 1.0
            # A floor would let the first shower in an always-dry cell decide the whole score.
            cells[cells < _DEGENERATE * typical] = typical
        return self._with(mean=mean, variance=variance)


class Gaussian(_Likelihood):
    """−log p(r) under independent normal distributions, one fitted to each cell.

    A cell with no spread among the fitting cases, such as one that was always dry, takes the
    mean variance of its variable.
    """

    name = "gaussian"

    def _kernel(self, space: Space) -> Kernel:
        return _GaussianKernel(space, self._fitted("mean"), self._fitted("variance"))


class StudentT(_Likelihood):
    """−log p(r) under a multivariate Student-t with the mean and diagonal scale of `Gaussian`.

    Parameters
    ----------
    df : float
        The degrees of freedom, ν.
    """

    name = "student_t"

    def __init__(self, df: float = 3.0) -> None:
        self.df = positive("df", df)

    def _kernel(self, space: Space) -> Kernel:
        return _StudentKernel(space, self._fitted("mean"), self._fitted("variance"), self.df)


def _mahalanobis(xp: Any, residual: Any, mean: Any, whitening: Any) -> Any:
    white = (residual - mean) * whitening
    return white * white


@Formula
def _moments_of_rates(xp: Any, start: Any, mean: Any, whitening: Any, rate: Any) -> Any:
    share = _mahalanobis(xp, start, mean, whitening)
    first = share * rate
    return Sum(share), Sum(first), Sum(first * rate)


def _spread(xp: Any, t: Any, start: Any, mean: Any, rate: Any) -> Any:
    return xp.exp(xp.minimum(rate * t, 40)) * (start - mean) + mean


class _GaussianKernel(PointwiseKernel):
    """An increasing function of q, the squared Mahalanobis distance."""

    loss = staticmethod(_mahalanobis)

    def __init__(self, space: Space, mean: np.ndarray, variance: np.ndarray) -> None:
        super().__init__(space)
        valid = space.geometry.valid
        self._dimension = int(valid.sum())
        counts = space.geometry.weights * self._dimension
        self._mean = space.constant(np.where(valid, mean, 0.0))
        self._precision = space.constant(counts / variance)
        self._whitening = space.constant(np.sqrt(counts / variance))
        self._rates = space.constant(valid * np.median(variance[valid]) / variance)
        self._log_volume = float((counts * np.log(variance)).sum() / 2)
        self.floor = self._log_volume + self._dimension / 2 * math.log(2 * math.pi)

    def _height(self, q: Array) -> tuple[Array, Array]:
        """The score above its floor, and the derivative of that."""
        return q / 2, self.xp.full(q.shape, 0.5)

    def straighten(self, value: Array) -> Array:
        return self.xp.log(2 * (value - self.floor))

    def anchors(self) -> Array:
        return self._mean

    @property
    def constants(self) -> tuple[Any, ...]:
        return self._mean, self._whitening

    def from_loss(self, total: Array) -> Array:
        return self.floor + self._height(total)[0]

    def slope(self, residual: Array, context: Context) -> Slope:
        centred = residual - self._mean
        gradient = centred * self._precision
        height, derivative = self._height(dot(gradient, centred))
        gradient *= column(2 * derivative, gradient)
        return Slope(self.floor + height, gradient, centred * self._rates)

    def curve(self, start: Array, context: Context, thresholds: Array) -> Curve:
        # log q(t) is the cumulant generating function of the rates, weighted by the cells' shares
        # of q. Two cumulants give a first guess that is not thrown by a few fast cells.
        xp, (q, first, second) = self.xp, _moments_of_rates(start, *self.constants, self._rates)
        first = ratio(first, q)
        second = ratio(second, q) - first**2
        gap = self.straighten(thresholds) - xp.log(q)
        guess = gap / (first + xp.sqrt(xp.maximum(first**2 + 2 * second * gap, first**2 / 4)))
        return Curve(CellPath(_spread, (start, self._mean, self._rates)), self.from_loss(q), guess)


class _StudentKernel(_GaussianKernel):
    def __init__(self, space: Space, mean: np.ndarray, variance: np.ndarray, df: float) -> None:
        super().__init__(space, mean, variance)
        self._df, self._power = df, (df + self._dimension) / 2
        self.floor = (
            self._log_volume
            + self._dimension / 2 * math.log(df * math.pi)
            + math.lgamma(df / 2)
            - math.lgamma(self._power)
        )

    def _height(self, q: Array) -> tuple[Array, Array]:
        return self._power * self.xp.log1p(q / self._df), self._power / (self._df + q)

    def straighten(self, value: Array) -> Array:
        return self.xp.log(self._df * self.xp.expm1((value - self.floor) / self._power))
