"""Adding newly verified cases to a calibration."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np

from xcpd._checks import check_count
from xcpd._labels.cases.labels import CaseLabels
from xcpd._messages import some, warn
from xcpd._model.cases import CaseTable
from xcpd._model.extending import extend
from xcpd._model.judging import Judge
from xcpd._model.novelty import refuse_seen, seen
from xcpd._model.pairs import Batch
from xcpd._numerics.digest import digest
from xcpd._numerics.draws import hash_words
from xcpd._stores.calibration import State
from xcpd._workflow.reading import Labelled, read_verified

_DEFAULT_STEP = 0.01


def updated(
    state: State,
    prediction: Labelled,
    truth: Labelled,
    window: int | None,
    adapt: float | bool | None,
) -> State:
    model = state.model
    if window is not None:
        window = check_count("window", window, 1 if model.settings.localizer is None else 10)
    step = _step(adapt, state.adapt)
    found = read_verified(state, prediction, truth, distinct=True)
    pairs = found.as_pairs(model.geometry, model.settings.bounds, "update")
    labels = CaseLabels.of(found.cases, found.rows, state.labels)
    known = seen(model, pairs, labelled=found.labelled)
    # A forecast comes again as each of its leads is verified.
    refuse_seen(pairs, known & ~np.isin(pairs.cases.key, pairs.cases.key[~known]), "update")
    pairs, labels = pairs[np.flatnonzero(~known)], labels[np.flatnonzero(~known)]
    cases, labels = _placed(pairs.cases, labels, model.bank.cases, found.labelled)
    pairs = replace(pairs, cases=cases)

    # A case with gaps cannot be a base field, whichever way `missing` lets it be scored.
    rule = "raise" if model.settings.missing == "raise" else "drop"
    strict = replace(model, settings=replace(model.settings, missing=rule))
    (scores,) = pairs.collect(partial(_scores, Judge(strict, state.layout.locate)))
    rows = np.flatnonzero(np.isfinite(scores))
    if rows.size < len(pairs):
        warn(f"update leaves out {some(cases.label[np.isnan(scores)])}, for missing values.")
    if not rows.size:
        return state
    model, kept = extend(model, pairs[rows], scores[rows], window=window, adapt=step)
    if state.bands is not None:
        warn("The bands were set for the old cases and are not kept. Call with_bands again.")
    note = "since updated with later cases"
    features = [g.neighbourhood.features for g in model.groups.values() if g.neighbourhood]
    return replace(
        state,
        model=model,
        labels=(state.labels + labels[rows])[kept],
        notes=state.notes if note in state.notes else (*state.notes, note),
        fingerprint=digest(state.fingerprint, cases.identity, scores, window, step, *features),
        adapt=step,
        bands=None,
    )


def _scores(judge: Judge, span: slice, batch: Batch) -> list[np.ndarray]:
    return [judge.score(batch)[:, 0]]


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
        return _DEFAULT_STEP if adapt else None
    if not (isinstance(adapt, Real) and 0 < adapt < 1):
        raise ValueError(f"adapt must be True, False or a step between 0 and 1; got {adapt!r}.")
    return float(adapt)
