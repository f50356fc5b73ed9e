"""Margins in which learners improve on the regression, from its held-out errors.

Each learner guesses the latent error, and may guess its size. The location then moves by a blend
of the guesses. Its weights are fitted on guesses for folds that the learners had not seen, and are
never negative: a fold's held-out guess leans away from that fold's own truths, and a negative
weight would turn that into false skill.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from xcpd._model.cases import CaseTable
from xcpd._model.filling import root_mean_square, with_nan
from xcpd._model.learners import Learner, learner_for, load_learner
from xcpd._model.learners.base import Lesson
from xcpd._model.margins.base import Stored
from xcpd._model.margins.regression import (
    Fits,
    Regressed,
    dump_fits,
    fit_groups,
    group_moments,
    load_fits,
)
from xcpd._model.margins.scaled import (
    LOCATION,
    LOGISTIC_SPREAD,
    SCALE,
    CrossFit,
    Memo,
    Moments,
    Scaled,
    Variable,
)
from xcpd._model.margins.terms import Design, InputTerms, cells_of
from xcpd._model.pairs import Batch, Pairs
from xcpd._model.settings import Settings
from xcpd._model.stacks import MemoryStack
from xcpd._numerics.device import Array, namespace
from xcpd._numerics.geometry import Bounds, Geometry
from xcpd._numerics.pooled_ridge import Columns

_GUESS, _SIZE = "guess:", "guessed size:"
#: Learners hold every input of every case in memory.
MOST_VALUES = 60_000_000


@dataclass(frozen=True, eq=False)
class BlendTerms:
    """The mean of the guesses, and how far each one's weight departs from that."""

    count: int
    spread: float

    @classmethod
    def fit(cls, sample: Batch, cases: CaseTable, variable: Variable) -> BlendTerms:
        guesses = np.array([guess[:, variable.block.cells] for guess in sample.named(_GUESS)])
        return cls(len(guesses), max(root_mean_square(guesses), 1e-3))

    @property
    def floor(self) -> float:
        return -self.spread * LOGISTIC_SPREAD / self.count

    @property
    def kinds(self) -> tuple[list[str], list[str]]:
        return ["constant", *["guess"] * self.count], ["log scale", "guess", *["size"] * self.count]

    def design(self, batch: Batch, variable: Variable, part: slice) -> Design:
        read = partial(cells_of, batch, variable=variable, part=part)
        xp, scale = namespace(batch.prediction), read(SCALE)
        guesses, sizes = ([read(f"{n}{i}") for i in range(self.count)] for n in (_GUESS, _SIZE))
        mean, constant = sum(guesses) / self.count, np.ones((len(batch), 1), np.float32)
        location = Columns(constant, [guess / self.spread for guess in guesses])
        spread = Columns(constant, [xp.tanh(mean / self.spread / 2) * 2, *sizes])
        return Design(read(LOCATION) + scale * mean, scale / LOGISTIC_SPREAD, location, spread, [])

    def dump(self) -> Stored:
        return {"count": self.count, "spread": self.spread}

    @classmethod
    def load(cls, stored: Stored) -> BlendTerms:
        return cls(stored["count"], stored["spread"])


