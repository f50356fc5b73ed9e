"""Whether a model has seen a case before."""

from __future__ import annotations

import numpy as np

from xcpd._messages import some
from xcpd._model.cases import CaseTable
from xcpd._model.filling import with_nan
from xcpd._model.model import Model
from xcpd._model.pairs import TRUTH, Pairs
from xcpd._model.screening import truth_marks
from xcpd._model.stacks import Stack

_PROBES = 256


def seen(model: Model, pairs: Pairs, *, labelled: bool) -> np.ndarray:
    """Which cases the model was fitted or calibrated on.

    Known labels count only if their truths are known too, as separate splits often count from 0.
    Undated cases are also known by their truths alone. `labelled` says that labels are the user's.
    """
    bank, identity = model.bank, pairs.cases.identity
    cells = np.flatnonzero(model.geometry.valid)
    cells = cells[:: -(-cells.size // _PROBES)]
    truths, past = pairs.stacks[TRUTH], bank.truths.select(bank.truth_rows)
    _, old, new = np.intersect1d(bank.cases.identity, identity, return_indices=True)
    if old.size:
        before, now = _at(past.select(old), cells), _at(truths.select(new), cells)
        same = np.isclose(before, now, rtol=0, atol=1e-6 * np.nanmax(abs(before)), equal_nan=True)
        # The bank's truths are filled where they had gaps.
        same |= np.isnan(with_nan(now))
        labelled = same.all(axis=1).mean() > 0.5
    found = np.isin(identity, np.concatenate([bank.cases.identity, model.fitted_on])) & labelled
    if np.isnan(pairs.cases.start).all():
        marks = truth_marks(_at(truths, cells), np.zeros(len(truths)))
        found |= np.isin(marks, truth_marks(_at(bank.truths, cells), np.ones(len(bank.truths))))
    return found


def passed(model: Model, cases: CaseTable) -> np.ndarray:
    """Which dated cases the model has, or has left behind. No field is read."""
    bank = model.bank.cases
    found = np.isin(cases.identity, np.concatenate([bank.identity, model.fitted_on]))
    for name, rows in cases.by_group():
        found[rows] |= cases.order[rows] < bank.order[model.groups[name].rows[0]]
    return found


def _at(stack: Stack, cells: np.ndarray) -> np.ndarray:
    return np.concatenate(stack.map(lambda span, batch: batch[:, cells]))


def refuse_seen(pairs: Pairs, found: np.ndarray, action: str) -> None:
    if found.any():
        raise ValueError(
            f"{action} needs cases that the calibration has not seen, but {found.sum():,} of these "
            f"are already in it: {some(pairs.cases.label[found])}. Select other cases."
        )
