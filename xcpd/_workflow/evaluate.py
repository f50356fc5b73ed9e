"""What a calibration says about new predictions and truths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xcpd._checks import check_levels
from xcpd._labels import Cases, Labelled
from xcpd._labels.fields.indexing import is_lazy
from xcpd._model.cases import CaseTable
from xcpd._model.judging import Judge
from xcpd._model.pairs import PREDICTION, TRUTH, Batch
from xcpd._numerics.scores import Score, resolve_score
from xcpd._stores.calibration import State
from xcpd._workflow.calibration import Calibration, state_of
from xcpd._workflow.graphs.case_map import map_cases
from xcpd._workflow.graphs.lazy_stack import device_holding
from xcpd._workflow.graphs.names import token
from xcpd._workflow.plain_score import plain_scores
from xcpd._workflow.reading import check_labelled, read_forecasts, read_verified
from xcpd._workflow.summary import warn_if_unreachable


def score(
    prediction: Labelled,
    truth: Labelled,
    cal: Calibration | Score | str = "l2",
    *,
    weights: str | xr.DataArray | None = "area",
    dim: str | Sequence[str] | None = None,
    missing: str = "raise",
) -> xr.DataArray:
    """The score of each case, and of each member if either side has a ``sample`` dimension.

    Parameters
    ----------
    prediction, truth : DataArray or Dataset
        `truth` may be an ensemble. The result is lazy if either is.
    cal : Calibration, xcpd.scores.Score or str
        A calibration applies its own score, weights, correction and rule for missing values. A
        score that needs no fitting can be given by itself.
    weights, dim, missing
        As in `calibrate`, for a score given by itself; `missing` is "raise" or "mask".
    """
    check_labelled(prediction=prediction, truth=truth)
    if not isinstance(cal, Calibration):
        values, found = plain_scores(prediction, truth, resolve_score(cal), weights, dim, missing)
        return _labelled(values, found.cases, found.rows, found.samples, None).rename("score")
    if not (isinstance(weights, str) and weights == "area" and dim is None and missing == "raise"):
        raise ValueError(
            "A calibration has its own weights, dim and missing. Leave them out here, or give a "
            "score's name in place of the calibration."
        )
    return _judged("score", prediction, truth, cal, None)


def threshold(prediction: Labelled, cal: Calibration, alpha: ArrayLike) -> xr.DataArray:
    """The score that each case's truth stays within with probability 1 − `alpha`.

    Groups and localisation are applied. A list of levels adds the dimension ``alpha``. The result
    is +∞, with a warning, where the calibration has too few cases for the level.
    """
    state, levels = state_of(cal), check_levels(alpha)
    localized = state.model.settings.localizer is not None
    found = read_forecasts(state, prediction, lazy=not localized)
    cases = found.cases
    warn_if_unreachable(state.model, np.unique(cases.table.group), levels)
    fields = found.flat if localized else {PREDICTION: np.zeros((cases.size, 1))}
    values = _answers("threshold", state, cases.table, fields, levels)
    return _labelled(values, cases, None, None, levels).rename("threshold")


def pvalue(prediction: Labelled, truth: Labelled, cal: Calibration) -> xr.DataArray:
    """The conformal p-value of each truth: (1 + the calibration scores at least as large)/(n + 1).

    A truth lies inside the set of level α exactly when its p-value exceeds α.
    """
    return _judged("pvalue", prediction, truth, cal, None)


def contains(
    prediction: Labelled, truth: Labelled, cal: Calibration, alpha: ArrayLike
) -> xr.DataArray:
    """Whether each truth, or member, lies inside the conformal set of level `alpha`.

    The result is boolean, unless some cases can have no answer (forecasts without a truth, or
    ``missing="drop"``): it is then 1, 0 or NaN, so that its mean is still the coverage.
    """
    return _judged("contains", prediction, truth, cal, check_levels(alpha))


def _judged(
    question: str,
    prediction: Labelled,
    truth: Labelled,
    cal: Calibration,
    levels: np.ndarray | None,
) -> xr.DataArray:
    state = state_of(cal)
    found = read_verified(state, prediction, truth, described=question != "score")
    if levels is not None:
        warn_if_unreachable(state.model, np.unique(found.table.group), levels)
    values = _answers(question, state, found.table, found.fields, levels)
    if question == "contains":
        always_answered = state.model.settings.missing in ("raise", "mask")
        answered = always_answered if is_lazy(values) else not np.isnan(values).any()
        if answered and found.rows.size == found.cases.size:
            values = values.map_blocks(_as_bool, dtype=bool) if is_lazy(values) else values > 0
    return _labelled(values, found.cases, found.rows, found.samples, levels).rename(question)


def _answers(
    question: str,
    state: State,
    cases: CaseTable,
    fields: Mapping[str, Any],
    levels: np.ndarray | None,
) -> Any:
    """What the method of `Judge` called `question` says of each case."""
    arguments = () if levels is None else (levels.ravel(),)
    of_members = TRUTH in fields and fields[TRUTH].ndim == 3
    manner = (device_holding(fields[PREDICTION]), of_members)
    task = partial(_ask, state, cases, manner, question, arguments)
    name = partial(token, state.fingerprint, cases, fields, question, *arguments)
    return map_cases(task, fields, 1 if levels is None else levels.size, name, manner[0])


def _ask(
    state: State,
    cases: CaseTable,
    manner: tuple[str, bool],
    question: str,
    arguments: tuple[np.ndarray, ...],
    rows: np.ndarray,
    fields: Mapping[str, np.ndarray],
) -> np.ndarray:
    judge = Judge(state.model, state.layout.locate, *manner)
    return getattr(judge, question)(Batch(cases[rows], fields), *arguments)


def _as_bool(answers: np.ndarray) -> np.ndarray:
    if np.isnan(answers).any():
        raise ValueError(
            "Some truth has no data at all, so it is neither inside nor outside its set. Leave "
            "that case out, or use pvalue, which gives it NaN."
        )
    return answers > 0


def _labelled(
    values: Any,
    cases: Cases,
    rows: np.ndarray | None,
    samples: xr.DataArray | None,
    levels: np.ndarray | None,
) -> xr.DataArray:
    several = levels is not None and levels.ndim
    extra: dict[str, Any] = {} if samples is None else {"sample": samples.values}
    extra.update({"alpha": levels} if several else {})
    values = values[:, 0 if samples is None else slice(None), slice(None) if several else 0]
    result = cases.wrap(values, rows, extra_dims=tuple(extra)).assign_coords(extra)
    return result.transpose("sample", ..., missing_dims="ignore")
