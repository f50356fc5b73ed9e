"""The fitted form of localisation: which calibration cases resemble a new one."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from xcpd._model.analogues.describer import Describer
from xcpd._numerics.draws import Stream, uniform
from xcpd._numerics.features import reciprocal_spread
from xcpd._numerics.neighbours import effective_size, nearest, squared_distances
from xcpd._numerics.pooling import Components, Pooling, rowwise_product

FEWEST_CASES = 10
_PATTERNS = 24
#: Spanning a pool costs the square of its size for every case.
LARGEST_POOL = 400


def default_size(n: int) -> int:
    """How many of `n` cases stand in for a new one, unless the localizer says."""
    return max(30, round(4 * math.sqrt(n)))


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The calibration cases of one group, placed by their features."""

    #: Maps raw descriptions to features.
    centre: np.ndarray
    projection: np.ndarray
    features: np.ndarray
    size: int | None
    bandwidth: float | None

    @classmethod
    def fit(cls, describer: Describer, columns: list[np.ndarray], key: np.ndarray) -> Neighbourhood:
        from scipy.linalg import block_diag

        localizer, pooling = describer.localizer, Pooling.of(describer.geometry)
        sources, equalise = zip_longest(describer.kinds, columns), localizer.bandwidth is None
        projection = block_diag(*(_projection(*source, pooling, equalise) for source in sources))
        described, nobody = np.hstack(columns), np.empty((0, projection.shape[1] + 1))
        options = (localizer.effective_size, localizer.bandwidth)
        return cls(described.mean(axis=0), projection, nobody, *options).extended(described, key)

    def extended(self, described: np.ndarray, key: np.ndarray) -> Neighbourhood:
        return replace(self, features=np.vstack([self.features, self.place(described, key)]))

    def __getitem__(self, rows: np.ndarray) -> Neighbourhood:
        return replace(self, features=self.features[rows])

    def place(self, described: np.ndarray, key: np.ndarray) -> np.ndarray:
        # A tiny random coordinate settles ties (dry days, equal dates) the same way for any case.
        ties = 1e-3 * uniform(Stream.TIES, key)
        return np.column_stack([rowwise_product(described - self.centre, self.projection), ties])

    def distances(self, described: np.ndarray, key: np.ndarray) -> np.ndarray:
        """Squared distances from one new case to all calibration cases."""
        return squared_distances(self.features, self.place(described[None], key)[0])

    @property
    def neighbours(self) -> int:
        n = len(self.features)
        return min(self.size or default_size(n), n - 1)

    def kernel(self, distances: np.ndarray) -> np.ndarray:
        """The paper's weights, scaled so that the nearest case never underflows."""
        assert self.bandwidth is not None
        return np.exp((distances.min() - distances) / (2 * self.bandwidth**2))

    def typical_effective_size(self) -> float:
        """How many cases the paper's weights leave a typical case."""
        rows = np.unique(np.linspace(0, len(self.features) - 1, 50).astype(int))
        others = (np.delete(squared_distances(self.features, self.features[i]), i) for i in rows)
        return float(np.median([effective_size(self.kernel(distances)) for distances in others]))

    def similar(self, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest of some cases, with weights that fall off to an effective size as set."""
        count = min(distances.size, math.ceil(4 * self.neighbours / 3), LARGEST_POOL)
        return nearest(distances, count), 1 - np.arange(count) / count


def _projection(
    kind: str | None, columns: np.ndarray, pooling: Pooling, equalise: bool
) -> np.ndarray:
    """Standardise one source of features; if `equalise`, each source then counts about once."""
    if kind == "season":
        return np.eye(2) * (0.7 if equalise else math.sqrt(2))
    if kind != "pattern":
        return np.diag(reciprocal_spread(columns)) / math.sqrt(columns.shape[1] if equalise else 1)
    # Cells keep their relative variance, so that a strong pattern outweighs noise.
    varies = reciprocal_spread(columns) > 0
    power = np.bincount(pooling.variable, pooling.weights * columns.var(axis=0) * varies)
    power = np.where(power > 0, power, np.inf) * power.size
    metric = varies * np.sqrt(pooling.weights / power[pooling.variable])
    return (Components.fit(columns * metric, _PATTERNS).axes * metric).T
