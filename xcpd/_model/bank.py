"""The calibration cases, and the fields that members start from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcpd._model.cases import CaseTable
from xcpd._model.pairs import RESIDUAL, TRUTH, Pairs
from xcpd._model.stacks import Stack


@dataclass(frozen=True, eq=False)
class Bank:
    cases: CaseTable
    scores: np.ndarray
    #: Whether each case had any error at all.
    erred: np.ndarray
    #: Each case's latent truth less its centre, from margins that had not seen it.
    residuals: Stack
    #: Each truth once, and every case's row among them.
    truths: Stack
    truth_rows: np.ndarray

    @classmethod
    def of(cls, pairs: Pairs, scores: np.ndarray) -> Bank:
        """`pairs` has residuals, and its errors are theirs."""
        _, first, rows = np.unique(pairs.truth_ids, return_index=True, return_inverse=True)
        # The caller's array could change under an immutable calibration.
        truths = pairs.stacks[TRUTH].select(first).owned()
        erred = pairs.errors.sum(axis=1) > 0
        return cls(pairs.cases, scores, erred, pairs.stacks[RESIDUAL], truths, rows)

    def __len__(self) -> int:
        return len(self.cases)

    def __add__(self, other: Bank) -> Bank:
        return Bank(
            self.cases + other.cases,
            np.concatenate([self.scores, other.scores]),
            np.concatenate([self.erred, other.erred]),
            self.residuals.followed_by(other.residuals),
            self.truths.followed_by(other.truths),
            np.concatenate([self.truth_rows, other.truth_rows + len(self.truths)]),
        )

    def __getitem__(self, rows: np.ndarray) -> Bank:
        used, truth_rows = np.unique(self.truth_rows[rows], return_inverse=True)
        fields = (self.residuals.select(rows), self.truths.select(used), truth_rows)
        return Bank(self.cases[rows], self.scores[rows], self.erred[rows], *fields)
