"""The Sobolev score: errors in values and in first differences."""

from __future__ import annotations

import numpy as np

from xcpd._numerics.device import Array, namespace
from xcpd._numerics.engines import picked
from xcpd._numerics.linear import combine, dot
from xcpd._numerics.pacing import candidates, unfinished
from xcpd._numerics.portable import column, put_rows, ratio, take_rows
from xcpd._numerics.scores.base import BuiltIn, flag, positive
from xcpd._numerics.scores.kernel import Context, Curve, Kernel, Slope
from xcpd._numerics.scores.stencil import Stencil
from xcpd._numerics.space import Space

#: Lanczos steps stop when the next would change a member by this share of its displacement.
_KRYLOV_TOLERANCE = 0.01
_FEWEST_STEPS, _USUAL_STEPS, _MOST_STEPS = 3, 6, 24


class Sobolev(BuiltIn):
    """√(Σ w r² + λ Σ w (Δₓr)² + λ Σ w (Δᵧr)²), with differences between neighbouring cells.

    A difference has the harmonic mean of its two cells' weights, so none crosses a coast.

    Parameters
    ----------
    smoothness : float
        λ, the weight of the differences.
    periodic : bool
        Wrap differences around both axes, as the paper does. By default they wrap only along a
        full circle of longitude.
    """

    name = "sobolev"
    _needs_grid = True

    def __init__(self, smoothness: float = 1.0, *, periodic: bool = False) -> None:
        self.smoothness = positive("smoothness", smoothness, or_zero=True)
        self.periodic = flag("periodic", periodic)

    def _kernel(self, space: Space) -> Kernel:
        return SobolevKernel(space, self.smoothness, self.periodic)


class SobolevKernel(Kernel):
    """S² = rᵀAr, so the gradient lines are exp(t W⁻¹A) r."""

    def __init__(self, space: Space, smoothness: float, periodic: bool) -> None:
        super().__init__(space)
        self._stencil = Stencil(space, smoothness, periodic)

    def value(self, residual: Array, context: Context) -> Array:
        return self.xp.sqrt(self.space.mean_square(residual) + self._stencil.roughness(residual))

    def slope(self, residual: Array, context: Context) -> Slope:
        gradient = self._stencil.apply(residual)
        value = self.xp.sqrt(self.xp.maximum(dot(gradient, residual), 0.0))
        gradient *= column(ratio(1.0, value), gradient)
        return Slope(value, gradient, gradient * self.space.inverse_weights)

    def curve(self, start: Array, context: Context, thresholds: Array) -> Curve:
        """The matrix exponential by Lanczos steps, as many as each member needs."""
        xp, count, most = self.xp, start.shape[0], _MOST_STEPS
        # The basis is left unnormalised, which saves a pass over each vector.
        basis, norms, matrix = [start], xp.zeros((count, most)), xp.zeros((count, most, most))
        rates, modes = xp.zeros((count, most)), xp.zeros((count, most, most))
        guess, cost = xp.zeros(count), xp.zeros(count, dtype=np.int64)
        going = xp.ones(count, dtype=bool)
        for k in range(most):
            size, squares = k + 1, self.space.mean_square(basis[k])
            norms[:, k] = xp.sqrt(squares)
            matrix[:, k, k] = ratio(squares + self._stencil.roughness(basis[k]), squares)
            if k:
                matrix[:, k, k - 1] = ratio(norms[:, k], norms[:, k - 1])
            cost += going
            if size >= _FEWEST_STEPS:
                live = candidates(going)
                small = take_rows(matrix[:, :size, :size], live)
                target = take_rows(ratio(thresholds, norms[:, 0]), live)
                *found, more = _exponential(xp.where(xp.isfinite(small), small, 0.0), target)
                wholes = rates[:, :size], modes[:, :size, :size], guess, going
                wanted = take_rows(going, live).copy()
                for whole, part in zip(wholes, (*found, more), strict=True):
                    put_rows(whole, live, part, wanted)
                if size == most or not unfinished(going, size, _USUAL_STEPS).size:
                    break
            earlier = (basis[k - 1], matrix[:, k, k - 1] ** 2) if k else (None, None)
            basis.append(self._stencil.lanczos(basis[k], matrix[:, k, k], *earlier))

        def at(t: Array, rows: np.ndarray) -> Array:
            rate, mode, norm = (take_rows(x, rows) for x in (rates, modes, norms))
            moves = (mode * xp.expm1(rate * t[:, None])[:, None, :]).sum(axis=2)
            shares = ratio(moves * norm[:, :1], norm)
            shares[:, 0] += 1
            return combine([(picked(v, rows), shares[:, k]) for k, v in enumerate(basis)])

        value = norms[:, 0] * xp.sqrt(matrix[:, 0, 0])
        return Curve(at, value, guess, cost=cost, usual_trials=2)

    def straighten(self, value: Array) -> Array:
        return self.xp.log(value)


def _exponential(matrix: Array, target: Array) -> tuple[Array, ...]:
    """Eigenvalues and modes of Lanczos matrices, the arrival times, and which need more steps."""
    xp = namespace(matrix)
    rates, vectors = map(xp.asarray, xp.linalg.eigh(matrix))
    modes = vectors * vectors[:, :1, :]
    t = _arrival(rates, modes[:, 0], target)
    move = (modes * xp.expm1(rates * t[:, None])[:, None, :]).sum(axis=2)
    neglected = matrix[:, -1, -2] * abs(t * move[:, -1]) / matrix.shape[1]
    return rates, modes, t, neglected > _KRYLOV_TOLERANCE * xp.sqrt((move**2).sum(axis=1))


def _arrival(rates: Array, shares: Array, target: Array) -> Array:
    """The t with Σ rate·share·exp(2 rate t) = target². The log is convex, so Newton is safe."""
    xp = namespace(rates)
    t, first, speeds = xp.zeros(target.size), rates * shares / target[:, None] ** 2, 2 * rates
    for _ in range(8):
        terms = first * xp.exp(speeds * t[:, None])
        total = terms.sum(axis=1)
        t = t - xp.log(total) * total / (speeds * terms).sum(axis=1)
    return xp.where(xp.isfinite(t), t, 0.0)
