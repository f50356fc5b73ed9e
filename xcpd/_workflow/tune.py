"""Choosing the score, correction and localisation out of sample."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from xcpd._checks import Limits
from xcpd._messages import warn
from xcpd._model.analogues.localizer import Localizer, as_localizer
from xcpd._model.analogues.neighbourhood import default_size
from xcpd._model.cases import varies_in_season
from xcpd._model.margins.shift import CORRECTIONS
from xcpd._model.settings import Settings
from xcpd._model.trials import Trial, Trials
from xcpd._numerics.scores import Score, resolve_score
from xcpd._workflow.calibrate import Names, prepare
from xcpd._workflow.calibration import Calibration
from xcpd._workflow.ordered import Ordered
from xcpd._workflow.reading import Labelled

_SCORES = ("l1", "sobolev", "gaussian")
#: A score other than ℓ2 is slower to sample, so it has to be better by more than noise.
_SCORE_MARGIN = 0.005


def tune(
    prediction: Labelled,
    truth: Labelled,
    *,
    score: str | Score = "auto",
    dim: Names = None,
    by: Names = None,
    weights: str | xr.DataArray | None = "area",
    bounds: Limits | Mapping[str, Limits] | None = None,
    correction: str | None = "auto",
    localize: Localizer | bool | Literal["auto"] | None = "auto",
    regrid: Any = None,
    missing: str = "raise",
    ordered: Ordered = None,
    device: str | None = None,
) -> Calibration:
    """Calibrate with the `score`, `correction` and `localize` that do best out of sample.

    The archive is cut into five blocks of time. Each candidate is fitted on four of them in turn,
    and judged by the energy score of 20 members on the fifth. `Calibration.trials` shows them all.

    The options are those of `calibrate`. Any of the three that is given, even as None, stays fixed.
    """
    free = {
        name
        for name, value in {"score": score, "correction": correction, "localize": localize}.items()
        if isinstance(value, str) and value == "auto"
    }
    start = Settings(
        resolve_score("l2" if "score" in free else score),
        None if "correction" in free else correction,
        None if localize == "auto" else as_localizer(localize),
        missing=missing,
    )
    layout_options = {"dim": dim, "by": by, "weights": weights, "regrid": regrid}
    training = prepare(prediction, truth, start, bounds, device, layout_options, ordered)
    search = _Search(Trials(training.pairs), training.settings)

    corrections = CORRECTIONS if "correction" in free else ()
    search.vary("correction", corrections)
    if "localize" in free:
        cases = training.pairs.cases
        dated = varies_in_season(cases.phase)
        _search_localizers(search, dated, int(np.unique(cases.group, return_counts=True)[1].min()))
        search.vary("correction", corrections)
    if "score" in free:
        search.vary("score", map(resolve_score, _SCORES), _SCORE_MARGIN)
    if search.best.coverage < 0.9 - max(0.05, 1.0 / math.sqrt(search.best.cases)):
        warn(
            f"In the time blocks left out, the best settings' 90% sets covered only "
            f"{search.best.coverage:.0%} of the cases: errors change over time, so expect as "
            "little of later cases. See .trials for other settings, and update(window=, adapt=)."
        )
    return Calibration(replace(training.calibrated(search.best.settings), trials=search.table()))


class _Search:
    """Changes one setting at a time, keeping the best so far."""

    def __init__(self, trials: Trials, start: Settings) -> None:
        trials.check(start)
        self._trials = trials
        self.best = trials.run(start)
        self._tried = {repr(start): self.best}

    def vary(self, name: str, values: Iterable[Any], margin: float = 0.0) -> None:
        before = self.best
        for value in values:
            trial = self.attempt(replace(before.settings, **{name: value}))
            if trial is None or trial.failed_members > before.failed_members:
                continue
            if trial.energy_score < min(self.best.energy_score, before.energy_score * (1 - margin)):
                self.best = trial

    def attempt(self, settings: Settings) -> Trial | None:
        """None for settings that the field or the number of cases rules out."""
        if repr(settings) not in self._tried:
            try:
                self._trials.check(settings)
            except ValueError:
                return None
            self._tried[repr(settings)] = self._trials.run(settings)
        return self._tried[repr(settings)]

    def table(self) -> xr.Dataset:
        trials = sorted(self._tried.values(), key=lambda t: (t is not self.best, t.energy_score))
        columns = {
            "score": [trial.settings.score.name for trial in trials],
            "correction": [str(trial.settings.correction) for trial in trials],
            "localize": [repr(trial.settings.localizer) for trial in trials],
            "energy_score": [trial.energy_score for trial in trials],
            "coverage": [trial.coverage for trial in trials],
            "failed_members": [trial.failed_members for trial in trials],
        }
        return xr.Dataset({name: ("trial", values) for name, values in columns.items()})


def _search_localizers(search: _Search, dated: bool, n: int) -> None:
    usual = default_size(n)
    kinds = [("prediction", "season"), ("prediction",), ("season",)] if dated else [("prediction",)]
    candidates = [Localizer(features=features, effective_size=usual) for features in kinds]
    trials = [search.attempt(replace(search.best.settings, localizer=c)) for c in candidates]
    ranked = sorted(filter(None, trials), key=lambda trial: trial.energy_score)
    if not ranked or (leader := ranked[0].settings.localizer) is None:
        return
    sizes = {usual, max(20, usual // 2), 2 * usual, min(n, 4 * usual)}
    search.vary("localizer", [replace(leader, effective_size=size) for size in sorted(sizes)])
    # Past truths help only when they come from close analogues.
    for shift in (0.5, 0.0):
        before = search.best
        search.vary(
            "localizer",
            [
                replace(leader, effective_size=size, shift=shift)
                for size in (max(20, usual // 3), usual)
            ],
        )
        if search.best is before:
            break
