"""What a group's recent errors say of its next ones.

Each cell keeps decaying means of its latent residuals, at three rates. The error expected of a
new case is a weighted sum of them. The weights come from a running regression on a few cells,
one for each variable and horizon, so they are near zero until errors are seen to persist.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xcpd._model.fields import per_cell
from xcpd._numerics.geometry import Geometry

#: The weight of the latest occasion in each mean.
RATES = np.array([0.8, 0.15, 0.02], np.float32)
#: How many time steps a case may lie beyond the latest truth. Any further is like the last.
HORIZONS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])
#: The size of the remaining errors is the average of a quick and a slow estimate.
_SIZE_RATES = np.array([0.1, 0.01])[:, None, None]
#: The regression forgets this share at each occasion, and starts from a few with no persistence.
_FORGETTING, _PRIOR_OCCASIONS = 0.002, 4.0
#: An error counts for at most this many times the usual, so that one freak does not linger.
_LARGEST_ERROR = 4.0
_LEAST_VARIANCE = 1e-6
_PROBES = 256


def _watched_cells(geometry: Geometry) -> np.ndarray:
    """(variable, probe): cells spread over each variable in proportion to their weights."""
    if Memory not in geometry._cache:
        weights = [geometry.weights[block.cells] for block in geometry.blocks]
        steps = np.arange(min(_PROBES, max(int((own > 0).sum()) for own in weights)))
        # The golden ratio keeps the probes from falling in with the length of a row.
        shares = (steps + (0.5 + steps * 0.6180339887) % 1) / steps.size
        geometry._cache[Memory] = np.array(
            [
                block.start + np.searchsorted(np.cumsum(own), shares * own.sum())
                for block, own in zip(geometry.blocks, weights, strict=True)
            ]
        )
    return geometry._cache[Memory]


@dataclass(frozen=True, eq=False)
class Memory:
    #: (rate, cell), in the units of the latent field.
    means: np.ndarray
    #: The latest occasions' times, and the means after each as (occasion, variable, rate, probe).
    #: These and what follows are in units of the archive's errors.
    orders: np.ndarray
    trail: np.ndarray
    #: (horizon, variable, rate, rate + 1): the regression's normal equations.
    equations: np.ndarray
    #: (size rate, horizon, variable): the mean square of what the means did not foresee.
    variances: np.ndarray
    occasions: int = 0

    @classmethod
    def blank(cls, geometry: Geometry) -> Memory:
        (variables, probes), rates = _watched_cells(geometry).shape, RATES.size
        return cls(
            np.zeros((rates, geometry.size), np.float32),
            np.array([-np.inf]),
            np.zeros((1, variables, rates, probes), np.float32),
            np.zeros((HORIZONS.size, variables, rates, rates + 1)),
            np.ones((_SIZE_RATES.size, HORIZONS.size, variables)),
        )

    @cached_property
    def _weights(self) -> np.ndarray:
        """(horizon, variable, rate)."""
        products = self.equations[..., :-1] + _PRIOR_OCCASIONS * np.eye(RATES.size)
        return np.linalg.solve(products, self.equations[..., -1:])[..., 0]

    @cached_property
    def spread(self) -> np.ndarray:
        """(horizon, variable): the size of the errors that remain, over that of the archive's."""
        return np.sqrt(np.maximum(self.variances.mean(axis=0), _LEAST_VARIANCE))

    def horizon(self, order: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Each case's place in `HORIZONS`. One without a date is taken to come next."""
        ahead = np.where(np.isnan(start), 1, abs(order - self.orders[-1]))
        return np.searchsorted(np.sqrt(HORIZONS[1:] * HORIZONS[:-1]), ahead)

    def expected(self, horizon: int, geometry: Geometry) -> np.ndarray:
        """The latent residual to expect of each cell."""
        weights = per_cell(self._weights[horizon].T.astype(np.float32), geometry)
        return (weights * self.means).sum(axis=0)

    def after(
        self,
        order: float,
        residuals: np.ndarray,
        unit: np.ndarray,
        geometry: Geometry,
        noise: np.ndarray | float = 0.0,
    ) -> Memory:
        """The memory of one more occasion, whose cases have these residuals. It never goes back.

        `noise` is the part of them that was drawn to fill gaps: it has a size, but will not last.
        """
        if order <= self.orders[-1]:
            return self
        cells = _watched_cells(geometry)
        then = np.maximum(np.searchsorted(self.orders, order - HORIZONS + 0.5) - 1, 0)
        known = self.trail[then].astype(np.float64)
        foreseen = (self._weights[..., None, :] @ known)[..., 0, :]
        expected = self.expected(0, geometry)
        left = residuals - expected
        weighted = np.square(left).mean(axis=0) * geometry.weights
        starts = [block.start for block in geometry.blocks]
        square = np.add.reduceat(weighted, starts) * unit.size / unit**2
        share = _LARGEST_ERROR / np.maximum(np.sqrt(square) / self.spread[0], _LARGEST_ERROR)
        field = expected + per_cell(share.astype(left.dtype), geometry) * (left - noise).mean(0)

        # The probes only say how much worse the later horizons are than the first.
        mean = field[cells] / unit[:, None]
        squares = ((mean - foreseen) ** 2).mean(axis=-1)
        squares = np.maximum(squares - squares[0] + square * share**2, 0)
        products = np.concatenate([known @ known.swapaxes(2, 3), known @ mean[..., None]], axis=3)
        means = self.means + RATES[:, None] * (field.astype(np.float32) - self.means)
        latest = (means[:, cells] / unit[:, None]).swapaxes(0, 1)[None]
        # A slow start would make the archive's scores too small, and later sets with them.
        rates = np.maximum(_SIZE_RATES, 2 / (self.occasions + 20))
        return Memory(
            means,
            np.append(self.orders, order)[-HORIZONS[-1] :],
            np.concatenate([self.trail, latest], dtype=np.float32)[-HORIZONS[-1] :],
            (1 - _FORGETTING) * self.equations + products / cells.shape[1],
            self.variances + rates * (squares - self.variances),
            self.occasions + 1,
        )
