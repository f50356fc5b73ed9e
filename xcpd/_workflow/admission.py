"""Which newly verified cases are fit to join a calibration."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from xcpd._labels.fields.new_faults import plain_faults, reference_rows
from xcpd._labels.fields.odd_cases import wild
from xcpd._messages import some, warn
from xcpd._model.familiar import Familiar
from xcpd._model.gaps import either, gaps_in, lacks_variable
from xcpd._model.judging import Judge
from xcpd._model.pairs import INPUT, NEIGHBOUR, Batch, Pairs
from xcpd._stores.calibration import State

#: A small field is counted as this large, so that a daily update reads few past truths.
_LEAST_FIELD = 2**13
_EMPTY, _GAPS = "empty", "gaps"


def admitted(
    state: State, pairs: Pairs, *, may_be_pending: bool
) -> tuple[np.ndarray, np.ndarray, Familiar | None]:
    """The rows to add, every case's score, and which predictions are familiar with those rows.

    The user is warned of the others. With `may_be_pending`, an empty truth has yet to arrive.
    """
    model, labels = state.model, pairs.cases.label
    size = max(model.geometry.size, _LEAST_FIELD)
    past = model.bank.truths.read(reference_rows(len(model.bank.truths), size))
    scores, faults, probes = pairs.collect(partial(_examine, state, past, may_be_pending))
    if (faults == _GAPS).any():
        warn(f"update leaves out {some(labels[faults == _GAPS])}, for missing values.")
    if (faulty := ~np.isin(faults, ["", _EMPTY, _GAPS])).any():
        warn(
            f"update leaves out {some(labels[faulty])}. In {labels[faulty][0]}, "
            f"{faults[faulty][0].rstrip('?')}. Correct it, and update again."
        )
    rows = np.flatnonzero(faults == "")
    values = past[:, model.geometry.valid]
    for name, own in pairs.cases[rows].by_group() if rows.size else ():
        before, own = model.groups[name].scores, rows[own]
        if before.min() < 0 or scores[own].max() <= before.max():
            continue
        odd = wild(np.append(before, scores[own]), values[np.isfinite(values)])[before.size :]
        if odd.any():
            warn(
                f"The error in {some(labels[own[odd]])} is over ten times that of nine cases in "
                "ten. Such a case becomes the ensemble's tail: check it for fill values or other "
                "units, and leave it out if it is faulty."
            )
    return rows, scores, state.familiar and state.familiar.including(probes[rows])


def _examine(
    state: State, past: np.ndarray, may_be_pending: bool, span: slice, batch: Batch
) -> list[np.ndarray]:
    """Each case's score, what is wrong with it or "", and a few values of its prediction."""
    model, layout = state.model, state.layout
    check = partial(plain_faults, past=past, blocks=layout.blocks, units=layout.units)
    sides = [np.where(model.geometry.valid, s, np.nan) for s in (batch.prediction, batch.truth)]
    found = check(sides[1], predicted=sides[0])
    faults = np.array([fault and f"the truth's {fault}" for fault in found], object)
    gaps = gaps_in(batch.truth, model.geometry)
    if model.settings.missing == "keep":
        gaps = either(gaps, gaps_in(batch.prediction, model.geometry))
    if may_be_pending and gaps is not None:
        faults[lacks_variable(~gaps, model.geometry)] = _EMPTY

    # Unless its gaps are filled, a case cannot be a base field even if it can be scored.
    rule = "drop" if model.settings.missing == "mask" else model.settings.missing
    judge = Judge(replace(model, settings=replace(model.settings, missing=rule)), layout.locate)
    scores, rows = np.full(len(batch), np.nan), np.flatnonzero(faults == "")
    if rows.size:
        sound = batch if rows.size == len(batch) else batch[rows]
        scores[rows] = judge.score(sound, comparable=True)[:, 0]
    for row in rows:
        before = model.groups[batch.cases.group[row]].thresholds.ordered
        if not np.isfinite(scores[row]):
            faults[row] = _GAPS
        elif scores[row] > 2 * before[-1] - before[0]:
            # A prediction need not resemble the truths, so only a huge error makes it suspect.
            (fault,) = check(sides[0][row, None], predicted=sides[1][row, None])
            faults[row] = fault and f"the prediction's {fault}"
            if not fault and scores[row] > 10 * np.quantile(before, 0.9) > 0:
                faults[row] = _faulty_input(judge, batch[row : row + 1], before[-1])
    return [scores, faults, batch.prediction[:, state.familiar.cells if state.familiar else []]]


def _faulty_input(judge: Judge, case: Batch, largest: float) -> str:
    """Which further input of the margins makes a wild error of an ordinary one, or ""."""
    for name in (name for name in case.fields if name.startswith(INPUT)):
        without = case.with_fields({name: np.full_like(case.fields[name], np.nan)})
        if judge.score(without, comparable=True)[0, 0] <= largest:
            what = "a neighbouring prediction" if name.startswith(NEIGHBOUR) else None
            what = what or f"the {name.removeprefix(INPUT)}"
            return f"{what} makes the error over ten times the usual: a fill value, or other units?"
    return ""
