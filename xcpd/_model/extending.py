"""Adding cases to a fitted model, and adapting its level to how they fared."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from xcpd._model.analogues.shapes import summarise_starts
from xcpd._model.bank import Bank
from xcpd._model.fields import ErrorMeter, per_cell, zero_masked
from xcpd._model.learning import taught
from xcpd._model.model import Model
from xcpd._model.pairs import RESIDUAL, Batch, Pairs
from xcpd._model.thresholds import adapted

#: Many cases at once must not move the level by more than they missed it.
_LARGEST_MOVE = 0.5


def extend(
    model: Model,
    pairs: Pairs,
    scores: np.ndarray,
    window: int | None,
    adapt: float | None,
    *,
    learn: bool,
) -> tuple[Model, np.ndarray]:
    """The model with these cases, and which of the old and new cases it keeps.

    The scores are from before it saw them, so they are out of sample just as the old ones are.
    """
    pairs = pairs.with_stacks({RESIDUAL: pairs.derive(partial(_residuals, model))})
    errors, described, starts = pairs.collect(partial(_measure, model))
    pvalues = np.empty(len(pairs))
    for rows, thresholds in model.thresholds(pairs.cases, described) if adapt else ():
        pvalues[rows] = thresholds.unadapted_pvalue(scores[rows])
    old, bank = len(model.bank), model.bank + Bank.of(replace(pairs, errors=errors), scores)
    ordered = {name: rows[-window:] if window else rows for name, rows in bank.cases.by_group()}
    kept = np.sort(np.concatenate(list(ordered.values())))

    groups, arrivals, place = {}, dict(pairs.cases.by_group()), np.empty(len(bank), int)
    for name, group in model.groups.items():
        new, rows = arrivals.get(name, np.empty(0, int)), ordered[name]
        near, shapes = group.neighbourhood, group.shapes
        place[np.concatenate([group.rows, old + new])] = np.arange(group.rows.size + new.size)
        step = min(adapt, _LARGEST_MOVE / max(1, new.size)) if adapt and learn else adapt
        groups[name] = replace(
            group,
            rows=np.searchsorted(kept, rows),
            scores=bank.scores[rows],
            occasions=bank.cases.occasion[rows],
            neighbourhood=near and near.extended(described[new], pairs.cases.key[new])[place[rows]],
            shapes=shapes and shapes.extended(starts[new], group.unit)[place[rows]],
            levels=adapted(group.levels, pvalues[new], step) if step else None,
            memory=taught(model, group, pairs[new]) if learn and new.size else group.memory,
        )
    return replace(model, groups=groups, bank=bank[kept]), kept


def _residuals(model: Model, span: slice, batch: Batch) -> np.ndarray:
    residual = np.empty(batch.truth.shape, np.result_type(batch.prediction, batch.truth))
    for space in model.spaces(batch, str, None):
        found = space.residual(batch.truth[space.rows])
        if space.group.memory is not None:
            # At the size of the archive's, like the rest of the bank.
            found /= per_cell(np.divide(space.scale or 1, space.group.scale or 1), model.geometry)
        residual[space.rows] = found
    return zero_masked(residual, model.geometry)


def _measure(model: Model, span: slice, batch: Batch) -> list[np.ndarray]:
    starts = np.empty((len(batch), 0))
    if any(group.shapes for group in model.groups.values()):
        starts = summarise_starts(batch, model.geometry, model.settings.shift)
    return [ErrorMeter(model.geometry)(batch.fields[RESIDUAL]), model.describe(batch), starts]
