"""The first step of sampling: each member's base, level and threshold."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from xcpd._model.cases import CaseTable
from xcpd._model.model import Model
from xcpd._model.sampler.bases import Base
from xcpd._model.sampler.choosing import Chooser
from xcpd._model.sampler.levels import Levels
from xcpd._model.sampler.pools import Pools
from xcpd._model.sampler.runs import Runs
from xcpd._numerics.draws import Stream, hash_words, shuffled

#: The last axis of a plan.
PICK, ALPHA, THRESHOLD = range(3)


class Planner:
    """With `coherent`, a member keeps its base case across leads."""

    def __init__(
        self,
        model: Model,
        cases: CaseTable,
        levels: Levels,
        base: Base,
        seed: int,
        block: int | None,
        coherent: bool,
    ) -> None:
        self._model, self._cases, self._levels, self._base = model, cases, levels, base
        self._seed, localizer = seed, model.settings.localizer
        self.pools = Pools(model, seed, coherent)
        self.runs = None if block is None else Runs(self.pools, block)
        has_analogues = localizer is not None and localizer.bandwidth is None
        self.chooser, self._standard = Chooser(model, self.pools), model.margins.standard
        # Plain errors serve a run from any case, but truths and latent fields need like cases.
        with_runs = self._standard or model.settings.shift < 1
        self.by_similarity = has_analogues and base.from_bank and (block is None or with_runs)

    def plan(self, rows: np.ndarray, described: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """(cases, members, 3).

        `anchors` describes each forecast at the lead that chooses its similar cases.
        """
        levels, cases, size = self._levels, self._cases[rows], self.pools.size
        drawn: list[Any] = [None] * rows.size
        for name in np.unique(cases.group):
            at = np.flatnonzero(cases.group == name)
            for i, own in zip(at, self._picks(str(name), rows[at], anchors[at]), strict=True):
                drawn[i] = own
        picks = np.stack(
            [own if own.size == levels.n else np.resize(own, levels.n) for own in drawn]
        )
        alpha = levels.draw(self._seed, cases.key)
        # Repeated bases paired by rank would be the same member twice.
        paired = np.array([own.size == levels.n for own in drawn]) & (
            self._base.kind == "residuals"
        )
        if size is None:
            paired[:] = False
        elif paired.any():
            # Large errors go to the outer levels, so each start has little way to move.
            by_size = np.argsort(-size[picks[paired]], kind="stable")
            if levels.fixed is None:
                alpha[paired] = np.take_along_axis(alpha[paired], np.argsort(by_size), axis=1)
            elif self.runs is None and not levels.single:
                ranks = np.argsort(np.argsort(levels.fixed, kind="stable"))
                picks[paired] = np.take_along_axis(picks[paired], by_size[:, ranks], axis=1)
        if levels.fixed is None and not paired.all():
            order = shuffled(
                self._seed, Stream.SHUFFLE, cases.key[~paired, None], np.arange(levels.n)
            )
            alpha[~paired] = np.take_along_axis(alpha[~paired], order, axis=1)
        thresholds = np.empty(alpha.shape)
        for own, distribution in self._model.thresholds(cases, described):
            thresholds[own] = distribution.reachable_at(alpha[own])
        return np.stack([picks, alpha, thresholds], axis=-1)

    def _picks(self, name: str, rows: np.ndarray, anchors: np.ndarray) -> Iterable[np.ndarray]:
        """For some cases of one group, up to one different base for each member."""
        special = self.runs is not None or self.by_similarity or self._model.margins.chooses
        if special or not self._base.from_bank:
            return map(partial(self._own_picks, name), rows, anchors)
        return self.pools.at_random(name, self._cases.key[rows], self._levels.n)

    def _own_picks(self, name: str, row: int, anchor: np.ndarray) -> np.ndarray:
        base, n, key = self._base, self._levels.n, self._cases.key[row : row + 1]
        if not base.from_bank:
            picks = np.arange(n)
            if base.kind != "gaussian" and base.count != n:
                picks = shuffled(self._seed, Stream.BASE, key, np.arange(base.count))[:n]
            return picks if base.first is None else picks + base.first[row]
        if self.runs is not None:
            run = self.runs.draw(self._cases[row : row + 1], n)
            if not self.by_similarity:
                return run
            return self.chooser.nearest(name, run, self.pools.similar(name, key, 3 * n, anchor))
        if self.by_similarity:
            return self.pools.similar(name, key, n, anchor)
        return self.chooser.draw(name, key, n)

    def another_pick(self, row: int, member: int, attempt: int) -> int:
        base, erred = self._base, self._model.bank.erred
        draw = int(hash_words(self._seed, Stream.REDRAW, self._cases.key[row], member, attempt)[0])
        if base.kind == "gaussian":
            return draw >> 2
        if not base.from_bank:
            return draw % base.count + (0 if base.first is None else base.first[row])
        rows = self.pools[str(self._cases.group[row])].rows
        rows = rows[erred[rows]] if erred[rows].any() else rows
        return rows[draw % rows.size]
