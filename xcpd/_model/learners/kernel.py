"""Kernel ridge regression of every cell's error on the leading patterns of all inputs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from xcpd._model import folds
from xcpd._model.filling import cell_means
from xcpd._model.learners.base import Learner, Lesson
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.pooling import Components, Pooling, rowwise_product

_PATTERNS, _LANDMARKS, _FOLDS, _CHOICE_CELLS = 100, 500, 20, 100
#: In units of the typical distance between cases. The widest is nearly linear.
_WIDTHS = (0.5, 1.0, 2.0, 4.0)
#: As shares of the features' total sum of squares.
_PENALTIES = 10.0 ** np.arange(-7, 0.1, 0.5)
_SEASON_WEIGHT = 0.4


@dataclass(frozen=True, eq=False)
class _GroupFit:
    eofs: Components
    #: The past cases that a new one is compared with, and how quickly likeness falls off.
    landmarks: np.ndarray
    rate: float
    #: The mean likeness to each landmark, and its effect on each cell in the truth's units.
    mean: np.ndarray
    effects: np.ndarray


@dataclass(frozen=True, eq=False)
class KernelRidge(Learner):
    kind = "kernel"

    geometry: Geometry
    groups: dict[str, _GroupFit]

    @classmethod
    def fit(cls, lesson: Lesson, asked: Any) -> tuple[Self, np.ndarray]:
        assert lesson.geometry is not None and lesson.errors is not None
        geometry, fits, width = lesson.geometry, {}, None
        pooled, output = _pooled(lesson, geometry), np.zeros((2, *lesson.scale.shape), np.float32)
        valid = np.flatnonzero(geometry.valid)
        few = valid[:: -(-valid.size // _CHOICE_CELLS)]
        for name, rows in lesson.cases.by_group():
            eofs = Components.fit(pooled[rows], _PATTERNS)
            points = _points(eofs, pooled[rows], lesson.season[rows])
            usual = cell_means(lesson.scale[rows])
            relative = np.nan_to_num(lesson.scale[rows] / usual, nan=1)
            target = np.nan_to_num(lesson.errors[rows]) * relative
            fold = folds.with_buffers(lesson.cases.occasion[rows], target[:, few], _FOLDS)
            tried = [_Ridge(points, w, fold) for w in ([width] if width else _WIDTHS)]
            _, penalty, ridge = min(
                ((*ridge.best_penalty(target[:, few]), ridge) for ridge in tried),
                key=lambda t: t[0],
            )
            width = ridge.width
            output[0, rows] = ridge.held_out(target, penalty) / relative
            effects = ridge.effects(target, penalty) * usual
            fits[name] = _GroupFit(eofs, ridge.landmarks, ridge.rate, ridge.mean, effects)
        return cls(geometry, fits), np.clip(output, -6, 6)

    def guess(self, lesson: Lesson) -> np.ndarray:
        pooled, output = (
            _pooled(lesson, self.geometry),
            np.zeros((2, *lesson.scale.shape), np.float32),
        )
        for name, rows in lesson.cases.by_group():
            fit = self.groups[name]
            points = _points(fit.eofs, pooled[rows], lesson.season[rows])
            likeness = _likeness(points, fit.landmarks, fit.rate) - fit.mean
            output[0, rows] = rowwise_product(likeness, fit.effects) / lesson.scale[rows]
        return np.clip(output, -6, 6)

    def dump(self) -> dict[str, Any]:
        return {
            "groups": [
                {
                    "group": name,
                    "eofs": f.eofs.dump(),
                    "landmarks": f.landmarks,
                    "rate": f.rate,
                    "mean": f.mean,
                    "effects": f.effects,
                }
                for name, f in self.groups.items()
            ]
        }

    @classmethod
    def load(cls, stored: dict[str, Any], geometry: Geometry) -> Self:
        groups = {
            g["group"]: _GroupFit(
                Components.load(g["eofs"]), g["landmarks"], g["rate"], g["mean"], g["effects"]
            )
            for g in stored["groups"]
        }
        return cls(geometry, groups)


def _pooled(lesson: Lesson, geometry: Geometry) -> np.ndarray:
    """The further inputs together count half as much as the prediction."""
    pooling, further = Pooling.of(geometry), max(1, len(lesson.inputs) - 1)
    shares = [1.0, *[0.5 / further] * (len(lesson.inputs) - 1)]
    pairs = zip(lesson.inputs, shares, strict=True)
    return np.hstack([pooling.means(field) * np.sqrt(pooling.weights * s) for field, s in pairs])


def _points(eofs: Components, pooled: np.ndarray, season: np.ndarray) -> np.ndarray:
    spread = np.sqrt(eofs.variance.sum()) or 1.0
    return np.hstack(
        [eofs.project(pooled) / spread, _SEASON_WEIGHT * season, np.zeros((len(pooled), 1))]
    )


def _likeness(points: np.ndarray, landmarks: np.ndarray, rate: float) -> np.ndarray:
    from scipy.spatial.distance import cdist

    return np.exp(-rate * cdist(points, landmarks, "sqeuclidean"))


class _Ridge:
    """The Nyström features of one width, turned so that any penalty costs little."""

    def __init__(
        self, points: np.ndarray, width: float, fold: list[tuple[np.ndarray, np.ndarray]]
    ) -> None:
        self.width, self.rate, self._fold = width, 1 / (4 * width**2), fold
        self.landmarks = points[np.unique(np.linspace(0, len(points) - 1, _LANDMARKS).astype(int))]
        power, axes = np.linalg.eigh(_likeness(self.landmarks, self.landmarks, self.rate))
        real = power > 1e-10 * power[-1]
        whiten = axes[:, real] / np.sqrt(power[real])
        likeness = _likeness(points, self.landmarks, self.rate)
        self.mean = likeness.mean(axis=0)
        features = (likeness - self.mean) @ whiten
        power, axes = np.linalg.eigh(features.T @ features)
        self._power, self._features, self._back = (
            np.maximum(power, 0),
            features @ axes,
            whiten @ axes,
        )

    def _shrunk(self, penalty: float) -> np.ndarray:
        return self._features / (self._power + penalty * self._power.sum() + 1e-12)

    def effects(self, target: np.ndarray, penalty: float) -> np.ndarray:
        return self._back @ (self._shrunk(penalty).T @ target)

    def held_out(self, target: np.ndarray, penalty: float) -> np.ndarray:
        shrunk = self._shrunk(penalty)
        left = target - self._features @ (shrunk.T @ target)
        guess = np.empty_like(left)
        for out, judged in self._fold:
            features, own = self._features[out], left[out]
            if out.size <= shrunk.shape[1]:
                own = np.linalg.solve(np.eye(out.size) - features @ shrunk[out].T, own)
            else:
                inner = np.eye(shrunk.shape[1]) - shrunk[out].T @ features
                own += features @ np.linalg.solve(inner, shrunk[out].T @ own)
            guess[out[judged]] = target[out[judged]] - own[judged]
        return guess

    def best_penalty(self, target: np.ndarray) -> tuple[float, float]:
        """The least held-out error, going down from the largest penalty, and its penalty."""
        found: list[tuple[float, float]] = []
        for penalty in _PENALTIES[::-1]:
            found.append((float(((target - self.held_out(target, penalty)) ** 2).sum()), penalty))
            if len(found) > 4 and min(found) not in found[-2:]:
                break
        return min(found)
