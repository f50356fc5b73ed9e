"""What the cells around a cell say of its error.

A prediction is seldom equally good at all scales, so each ring of wavenumbers gets its own slope.
And a feature that is slightly out of place makes a large error where the field is steep, so the
error's size is regressed on the prediction's roughness, nearby and overall.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from xcpd._model import folds
from xcpd._model.learners.base import Learner, Lesson
from xcpd._numerics.geometry import Block, Geometry
from xcpd._numerics.rings import Rings

_FOLDS = 10
#: In cells: the widths over which roughness is averaged.
_WIDTHS = (1.0, 3.0)
#: Added under logarithms: a share of the usual roughness, and of a latent error's usual size.
_FLAT, _SMALL = 0.01, 0.1


@dataclass(frozen=True, eq=False)
class _Fit:
    """Of one variable in one group."""

    rings: Rings
    slopes: np.ndarray
    #: The usual roughness, and the effect of each of `_Grid.signs` on the log of the error's size.
    usual: float
    effects: np.ndarray


@dataclass(frozen=True, eq=False)
class Spatial(Learner):
    kind = "spatial"

    geometry: Geometry
    #: For each group, a fit for each variable; None for one that is not on a grid.
    groups: dict[str, list[_Fit | None]]

    @classmethod
    def fit(cls, lesson: Lesson, asked: Any) -> tuple[Self, np.ndarray]:
        assert lesson.geometry is not None and lesson.errors is not None
        groups: dict[str, list[_Fit | None]] = {}
        output = np.zeros((2, *lesson.scale.shape), np.float32)
        for name, rows in lesson.cases.by_group():
            fold = folds.blocks_of_time(lesson.cases.occasion[rows], _FOLDS)
            groups[name] = [None] * len(lesson.blocks)
            for i, block in enumerate(lesson.blocks):
                if block.gridded:
                    errors = _layers(lesson.errors[rows, block.cells], block)
                    grid = _Grid.of(lesson, rows, block, lesson.geometry)
                    groups[name][i], held_out = _fitted(grid, errors, fold)
                    output[:, rows, block.cells] = held_out.reshape(2, rows.size, -1)
        return cls(lesson.geometry, groups), np.clip(output, -6, 6)

    def guess(self, lesson: Lesson) -> np.ndarray:
        output = np.zeros((2, *lesson.scale.shape), np.float32)
        for name, rows in lesson.cases.by_group():
            for fit, block in zip(self.groups[name], lesson.blocks, strict=True):
                if fit is not None:
                    grid = _Grid.of(lesson, rows, block, self.geometry)
                    guess = fit.rings.filtered(grid.prediction, fit.slopes) / grid.scale
                    size = _weighted(grid.signs(grid.roughness(), fit.usual), fit.effects)
                    output[:, rows, block.cells] = np.reshape([guess, size], (2, rows.size, -1))
        return np.clip(output, -6, 6)

    def dump(self) -> dict[str, Any]:
        def stored(fit: _Fit) -> dict[str, Any]:
            arrays = {"slopes": fit.slopes, "effects": fit.effects}
            return {"wraps": list(fit.rings.wraps), "usual": fit.usual, **arrays}

        groups = self.groups.items()
        return {
            "groups": [{"group": g, "fits": [f and stored(f) for f in own]} for g, own in groups]
        }

    @classmethod
    def load(cls, stored: dict[str, Any], geometry: Geometry) -> Self:
        def fit(own: dict[str, Any], block: Block) -> _Fit:
            rings = Rings(block.shape[-2:], tuple(own["wraps"]))
            return _Fit(rings, own["slopes"], own["usual"], own["effects"])

        groups = {
            g["group"]: [f and fit(f, b) for f, b in zip(g["fits"], geometry.blocks, strict=True)]
            for g in stored["groups"]
        }
        return cls(geometry, groups)


def _layers(values: np.ndarray, block: Block) -> np.ndarray:
    return values.reshape(len(values), -1, *block.shape[-2:])


@dataclass(frozen=True, eq=False)
class _Grid:
    """One variable, as (cases, layers, rows, columns)."""

    prediction: np.ndarray
    scale: np.ndarray
    valid: np.ndarray
    periodic: bool

    @classmethod
    def of(cls, lesson: Lesson, rows: np.ndarray, block: Block, geometry: Geometry) -> _Grid:
        valid = _layers(geometry.valid[None, block.cells], block)
        prediction, scale = (
            _layers(a[rows, block.cells], block) for a in (lesson.inputs[0], lesson.scale)
        )
        scale = np.where(valid & (scale > 0), scale, 1)
        return cls(np.where(valid, prediction, 0), scale, valid, block.periodic)

    def roughness(self) -> list[np.ndarray]:
        """The mean squared step between valid neighbours: near each cell, and in its layer."""
        from scipy.ndimage import gaussian_filter

        steps, counts = np.zeros_like(self.prediction), np.zeros(self.valid.shape, np.float32)
        for axis, wraps in ((-2, False), (-1, self.periodic)):
            both = self.valid & np.roll(self.valid, 1, axis)
            np.moveaxis(both, axis, 0)[0] &= wraps
            step = both * (self.prediction - np.roll(self.prediction, 1, axis)) ** 2
            steps += step + np.roll(step, -1, axis)
            counts += both.astype(np.float32) + np.roll(both, -1, axis)
        modes = ("reflect", "wrap" if self.periodic else "reflect")

        def total(a: np.ndarray, width: float | None) -> np.ndarray:
            if width is None:
                return a.sum(axis=(-2, -1), keepdims=True)
            return gaussian_filter(a, (0, 0, width, width), mode=("reflect", "reflect", *modes))

        return [total(steps, w) / np.maximum(total(counts, w), 1e-6) for w in (*_WIDTHS, None)]

    def signs(self, roughness: list[np.ndarray], usual: float) -> list[np.ndarray]:
        """The regression's own scale is among them, so that nothing is counted twice."""
        logs = [np.log(own / usual + _FLAT) for own in roughness]
        return list(np.broadcast_arrays(np.float32(1), np.log(self.scale), *logs))


