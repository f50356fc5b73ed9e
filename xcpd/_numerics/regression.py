"""Ridge regression of each cell's error on shared predictors and on the cell's own prediction.

It is fitted from sums that merge across batches. The errors that a block of cases would have had,
had the fit left that block out, follow in closed form, so cross-fitting needs no second fit.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Regression:
    """error ≈ design @ coefficients + slope × anomaly, where anomaly is the centred prediction."""

    coefficients: np.ndarray
    slope: np.ndarray | None
    #: (XᵀX + Λ)⁻¹; the anomaly's own regression on X; and its penalised sum of squares beyond X.
    inverse: np.ndarray
    anomaly_coefficients: np.ndarray | None = None
    anomaly_power: np.ndarray | None = None

    @classmethod
    def fit(
        cls,
        batches: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]],
        penalty: np.ndarray,
        slope_penalty: np.ndarray | None,
    ) -> Regression:
        """`batches` holds (design, anomaly, error); `slope_penalty=None` fits no slope."""
        sums: list[np.ndarray] = []
        for design, anomaly, error in batches:
            if not sums:
                q, cells = design.shape[1], error.shape[1]
                shapes = [(q, q), (q, cells), (q, cells), (cells,), (cells,)]
                sums = [np.zeros(shape) for shape in shapes]
            sums[0] += design.T @ design
            _add_product(sums[1], design.T, error)
            if slope_penalty is not None:
                _add_product(sums[2], design.T, anomaly)
                sums[3] += np.einsum("ij,ij->j", anomaly, anomaly, dtype=np.float64)
                sums[4] += np.einsum("ij,ij->j", anomaly, error, dtype=np.float64)
        gram, on_error, on_anomaly, power, cross = sums
        inverse = np.linalg.inv(gram + np.diag(penalty))
        if slope_penalty is None:
            return cls(inverse @ on_error, None, inverse)
        slope = np.empty_like(power)
        for part in _slabs(power.size):
            anomaly_fit = inverse @ on_anomaly[:, part]
            power[part] += slope_penalty[part] - (on_anomaly[:, part] * anomaly_fit).sum(axis=0)
            explained = (on_error[:, part] * anomaly_fit).sum(axis=0)
            slope[part] = (cross[part] - explained) / power[part]
            on_error[:, part] = inverse @ on_error[:, part] - anomaly_fit * slope[part]
            on_anomaly[:, part] = anomaly_fit
        return cls(on_error, slope, inverse, on_anomaly, power)

    def held_out(self, design: np.ndarray, anomaly: np.ndarray, error: np.ndarray) -> np.ndarray:
        """What is left of a block's errors under the fit to all other cases: (I − H_bb)⁻¹ e."""
        # By Woodbury's identity, so that the cost does not grow with the square of the block.
        gram = self.inverse @ design.T @ design
        through = np.linalg.solve(np.eye(len(gram)) - gram, self.inverse @ design.T)
        square = design @ through if len(design) < 2 * len(gram) else None

        def widen(values: np.ndarray) -> np.ndarray:
            return values + (design @ (through @ values) if square is None else square @ values)

        left = np.empty_like(error)
        for part in _slabs(error.shape[1]):
            inside = error[:, part] - design @ self.coefficients[:, part]
            if self.slope is None:
                left[:, part] = widen(inside)
                continue
            assert self.anomaly_coefficients is not None and self.anomaly_power is not None
            inside = widen(inside - self.slope[part] * anomaly[:, part])
            # The cell's own predictor adds rank one to the hat matrix (Sherman–Morrison).
            own = anomaly[:, part] - design @ self.anomaly_coefficients[:, part]
            widened = widen(own)
            room = self.anomaly_power[part] - (own * widened).sum(axis=0)
            left[:, part] = inside + widened * ((own * inside).sum(axis=0) / room)
        return left


def harmonics(phase: np.ndarray, count: int) -> np.ndarray:
    """A constant, then the cosine and sine of each of `count` harmonics of the year."""
    angles = 2 * np.pi * phase[:, None] * np.arange(1, count + 1)
    return np.hstack([np.ones((phase.size, 1)), np.cos(angles), np.sin(angles)])


def _slabs(cells: int) -> list[slice]:
    """Runs of cells whose float64 temporaries stay small."""
    return [slice(start, start + 32768) for start in range(0, cells, 32768)]


def _add_product(total: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for part in _slabs(right.shape[1]):
        total[:, part] += left @ right[:, part]
