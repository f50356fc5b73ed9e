"""Adding cases to a fitted model, and adapting its level to how they fared."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from xcpd._model.cases import CaseTable
from xcpd._workflow.fitting.archive import zero_masked
from xcpd._workflow.fitting.law import LEVEL_GRID
from xcpd._workflow.fitting.model import Model
from xcpd._workflow.fitting.neighbourhood import Starts
from xcpd._workflow.fitting.survey import ErrorMeter
from xcpd._workflow.rows import (
    Rows,
    hold_if_small,
    join,
    map_batches,
    map_rows,
    select,
)


def extend(
    model: Model,
    prediction: Rows,
    truth: Rows,
    keys: CaseTable,
    scores: np.ndarray,
    described: np.ndarray,
    *,
    window: int | None,
    adapt: float | None,
) -> tuple[Model, np.ndarray]:
    """The model with these complete cases, and which of the old and new cases it keeps.

    Nothing is refitted, so the new scores are out of sample just as the old ones are.
    """
    residual = map_rows(partial(_residuals, model, keys), prediction, truth)
    parts = map_batches(partial(_measure_new, model, ErrorMeter(model.geometry)), residual, truth)
    errors, pooled_residual, pooled_truth = (np.vstack(part) for part in zip(*parts, strict=True))
    everything, old = model.keys + keys, len(model.keys)
    ordered = {name: rows[-window:] if window else rows for name, rows in everything.by_group()}
    kept = np.sort(np.concatenate(list(ordered.values())))

    groups, arrivals = {}, dict(keys.by_group())
    for name, group in model.groups.items():
        new = arrivals.get(name, np.empty(0, int))
        near, levels = group.neighbourhood, group.levels
        if adapt:
            levels = LEVEL_GRID if levels is None else levels
            for row in new:
                law = model.law(name, described[row], keys.key[row], adapted=False)
                # Gibbs and Candès (2021), at every level at once.
                missed = law.pvalue(scores[row]) <= levels
                levels = levels + adapt * (LEVEL_GRID - missed)
        if near is not None:
            shift = model.settings.shift
            starts = Starts.of(
                pooled_residual[new], pooled_truth[new], errors[new], model.pooling, shift
            )
            near = near.extended(described[new], starts, group.unit, keys[new], scores[new])
            place = np.empty(len(everything), int)
            place[np.concatenate([group.rows, old + new])] = np.arange(near.scores.size)
            near = near[place[ordered[name]]]
        rows = np.searchsorted(kept, ordered[name])
        groups[name] = replace(group, rows=rows, neighbourhood=near, levels=levels)

    def bank(before: Rows, added: Rows) -> Rows:
        sides = [select(before, kept[kept < old]), select(added, kept[kept >= old] - old)]
        return hold_if_small(join([side.astype(before.dtype) for side in sides if side.shape[0]]))[
            0
        ]

    extended = replace(
        model,
        groups=groups,
        keys=everything[kept],
        scores=np.concatenate([model.scores, scores])[kept],
        erred=np.concatenate([model.erred, errors.sum(axis=1) > 0])[kept],
        residual=bank(model.residual, residual),
        truth=bank(model.truth, truth),
    )
    return extended, kept


def _residuals(
    model: Model, cases: CaseTable, rows: np.ndarray, prediction: np.ndarray, truth: np.ndarray
) -> np.ndarray:
    keys = cases[rows]
    prediction, truth = zero_masked(prediction, model.geometry), zero_masked(truth, model.geometry)
    residual = np.empty(truth.shape, np.result_type(prediction, truth))
    for group, _, some in model.alike(keys, None):
        residual[some] = truth[some] - model.centre(group, prediction[some], keys.phase[some], None)
    return residual


def _measure_new(
    model: Model, meter: ErrorMeter, span: slice, residual: np.ndarray, truth: np.ndarray
) -> tuple[np.ndarray, ...]:
    if model.settings.localizer is None:
        return meter(residual), residual[:, :0], truth[:, :0]
    return meter(residual), model.pooling.means(residual), model.pooling.means(truth)
