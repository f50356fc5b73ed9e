"""Calibrating each group so that no case is scored with anything fitted on it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xcpd._messages import in_group, some
from xcpd._model.cases import CaseTable
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.pooling import Pooling
from xcpd._numerics.scores import L2
from xcpd._workflow.fitting import correction as corrections
from xcpd._workflow.fitting import neighbourhood as neighbourhoods
from xcpd._workflow.fitting.archive import Archive, per_cell, zero_masked
from xcpd._workflow.fitting.correction import Correction, fit_correction, residuals_of
from xcpd._workflow.fitting.model import Group, Model, Settings, score_on
from xcpd._workflow.fitting.neighbourhood import Neighbourhood, Starts
from xcpd._workflow.fitting.survey import ErrorMeter
from xcpd._workflow.rows import Rows, is_lazy, join, map_batches, select, stream

_FEWEST_TO_FIT = 5


@dataclass(frozen=True, eq=False)
class Corrected:
    """An archive with its residuals, held out from each group's correction if there is one."""

    archive: Archive
    residual: Rows
    corrections: dict[str, Correction]
    #: Where each case stood in the archive before it was sorted by group.
    source: np.ndarray


def check_sizes(keys: CaseTable, settings: Settings) -> None:
    """Refuse groups too small for these settings, before any field is read."""
    names, counts = np.unique(keys.group, return_counts=True)
    reasons = {"a group": 2 if names.size > 1 else 1}
    if settings.correction is not None:
        reasons[f"correction={settings.correction!r}"] = corrections.FEWEST_CASES
    left = 1 if settings.localizer is None else neighbourhoods.FEWEST_CASES
    if settings.localizer is not None:
        reasons["localize"] = left
    if settings.score.needs_fit:
        needed = next(n for n in itertools.count(1) if n - _fitted_count(n, settings) >= left)
        reasons[f"the score {settings.score.name!r}, which is fitted on some of them,"] = needed
    reason, needed = max(reasons.items(), key=lambda item: item[1])
    if counts.min() < needed:
        small = names[counts < needed]
        raise ValueError(
            f"There are {counts.min()} cases{in_group(names[counts.argmin()])}, but {reason} needs "
            f"at least {needed}, and a 90% set needs 9. "
            + (f"Too small: {some(small)}. Use a coarser `by`, or " if names.size > 1 else "Use ")
            + "a longer archive."
        )


def correct(archive: Archive, settings: Settings, device: str | None = None) -> Corrected:
    """Cross-fit the correction or, if the score has a fitting part, fit it there too.

    Cross-fitted residuals sum to nearly zero, so a score fitted on some would find the others
    further out than new cases.
    """
    kind = settings.correction
    if kind is None:
        with np.errstate(invalid="ignore", over="ignore"):
            residual = archive.truth - archive.prediction
        return Corrected(archive, residual, {}, np.arange(len(archive.keys)))
    pooling = Pooling.build(archive.geometry) if kind == "pattern" else None
    groups, fitted, parts = dict(archive.keys.by_group()), {}, []
    for name, rows in groups.items():
        count = _fitted_count(rows.size, settings) or rows.size
        fitted[name], held_out = fit_correction(kind, archive[rows[:count]], pooling)
        parts.append(held_out)
        if count < rows.size:
            parts.append(residuals_of(fitted[name], archive[rows[count:]], pooling))
    source, residual = np.concatenate(list(groups.values())), join(parts)
    errors = map_batches(partial(_errors, ErrorMeter(archive.geometry, device)), residual)
    return Corrected(
        replace(archive[source], errors=np.concatenate(errors)), residual, fitted, source
    )


def _errors(meter: ErrorMeter, span: slice, residual: np.ndarray) -> np.ndarray:
    return meter(residual)


