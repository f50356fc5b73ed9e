"""Signs that the calibration cases are not exchangeable."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xcpd._model.model import Model


class Diagnostics(NamedTuple):
    autocorrelation: float
    trend: float
    effective_cases: float


def diagnose(model: Model) -> Diagnostics:
    """Rank correlations of the scores with the next case's and with time, within groups."""
    from scipy.stats import rankdata

    cases = model.bank.cases
    rank, time = np.zeros(len(cases)), np.zeros(len(cases))
    for group in model.groups.values():
        for target, values in ((rank, model.bank.scores), (time, cases.order)):
            target[group.rows] = (rankdata(values[group.rows]) - 0.5) / group.rows.size - 0.5
    rows = np.lexsort((cases.order, cases.series, cases.lead))
    follows = np.rint(np.diff(cases.order[rows])) == 1
    follows &= (np.diff(cases.series[rows]) == 0) & (np.diff(cases.lead[rows]) == 0)
    lagged = _correlation(rank[rows[:-1][follows]], rank[rows[1:][follows]])
    trend = _correlation(rank, time)
    # A trend alone also correlates neighbours, which must not excuse it.
    rest = rank - np.nan_to_num(trend) * time
    memory = np.clip(
        np.nan_to_num(_correlation(rest[rows[:-1][follows]], rest[rows[1:][follows]])), 0, 0.99
    )
    worth = np.unique(cases.key).size * (1 - memory) / (1 + memory)
    return Diagnostics(lagged, trend, float(worth))


def _correlation(one: np.ndarray, other: np.ndarray) -> float:
    if one.size < 8 or not (np.ptp(one) > 1e-12 and np.ptp(other) > 1e-12):
        return np.nan
    return float(np.corrcoef(one, other)[0, 1])
