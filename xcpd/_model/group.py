"""One separately calibrated lead, season or other group."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xcpd._model.analogues.neighbourhood import Neighbourhood
from xcpd._model.analogues.shapes import Shapes
from xcpd._model.fields import divisor
from xcpd._model.thresholds import Thresholds, levels_in_use
from xcpd._numerics.neighbours import LocalRanks
from xcpd._numerics.scores import Score


@dataclass(frozen=True, eq=False)
class Group:
    #: Its cases in the bank, in time order, with their scores and occasions.
    rows: np.ndarray
    scores: np.ndarray
    occasions: np.ndarray
    score: Score
    #: The root mean square of each variable's residuals.
    error: np.ndarray
    neighbourhood: Neighbourhood | None = None
    shapes: Shapes | None = None
    #: The levels tracked by `thresholds.adapted`.
    levels: np.ndarray | None = None

    @property
    def unit(self) -> np.ndarray:
        return divisor(self.error)

    @property
    def scale(self) -> tuple[float, ...] | None:
        """One variable is scored in its own units, and several in units of their errors."""
        return tuple(self.unit.tolist()) if self.error.size > 1 else None

    @cached_property
    def thresholds(self) -> Thresholds:
        """Those without localisation."""
        levels = None if self.levels is None else levels_in_use(self.levels)
        return Thresholds(np.sort(self.scores), levels=levels)

    @cached_property
    def _local_ranks(self) -> LocalRanks:
        assert self.neighbourhood is not None
        features, k = self.neighbourhood.features, self.neighbourhood.neighbours
        return LocalRanks.build(features, self.scores, k, self.occasions)

    def thresholds_for(self, described: np.ndarray, key: np.ndarray) -> Thresholds:
        """Those of one case with this description."""
        near, levels = self.neighbourhood, self.thresholds.levels
        if near is None:
            return self.thresholds
        distances = near.distances(described, key)
        if near.bandwidth is None:
            return Thresholds(self._local_ranks.equivalent_scores(distances), levels=levels)
        order = np.argsort(self.scores, kind="stable")
        return Thresholds(self.scores[order], near.kernel(distances)[order], levels)
