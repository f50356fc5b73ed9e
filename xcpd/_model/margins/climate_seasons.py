"""The observed distribution through the year, which takes no notice of a prediction or a trend."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcpd._model import folds
from xcpd._model.cases import CaseTable, sees_seasons
from xcpd._model.filling import cell_means, root_mean_square, with_nan
from xcpd._model.margins.base import Stored
from xcpd._model.margins.regression import Regressed
from xcpd._model.margins.scaled import LOGISTIC_SPREAD, Variable
from xcpd._model.margins.terms import Design, cells_of
from xcpd._model.pairs import PREDICTION, TRUTH, Batch
from xcpd._numerics.device import namespace
from xcpd._numerics.pooled_ridge import Columns
from xcpd._numerics.regression import harmonics
from xcpd._numerics.resident import resident

#: Each harmonic's kind. The scale has only the first few.
_KINDS = ("season", "fine season", "fine season", "finest season", "finest season")
_OF_SCALE = 3


@dataclass(frozen=True, eq=False)
class SeasonTerms:
    floor = -np.inf
    years = None

    harmonics: int
    mean: np.ndarray
    unit: float

    @classmethod
    def fit(cls, sample: Batch, cases: CaseTable, variable: Variable) -> SeasonTerms:
        truth = variable.powered(variable.clipped(with_nan(cells_of(sample, TRUTH, variable))))
        count = min(len(_KINDS), folds.count(cases.occasion) // 12) * sees_seasons(cases.phase)
        mean = cell_means(truth)
        return cls(count, mean, root_mean_square(truth - mean) / LOGISTIC_SPREAD)

    @property
    def kinds(self) -> tuple[list[str], list[str]]:
        own = _KINDS[: self.harmonics]
        return ["constant", *own * 2], ["constant", *own[:_OF_SCALE] * 2]

    def design(self, batch: Batch, variable: Variable, part: slice) -> Design:
        like = cells_of(batch, PREDICTION, variable, part)
        location, scale = (
            Columns(harmonics(batch.cases.phase, count).astype(np.float32), [])
            for count in (self.harmonics, min(self.harmonics, _OF_SCALE))
        )
        offset = namespace(like).zeros_like(like) + resident(self.mean, like)[part]
        return Design(offset, self.unit, location, scale, [])

    def dump(self) -> Stored:
        return {"harmonics": self.harmonics, "mean": self.mean, "unit": self.unit}

    @classmethod
    def load(cls, stored: Stored) -> SeasonTerms:
        return cls(stored["harmonics"], stored["mean"], stored["unit"])


class Seasons(Regressed):
    terms = SeasonTerms
