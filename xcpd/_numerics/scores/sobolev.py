"""The Sobolev score: errors in values and in first differences."""

from __future__ import annotations

import numpy as np

from xcpd._numerics.device import Array, to_host
from xcpd._numerics.portable import column, combine, dot, ratio, take_rows
from xcpd._numerics.scores.base import BuiltIn, flag, positive
from xcpd._numerics.scores.grids import Grids
from xcpd._numerics.scores.kernel import Context, Curve, Kernel, Slope
from xcpd._numerics.scores.stencil import Stencil
from xcpd._numerics.space import Space

#: Lanczos steps stop when the next would change a member by this share of its displacement.
_KRYLOV_TOLERANCE = 0.01
_KRYLOV_SIZES = range(3, 25)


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
        self._grids = Grids(space)
        self._stencils = [
            Stencil(space, stack, self._grids.weights(stack), smoothness, periodic)
            for stack in self._grids.stacks
        ]

    def _apply(self, residual: Array, *, per_weight: bool = False) -> Array:
        """Ar, or W⁻¹Ar."""
        pairs = zip(self._stencils, self._grids.split(residual), strict=True)
        return self._grids.join([stencil.apply(field, per_weight) for stencil, field in pairs])

    def _roughness(self, residual: Array) -> np.ndarray:
        """rᵀ(A − W)r, in a third of the time of `_apply`."""
        pairs = zip(self._stencils, self._grids.split(residual), strict=True)
        sums = [stencil.roughness(field) for stencil, field in pairs]
        return to_host(sum(sums[1:], sums[0]))

    def value(self, residual: Array, context: Context) -> np.ndarray:
        return np.sqrt(self.space.mean_square(residual) + self._roughness(residual))

    def slope(self, residual: Array, context: Context) -> Slope:
        gradient = self._apply(residual)
        value = np.sqrt(np.maximum(dot(gradient, residual), 0.0))
        gradient *= column(ratio(1.0, value), gradient)
        return Slope(value, gradient, gradient * self.space.inverse_weights)

    def curve(self, start: Array, context: Context, thresholds: np.ndarray) -> Curve:
        """The matrix exponential by Lanczos steps, as many as each member needs."""
        count, most = start.shape[0], _KRYLOV_SIZES[-1]
        # The basis is left unnormalised, which saves a pass over each vector.
        basis, norms = [start], np.zeros((count, most))
        norms[:, 0] = np.sqrt(self.space.mean_square(start))
        matrix = np.zeros((count, most, most))
        rates, modes = np.zeros((count, most)), np.zeros((count, most, most))
        guess, cost = np.zeros(count), np.zeros(count, dtype=np.int64)
        for k in range(most):
            size, squares = k + 1, norms[:, k] ** 2
            if size in _KRYLOV_SIZES:
                matrix[:, k, k] = ratio(squares + self._roughness(basis[k]), squares)
                live = np.flatnonzero(cost == 0)
                small = np.nan_to_num(matrix[live, :size, :size], posinf=0.0)
                rate, mode, t, enough = _exponential(small, ratio(thresholds, norms[:, 0])[live])
                rates[live, :size], modes[live, :size, :size], guess[live] = rate, mode, t
                cost[live] = np.where(enough | (size == most), size, 0)
                if cost.all():
                    break
            vector = self._apply(basis[k], per_weight=True)
            if size not in _KRYLOV_SIZES:
                matrix[:, k, k] = ratio(self.space.mean_square.inner(vector, basis[k]), squares)
            earlier = [(basis[k - 1], -(matrix[:, k, k - 1] ** 2))] if k else []
            terms = [(vector, None), (basis[k], -matrix[:, k, k]), *earlier]
            basis.append(combine(terms, in_place=True))
            norms[:, size] = np.sqrt(self.space.mean_square(vector))
            matrix[:, size, k] = ratio(norms[:, size], norms[:, k])

        def at(t: np.ndarray, rows: np.ndarray) -> Array:
            growth = np.expm1(rates[rows] * t[:, None])
            moves = (modes[rows] * growth[:, None, :]).sum(axis=2)
            shares = ratio(moves * norms[rows, :1], norms[rows])
            shares[:, 0] += 1
            return combine([(take_rows(v, rows), shares[:, k]) for k, v in enumerate(basis)])

        return Curve(at, norms[:, 0] * np.sqrt(matrix[:, 0, 0]), guess, cost=cost)

    def straighten(self, value: np.ndarray) -> np.ndarray:
        return np.log(value)


def _exponential(matrix: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, ...]:
    """Eigenvalues and modes of Lanczos matrices, the arrival times, and whether they suffice."""
    rates, vectors = np.linalg.eigh(matrix)
    modes = vectors * vectors[:, :1, :]
    t = _arrival(rates, modes[:, 0], target)
    move = (modes * np.expm1(rates * t[:, None])[:, None, :]).sum(axis=2)
    neglected = matrix[:, -1, -2] * np.abs(t * move[:, -1]) / matrix.shape[1]
    return rates, modes, t, ~(neglected > _KRYLOV_TOLERANCE * np.sqrt((move**2).sum(axis=1)))


def _arrival(rates: np.ndarray, shares: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The t with Σ rate·share·exp(2 rate t) = target². The log is convex, so Newton is safe."""
    t = np.zeros(target.size)
    for _ in range(8):
        terms = rates * shares * np.exp(2 * rates * t[:, None])
        total = terms.sum(axis=1)
        t = t - np.log(total / target**2) * total / (2 * (rates * terms).sum(axis=1))
    return np.where(np.isfinite(t), t, 0.0)
