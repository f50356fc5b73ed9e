"""The order in which settings are tried: one at a time, keeping the best so far."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from xcpd._model.analogues.localizer import Localizer
from xcpd._model.analogues.neighbourhood import default_size
from xcpd._model.cases import varies_in_season
from xcpd._model.margins.learned import MOST_VALUES
from xcpd._model.margins.shift import CORRECTIONS, often_on_a_bound
from xcpd._model.pairs import NEIGHBOUR, Pairs
from xcpd._model.settings import Settings
from xcpd._model.trials import Trial, Trials
from xcpd._numerics.scores import resolve_score

_SCORES = ("l1", "sobolev", "gaussian")
#: What is slower to sample, or makes members depend on other cases, has to gain more than noise.
_SCORE_MARGIN, _NEIGHBOUR_MARGIN, _LEARNER_MARGIN = 0.005, 0.01, 0.001
#: The cells of all groups for which a kernel is stored, and the values that a forest walks through.
_KERNEL_CELLS, _FOREST_VALUES = 40_000, 400_000


class Search:
    def __init__(self, pairs: Pairs, start: Settings, free: Collection[str]) -> None:
        """`free` names the settings to choose, of score, correction, margins and localize."""
        self._pairs, self._free, self._trials = pairs, free, Trials(pairs)
        self._trials.check(start)
        self._start = start
        self.tried: dict[str, Trial] = {}
        self.remarks: list[str] = []

    def stages(self) -> list[Callable[[], None]]:
        stages = [self._begin]
        stages += [self._corrections] * ("correction" in self._free)
        stages += [self._regression, self._neighbours, self._learners] * ("margins" in self._free)
        stages += [self._localizers] * ("localize" in self._free)
        return stages + [self._scores] * ("score" in self._free and self._pairs.geometry.size > 1)

    def _begin(self) -> None:
        self.best = self.first = self.tried[repr(self._start)] = self._trials.run(self._start)

    def _attempt(self, settings: Settings) -> Trial | None:
        """None for settings that the field or the number of cases rules out."""
        if repr(settings) not in self.tried:
            try:
                self._trials.check(settings)
            except ValueError:
                return None
            self.tried[repr(settings)] = self._trials.run(settings)
        return self.tried[repr(settings)]

    def _improved(
        self, origin: Trial, name: str, values: Iterable[Any], margin: float = 0
    ) -> Trial:
        """The best of `origin` and its variants, which becomes the best of all if it is."""
        found = origin
        for value in values:
            trial = self._attempt(replace(origin.settings, **{name: value}))
            sound = trial is not None and trial.failed_members <= origin.failed_members
            if trial and sound and trial.loss < found.loss and trial.beats(origin, margin):
                found = trial
        if origin is self.best or found.loss < self.best.loss:
            self.best = found
        return found

    def _corrections(self) -> None:
        self._improved(self.best, "correction", CORRECTIONS)

    def _regression(self) -> None:
        bounded = np.isfinite(self._pairs.bounds or np.inf).any()
        kind = ("censored" if bounded else "location_scale",)
        self._margins = self._attempt(replace(self._start, margins=kind))
        # No score shows that a shift makes drizzle of dry days.
        dry = often_on_a_bound(self._pairs) is not None
        if self._margins is not None and (dry or self._margins.loss < self.best.loss):
            self.best = self._margins

    def _neighbours(self) -> None:
        # Other leads are part of the same forecast, and cost a user nothing.
        for kind, margin in (("leads", _LEARNER_MARGIN), ("times", _NEIGHBOUR_MARGIN)):
            if self._margins and any(n.startswith(NEIGHBOUR + kind) for n in self._pairs.stacks):
                more = (*self._margins.settings.neighbours, kind)
                self._margins = self._improved(self._margins, "neighbours", [more], margin)

    def _learners(self) -> None:
        pairs, names = self._pairs, []
        values = len(pairs) * pairs.geometry.size
        if self._margins is None or values * len(pairs.stacks) > MOST_VALUES:
            return
        if pairs.geometry.size * np.unique(pairs.cases.group).size <= _KERNEL_CELLS:
            names.append("kernel")
        if values <= _FOREST_VALUES and find_spec("sklearn") is None:
            self.remarks.append(
                "A forest was not tried, as scikit-learn is missing: pip install 'xcpd[learn]'."
            )
        elif values <= _FOREST_VALUES:
            names += ["forest", "blend"] if names else ["forest"]
        found = self._improved(self._margins, "margins", [(n,) for n in names], _LEARNER_MARGIN)
        if any(block.gridded for block in pairs.geometry.blocks):
            others = () if found is self._margins else found.settings.margins or ()
            self._improved(found, "margins", [(*others, "spatial")], _LEARNER_MARGIN)

    def _localizers(self) -> None:
        cases, origin = self._pairs.cases, self.best
        n = int(np.unique(cases.group, return_counts=True)[1].min())
        usual, shifts = default_size(n), origin.settings.margins is None
        kinds = [("prediction", "season"), ("prediction",), ("season",)]
        kinds = (kinds if shifts else kinds[:1]) if varies_in_season(cases.phase) else kinds[1:2]
        candidates = [Localizer(features=features, effective_size=usual) for features in kinds]
        trials = [self._attempt(replace(origin.settings, localizer=c)) for c in candidates]
        leading = min(filter(None, trials), key=lambda trial: trial.loss, default=None)
        # Margins already know the case, so a near miss is seldom worth following up.
        if leading is None or not (shifts or leading.loss < origin.loss * (1 + _SCORE_MARGIN)):
            return
        leader: Any = leading.settings.localizer
        sizes = sorted({usual, max(20, usual // 2), 2 * usual, min(n, 4 * usual)})
        self._improved(origin, "localizer", [replace(leader, effective_size=s) for s in sizes])
        # Past truths help only when they come from close analogues.
        for shift in (0.5, 0.0) if shifts else ():
            before, sizes = self.best, [max(20, usual // 3), usual]
            variants = [replace(leader, effective_size=size, shift=shift) for size in sizes]
            if self._improved(before, "localizer", variants) is before:
                break
        if shifts and "correction" in self._free:
            self._corrections()

    def _scores(self) -> None:
        self._improved(self.best, "score", map(resolve_score, _SCORES), _SCORE_MARGIN)
