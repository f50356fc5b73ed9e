"""One separately calibrated lead, season or other group."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xcpd._model.analogues.neighbourhood import Neighbourhood
from xcpd._model.analogues.shapes import Shapes
from xcpd._model.arrangement import Arrangement
from xcpd._model.cases import CaseTable
from xcpd._model.fields import clipped, divisor
from xcpd._model.margins.base import Maps
from xcpd._model.memory import Memory
from xcpd._model.thresholds import Thresholds, levels_in_use
from xcpd._numerics.device import Array, namespace
from xcpd._numerics.geometry import Geometry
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
    #: What recent errors say of the next, once it learns.
    memory: Memory | None = None
    arrangement: Arrangement | None = None

    @property
    def unit(self) -> np.ndarray:
        return divisor(self.error)

    @property
    def scale(self) -> tuple[float, ...] | None:
        """One variable is scored in its own units, and several in units of their errors."""
        return tuple(self.unit.tolist()) if self.error.size > 1 else None

    def horizons(self, cases: CaseTable) -> np.ndarray:
        """A number that is the same for cases whose errors are foreseen alike."""
        if self.memory is None:
            return np.zeros(len(cases), int)
        return self.memory.horizon(cases.order, cases.start)

    def frame(
        self, cases: CaseTable, maps: Maps, geometry: Geometry
    ) -> tuple[Array, tuple[float, ...] | None]:
        """The latent centre and scale of cases with one horizon."""
        if self.memory is None:
            return maps.centre, self.scale
        horizon, xp = int(self.horizons(cases)[0]), namespace(maps.centre)
        expected = xp.asarray(self.memory.expected(horizon, geometry), maps.centre.dtype)
        scale = self.memory.spread[horizon] * (self.scale or 1)
        return clipped(maps.centre + expected, geometry, maps.bounds), tuple(scale.tolist())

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
