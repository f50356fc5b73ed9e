"""Scores, thresholds, p-values and set membership of new cases, on flat arrays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xcpd._model.cases import CaseTable
from xcpd._numerics.flow.batch import relative_tolerance
from xcpd._workflow.fitting.law import Law
from xcpd._workflow.fitting.model import Model
from xcpd._workflow.state import State


def laws(model: Model, keys: CaseTable, described: np.ndarray) -> Iterator[tuple[np.ndarray, Law]]:
    """Each distribution of scores, with the cases that it holds for."""
    if model.settings.localizer is None:
        for name, rows in keys.by_group():
            yield rows, model.plain_laws[name]
    else:
        for row, name in enumerate(keys.group):
            yield np.array([row]), model.law(str(name), described[row], keys.key[row])


@dataclass(frozen=True, eq=False)
class Judge:
    """A task for `map_cases`; `question` is "score", "threshold", "pvalue" or "contains"."""

    state: State
    keys: CaseTable
    question: str
    alpha: np.ndarray
    #: The truths are members, which lie on a boundary to within a tolerance and count as inside it.
    of_members: bool = False
    device: str | None = None

    def __call__(
        self, rows: np.ndarray, fields: Sequence[np.ndarray], columns: Sequence[np.ndarray]
    ) -> np.ndarray:
        model, fields = self.state.model, np.broadcast_arrays(*fields)
        cases, samples, cells = fields[0].shape
        prediction, *truth = (field.reshape(-1, cells) for field in fields)
        keys = self.keys[np.repeat(rows, samples)]
        scores = np.zeros(len(keys))
        if truth:
            scores = model.score(prediction, truth[0], keys, self.state.layout.locate, self.device)
        if self.question == "score":
            return scores.reshape(cases, samples, 1)
        if self.of_members:
            scores -= relative_tolerance(truth[0]) * abs(scores)

        described = model.describe(
            prediction, keys, [np.repeat(c, samples, axis=0) for c in columns]
        )
        answers = np.empty((len(keys), self.alpha.size))
        for at, law in laws(model, keys, described):
            if self.question == "pvalue":
                answers[at] = law.pvalue(scores[at, None])
            elif self.question == "threshold":
                answers[at] = law.threshold(self.alpha)
            else:
                answers[at] = scores[at, None] <= law.threshold(self.alpha)
        answers[np.isnan(scores)] = np.nan
        return answers.reshape(cases, samples, -1)