def fit(
    corrected: Corrected, settings: Settings, device: str | None = None
) -> tuple[Model, np.ndarray]:
    """The model, and which of `corrected`'s cases are its calibration cases."""
    archive, geometry = corrected.archive, corrected.archive.geometry
    several = len(geometry.blocks) > 1
    fitting = _fitting_part(archive.keys, settings)
    kept = np.flatnonzero(~fitting)
    scales = np.ones_like(archive.errors)
    groups = {}
    for name, rows in archive.keys.by_group():
        part = rows[fitting[rows]]
        squares = archive.errors[part if part.size else rows] ** 2
        group = Group(
            np.searchsorted(kept, rows[~fitting[rows]]),
            settings.score,
            np.sqrt(squares.mean(axis=0)),
            corrected.corrections.get(name),
        )
        if several:
            scales[rows] = group.unit if part.size else _scales_without_each(squares, group.unit)
        if part.size:
            sides = (select(corrected.residual, part), select(archive.truth, part))
            batches = _FitBatches(*sides, geometry, scales[part[0]])
            group = replace(group, score=settings.score.fit(batches, geometry))
        groups[name] = group

    cases, residual = archive[kept], select(corrected.residual, kept)
    if type(settings.score) is L2:
        scores = cases.errors[:, 0]
        if several:
            scores = np.sqrt(((cases.errors / scales[kept]) ** 2).mean(axis=1))
    else:
        scorer = partial(_scores, groups, geometry, cases.keys.group, scales[kept], device)
        scores = np.concatenate(map_batches(scorer, residual, cases.truth))
    if not np.isfinite(scores).all():
        raise ValueError(
            f"The score {settings.score!r} is not finite for "
            f"{some(cases.keys.label[~np.isfinite(scores)])}. Check those cases, or use another."
        )

    cross_fitted = not fitting.any() and (several or settings.correction is not None)
    fitted_on = archive.keys.identity[fitting | cross_fitted]
    # The caller's array could change under an immutable calibration.
    truth = cases.truth if is_lazy(cases.truth) else cases.truth.copy()
    erred = cases.errors.sum(axis=1) > 0
    model = Model(settings, geometry, groups, cases.keys, scores, erred, residual, truth, fitted_on)
    return (model if settings.localizer is None else _localised(model, cases)), kept


def _fitting_part(keys: CaseTable, settings: Settings) -> np.ndarray:
    """The earliest cases of each group, which keeps runs whole and the leads alike."""
    fitting = np.zeros(len(keys), bool)
    for _, rows in keys.by_group():
        fitting[rows[: _fitted_count(rows.size, settings)]] = True
    return fitting


def _fitted_count(n: int, settings: Settings) -> int:
    if not settings.score.needs_fit:
        return 0
    if settings.correction is None:
        return max(_FEWEST_TO_FIT, int(settings.score.fit_share * n))
    return max(corrections.FEWEST_CASES, int(max(0.5, settings.score.fit_share) * n))


def _scales_without_each(squares: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    others = np.maximum(squares.sum(axis=0) - squares, 0) / max(1, len(squares) - 1)
    return np.where(others > 0, np.sqrt(others), fallback)


@dataclass(frozen=True, eq=False)
class _FitBatches:
    """Scaled (residual, prediction) batches, which a score may go through more than once."""

    residual: Rows
    truth: Rows
    geometry: Geometry
    scale: np.ndarray

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for _, residual, truth in stream(self.residual, self.truth):
            scale = per_cell(self.scale, self.geometry).astype(residual.dtype)
            residual = zero_masked(residual, self.geometry)
            yield residual / scale, (zero_masked(truth, self.geometry) - residual) / scale


def _scores(
    groups: dict[str, Group],
    geometry: Geometry,
    names: np.ndarray,
    scales: np.ndarray,
    device: str | None,
    span: slice,
    residual: np.ndarray,
    truth: np.ndarray,
) -> np.ndarray:
    names, scales, scores = names[span], scales[span], np.empty(len(residual))
    residual = zero_masked(residual, geometry)
    centre = zero_masked(truth, geometry) - residual
    if scales.shape[1] > 1:
        scale = per_cell(scales.astype(residual.dtype), geometry)
        residual, centre = residual / scale, centre / scale
    for name in np.unique(names):
        rows = names == name
        scores[rows] = score_on(
            device, groups[name].score, geometry, residual[rows], centre[rows], None
        )
    return scores


def _localised(model: Model, cases: Archive) -> Model:
    localizer = model.settings.localizer
    assert localizer is not None
    describe = partial(_describe_batch, model.describer, model.pooling, cases.keys.phase)
    parts = map_batches(describe, cases.prediction, model.residual, model.truth)
    columns = [(part[0][0], np.vstack([c for _, c in part])) for part in zip(*parts, strict=True)]
    *sources, (_, residual), (_, truth) = columns
    sources += [("covariate", covariate) for covariate in cases.covariates]
    groups = {}
    for name, group in model.groups.items():
        rows = group.rows
        starts = Starts.of(
            residual[rows], truth[rows], cases.errors[rows], model.pooling, localizer.shift
        )
        own = [(kind, values[rows]) for kind, values in sources]
        near = Neighbourhood.fit(
            localizer, own, model.pooling, group.unit, starts, model.keys[rows], model.scores[rows]
        )
        groups[name] = replace(group, neighbourhood=near)
    return replace(model, groups=groups)


def _describe_batch(
    describer: neighbourhoods.Describer,
    pooling: Pooling,
    phase: np.ndarray,
    span: slice,
    prediction: np.ndarray,
    residual: np.ndarray,
    truth: np.ndarray,
) -> list[tuple[str, np.ndarray]]:
    pooled = [("residual", pooling.means(residual)), ("truth", pooling.means(truth))]
    return describer.sources(prediction, phase[span]) + pooled
