"""Pairing cases that a calibration must not have seen."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels import Pairs
from xcpd._messages import some
from xcpd._model.cases import CaseTable
from xcpd._numerics.device import to_host
from xcpd._workflow.covariates import covariate_columns, without_covariates
from xcpd._workflow.fitting.model import Model
from xcpd._workflow.inputs import check_labelled, refuse_samples
from xcpd._workflow.rows import Rows, fetch
from xcpd._workflow.state import State


def pair_unseen(
    state: State,
    prediction: xr.DataArray | xr.Dataset,
    truth: xr.DataArray | xr.Dataset,
    action: str,
) -> tuple[Pairs, CaseTable, list[Any]]:
    """The pairs, their keys and their covariates."""
    check_labelled(prediction=prediction, truth=truth)
    model, localizer = state.model, state.model.settings.localizer
    pairs = state.layout.pair(without_covariates(prediction, localizer), truth)
    refuse_samples(pairs, action)
    keys = pairs.cases.table[pairs.rows]
    model.check_cases(keys)
    if (seen := _seen(model, keys, pairs.truth)).any():
        raise ValueError(
            f"{action} needs cases that the calibration has not seen, but {seen.sum():,} of these "
            f"are already in it: {some(keys.label[seen])}. Select other cases."
        )
    return pairs, keys, covariate_columns(localizer, prediction, pairs.cases, pairs.rows)


def _seen(model: Model, keys: CaseTable, truth: Rows) -> np.ndarray:
    """Known labels count only if their fields are known too: separate splits often count from 0."""
    _, old, new = np.intersect1d(model.keys.identity, keys.identity, return_indices=True)
    if old.size:
        before, now = (to_host(fetch(*side)) for side in [(model.truth, old[:3]), (truth, new[:3])])
        valid = model.geometry.valid
        size = abs(before[:, valid]).max()
        if not np.allclose(before[:, valid], now[:, valid], rtol=0, atol=1e-6 * size):
            return np.zeros(len(keys), bool)
    return np.isin(keys.identity, np.concatenate([model.keys.identity, model.fitted_on]))