def _weighted(signs: list[np.ndarray], effects: np.ndarray) -> Any:
    return sum(sign * float(effect) for sign, effect in zip(signs, effects, strict=True))


def _fitted(grid: _Grid, errors: np.ndarray, fold: np.ndarray) -> tuple[_Fit, np.ndarray]:
    """The fit, and each case's guess and size from the fit without its fold."""
    known = np.isfinite(errors) & grid.valid
    errors, parts = np.where(known, errors, 0), [fold == i for i in np.unique(fold)]
    tried = []
    # Idealised models wrap in both directions, and no label says so.
    for wraps in ((False, grid.periodic), (True, True)):
        rings = Rings(errors.shape[-2:], wraps)
        sums = np.array(
            [rings.products(grid.prediction[p], errors[p] * grid.scale[p]) for p in parts]
        )
        slopes = np.array([rings.slopes(sums.sum(axis=0) - own) for own in sums])
        tried.append(((slopes * (slopes * sums[:, 0] - 2 * sums[:, 1])).sum(), rings, sums, slopes))
    _, rings, sums, slopes = min(tried, key=lambda found: found[0])
    output = np.empty((2, *errors.shape), np.float32)
    for part, own in zip(parts, slopes, strict=True):
        output[0, part] = rings.filtered(grid.prediction[part], own) / grid.scale[part]

    roughness = grid.roughness()
    usual = float(roughness[-1].mean()) or 1.0
    signs, size = grid.signs(roughness, usual), np.log(abs(errors - output[0]) + _SMALL)
    size -= size[known].mean() if known.any() else 0
    moments = []
    for part in parts:
        table = np.array([a[part][known[part]] for a in (*signs, size)], np.float64)
        moments.append(table[:-1] @ table.T)
    total = np.sum(moments, axis=0)
    for part, own in zip(parts, moments, strict=True):
        output[1, part] = _weighted([sign[part] for sign in signs], _solved(total - own))
    return _Fit(rings, rings.slopes(sums.sum(axis=0)), usual, _solved(total)), output


def _solved(moments: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(moments[:, :-1], moments[:, -1], rcond=1e-8)[0]
