"""What a calibration says about new predictions and truths."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xcpd._labels import Cases
from xcpd._numerics.scores import Score, resolve_score
from xcpd._workflow.calibration import Calibration, state_of
from xcpd._workflow.case_map import map_cases
from xcpd._workflow.checks import check_levels
from xcpd._workflow.covariates import covariate_columns, without_covariates
from xcpd._workflow.inputs import check_labelled, with_samples
from xcpd._workflow.judging import Judge
from xcpd._workflow.plain_score import plain_scores
from xcpd._workflow.rows import Rows, device_of_rows, is_lazy
from xcpd._workflow.state import digest
from xcpd._workflow.summary import warn_if_unreachable

Labelled = xr.DataArray | xr.Dataset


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
        values, pairs = plain_scores(prediction, truth, resolve_score(cal), weights, dim, missing)
        return _labelled(values, pairs.cases, pairs.rows, pairs.samples, np.array(0.5)).rename(
            "score"
        )
    if not (isinstance(weights, str) and weights == "area" and dim is None and missing == "raise"):
        raise ValueError(
            "A calibration has its own weights, dim and missing. Leave them out here, or give a "
            "score's name in place of the calibration."
        )
    return _judged("score", prediction, truth, cal, np.array(0.5))


def threshold(prediction: Labelled, cal: Calibration, alpha: ArrayLike) -> xr.DataArray:
    """The score that each case's truth stays within with probability 1 − `alpha`.

    Groups and localisation are applied. A list of levels adds the dimension ``alpha``. The result
    is +∞, with a warning, where the calibration has too few cases for the level.
    """
    check_labelled(prediction=prediction)
    state, levels = state_of(cal), check_levels(alpha)
    localizer = state.model.settings.localizer
    fields, cases = state.layout.prediction(
        without_covariates(prediction, localizer), lazy=not localizer
    )
    keys = cases.table
    state.model.check_cases(keys)
    warn_if_unreachable(state.model, np.unique(keys.group), levels)
    fields = fields.reshape(cases.size, 1, -1) if localizer else np.zeros((cases.size, 1, 1))
    values = map_cases(
        Judge(state, keys, "threshold", levels.ravel()),
        [fields],
        covariate_columns(localizer, prediction, cases),
        width=levels.size,
        token=digest(state.fingerprint, keys.identity, levels),
    )
    return _labelled(values, cases, None, None, levels).rename("threshold")


def pvalue(prediction: Labelled, truth: Labelled, cal: Calibration) -> xr.DataArray:
    """The conformal p-value of each truth: (1 + the calibration scores at least as large)/(n + 1).

    A truth lies inside the set of level α exactly when its p-value exceeds α.
    """
    return _judged("pvalue", prediction, truth, cal, np.array(0.5))


def contains(
    prediction: Labelled, truth: Labelled, cal: Calibration, alpha: ArrayLike
) -> xr.DataArray:
    """Whether each truth, or member, lies inside the conformal set of level `alpha`.

    The result is boolean, unless some cases can have no answer (forecasts without a truth, or
    ``missing="drop"``): it is then 1, 0 or NaN, so that its mean is still the coverage.
    """
    return _judged("contains", prediction, truth, cal, check_levels(alpha))


def _judged(
    question: str, prediction: Labelled, truth: Labelled, cal: Calibration, levels: np.ndarray
) -> xr.DataArray:
    check_labelled(prediction=prediction, truth=truth)
    state = state_of(cal)
    settings = state.model.settings
    pairs = state.layout.pair(without_covariates(prediction, settings.localizer), truth)
    keys = pairs.cases.table[pairs.rows]
    state.model.check_cases(keys)
    if question == "contains":
        warn_if_unreachable(state.model, np.unique(keys.group), levels)
    localizer = None if question == "score" else settings.localizer
    values = map_cases(
        Judge(
            state,
            keys,
            question,
            levels.ravel(),
            pairs.truth.ndim == 3,
            device_of_rows(pairs.prediction),
        ),
        with_samples(pairs),
        covariate_columns(localizer, prediction, pairs.cases, pairs.rows),
        width=levels.size,
        token=digest(state.fingerprint, keys.identity, question, levels),
    )
    if question == "contains":
        answered = settings.missing != "drop" if is_lazy(values) else not np.isnan(values).any()
        if answered and pairs.rows.size == pairs.cases.size:
            values = values.map_blocks(_as_bool, dtype=bool) if is_lazy(values) else values > 0
    return _labelled(values, pairs.cases, pairs.rows, pairs.samples, levels).rename(question)


def _as_bool(answers: np.ndarray) -> np.ndarray:
    if np.isnan(answers).any():
        raise ValueError(
            "Some truth has no data at all, so it is neither inside nor outside its set. Leave "
            "that case out, or use pvalue, which gives it NaN."
        )
    return answers > 0


def _labelled(
    values: Rows,
    cases: Cases,
    rows: np.ndarray | None,
    samples: xr.DataArray | None,
    levels: np.ndarray,
) -> xr.DataArray:
    extra: dict[str, Any] = {} if samples is None else {"sample": samples.values}
    extra.update({"alpha": levels} if levels.ndim else {})
    values = values[:, 0 if samples is None else slice(None), slice(None) if levels.ndim else 0]
    result = cases.wrap(values, rows, extra_dims=tuple(extra)).assign_coords(extra)
    return result.transpose("sample", ..., missing_dims="ignore")
