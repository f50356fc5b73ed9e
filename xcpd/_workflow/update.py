"""Adding newly verified cases to a calibration."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np
import xarray as xr

from xcpd._labels.cases.labels import CaseLabels
from xcpd._messages import some, warn
from xcpd._model.cases import CaseTable
from xcpd._numerics.draws import hash_words
from xcpd._workflow.checks import check_count
from xcpd._workflow.fitting.extend import extend
from xcpd._workflow.fitting.model import Model
from xcpd._workflow.new_cases import pair_unseen
from xcpd._workflow.rows import hold_if_small, map_batches, select
from xcpd._workflow.state import State, digest

_DEFAULT_STEP = 0.01


def updated(
    state: State,
    prediction: xr.DataArray | xr.Dataset,
    truth: xr.DataArray | xr.Dataset,
    window: int | None,
    adapt: float | bool | None,
) -> State:
    model = state.model
    if window is not None:
        window = check_count("window", window, 1 if model.settings.localizer is None else 10)
    step = _step(adapt, state.adapt)
    pairs, keys, columns = pair_unseen(state, prediction, truth, "update")
    labels = CaseLabels.of(pairs.cases, pairs.rows, state.labels)
    if (repeated := np.isin(keys.identity, model.keys.identity)).any():
        if pairs.cases.init is not None or len(labels.dims) != 1:
            raise ValueError(
                f"The calibration already has other fields for {some(keys.label[repeated])}. Give "
                "new cases labels of their own or, for revised data, calibrate again."
            )
        keys, labels = _numbered_on(keys, labels, model.keys)
    sides = hold_if_small(pairs.prediction, pairs.truth)
    # A case with gaps cannot be a base field, whichever way `missing` lets it be scored.
    rule = "raise" if model.settings.missing == "raise" else "drop"
    strict = replace(model, settings=replace(model.settings, missing=rule))
    judge = partial(_judge, strict, state, keys, hold_if_small(*columns))
    scores, described = map(np.concatenate, zip(*map_batches(judge, *sides), strict=True))
    rows = np.flatnonzero(np.isfinite(scores))
    if rows.size < len(keys):
        warn(f"update leaves out {some(keys.label[np.isnan(scores)])}, for missing values.")
    if not rows.size:
        return state
    if not step:
        groups = {name: replace(group, levels=None) for name, group in model.groups.items()}
        model = replace(model, groups=groups)
    predicted, observed = (select(side, rows) for side in sides)
    model, kept = extend(
        model,
        predicted,
        observed,
        keys[rows],
        scores[rows],
        described[rows],
        window=window,
        adapt=step,
    )
    if state.bands is not None:
        warn("The bands were set for the old cases and are not kept. Call with_bands again.")
    labels = (state.labels + labels[rows])[kept]
    note = "since updated with later cases"
    return replace(
        state,
        model=model,
        labels=labels,
        notes=state.notes if note in state.notes else (*state.notes, note),
        fingerprint=digest(state.fingerprint, keys.identity, scores, described, window, step),
        adapt=step,
        bands=None,
    )


def _numbered_on(
    keys: CaseTable, labels: CaseLabels, before: CaseTable
) -> tuple[CaseTable, CaseLabels]:
    """Undated cases that count from the start again follow on from the calibration's."""
    order = keys.order - keys.order.min() + before.order.max() + 1
    numbers = order.astype(np.int64)
    ((axis, dim),) = labels.dims.items()
    label = np.char.add(f"{dim}=", numbers.astype(str))
    keys = replace(keys, key=hash_words(keys.key, numbers), order=order, label=label)
    return keys, CaseLabels(labels.dims, {axis: numbers})


def _step(adapt: float | bool | None, before: float | None) -> float | None:
    if adapt is None:
        return before
    if isinstance(adapt, bool):
        return _DEFAULT_STEP if adapt else None
    if not (isinstance(adapt, Real) and 0 < adapt < 1):
        raise ValueError(f"adapt must be True, False or a step between 0 and 1; got {adapt!r}.")
    return float(adapt)


def _judge(
    model: Model,
    state: State,
    keys: CaseTable,
    columns: tuple[np.ndarray, ...],
    span: slice,
    prediction: np.ndarray,
    truth: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    scores = model.score(prediction, truth, keys[span], state.layout.locate)
    return scores, model.describe(prediction, keys[span], [column[span] for column in columns])
