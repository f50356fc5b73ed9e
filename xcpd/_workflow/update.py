"""Adding newly verified cases to a calibration."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real

import numpy as np

from xcpd._checks import check_count
from xcpd._labels.cases.labels import CaseLabels
from xcpd._labels.cases.pairing import NotYetObserved
from xcpd._messages import some, warn
from xcpd._model import folds
from xcpd._model.cases import CaseTable
from xcpd._model.extending import extend
from xcpd._model.learning import with_memories
from xcpd._model.memory import HORIZONS
from xcpd._model.novelty import passed, refuse_seen, seen
from xcpd._model.pairs import Pairs
from xcpd._numerics.digest import digest
from xcpd._numerics.draws import hash_words
from xcpd._progress import steps
from xcpd._stores.calibration import State
from xcpd._workflow.admission import admitted
from xcpd._workflow.reading import Labelled, read_verified

DEFAULT_STEP = 0.01
_NOTE = "since updated with later cases"


def updated(
    state: State,
    prediction: Labelled,
    truth: Labelled,
    window: int | None,
    adapt: float | bool | None,
    learn: bool | None,
    *,
    repeatable: bool = False,
) -> State:
    """Learning is always `repeatable`: it skips what was seen, and keeps its window."""
    model = state.model
    if not (learn is None or isinstance(learn, bool | np.bool_)):
        raise TypeError(f"learn must be True, False or None; got {learn!r}.")
    learn = model.learns if learn is None else bool(learn)
    repeatable |= learn
    if window is not None:
        window = check_count("window", window, 1 if model.settings.localizer is None else 10)
    step = _step(adapt, state.adapt or (DEFAULT_STEP if learn and not model.learns else None))
    if repeatable and window not in (None, state.window):
        state = replace(state, window=window)
    window = state.window if repeatable else window
    try:
        found = read_verified(state, prediction, truth, distinct=True)
    except NotYetObserved as error:
        if not repeatable:
            raise
        warn(f"update has nothing to add yet. {str(error).partition('. ')[0]}.")
        return state

    pairs = found.as_pairs(model.geometry, model.settings.bounds, "update")
    labels = CaseLabels.of(found.cases, found.rows, state.labels)
    if repeatable and found.cases.init is not None and not state.layout.rules.counted:
        known = passed(model, pairs.cases)
    else:
        known = seen(model, pairs, labelled=found.labelled)
    if not repeatable:
        # A forecast comes again as each of its leads is verified.
        refuse_seen(pairs, known & ~np.isin(pairs.cases.key, pairs.cases.key[~known]), "update")
    if known.all():
        return state
    pairs, labels = pairs[np.flatnonzero(~known)], labels[np.flatnonzero(~known)]
    cases, labels = _placed(pairs.cases, labels, model.bank.cases, found.labelled)
    pairs = replace(pairs, cases=cases)
    if learn:
        return learnt(state, pairs, labels, step)
    return _added(state, pairs, labels, window, step, learn=False, repeatable=repeatable)


def learnt(state: State, pairs: Pairs, labels: CaseLabels, step: float | None) -> State:
    """After learning from unseen cases. A long stretch is taken in turns, each from the last."""
    rows, before = np.argsort(pairs.cases.order, kind="stable"), state
    if not state.model.learns:
        state = replace(state, model=with_memories(state.model))
    ready = state
    for turn in steps(folds.runs(pairs.cases.order[rows], HORIZONS[-1]), "Learning"):
        own = rows[turn]
        state = _added(
            state, pairs[own], labels[own], state.window, step, learn=True, repeatable=True
        )
    return before if state is ready else state


def _added(
    state: State,
    pairs: Pairs,
    labels: CaseLabels,
    window: int | None,
    step: float | None,
    *,
    learn: bool,
    repeatable: bool,
) -> State:
    rows, scores = admitted(state, pairs, may_be_pending=repeatable)
    if not rows.size:
        return state
    model, kept = extend(
        state.model, pairs[rows], scores[rows], window=window, adapt=step, learn=learn
    )
    if state.bands is not None:
        warn("The bands were set for the old cases and are not kept. Call with_bands again.")
    groups = model.groups.values()
    fitted = [group.neighbourhood.features for group in groups if group.neighbourhood]
    fitted += [group.memory.means for group in groups if group.memory]
    return replace(
        state,
        model=model,
        labels=(state.labels + labels[rows])[kept],
        notes=state.notes if _NOTE in state.notes else (*state.notes, _NOTE),
        fingerprint=digest(state.fingerprint, pairs.cases.identity, scores, window, step, *fitted),
        adapt=step,
        bands=None,
    )


def _placed(
    cases: CaseTable, labels: CaseLabels, before: CaseTable, labelled: bool
) -> tuple[CaseTable, CaseLabels]:
    """Undated cases follow on from the calibration's, wherever their own count starts."""
    repeated, dated = np.isin(cases.identity, before.identity), np.isfinite(cases.start).all()
    if repeated.any() and (dated or len(labels.dims) != 1):
        raise ValueError(
            f"The calibration already has other fields for {some(cases.label[repeated])}. Give "
            "new cases labels of their own or, for revised data, calibrate again."
        )
    if dated:
        return cases, labels
    order = cases.order + max(0, before.order.max() + 1 - cases.order.min())
    cases = replace(
        cases, order=order, occasion=order + max(0, before.occasion.max() - before.order.max())
    )
    if len(labels.dims) != 1 or (labelled and not repeated.any()):
        return cases, labels
    numbers = order.astype(np.int64)
    ((axis, dim),) = labels.dims.items()
    label = np.char.add(f"{dim}=", numbers.astype(str))
    cases = replace(cases, key=hash_words(cases.key, numbers), label=label)
    return cases, CaseLabels(labels.dims, {axis: numbers})


def _step(adapt: float | bool | None, before: float | None) -> float | None:
    if adapt is None:
        return before
    if isinstance(adapt, bool):
        return DEFAULT_STEP if adapt else None
    if not (isinstance(adapt, Real) and 0 < adapt < 1):
        raise ValueError(f"adapt must be True, False or a step between 0 and 1; got {adapt!r}.")
    return float(adapt)
