"""What the margins know of a case besides its prediction."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xcpd._labels.fields.indexing import is_lazy, take_rows
from xcpd._model.cases import CaseTable
from xcpd._model.pairs import INPUT, NEIGHBOUR, PREDICTION, PREDICTOR
from xcpd._numerics.device import Array, namespace
from xcpd._numerics.draws import hash_words
from xcpd._numerics.missing import LARGEST_VALUE


def own_fields(values: Any, predictors: Mapping[str, Any], *, ensemble: bool) -> dict[str, Any]:
    """An ensemble, which is (..., members, cells), gives its mean and its spread."""
    fields = {PREDICTOR + name: field for name, field in predictors.items()}
    if not ensemble:
        return {PREDICTION: values, **fields}
    if is_lazy(values):
        whole = values.rechunk({**dict.fromkeys(range(values.ndim - 2), "auto"), -2: -1, -1: -1})
        chunks = (*whole.chunks[:-2], (2,), whole.chunks[-1])
        both = whole.map_blocks(_mean_and_spread, chunks=chunks, dtype=whole.dtype)
    else:
        both = _mean_and_spread(values)
    return {PREDICTION: both[..., 0, :], f"{INPUT}spread": both[..., 1, :], **fields}


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def _mean_and_spread(members: Array) -> Array:
    """Of the members that are there, taken one at a time so that none is copied."""
    xp, each = namespace(members), [members[..., i, :] for i in range(members.shape[-2])]
    count = sum(abs(member) < LARGEST_VALUE for member in each)
    mean = sum(xp.where(abs(m) < LARGEST_VALUE, m, 0).astype(np.float64) for m in each) / count
    squares = sum(xp.where(abs(m) < LARGEST_VALUE, m - mean, 0) ** 2 for m in each)
    return xp.stack([mean, xp.sqrt(squares / xp.maximum(count - 1, 0))], axis=-2).astype(
        members.dtype
    )


def neighbour_fields(
    predictions: Any, cases: CaseTable, wanted: CaseTable, kinds: Sequence[str], leads: np.ndarray
) -> dict[str, Any]:
    """For the wanted cases, other rows of `predictions`; NaN where there is none.

    Only what was known at a case's start is used: the same forecast at the calibrated leads on
    either side, and the forecast of one step earlier, for the same valid time if it has leads.
    """
    searches = {}
    if "leads" in kinds:
        padded, place = (
            np.pad(leads.astype(float), 1, constant_values=np.nan),
            np.searchsorted(leads, wanted.lead),
        )
        for name, step in (("leads before", 0), ("leads after", 2)):
            searches[name] = (
                cases.identity,
                hash_words(wanted.key, padded[place + step].view(np.uint64)),
            )
    if "times" in kinds:
        searches["times"] = _moments(cases, 0, leads.size > 1), _moments(wanted, 1, leads.size > 1)
    fields = {}
    for name, (have, want) in searches.items():
        distinct, first = np.unique(have, return_index=True)
        found = pd.Index(distinct).get_indexer(want)
        taken = take_rows(predictions, first[found])
        factor = np.where(found < 0, np.nan, 1).astype(taken.dtype)[:, None]
        fields[NEIGHBOUR + name] = taken * (
            factor if is_lazy(taken) else namespace(taken).asarray(factor)
        )
    return fields


def _moments(cases: CaseTable, back: int, by_valid_time: bool) -> np.ndarray:
    minutes = np.rint(np.nan_to_num(cases.valid) * 525_600).astype(np.int64) * by_valid_time
    moment = hash_words(cases.series, np.rint(cases.order * 8).astype(np.int64) - 8 * back, minutes)
    # A case without a date has no earlier one.
    return np.where(np.isfinite(cases.start), moment, np.uint64(back))
