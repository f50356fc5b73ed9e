"""Teaching a group's `Memory`: first the archive, and then new cases as they are verified."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xcpd._model import folds
from xcpd._model.fields import centres, per_cell, score_on, zero_masked
from xcpd._model.group import Group
from xcpd._model.memory import Memory
from xcpd._model.model import Model
from xcpd._model.pairs import RESIDUAL, Pairs
from xcpd._model.stacks import BATCH_BYTES, Stack
from xcpd._progress import steps

#: The field that holds the random part of a residual's filled gaps.
NOISE = "noise"


def with_memories(model: Model) -> Model:
    """The model as if it had learnt all along, with the scores that its cases would have had."""
    groups, scores = {}, np.empty(len(model.bank))
    for name, group in model.groups.items():
        groups[name] = _replayed(model, group)
        scores[group.rows] = groups[name].scores
    return replace(model, groups=groups, bank=replace(model.bank, scores=scores))


def _replayed(model: Model, group: Group) -> Group:
    bank, geometry, memory = model.bank, model.geometry, Memory.blank(model.geometry)
    scores, orders = np.empty(group.rows.size), bank.cases.order[group.rows]
    for span in steps(_batches(orders, bank.residuals), "Learning from the archive"):
        rows = group.rows[span]
        residual = zero_masked(bank.residuals.read(rows), geometry)
        left, spread = np.empty_like(residual), np.empty((rows.size, group.unit.size))
        for run in folds.runs(orders[span], 1):
            order = orders[span][run.start]
            horizon = int(memory.horizon(order, bank.cases.start[rows[run.start]]))
            left[run] = residual[run] - memory.expected(horizon, geometry)
            spread[run] = memory.spread[horizon]
            memory = memory.after(order, residual[run], group.unit, geometry)
        truths = bank.truths.read(bank.truth_rows[rows])
        centre = centres(truths, residual, geometry, model.margins.standard) + (residual - left)
        scale = per_cell((spread * (group.scale or 1)).astype(left.dtype), geometry)
        scores[span] = score_on(None, group.score, geometry, left / scale, centre / scale)
    return replace(group, scores=scores, memory=memory)


def taught(model: Model, group: Group, pairs: Pairs) -> Memory:
    """The group's memory after these cases, which are in order and have what it did not foresee."""
    assert group.memory is not None
    before = memory = group.memory
    cases, geometry, stack = pairs.cases, model.geometry, pairs.stacks[RESIDUAL]
    horizons = before.horizon(cases.order, cases.start)
    for span in _batches(cases.order, stack):
        rows = np.arange(span.start, span.stop)
        left = stack.read(rows)
        noise = pairs.stacks[NOISE].read(rows) if NOISE in pairs.stacks else None
        for run in folds.runs(cases.order[span], 1):
            order, horizon = cases.order[span][run.start], horizons[span][run.start]
            # So a value at a bound, or in a gap, is taken to agree with what was expected.
            spread = per_cell(before.spread[horizon].astype(left.dtype), geometry)
            residual = left[run] * spread + before.expected(horizon, geometry)
            drawn = 0.0 if noise is None else noise[run] * spread
            memory = memory.after(order, residual, group.unit, geometry, drawn)
    return memory


def _batches(orders: np.ndarray, stack: Stack) -> list[slice]:
    """Cases that are in order, a few whole occasions at a time."""
    occasion_bytes = stack.row_bytes * orders.size // folds.count(orders)
    return folds.runs(orders, max(1, BATCH_BYTES // occasion_bytes))
