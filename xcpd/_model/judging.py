"""Scores, thresholds, p-values and set membership of new cases."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xcpd._model.fields import centres, score_on, zero_masked
from xcpd._model.gaps import Locate
from xcpd._model.model import LatentSpace, Model
from xcpd._model.pairs import Batch
from xcpd._model.thresholds import Thresholds
from xcpd._numerics.device import device_of, to_device
from xcpd._numerics.flow.batch import relative_tolerance


@dataclass(frozen=True, eq=False)
class Judge:
    """Each method gives (cases, answers), with NaN for a case that can have none."""

    model: Model
    locate: Locate = str
    device: str | None = None
    #: The truths are members, which lie on a boundary to within a tolerance and count as inside it.
    of_members: bool = False

    def score(self, batch: Batch, *, comparable: bool = False) -> np.ndarray:
        """With `comparable`, a score over some cells becomes the whole field's of the same rank."""
        model, scores = self.model, np.full((len(batch), 1), np.nan)
        for space in model.spaces(batch, self.locate, self.device):
            partial = space.geometry is not model.geometry
            if partial and model.settings.missing == "drop":
                continue
            truth = to_device(batch.truth[space.rows], device_of(space.centre))
            found = space.score(space.residual(truth))
            scores[space.rows, 0] = (
                _as_if_whole(model, space, found) if partial and comparable else found
            )
        return scores

    def threshold(self, batch: Batch, alpha: np.ndarray) -> np.ndarray:
        return self._ask(batch, np.zeros((len(batch), 1)), alpha.size, lambda t, _: t.at(alpha))

    def pvalue(self, batch: Batch) -> np.ndarray:
        return self._ask(batch, self._ranked_score(batch), 1, Thresholds.pvalue)

    def contains(self, batch: Batch, alpha: np.ndarray) -> np.ndarray:
        scores = self._ranked_score(batch)
        return self._ask(batch, scores, alpha.size, lambda t, score: t.contains(score, alpha))

    def _ranked_score(self, batch: Batch) -> np.ndarray:
        scores = self.score(batch, comparable=not self.of_members)
        return scores - self.of_members * relative_tolerance(batch.truth) * abs(scores)

    def _ask(
        self,
        batch: Batch,
        scores: np.ndarray,
        width: int,
        question: Callable[[Thresholds, np.ndarray], np.ndarray],
    ) -> np.ndarray:
        answers = np.empty((len(batch), width))
        for rows, thresholds in self.model.thresholds(batch.cases, self.model.describe(batch)):
            answers[rows] = question(thresholds, scores[rows])
        return np.where(np.isnan(scores), np.nan, answers)


def _as_if_whole(model: Model, space: LatentSpace, scores: np.ndarray) -> np.ndarray:
    """Scores over fewer cells are noisier, so they are ranked among the bank's over those cells."""
    bank, group = model.bank, space.group

    def over_these_cells(span: slice, residual: np.ndarray, truth: np.ndarray) -> np.ndarray:
        residual = zero_masked(residual, model.geometry)
        centre = centres(truth, residual, model.geometry, model.margins.standard)
        scores = score_on(None, group.score, space.geometry, residual, centre, group.scale)
        if group.memory is None:
            return scores
        # The archive's residuals still hold what learning has taken out of their scores.
        unlearnt = score_on(None, group.score, model.geometry, residual, centre, group.scale)
        return scores + (group.scores[span] - unlearnt)

    truths = bank.truths.select(bank.truth_rows[group.rows])
    alike = np.sort(
        np.concatenate(bank.residuals.select(group.rows).map(over_these_cells, [truths]))
    )
    whole = group.thresholds.ordered
    beyond = np.nextafter(whole[-1], np.inf) + np.maximum(scores - alike[-1], 0)
    rank = np.searchsorted(alike, scores, side="left")
    return np.where(rank < whole.size, whole[np.minimum(rank, whole.size - 1)], beyond)
