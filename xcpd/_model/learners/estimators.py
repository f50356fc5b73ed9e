"""Learners from scikit-learn, on a table with one row for each cell of each case."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from xcpd._model import folds
from xcpd._model.learners.base import Learner, Lesson
from xcpd._model.learners.frozen import Trees, frozen, thawed
from xcpd._numerics.draws import Stream, uniform
from xcpd._numerics.geometry import Block, Geometry
from xcpd._numerics.threads import in_threads
from xcpd._optional import require

#: Each small forest sees half of the folds, so every fold is unseen by half of all trees.
_HALVES = (0, 1, 3, 6, 8)
_FOREST_FOLDS, _TREES_EACH, _LEAF, _ESTIMATOR_FOLDS = 10, 6, 30, 5
_MOST_ROWS = 60_000


def _table(lesson: Lesson, block: Block) -> np.ndarray:
    """(cases × cells, features)."""
    inputs, climate = lesson.inputs[..., block.cells], lesson.climate[:, block.cells]
    columns = [*inputs, *lesson.season.T[..., None], lesson.cases.lead[:, None]]
    if block.size > 1:
        place = np.indices(block.shape).reshape(-1, block.size)
        columns += [inputs[0] + climate, climate, inputs[0].mean(axis=1, keepdims=True), *place]
    return np.stack(np.broadcast_arrays(*columns), axis=-1, dtype=np.float32).reshape(
        climate.size, -1
    )


def _rows(lesson: Lesson, block: Block, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row: its error, its fold, and whether to fit on it."""
    assert lesson.errors is not None
    errors = lesson.errors[:, block.cells].ravel()
    fold = np.repeat(folds.blocks_of_time(lesson.cases.occasion, count), block.size)
    draw = uniform(Stream.SHUFFLE, lesson.cases.identity[:, None], np.arange(block.size)).ravel()
    known = np.isfinite(errors)
    return errors, fold, known & (draw * known.sum() < _MOST_ROWS)


@dataclass(frozen=True, eq=False)
class _PerVariable(Learner):
    #: Each has `predict`.
    models: list[Any]

    def guess(self, lesson: Lesson) -> np.ndarray:
        output = np.zeros((2, *lesson.scale.shape), np.float32)
        for model, block in zip(self.models, lesson.blocks, strict=True):
            _put(output, block, model.predict(_table(lesson, block)))
        return output

    def dump(self) -> dict[str, Any]:
        if unsaved := [model for model in self.models if not hasattr(model, "dump_arrays")]:
            raise TypeError(
                f"A calibration with margins={type(unsaved[0]).__name__}(...) cannot be saved: "
                "stores hold arrays and never pickles, and only linear models, trees and forests "
                "can be written as arrays. Use one of those or margins='blend', or calibrate in "
                "the program that samples."
            )
        return {"models": [model.dump_arrays() for model in self.models]}

    @classmethod
    def load(cls, stored: dict[str, Any], geometry: Geometry) -> Self:
        return cls([thawed(model) for model in stored["models"]])


def _put(output: np.ndarray, block: Block, predicted: np.ndarray) -> None:
    columns = predicted.reshape(output.shape[1], block.size, -1).transpose(2, 0, 1)
    output[: len(columns), :, block.cells] = np.clip(columns, -6, 6)


class Forest(_PerVariable):
    """A random forest that learns the error and its size together."""

    kind = "forest"

    @classmethod
    def fit(cls, lesson: Lesson, asked: Any) -> tuple[Self, np.ndarray]:
        ensemble = require("sklearn.ensemble", extra="learn", purpose="A forest")
        models, output = [], np.zeros((2, *lesson.scale.shape), np.float32)
        for block in lesson.blocks:
            trees, held_out = _grow(
                ensemble, _table(lesson, block), *_rows(lesson, block, _FOREST_FOLDS)
            )
            models.append(trees)
            _put(output, block, held_out)
        return cls(models), output


def _grow(
    ensemble: Any, table: np.ndarray, errors: np.ndarray, fold: np.ndarray, used: np.ndarray
) -> tuple[Trees, np.ndarray]:
    size = abs(errors)
    target = np.column_stack([errors, size - size[used].mean()])

    def half(number: int) -> tuple[Any, np.ndarray, np.ndarray]:
        seen = np.isin((fold + number) % _FOREST_FOLDS, _HALVES)
        forest = ensemble.RandomForestRegressor(
            _TREES_EACH,
            min_samples_leaf=_LEAF,
            max_features=0.4,
            bootstrap=False,
            random_state=number,
        )
        forest.fit(table[seen & used], target[seen & used])
        return forest, ~seen, forest.predict(table[~seen])

    forests, held_out = [], np.zeros(target.shape)
    for forest, unseen, predicted in in_threads(half, range(_FOREST_FOLDS)):
        forests += forest.estimators_
        held_out[unseen] += predicted / (_FOREST_FOLDS - len(_HALVES))
    trees = Trees.of(forests)
    # The sizes enter the scale as terms of spread 1.
    units = np.array([1, max(held_out[used, 1].std(), 1e-3)])
    return trees.divided(units), held_out / units


class UsersEstimator(_PerVariable):
    kind = "estimator"

    @classmethod
    def fit(cls, lesson: Lesson, asked: Any) -> tuple[Self, np.ndarray]:
        clone = require("sklearn.base", extra="learn", purpose="An estimator as margins").clone
        models, output = [], np.zeros((2, *lesson.scale.shape), np.float32)
        for block in lesson.blocks:
            table, (errors, fold, used) = (
                _table(lesson, block),
                _rows(lesson, block, _ESTIMATOR_FOLDS),
            )
            held_out = np.empty(errors.size)
            for own in (fold == i for i in np.unique(fold)):
                model = clone(asked, safe=False)
                model.fit(table[used & ~own], errors[used & ~own])
                held_out[own] = np.ravel(model.predict(table[own]))
            if not np.isfinite(held_out).all():
                raise ValueError(
                    f"margins={asked!r} predicts NaN or infinity. Use another estimator."
                )
            model = clone(asked, safe=False)
            model.fit(table[used], errors[used])
            models.append(frozen(model, table[:: -(-len(table) // 500)]))
            _put(output, block, held_out)
        return cls(models), output
