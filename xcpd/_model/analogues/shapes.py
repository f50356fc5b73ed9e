"""Small sketches of the fields that members start from, for choosing a few that span them all."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xcpd._model.fields import ErrorMeter, zero_masked
from xcpd._model.pairs import RESIDUAL, Batch
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.pooling import Components, Pooling

_PATTERNS = 32


def summarise_starts(batch: Batch, geometry: Geometry, shift: float) -> np.ndarray:
    """Each case's pooled start, less the part that a new prediction adds to all of them.

    A last column for each variable holds the mean square that pooling does not see.
    """
    pooling, count = Pooling.of(geometry), len(geometry.blocks)
    pooled = residual = pooling.means(batch.fields[RESIDUAL])
    if shift != 1:
        pooled = residual + (1 - shift) * (pooling.means(batch.truth) - residual)
    shares = (pooling.variable[:, None] == np.arange(count)) * pooling.weights[:, None] * count
    errors = ErrorMeter(geometry)(zero_masked(batch.fields[RESIDUAL], geometry))
    return np.hstack([pooled, errors**2 - residual**2 @ shares])


@dataclass(frozen=True, eq=False)
class Shapes:
    axes: Components
    #: Weighs the pooled bins.
    metric: np.ndarray
    #: Each start's place on the axes, and its squared length outside them.
    points: np.ndarray
    apart: np.ndarray

    @classmethod
    def fit(cls, starts: np.ndarray, geometry: Geometry, unit: np.ndarray) -> Shapes:
        pooling = Pooling.of(geometry)
        metric = np.sqrt(pooling.weights) / unit[pooling.variable]
        axes = Components.fit(starts[:, : metric.size] * metric, _PATTERNS)
        return cls(axes, metric, np.empty((0, len(axes.axes))), np.empty(0)).extended(starts, unit)

    def extended(self, starts: np.ndarray, unit: np.ndarray) -> Shapes:
        pooled, fine_power = np.split(starts, [self.metric.size], axis=1)
        scaled = pooled * self.metric
        points = self.axes.project(scaled)
        apart = ((scaled - self.axes.centre) ** 2).sum(axis=1) - (points**2).sum(axis=1)
        apart = np.maximum(apart + (fine_power / unit**2).mean(axis=1), 0)
        return replace(
            self, points=np.vstack([self.points, points]), apart=np.concatenate([self.apart, apart])
        )

    def __getitem__(self, rows: np.ndarray) -> Shapes:
        return replace(self, points=self.points[rows], apart=self.apart[rows])
