"""Calibrating each group so that no case is scored with anything fitted on it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xcpd._messages import in_group, some
from xcpd._model import folds
from xcpd._model.analogues.describer import Describer
from xcpd._model.analogues.neighbourhood import FEWEST_CASES, Neighbourhood
from xcpd._model.analogues.shapes import Shapes, summarise_starts
from xcpd._model.arrangement import Arrangement
from xcpd._model.bank import Bank
from xcpd._model.cases import CaseTable
from xcpd._model.completing import completed, with_whole_residuals
from xcpd._model.fields import ErrorMeter, centres, divided, divisor, score_on, zero_masked
from xcpd._model.group import Group
from xcpd._model.margins import kind_for
from xcpd._model.margins.base import Margins
from xcpd._model.model import Model
from xcpd._model.pairs import RESIDUAL, TRUTH, Batch, Pairs
from xcpd._model.settings import Settings
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.scores import L2, Score

_FEWEST_TO_FIT = 5


def check_sizes(cases: CaseTable, settings: Settings) -> None:
    """Refuse groups too small for these settings."""
    groups = dict(cases.by_group())
    names, sizes = np.array(list(groups)), np.array([rows.size for rows in groups.values()])
    occasions = np.array([folds.count(cases.occasion[rows]) for rows in groups.values()])
    left = 1 if settings.localizer is None else FEWEST_CASES
    reasons = {
        "a group": 2 if names.size > 1 else 1,
        _asked(settings): kind_for(settings).fewest_cases(settings),
        "localize": left,
    }
    if settings.score.needs_fit:
        needed = next(n for n in itertools.count(1) if n - _set_aside(n, settings) >= left)
        reasons[f"the score {settings.score.name!r}, which is fitted on some of them,"] = needed
    reason, needed = max(reasons.items(), key=lambda item: item[1])
    counts = sizes if reason == "a group" else occasions
    if counts.min() < needed:
        at, small = counts.argmin(), names[counts < needed]
        what = "cases" if counts[at] == sizes[at] else "cases with dates or truths of their own"
        raise ValueError(
            f"There are {counts[at]} {what}{in_group(names[at])}, but {reason} needs "
            f"at least {needed}, and a 90% set needs 9. "
            + (f"Too small: {some(small)}. Use a coarser `by`, or " if names.size > 1 else "Use ")
            + "a longer archive."
        )


def _asked(settings: Settings) -> str:
    if settings.margins is None:
        return f"correction={settings.correction!r}"
    return f"margins={settings.margins[0] if len(settings.margins) == 1 else [*settings.margins]!r}"


def _set_aside(occasions: int, settings: Settings) -> int:
    """How many occasions a score is fitted on."""
    share, fewest = settings.score.fit_share, kind_for(settings).fewest_cases(settings)
    if not settings.score.needs_fit:
        return 0
    return max(_FEWEST_TO_FIT, fewest, int((max(0.5, share) if fewest > 1 else share) * occasions))


def _fitting_part(cases: CaseTable, settings: Settings) -> np.ndarray:
    """The earliest cases of each group, which keeps runs whole and the leads alike."""
    fitting = np.zeros(len(cases), bool)
    for _, rows in cases.by_group():
        occasion = cases.occasion[rows]
        fitting[rows] = folds.earliest(occasion, _set_aside(folds.count(occasion), settings))
    return fitting


def fit_margins(
    pairs: Pairs, settings: Settings, device: str | None = None
) -> tuple[Margins, Pairs]:
    """The margins, and the pairs with their held-out residuals and the sizes of those.

    If the score has a fitting part, the margins are fitted there too. Cross-fitted residuals sum to
    nearly zero, so a score fitted on some would find the others further out than new cases.
    """
    fitting = _fitting_part(pairs.cases, settings)
    kind, gappy = kind_for(settings), pairs.gappy
    if gappy and not kind.standard:
        pairs = completed(pairs)
    margins, residuals = kind.fit(pairs, settings, fitting | ~fitting.any())
    pairs = pairs.with_stacks({RESIDUAL: residuals})
    return margins, measured(pairs, device) if gappy or settings.fits_margins else pairs


def measured(pairs: Pairs, device: str | None = None) -> Pairs:
    """Pairs that have residuals, with no gap left and with the sizes of those as their errors."""
    if pairs.gappy:
        pairs = completed(with_whole_residuals(pairs))
    (errors,) = pairs.only(RESIDUAL).collect(
        partial(_errors, ErrorMeter(pairs.geometry, device)), on_device=True
    )
    return replace(pairs, errors=errors)


def _errors(meter: ErrorMeter, span: slice, batch: Batch) -> list[np.ndarray]:
    return [meter(batch.fields[RESIDUAL])]


def fit_thresholds(
    margins: Margins, pairs: Pairs, settings: Settings, device: str | None = None
) -> tuple[Model, np.ndarray]:
    """The model, from what `fit_margins` gave, and which of the cases it is calibrated on."""
    geometry, several = pairs.geometry, len(pairs.geometry.blocks) > 1
    fitting = _fitting_part(pairs.cases, settings)
    scales, errors, fitted = np.ones_like(pairs.errors), {}, {}
    for name, rows in pairs.cases.by_group():
        part = rows[fitting[rows]]
        squares = pairs.errors[part if part.size else rows] ** 2
        errors[name], fitted[name] = np.sqrt(squares.mean(axis=0)), settings.score
        if several:
            scales[rows] = divisor(errors[name])
        if part.size:
            batches = _ScaledBatches(
                pairs[part].only(RESIDUAL, TRUTH), scales[part[0]], margins.standard
            )
            fitted[name] = settings.score.fit(batches, geometry)
        elif several:
            others = np.maximum(folds.mean_without_own(squares, pairs.cases.occasion[rows]), 0)
            scales[rows] = np.where(others > 0, np.sqrt(others), scales[rows])

    kept = np.flatnonzero(~fitting)
    cross_fitted = not fitting.any() and (several or settings.fits_margins)
    fitted_on = pairs.cases.identity[fitting | cross_fitted]
    pairs = pairs[kept]
    bank = Bank.of(pairs, _scores(pairs, fitted, scales[kept], margins.standard, device))
    groups = {
        name: Group(rows, bank.scores[rows], bank.cases.occasion[rows], fitted[name], errors[name])
        for name, rows in bank.cases.by_group()
    }
    model = Model(settings, geometry, margins, groups, bank, fitted_on)
    return (_sketched(model, pairs) if settings.localizer or margins.standard else model), kept


def _scaled(
    batch: Batch, geometry: Geometry, scales: np.ndarray, standard: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals and the centres, as a score sees them."""
    residual = zero_masked(batch.fields[RESIDUAL], geometry)
    centre = centres(batch.truth, residual, geometry, standard)
    if len(geometry.blocks) == 1:
        return residual, centre
    return divided(residual, scales, geometry), divided(centre, scales, geometry)


