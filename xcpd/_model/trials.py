"""Judging settings by the ensembles that they give for time blocks left out of the fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xcpd._model import folds
from xcpd._model.fields import ErrorMeter, divisor, per_cell, zero_masked
from xcpd._model.fitting import check_sizes, fit_margins, fit_thresholds
from xcpd._model.judging import Judge
from xcpd._model.margins.base import Margins
from xcpd._model.model import Model
from xcpd._model.pairs import COVARIATE, PREDICTION, TRUTH, Batch, Pairs
from xcpd._model.sampler.bases import Base
from xcpd._model.sampler.levels import Levels
from xcpd._model.sampler.sampler import FlowOptions, Sampler
from xcpd._model.settings import Settings
from xcpd._model.stacks import MemoryStack
from xcpd._numerics.draws import Stream, hash_words
from xcpd._numerics.pooling import thin

FOLDS = 5
MEMBERS = 20
#: Limits on what the trials look at, which keep their cost the same for any archive.
_CELLS, _CASES, _LEADS, _JUDGED = 2500, 3000, 4, 400


@dataclass(frozen=True)
class Trial:
    settings: Settings
    energy_score: float
    #: The share of held-out truths inside their 90% sets.
    coverage: float
    cases: int
    failed_members: int


class Trials:
    def __init__(self, pairs: Pairs) -> None:
        self._pairs = _reduced(pairs)
        cases = self._pairs.cases
        fold = folds.blocks_of_time(cases.occasion, FOLDS)
        judged = np.argsort(np.argsort(hash_words(Stream.SHUFFLE, cases.identity))) < _JUDGED
        self._folds = []
        for i in np.unique(fold):
            known = np.isin(cases.group, cases.group[fold != i])
            if (test := np.flatnonzero((fold == i) & judged & known)).size:
                self._folds.append((self._pairs[np.flatnonzero(fold != i)], self._pairs.read(test)))
        if not self._folds:
            raise ValueError(
                "tune needs cases at several times to leave some out; got "
                f"{folds.count(cases.occasion)}. Use a longer archive, or calibrate."
            )
        self._fitted: dict[tuple[int, str | None, float], tuple[Margins, Pairs]] = {}
        geometry, error = self._pairs.geometry, np.sqrt((pairs.errors**2).mean(axis=0))
        unit = divisor(error) if error.size > 1 else np.ones(1)
        self._metric = np.sqrt(geometry.weights) / per_cell(unit, geometry)

    def check(self, settings: Settings) -> None:
        """Raise ValueError if these settings cannot be tried on these data."""
        settings.score.check(self._pairs.geometry)
        for train, _ in self._folds:
            check_sizes(train.cases, settings)

    def run(self, settings: Settings) -> Trial:
        outcomes = []
        for i, (train, test) in enumerate(self._folds):
            key = (i, settings.correction, settings.score.fit_share)
            if key not in self._fitted:
                self._fitted[key] = fit_margins(train, settings)
            outcomes.append(self._outcomes(fit_thresholds(*self._fitted[key], settings)[0], test))
        energy, covered, failed = np.hstack(outcomes)
        return Trial(settings, energy.mean(), covered.mean(), covered.size, int(failed.sum()))

    def _outcomes(self, model: Model, test: Batch) -> np.ndarray:
        base = Base("residuals", shift=model.settings.shift)
        options = FlowOptions(on_failure="flag", coherent=False)
        sampler = Sampler(model, test.cases, Levels(MEMBERS), base, options)
        members, status = sampler.ensemble(np.arange(len(test)), test.fields)
        errors = zero_masked(members - test.truth[:, None], model.geometry) * self._metric
        covered = Judge(model).contains(test, np.array([0.1]))[:, 0]
        return np.stack([_energy_scores(errors), covered, np.count_nonzero(status, axis=1)])


def _energy_scores(errors: np.ndarray) -> np.ndarray:
    """Of (cases, members, cells) errors that are already weighted."""
    products = errors @ errors.transpose(0, 2, 1)
    squares = np.einsum("cmm->cm", products)
    between = np.sqrt(np.maximum(squares[:, :, None] + squares[:, None] - 2 * products, 0))
    return np.sqrt(squares).mean(axis=1) - between.mean(axis=(1, 2)) / 2


def _reduced(pairs: Pairs) -> Pairs:
    """The latest cases at a few leads, on a thinned grid, in memory."""
    cases, leads = pairs.cases, np.unique(pairs.cases.lead)
    leads = leads[np.linspace(0, leads.size - 1, _LEADS).round().astype(int)]
    rows = np.flatnonzero(np.isin(cases.lead, leads))
    pairs = pairs[np.sort(folds.in_order(cases, rows)[-_CASES:])]
    geometry, cells = thin(pairs.geometry, _CELLS)
    fields = dict(zip(pairs.stacks, pairs.collect(partial(_at_cells, cells)), strict=True))
    fields.update({name: zero_masked(fields[name], geometry) for name in (PREDICTION, TRUTH)})
    errors = ErrorMeter(geometry)(fields[TRUTH] - fields[PREDICTION])
    stacks = {name: MemoryStack(field) for name, field in fields.items()}
    return replace(pairs, stacks=stacks, geometry=geometry, errors=errors)


def _at_cells(cells: np.ndarray, span: slice, batch: Batch) -> list[np.ndarray]:
    return [
        field.take(cells, axis=1)
        if field.shape[1] == batch.truth.shape[1] and not name.startswith(COVARIATE)
        else field
        for name, field in batch.fields.items()
    ]
