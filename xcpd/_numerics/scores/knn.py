"""Distance to the nearest of a set of past residuals."""

from __future__ import annotations

from functools import cached_property
from typing import Self

import numpy as np

from xcpd._numerics.device import Array, to_host
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.portable import beside, cast, column, concat, ratio, take_rows, zeros
from xcpd._numerics.scores.base import Batches, BuiltIn, whole
from xcpd._numerics.scores.kernel import Context, Kernel, Slope
from xcpd._numerics.space import Space

_REFERENCE_BYTES = 2**27
_REFERENCE_CASES = 512
_ANCHORS = 3


class KNN(BuiltIn):
    """The mean squared distance from the residual to its k nearest reference residuals.

    The reference is the part of the calibration cases that is set aside for fitting.

    Parameters
    ----------
    k : int
        The number of neighbours.
    max_reference : int, optional
        Keep at most this many reference residuals, evenly spaced through the fitting cases.
        By default, as many as fit in 128 MiB, but no more than 512 and no fewer than `k`.
    """

    name = "knn"
    needs_fit = True
    fit_share = 0.4

    def __init__(self, k: int = 5, *, max_reference: int | None = None) -> None:
        self.k = whole("k", k)
        self.max_reference = None
        if max_reference is not None:
            self.max_reference = whole("max_reference", max_reference)
            if max_reference < k:
                raise ValueError(f"max_reference={max_reference} must be at least k={k}.")

    def fit(self, batches: Batches, geometry: Geometry) -> Self:
        kept: list[np.ndarray] = []
        seen, stride, most = 0, 1, self.k
        for residual, _ in batches:
            affordable = _REFERENCE_BYTES // (geometry.size * residual.itemsize)
            most = self.max_reference or max(self.k, min(_REFERENCE_CASES, affordable))
            # The number of cases is unknown, so thin out whenever there are twice too many.
            for row in residual:
                if seen % stride == 0:
                    kept.append(row.copy())
                seen += 1
                if len(kept) == 2 * most:
                    kept, stride = kept[::2], 2 * stride
        if seen < self.k:
            raise ValueError(
                f"KNN(k={self.k}) needs {self.k} reference cases, but only {seen} were set aside "
                f"for fitting ({self.fit_share:.0%} of them). Give more cases, or a smaller k."
            )
        chosen = np.linspace(0, len(kept) - 1, min(most, len(kept))).round().astype(int)
        return self._with(reference=np.stack([kept[i] for i in chosen]))

    def _kernel(self, space: Space) -> Kernel:
        return _KNNKernel(space, self._fitted("reference"), self.k)


class _KNNKernel(Kernel):
    """With the neighbours fixed, S = ‖r − their centre‖² + their spread about it."""

    def __init__(self, space: Space, reference: np.ndarray, k: int) -> None:
        super().__init__(space)
        self._k = k
        self._dimension = int(space.geometry.valid.sum())
        self._reference = beside(reference, space.like, space.dtype)
        # Distances come from products about the mean, so that a large bias cancels nothing.
        self._mean = space.constant(reference.mean(axis=0, dtype=np.float64))
        count = len(reference)
        gram = self.xp.zeros((count, count))
        for first in range(0, space.size, 2**14):
            cells = slice(first, min(first + 2**14, space.size))
            part = cast(self._reference[:, cells] - self._mean[:, cells], np.float64)
            gram += (part * beside(space.geometry.weights[cells], part)) @ part.T
        self._square = self.xp.diag(gram)
        self._between = self.xp.maximum(self._square[:, None] + self._square - 2 * gram, 0.0)

    def _nearest(self, residual: Array) -> Array:
        xp, weighted = self.xp, residual - self._mean
        weighted *= self.space.weights
        # The squared distance, but for terms that are the same for every reference.
        distances = self._square - 2 * (weighted @ self._reference.T)
        return xp.sort(xp.argpartition(distances, self._k - 1, axis=1)[:, : self._k], axis=1)

    def _centre(self, neighbours: Array) -> Array:
        centre = take_rows(self._reference, neighbours[:, 0]) * 1.0
        for rows in neighbours.T[1:]:
            centre += take_rows(self._reference, rows)
        centre /= float(self._k)
        return centre

    def _measure(self, residual: Array) -> tuple[Array, Array]:
        neighbours = self._nearest(residual)
        away = residual - self._centre(neighbours)
        spread = _spread(self._between, neighbours)
        return self._dimension * (self.space.mean_square(away) + spread), away

    def value(self, residual: Array, context: Context) -> Array:
        return self._measure(residual)[0]

    def slope(self, residual: Array, context: Context) -> Slope:
        value, away = self._measure(residual)
        gradient = away * self.space.weights
        gradient *= 2.0 * self._dimension
        return Slope(value, gradient, away)

    def steer(self, residual: Array, context: Context, thresholds: Array) -> Slope:
        """The secant to the level set, or to the centre if the level set is not in this basin."""
        value, gradient, away = self.slope(residual, context)
        square = self._dimension * self.space.mean_square(away)
        wanted = square + thresholds - value
        secant = self.xp.where(
            wanted > 0,
            0.5 + 0.5 * self.xp.sqrt(ratio(wanted, square)),
            ratio(value - thresholds, 2 * square),
        )
        at_bottom = (wanted < 0) & (square < 0.05 * (value - thresholds))
        gradient *= column(self.xp.where(at_bottom, 0.0, secant), gradient)
        return Slope(value, gradient, away)

    def anchors(self) -> Array:
        centres = self._centre(self._tightest)
        return concat([centres, zeros((1, self.space.size), centres)], axis=0)

    @cached_property
    def _tightest(self) -> Array:
        """The tightest groups of k references, by mean shift from each of them."""
        distances = between = to_host(self._between)
        for _ in range(5):
            groups = np.sort(np.argsort(distances, axis=1, kind="stable")[:, : self._k], axis=1)
            distances = between[groups].mean(axis=1)
        groups = np.unique(groups, axis=0)
        order = np.argsort(_spread(between, groups), kind="stable")
        return beside(groups[order[:_ANCHORS]], self._between)


def _spread(between: Array, neighbours: Array) -> Array:
    """The mean squared distance of each group of references from its centre."""
    pairs = between[neighbours[:, :, None], neighbours[:, None, :]]
    return pairs.reshape(len(neighbours), -1).mean(axis=1) / 2
