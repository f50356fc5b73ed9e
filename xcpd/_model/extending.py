"""Adding cases to a fitted model, and adapting its level to how they fared."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from xcpd._model.analogues.shapes import summarise_starts
from xcpd._model.bank import Bank
from xcpd._model.fields import ErrorMeter, clipped, per_cell, zero_masked
from xcpd._model.filling import ErrorFiller, with_nan
from xcpd._model.gaps import gaps_in
from xcpd._model.learning import NOISE, taught
from xcpd._model.model import LatentSpace, Model
from xcpd._model.pairs import RESIDUAL, TRUTH, Batch, Pairs
from xcpd._model.thresholds import adapted
from xcpd._numerics.geometry import Geometry

#: Many cases at once must not move the level by more than they missed it.
_LARGEST_MOVE = 0.5
_FILLER_VALUES = 2**20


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
    pairs = _with_residuals(model, pairs)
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
        residual[space.rows] = space.residual(batch.truth[space.rows]) / _spread(space)
    return zero_masked(residual, model.geometry)


def _spread(space: LatentSpace) -> np.ndarray | float:
    """The size of its errors over that of the bank's, which stays the archive's."""
    if space.group.memory is None:
        return 1.0
    return per_cell(np.divide(space.scale or 1, space.group.scale or 1), space.geometry)


def _with_residuals(model: Model, pairs: Pairs) -> Pairs:
    """A base field must be whole, so gaps are drawn as the bank's latest errors suggest."""
    bank, geometry = model.bank, model.geometry
    keep = model.settings.missing == "keep"
    if not (keep and any(pairs.only(TRUTH).map(partial(_has_gaps, geometry)))):
        return pairs.with_stacks({RESIDUAL: pairs.derive(partial(_residuals, model))})
    count = int(np.clip(_FILLER_VALUES // geometry.size, 16, 256))
    latest = np.sort(np.argsort(bank.cases.order, kind="stable")[-count:])
    filler = ErrorFiller.fit(bank.residuals.read(latest), bank.cases[latest], geometry)
    whole = pairs.with_stacks({TRUTH: pairs.derive(partial(_whole_truths, model, filler))})
    residuals = {RESIDUAL: whole.derive(partial(_residuals, model))}
    noise = pairs.with_stacks(residuals).only(TRUTH, RESIDUAL).derive(partial(_noise, filler))
    return replace(whole.with_stacks({**residuals, NOISE: noise}), truth_ids=np.arange(len(pairs)))


def _noise(filler: ErrorFiller, span: slice, batch: Batch) -> np.ndarray:
    residual, gaps = batch.fields[RESIDUAL], np.isnan(with_nan(batch.truth)) & filler.geometry.valid
    return residual - filler.filler.guess(residual, gaps)[0]


def _has_gaps(geometry: Geometry, span: slice, batch: Batch) -> bool:
    return gaps_in(batch.truth, geometry) is not None


def _whole_truths(model: Model, filler: ErrorFiller, span: slice, batch: Batch) -> np.ndarray:
    truths = with_nan(batch.truth)
    forecasts = Batch(batch.cases, {k: v for k, v in batch.fields.items() if k != TRUTH})
    for space in model.spaces(forecasts, str, None):
        truth, spread = truths[space.rows], _spread(space)
        residual = np.where(np.isnan(truth), np.nan, space.residual(truth) / spread)
        latent = space.centre + spread * filler(residual, batch.cases[space.rows])
        drawn = space.maps.decode(latent.astype(space.centre.dtype)[:, None])[:, 0]
        drawn = clipped(drawn, model.geometry, model.settings.bounds)
        truths[space.rows] = np.where(np.isnan(truth) & model.geometry.valid, drawn, truth)
    return truths


def _measure(model: Model, span: slice, batch: Batch) -> list[np.ndarray]:
    starts = np.empty((len(batch), 0))
    if any(group.shapes for group in model.groups.values()):
        starts = summarise_starts(batch, model.geometry, model.settings.shift)
    return [ErrorMeter(model.geometry)(batch.fields[RESIDUAL]), model.describe(batch), starts]