@dataclass(frozen=True, eq=False)
class _ScaledBatches:
    """What a score is fitted on, which it may go through more than once."""

    pairs: Pairs
    scales: np.ndarray
    standard: bool

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return (
            _scaled(b, self.pairs.geometry, self.scales, self.standard)
            for _, b in self.pairs.stream()
        )


def _scores(
    pairs: Pairs, fitted: dict[str, Score], scales: np.ndarray, standard: bool, device: str | None
) -> np.ndarray:
    score = next(iter(fitted.values()))
    if type(score) is not L2:
        task = partial(_score_batch, fitted, pairs.geometry, scales, standard, device)
        (scores,) = pairs.only(RESIDUAL, TRUTH).collect(task, on_device=True)
    elif scales.shape[1] > 1:
        scores = np.sqrt(((pairs.errors / scales) ** 2).mean(axis=1))
    else:
        scores = pairs.errors[:, 0]
    if not np.isfinite(scores).all():
        raise ValueError(
            f"The score {score!r} is not finite for "
            f"{some(pairs.cases.label[~np.isfinite(scores)])}. Check those cases, or use another."
        )
    return scores


def _score_batch(
    fitted: dict[str, Score],
    geometry: Geometry,
    scales: np.ndarray,
    standard: bool,
    device: str | None,
    span: slice,
    batch: Batch,
) -> list[np.ndarray]:
    (residual, centre), scores = (
        _scaled(batch, geometry, scales[span], standard),
        np.empty(len(batch)),
    )
    for name, rows in batch.cases.by_group():
        scores[rows] = score_on(device, fitted[name], geometry, residual[rows], centre[rows])
    return [scores]


def _sketched(model: Model, pairs: Pairs) -> Model:
    """With what it takes to find, choose and arrange each group's cases."""
    describer, geometry = model.describer if model.settings.localizer else None, model.geometry
    task = partial(_describe_batch, describer, geometry, model.settings.shift)
    starts, *columns = pairs.collect(task, on_device=True)
    groups = {}
    for name, group in model.groups.items():
        rows = group.rows
        group = replace(group, shapes=Shapes.fit(starts[rows], geometry, group.unit))
        if describer is not None:
            near = Neighbourhood.fit(describer, [c[rows] for c in columns], pairs.cases.key[rows])
            group = replace(group, neighbourhood=near)
        if model.margins.standard:
            sample = pairs[rows].only(RESIDUAL).sample()
            group = replace(group, arrangement=Arrangement.fit(sample, geometry))
        groups[name] = group
    return replace(model, groups=groups)


def _describe_batch(
    describer: Describer | None, geometry: Geometry, shift: float, span: slice, batch: Batch
) -> list[np.ndarray]:
    return [
        summarise_starts(batch, geometry, shift),
        *(describer.columns(batch) if describer else ()),
    ]
