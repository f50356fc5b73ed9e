"""The fitted form of localisation: which calibration cases resemble a new one."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xcpd._model.cases import CaseTable, varies_in_season
from xcpd._numerics.draws import Stream, uniform
from xcpd._numerics.features import mean_and_spread, reciprocal_spread, track_features
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.neighbours import LocalRanks, effective_size, nearest, squared_distances
from xcpd._numerics.pooling import Components, Pooling, rowwise_product
from xcpd._workflow.fitting.archive import zero_masked
from xcpd._workflow.localizer import Localizer

FEWEST_CASES = 10
_PATTERNS = 24
_SHAPE_PATTERNS = 32
#: Spanning a pool costs the square of its size for every case.
_LARGEST_POOL = 400


def default_size(n: int) -> int:
    """How many of `n` cases stand in for a new one, unless the localizer says."""
    return max(30, round(4 * math.sqrt(n)))


def resolve_features(localizer: Localizer, geometry: Geometry, phase: np.ndarray) -> Localizer:
    """The localizer with its default features filled in, or why these data cannot have them."""
    if localizer.features is None:
        default = ("prediction", "season") if varies_in_season(phase) else ("prediction",)
        return replace(localizer, features=default if localizer.covariates is None else ())
    if "season" in localizer.features and not np.isfinite(phase).all():
        raise ValueError(
            "The feature 'season' needs cases with dates, and these have none. "
            "Use Localizer(features='prediction')."
        )
    shapes = [block.shape for block in geometry.blocks]
    is_track = len(shapes) == 1 and shapes[0][1:] == (2,) and shapes[0][0] > 2
    if "track" in localizer.features and not is_track:
        raise ValueError(
            f"The feature 'track' needs one variable of at least 3 points × 2 coordinates; got the "
            f"shapes {shapes}. Use Localizer(features='prediction')."
        )
    return localizer


class Describer:
    """Turns predictions into the raw numbers that a localizer's features are made from."""

    def __init__(self, localizer: Localizer, geometry: Geometry, pooling: Pooling) -> None:
        self._geometry, self._pooling = geometry, pooling
        self._features = [
            feature
            for feature in localizer.features or ()
            if feature != "pooled" or localizer.covariates is None
        ]
        self._boxes = (
            Pooling.build(geometry, 64, square=True) if "pooled" in self._features else None
        )

    def sources(self, prediction: np.ndarray, phase: np.ndarray) -> list[tuple[str, np.ndarray]]:
        found = []
        for feature in self._features:
            if feature == "season":
                angle = 2 * np.pi * phase
                found.append((feature, np.stack([np.cos(angle), np.sin(angle)], axis=1)))
            elif feature == "track":
                tracks = zero_masked(prediction, self._geometry).reshape(len(prediction), -1, 2)
                found.append((feature, track_features(tracks)))
            elif feature == "prediction":
                found.append(("pattern", self._pooling.means(prediction)))
                found.append(("moments", mean_and_spread(prediction, self._geometry)))
            elif self._boxes is not None:
                columns = [
                    mean_and_spread(prediction, self._geometry),
                    self._boxes.means(prediction),
                ]
                found.append((feature, np.hstack(columns)))
        return found


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The calibration cases of one group, placed by their features."""

    #: Maps raw descriptions to features.
    centre: np.ndarray
    projection: np.ndarray
    features: np.ndarray
    #: Places each case's starting field, pooled, so that members can span those of the pool.
    shape_axes: Components
    shape_metric: np.ndarray
    shapes: np.ndarray
    #: Squared length of each starting field outside those axes.
    shapes_apart: np.ndarray
    scores: np.ndarray
    size: int | None
    bandwidth: float | None

    @classmethod
    def fit(
        cls,
        localizer: Localizer,
        sources: list[tuple[str, np.ndarray]],
        pooling: Pooling,
        scale: np.ndarray,
        starts: Starts,
        keys: CaseTable,
        scores: np.ndarray,
    ) -> Neighbourhood:
        from scipy.linalg import block_diag

        equalise = localizer.bandwidth is None
        projection = block_diag(*(_projection(*source, pooling, equalise) for source in sources))
        described = np.hstack([columns for _, columns in sources])
        metric = np.sqrt(pooling.weights) / scale[pooling.variable]
        axes = Components.fit(starts.pooled * metric, _SHAPE_PATTERNS)
        empty = cls(
            described.mean(axis=0),
            projection,
            np.empty((0, projection.shape[1] + 1)),
            axes,
            metric,
            np.empty((0, len(axes.axes))),
            np.empty(0),
            np.empty(0),
            localizer.effective_size,
            localizer.bandwidth,
        )
        return empty.extended(described, starts, scale, keys, scores)

    def extended(
        self,
        described: np.ndarray,
        starts: Starts,
        scale: np.ndarray,
        keys: CaseTable,
        scores: np.ndarray,
    ) -> Neighbourhood:
        scaled = starts.pooled * self.shape_metric
        shapes = self.shape_axes.project(scaled)
        apart = ((scaled - self.shape_axes.centre) ** 2).sum(axis=1) - (shapes**2).sum(axis=1)
        apart += (starts.fine_power / scale**2).mean(axis=1)
        return replace(
            self,
            features=np.vstack([self.features, self.place(described, keys.key)]),
            shapes=np.vstack([self.shapes, shapes]),
            shapes_apart=np.concatenate([self.shapes_apart, np.maximum(apart, 0)]),
            scores=np.concatenate([self.scores, scores]),
        )

    def __getitem__(self, rows: np.ndarray) -> Neighbourhood:
        per_case = ("features", "shapes", "shapes_apart", "scores")
        return replace(self, **{name: getattr(self, name)[rows] for name in per_case})

    def place(self, described: np.ndarray, key: np.ndarray) -> np.ndarray:
        # A tiny random coordinate settles ties (dry days, equal dates) the same way for any case.
        ties = 1e-3 * uniform(Stream.TIES, key)
        return np.column_stack([rowwise_product(described - self.centre, self.projection), ties])

    def distances(self, described: np.ndarray, key: np.ndarray) -> np.ndarray:
        """Squared distances from one new case to all calibration cases."""
        return squared_distances(self.features, self.place(described[None], key)[0])

    @property
    def neighbours(self) -> int:
        n = self.scores.size
        return min(self.size or default_size(n), n - 1)

    @cached_property
    def ranks(self) -> LocalRanks:
        return LocalRanks.build(self.features, self.scores, self.neighbours)

    def kernel(self, distances: np.ndarray) -> np.ndarray:
        """The paper's weights, scaled so that the nearest case never underflows."""
        assert self.bandwidth is not None
        return np.exp((distances.min() - distances) / (2 * self.bandwidth**2))

    def typical_effective_size(self) -> float:
        """How many cases the paper's weights leave a typical case."""
        rows = np.unique(np.linspace(0, self.scores.size - 1, 50).astype(int))
        others = (np.delete(squared_distances(self.features, self.features[i]), i) for i in rows)
        return float(np.median([effective_size(self.kernel(distances)) for distances in others]))

    def similar(self, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest of some cases, with weights that fall off to an effective size as set."""
        count = min(distances.size, math.ceil(4 * self.neighbours / 3), _LARGEST_POOL)
        return nearest(distances, count), 1 - np.arange(count) / count


@dataclass(frozen=True)
class Starts:
    """Each case's starting field, less the part that the new prediction adds to all of them."""

    pooled: np.ndarray
    #: (cases, variables): the mean square of the residual that pooling does not see.
    fine_power: np.ndarray

    @classmethod
    def of(
        cls,
        residual: np.ndarray,
        truth: np.ndarray,
        errors: np.ndarray,
        pooling: Pooling,
        shift: float,
    ) -> Starts:
        """From the pooled residuals and truths, and the full residuals' root mean squares."""
        count = errors.shape[1]
        shares = (pooling.variable[:, None] == np.arange(count)) * pooling.weights[:, None] * count
        pooled = residual + (1 - shift) * (truth - residual)
        return cls(pooled, errors**2 - residual**2 @ shares)


def _projection(kind: str, columns: np.ndarray, pooling: Pooling, equalise: bool) -> np.ndarray:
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