@dataclass(frozen=True, eq=False)
class Learned(Scaled):
    kind = "learned"
    names = ("forest", "kernel", "spatial", "blend")

    regression: Regressed
    learners: list[Learner]
    blend: Fits

    @classmethod
    def takes(cls, settings: Settings) -> bool:
        return bool(_asked_for(settings))

    @classmethod
    def fewest_cases(cls, settings: Settings) -> int:
        return 20

    @classmethod
    def cross_fit(cls, pairs: Pairs, settings: Settings, memo: Memo) -> CrossFit:
        check_fits_in_memory(pairs)
        base = Regressed.cross_fit(pairs, settings, memo).recorded()
        regression, known = base.margins, base.pairs.read(np.arange(len(pairs)))
        assert isinstance(regression, Regressed)
        lesson = lesson_of(regression, known, pairs.geometry, _latent_errors(regression, known))
        learners, outputs = [], []
        for asked in _asked_for(settings):
            key = (repr(asked), "location_scale" in (settings.margins or ()), settings.neighbours)
            if key not in memo:
                memo[key] = learner_for(asked).fit(lesson, asked)
            learners.append(memo[key][0])
            outputs.append(memo[key][1])
        pairs = base.pairs.with_stacks({k: MemoryStack(v) for k, v in _fields(outputs).items()})
        blend, folded = fit_groups(BlendTerms, pairs, regression.variables)
        return CrossFit(
            cls(regression.variables, regression, learners, blend), pairs, folded.moments
        )

    @property
    def seasonal(self) -> bool:
        return self.regression.seasonal

    def moments(self, batch: Batch) -> Moments:
        xp, (location, scale) = namespace(batch.prediction), self.regression.moments(batch)
        batch = batch.with_fields({LOCATION: location, SCALE: scale})
        lesson = lesson_of(self.regression, batch.on("cpu"), None, None)
        outputs = _fields([learner.guess(lesson) for learner in self.learners])
        batch = batch.with_fields({name: xp.asarray(field) for name, field in outputs.items()})
        return group_moments(self.blend, self.variables, batch)

    def dump(self) -> Stored:
        return {
            "regression": self.regression.dump(),
            "learners": [{"kind": learner.kind, **learner.dump()} for learner in self.learners],
            "blend": dump_fits(self.blend),
        }

    @classmethod
    def load(cls, stored: Stored, geometry: Geometry, bounds: Bounds | None) -> Self:
        regression = Regressed.load(stored["regression"], geometry, bounds)
        learners = [load_learner(learner, geometry) for learner in stored["learners"]]
        return cls(
            regression.variables, regression, learners, load_fits(stored["blend"], BlendTerms)
        )


def check_fits_in_memory(pairs: Pairs) -> None:
    if (values := len(pairs) * pairs.geometry.size * (len(pairs.stacks) - 1)) > MOST_VALUES:
        raise ValueError(
            f"Learned margins hold the archive in memory, and take up to {MOST_VALUES:,} input "
            f"values; this one has {values:,}. Use margins='location_scale' or 'censored', "
            "which stream, or a smaller region."
        )


def _asked_for(settings: Settings) -> list[Any]:
    asked: list[Any] = []
    for item in settings.margins or ():
        if not isinstance(item, str):
            asked.append(item)
        elif item in Learned.names:
            names = ("forest", "kernel") if item == "blend" else (item,)
            asked += [name for name in names if name not in asked]
    return asked


def _fields(outputs: list[np.ndarray]) -> Mapping[str, Array]:
    return {
        f"{name}{i}": output[j]
        for i, output in enumerate(outputs)
        for j, name in enumerate((_GUESS, _SIZE))
    }


def lesson_of(
    regression: Regressed, batch: Batch, geometry: Geometry | None, errors: np.ndarray | None
) -> Lesson:
    """Nothing that was fitted on truths is among the inputs, as it would tell of held-out ones."""
    first: Any = next(iter(regression.fits.values()))[0].terms
    inputs = np.empty((len(first.names), *batch.prediction.shape), np.float32)
    climate = np.empty(batch.prediction.shape, np.float32)
    for name, rows in batch.cases.by_group():
        for fit, variable in zip(regression.fits[name], regression.variables, strict=True):
            assert isinstance(fit.terms, InputTerms)
            with np.errstate(invalid="ignore", over="ignore"):
                columns = fit.terms.standardised(batch[rows], variable)[1]
            inputs[:, rows, variable.block.cells] = columns
            climate[rows, variable.block.cells] = fit.terms.means[0] / fit.terms.spreads[0]
    blocks = [variable.block for variable in regression.variables]
    return Lesson(
        batch.cases,
        blocks,
        inputs,
        climate,
        batch.fields[SCALE],
        regression.seasonal,
        geometry,
        errors,
    )


@np.errstate(invalid="ignore", over="ignore", divide="ignore")
def _latent_errors(regression: Regressed, batch: Batch) -> np.ndarray:
    """A value on a bound counts as the mean of the latent values that it stands for."""
    errors = np.empty(batch.truth.shape, np.float32)
    for variable in regression.variables:
        cells = variable.block.cells
        truth = with_nan(batch.truth[:, cells])
        latent = variable.powered(variable.clipped(truth)) - batch.fields[LOCATION][:, cells]
        latent *= LOGISTIC_SPREAD / batch.fields[SCALE][:, cells]
        side = variable.side(truth)
        edge = np.clip(-side * latent, -30, 30)
        beyond = side * (np.logaddexp(0, edge) * (1 + np.exp(-edge)) - edge)
        errors[:, cells] = np.where(side != 0, beyond, latent) / LOGISTIC_SPREAD
    return np.clip(with_nan(errors), -6, 6)
