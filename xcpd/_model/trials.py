"""Judging settings by the ensembles that they give for time blocks left out of the fit."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcpd._model import folds
from xcpd._model.completing import completed
from xcpd._model.fields import ErrorMeter, divisor, per_cell
from xcpd._model.filling import with_nan
from xcpd._model.fitting import check_sizes, fit_margins, fit_thresholds, measured
from xcpd._model.judging import Judge
from xcpd._model.margins import kind_for
from xcpd._model.margins.base import Margins
from xcpd._model.margins.scaled import Memo, Recorded, Scaled
from xcpd._model.model import Model
from xcpd._model.pairs import PREDICTION, RESIDUAL, TRUTH, Batch, Pairs
from xcpd._model.sampler.bases import Base
from xcpd._model.sampler.levels import Levels
from xcpd._model.sampler.sampler import FlowOptions, Sampler
from xcpd._model.settings import Settings
from xcpd._model.stacks import MemoryStack
from xcpd._numerics.draws import Stream, hash_words
from xcpd._numerics.threads import in_threads

FOLDS = 5
MEMBERS = 20
#: Limits on what the trials look at, which keep their cost the same for any archive.
_CELLS, _VALUES, _LEADS, _CRPS_CELLS = 2500, 3_000_000, 4, 400
_CASES, _JUDGED = (1500, 15_000), (300, 1500)
#: A truth with gaps is ranked against the whole bank, scored anew.
_RANKED_WITH_GAPS = 20
#: For each fold: the margins, the cases to calibrate on, and those to judge.
_Folds = list[tuple[Margins, Pairs, Batch]]


@dataclass(frozen=True)
class Trial:
    settings: Settings
    energy_score: float
    crps: float
    #: The share of held-out truths inside their 90% sets, and of how many.
    coverage: float
    cases: int
    failed_members: int
    #: The energy score in each of a few stretches of time.
    stretches: np.ndarray

    @property
    def loss(self) -> float:
        """A point more for every four by which the 90% sets plainly fall short."""
        return math.sqrt(self.energy_score * self.crps) * (1 + self.shortfall / 4)

    @property
    def shortfall(self) -> float:
        """Of the coverage, beyond what chance and a little drift explain."""
        return max(0.0, 0.9 - max(0.05, 1 / math.sqrt(self.cases)) - self.coverage)

    def beats(self, other: Trial, margin: float) -> bool:
        """By this share of its loss, and by a standard error: the best of many is partly luck."""
        gains = (other.stretches - self.stretches) / (other.energy_score or 1)
        return self.loss < other.loss * (1 - max(margin, gains.std() / math.sqrt(gains.size)))


class Trials:
    def __init__(self, pairs: Pairs) -> None:
        self._pairs = _reduced(pairs)
        cases, geometry = self._pairs.cases, self._pairs.geometry
        fold = folds.blocks_of_time(cases.occasion, FOLDS)
        count = np.clip(_VALUES // 10 // geometry.size, *_JUDGED)
        judged = np.argsort(np.argsort(hash_words(Stream.SHUFFLE, cases.identity))) < count
        self._splits = []
        for i in np.unique(fold):
            known = np.isin(cases.group, cases.group[fold != i])
            if (test := np.flatnonzero((fold == i) & judged & known)).size:
                self._splits.append((np.flatnonzero(fold != i), test))
        if not self._splits:
            raise ValueError(
                "tune needs cases at several times to leave some out; got "
                f"{folds.count(cases.occasion)}. Use a longer archive, or calibrate."
            )
        tested = np.concatenate([test for _, test in self._splits])
        self._stretch = folds.blocks_of_time(cases.occasion[tested], 3 * FOLDS)
        self._fitted: dict[str, _Folds] = {}
        self._memo: Memo = {}
        error = np.sqrt((pairs.errors**2).mean(axis=0))
        self._unit = per_cell(divisor(error) if error.size > 1 else np.ones(1), geometry)
        self._whole = completed(self._pairs) if pairs.gappy else self._pairs

    def check(self, settings: Settings) -> None:
        """Raise ValueError if these settings cannot be tried on these data."""
        settings.score.check(self._pairs.geometry)
        for train, _ in self._splits:
            check_sizes(self._pairs.cases[train], settings)

    def run(self, settings: Settings) -> Trial:
        def outcomes(fold: tuple[Margins, Pairs, Batch]) -> np.ndarray:
            return self._outcomes(fit_thresholds(*fold[:2], settings)[0], fold[2])

        energy, crps, covered, failed = np.hstack(in_threads(outcomes, self._folds(settings)))
        means = (float(energy.mean()), float(crps.mean()), float(np.nanmean(covered)))
        stretches = np.bincount(self._stretch, energy) / np.bincount(self._stretch)
        return Trial(
            settings, *means, int(np.isfinite(covered).sum()), int(failed.sum()), stretches
        )

    def _folds(self, settings: Settings) -> _Folds:
        kind, pairs = kind_for(settings), self._pairs.with_neighbours(settings.neighbours)
        share = None if issubclass(kind, Scaled) else settings.score.fit_share
        key = repr((settings.correction, settings.margins, settings.neighbours, share))
        if key in self._fitted:
            return self._fitted[key]
        if issubclass(kind, Scaled):
            # One cross-fit serves every fold, as it never shows a case its own stretch of time.
            found = kind.cross_fit(pairs, settings, self._memo).recorded()
            margins: Any = Recorded(found.margins.variables)
            pairs = found.pairs
            banked = measured(pairs.with_stacks({RESIDUAL: found.residuals()}))
            fitted = [(margins, banked[train]) for train, _ in self._splits]
        else:
            fitted = [fit_margins(self._whole[train], settings) for train, _ in self._splits]
        pairs = pairs.with_stacks({PREDICTION: self._whole.stacks[PREDICTION]})
        tests = [pairs.read(test) for _, test in self._splits]
        self._fitted[key] = [(*fit, test) for fit, test in zip(fitted, tests, strict=True)]
        return self._fitted[key]

    def _outcomes(self, model: Model, test: Batch) -> np.ndarray:
        base, geometry = Base("residuals", shift=model.settings.shift), model.geometry
        options = FlowOptions(on_failure="flag", coherent=False)
        sampler = Sampler(model, test.cases, Levels(MEMBERS), base, options)
        known = {name: field for name, field in test.fields.items() if name != TRUTH}
        errors, status = sampler.ensemble(np.arange(len(test)), known)
        errors -= test.truth[:, None]
        weights = np.where(np.isnan(test.truth), 0, geometry.weights)
        weights /= divisor(weights.sum(axis=1, keepdims=True))
        counted = np.flatnonzero(geometry.weights > 0)
        errors = errors if counted.size == geometry.size else errors.take(counted, axis=2)
        weights, unit = weights[:, counted], np.broadcast_to(self._unit, geometry.size)[counted]
        if self._pairs.gappy:
            np.nan_to_num(errors, copy=False)
        few = slice(None, None, -(-counted.size // _CRPS_CELLS))
        crps = (_crps(errors[..., few]) * weights[:, few] / unit[few]).sum(axis=1)
        crps /= divisor(weights[:, few].sum(axis=1))
        errors *= (np.sqrt(weights) / unit).astype(errors.dtype)[:, None]
        ranked = slice(None, None, -(-len(test) // _RANKED_WITH_GAPS) if self._pairs.gappy else 1)
        covered = np.full(len(test), np.nan)
        covered[ranked] = Judge(model).contains(test[ranked], np.array([0.1]))[:, 0]
        return np.stack([_energy_scores(errors), crps, covered, np.count_nonzero(status, axis=1)])


def _crps(errors: np.ndarray) -> np.ndarray:
    """(cases, cells), from (cases, members, cells)."""
    ordered = np.sort(errors.transpose(0, 2, 1))
    apart = (2 * np.arange(MEMBERS) + 1 - MEMBERS) / MEMBERS**2
    return abs(errors).mean(axis=1) - ordered @ apart.astype(errors.dtype)


def _energy_scores(errors: np.ndarray) -> np.ndarray:
    """Of (cases, members, cells) errors that are already weighted."""
    products = (errors @ errors.transpose(0, 2, 1)).astype(np.float64)
    squares = np.einsum("cmm->cm", products)
    between = np.sqrt(np.maximum(squares[:, :, None] + squares[:, None] - 2 * products, 0))
    return np.sqrt(squares).mean(axis=1) - between.mean(axis=(1, 2)) / 2


def _reduced(pairs: Pairs) -> Pairs:
    """The latest cases at a few leads, on a thinned grid, in memory. Gaps are NaN in the truth."""
    cases, leads = pairs.cases, np.unique(pairs.cases.lead)
    leads = leads[np.linspace(0, leads.size - 1, _LEADS).round().astype(int)]
    rows = np.flatnonzero(np.isin(cases.lead, leads))
    count = int(np.clip(_VALUES // min(_CELLS, pairs.geometry.size), *_CASES))
    pairs = pairs[np.sort(folds.in_order(cases, rows)[-count:])].thinned(_CELLS)
    sides, geometry = pairs.only(PREDICTION, TRUTH).read(np.arange(len(pairs))), pairs.geometry
    prediction, truth = (np.where(geometry.valid, with_nan(a), 0) for a in sides.fields.values())
    truth[np.isnan(prediction)] = np.nan
    errors = ErrorMeter(geometry)(np.nan_to_num(truth - prediction))
    stacks = {PREDICTION: MemoryStack(prediction), TRUTH: MemoryStack(truth)}
    return replace(pairs.with_stacks(stacks), errors=errors, device="cpu")
