"""Learned margins for amounts that the prediction's pattern tells better than its value at a cell.

Where a coarse model rains says little about where it does rain, and errors measured from it inherit
its extremes. A kernel regression then guesses the amounts themselves. That guess takes the
prediction's place, and the prediction becomes one more input.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from xcpd._model.filling import cell_means, root_mean_square, with_nan
from xcpd._model.learners.base import Lesson
from xcpd._model.learners.kernel import KernelRidge
from xcpd._model.margins.base import Stored
from xcpd._model.margins.learned import Learned, check_fits_in_memory, lesson_of
from xcpd._model.margins.regression import Regressed
from xcpd._model.margins.scaled import (
    LOCATION,
    LOGISTIC_SPREAD,
    SCALE,
    CrossFit,
    Memo,
    Moments,
    Recorded,
    Scaled,
)
from xcpd._model.pairs import INPUT, PREDICTION, Batch, Pairs
from xcpd._model.settings import Settings
from xcpd._model.stacks import MemoryStack
from xcpd._numerics.device import namespace
from xcpd._numerics.geometry import Bounds, Geometry

_OWN = f"{INPUT}own prediction"
#: The share of a cell-by-cell regression's squared error that patterns must get below.
_CLEARLY_BETTER = 0.9


@dataclass(frozen=True, eq=False)
class Amounts:
    """The power of the truth is a group's mean + the variable's unit × the kernel's guess."""

    #: It standardises the inputs, and has the powers.
    regression: Regressed
    kernel: KernelRidge
    means: dict[str, np.ndarray]
    #: For each variable; 0 where the prediction is kept.
    units: list[float]

    @classmethod
    def fit(cls, plain: CrossFit) -> tuple[Amounts, dict[str, np.ndarray]] | None:
        """With the held-out fields of the same cases; None if no variable gains."""
        regression, known = plain.margins, plain.pairs.read(np.arange(len(plain.pairs)))
        assert isinstance(regression, Regressed)
        amounts, regressed = with_nan(known.truth), known.fields[LOCATION].copy()
        blocks = [variable.block.cells for variable in regression.variables]
        for variable, cells in zip(regression.variables, blocks, strict=True):
            amounts[:, cells] = variable.powered(variable.clipped(amounts[:, cells]))
            edge = variable.powered(np.float32(variable.low))
            regressed[:, cells] = _mean_above(
                edge, regressed[:, cells], known.fields[SCALE][:, cells]
            )
        missed, means = amounts - regressed, {}
        for name, rows in known.cases.by_group():
            means[name] = cell_means(amounts[rows])
            amounts[rows] -= means[name]
        units = [root_mean_square(amounts[:, cells]) for cells in blocks]
        for unit, cells in zip(units, blocks, strict=True):
            amounts[:, cells] /= unit
        kernel, guess = KernelRidge.fit(
            _lesson(regression, known, plain.pairs.geometry, amounts), ""
        )
        for i, (variable, cells) in enumerate(zip(regression.variables, blocks, strict=True)):
            left = units[i] * root_mean_square((amounts - guess[0])[:, cells])
            gains = left**2 < _CLEARLY_BETTER * root_mean_square(missed[:, cells]) ** 2
            units[i] *= gains and math.isfinite(variable.low)
        fitted = cls(regression, kernel, means, units)
        return (fitted, fitted.fields(known, guess[0])) if any(units) else None

    def fields(self, batch: Batch, guess: np.ndarray | None = None) -> dict[str, np.ndarray]:
        if guess is None:
            guess = self.kernel.guess(_lesson(self.regression, batch, None, None))[0]
        own = with_nan(batch.prediction)
        better, means = own.copy(), np.array([self.means[name] for name in batch.cases.group])
        for variable, unit in zip(self.regression.variables, self.units, strict=True):
            if unit:
                cells = variable.block.cells
                own[:, cells] = variable.clipped(own[:, cells])
                amount = means[:, cells] + unit * guess[:, cells]
                if variable.power != 1:
                    amount = variable.low + np.copysign(abs(amount) ** (1 / variable.power), amount)
                better[:, cells] = np.where(np.isnan(own[:, cells]), np.nan, amount)
        return {PREDICTION: better, _OWN: own}


def _lesson(
    regression: Regressed, batch: Batch, geometry: Geometry | None, amounts: np.ndarray | None
) -> Lesson:
    ones = np.ones(batch.prediction.shape, np.float32)
    return lesson_of(regression, batch.with_fields({SCALE: ones}), geometry, amounts)


@np.errstate(invalid="ignore")
def _mean_above(edge: Any, location: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The mean of a logistic variable that is raised to `edge` wherever it lies below."""
    if not np.isfinite(edge):
        return location
    width = scale / LOGISTIC_SPREAD
    return edge + width * np.logaddexp(0, (location - edge) / width)


@dataclass(frozen=True, eq=False)
class Patterned(Scaled):
    kind = "patterned"

    amounts: Amounts
    learned: Learned

    @classmethod
    def takes(cls, settings: Settings) -> bool:
        floored = any(math.isfinite(low) for low, _ in settings.bounds or ())
        return floored and any(name in ("kernel", "blend") for name in settings.margins or ())

    @classmethod
    def fewest_cases(cls, settings: Settings) -> int:
        return Learned.fewest_cases(settings)

    @classmethod
    def cross_fit(cls, pairs: Pairs, settings: Settings, memo: Memo) -> CrossFit:
        check_fits_in_memory(pairs)
        key = (cls.kind, "location_scale" in (settings.margins or ()), settings.neighbours)
        if key not in memo:
            found = Amounts.fit(Regressed.cross_fit(pairs, settings, memo).recorded())
            memo[key] = found, {k: v for k, v in memo.items() if k[0] == "powers"}
        found, own_memo = memo[key]
        if found is None:
            return Learned.cross_fit(pairs, settings, memo)
        guessed = pairs.with_stacks({name: MemoryStack(f) for name, f in found[1].items()})
        inner = Learned.cross_fit(guessed, settings, own_memo).recorded()
        assert isinstance(inner.margins, Learned)
        moments = {name: inner.pairs.stacks[name] for name in (LOCATION, SCALE)}
        margins = cls(inner.margins.variables, found[0], inner.margins)
        return CrossFit(margins, pairs.with_stacks(moments), Recorded.read)

    @property
    def seasonal(self) -> bool:
        return self.learned.seasonal

    def moments(self, batch: Batch) -> Moments:
        xp = namespace(batch.prediction)
        guessed = self.amounts.fields(batch.on("cpu"))
        fields = {name: xp.asarray(field) for name, field in guessed.items()}
        return self.learned.moments(batch.with_fields(fields))

    def dump(self) -> Stored:
        amounts = self.amounts
        return {
            "regression": amounts.regression.dump(),
            "kernel": amounts.kernel.dump(),
            "means": [{"group": name, "mean": mean} for name, mean in amounts.means.items()],
            "units": amounts.units,
            "learned": self.learned.dump(),
        }

    @classmethod
    def load(cls, stored: Stored, geometry: Geometry, bounds: Bounds | None) -> Self:
        amounts = Amounts(
            Regressed.load(stored["regression"], geometry, bounds),
            KernelRidge.load(stored["kernel"], geometry),
            {group["group"]: group["mean"] for group in stored["means"]},
            stored["units"],
        )
        learned = Learned.load(stored["learned"], geometry, bounds)
        return cls(learned.variables, amounts, learned)
