"""Telling a free run, whose weather has nothing to do with the observed, from a prediction."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from xcpd._model.cases import CaseTable
from xcpd._model.fields import divisor, few_of_each
from xcpd._numerics.regression import harmonics

#: How many of the stations, or other series among the cases, and how many patterns are looked at.
_SERIES, _PATTERNS = 16, 12
#: A correlation below the first is no skill, however sure. A free run must rule out the second.
_NO_SKILL, _WEAK_SKILL = 0.1, 0.3


class Verdict(IntEnum):
    #: It has skill, or no weather of its own, or too few cases to say anything.
    PREDICTION = 0
    #: It shows no clear skill, but weak skill cannot be ruled out.
    DOUBT = 1
    FREE_RUN = 2


def judge(values: np.ndarray, variable: np.ndarray, cases: CaseTable) -> Verdict:
    """Whether the prediction has weather of its own, and that is unrelated to the truth's.

    `values` is (cases, side, cells) for some cells, the prediction first, and may have gaps.
    `variable` numbers each cell's variable.
    """
    if cases.lead.any() or not np.isfinite(cases.valid).all() or np.ptp(cases.valid) < 2:
        return Verdict.PREDICTION
    columns = few_of_each(np.isfinite(values).all(axis=1).mean(axis=0) > 0.5, variable)
    return min((_of_variable(values[:, :, own], cases) for own in columns), default=Verdict(0))


def _of_variable(values: np.ndarray, cases: CaseTable) -> Verdict:
    parts: list[np.ndarray] = []
    times, free = np.empty(0), 0
    for series in np.unique(cases.series)[:_SERIES]:
        rows = np.flatnonzero(cases.series == series)
        rows = rows[np.argsort(cases.order[rows])]
        anomalies, left = _weather(values[rows], cases[rows])
        parts, times, free = [*parts, anomalies], np.append(times, cases.order[rows]), free + left
    weather, time = np.concatenate(parts), np.unique(times, return_inverse=True)[1]
    size = np.sqrt((weather**2).mean(axis=0))
    # A climatology or a constant has no weather.
    lively = (size[0] > 0.1 * size[1]) & (size[1] > 0)
    if lively.mean() < 0.5 or free < 12:
        return Verdict.PREDICTION
    cells = weather[:, :, lively] / size[:, lively]

    def correlation(fields: np.ndarray, lag: int = 0) -> tuple[float, float]:
        products = (np.roll(fields[:, 0], lag, axis=0) * fields[:, 1]).mean(axis=1)
        products = np.bincount(time, products) / np.bincount(time)
        return products.mean(), _standard_error(products) * np.sqrt(len(weather) / free)

    def shows(errors: float, fields: np.ndarray, lag: int = 0) -> bool:
        found, error = correlation(fields, lag)
        return abs(found) > max(_NO_SKILL, errors * error)

    # Dates that are a step out make a faulty prediction, and not a free run.
    if shows(3, cells) or shows(3, _patterns(cells)) or any(shows(4, cells, i) for i in (1, -1)):
        return Verdict.PREDICTION
    found, error = correlation(cells)
    if found > max(_NO_SKILL, 2 * error):
        return Verdict.PREDICTION if found > _WEAK_SKILL else Verdict.DOUBT
    # A forecast that knows its weakness varies by only its correlation times the truth's weather.
    weakest = min(_WEAK_SKILL, float(np.median(size[0, lively] / size[1, lively])))
    return Verdict.FREE_RUN if found + 2 * error < weakest else Verdict.DOUBT


def _patterns(cells: np.ndarray) -> np.ndarray:
    """Both sides' leading patterns, at equal size. Each is a witness, where cells all agree."""
    flat = cells.reshape(-1, cells.shape[-1])
    power, axes = np.linalg.eigh(flat.T @ flat)
    amounts = cells @ axes[:, power > 1e-4 * power[-1]][:, -_PATTERNS:]
    return amounts / divisor(np.sqrt((amounts**2).mean(axis=0)))


def _weather(values: np.ndarray, cases: CaseTable) -> tuple[np.ndarray, int]:
    """What the seasons, the hours and the slow change leave, and its degrees of freedom."""
    years = cases.valid - cases.valid[0]
    knots = np.linspace(0, max(years[-1], 1), int(years[-1] // 15) + 2)
    columns = [np.interp(years, knots, unit)[:, None] for unit in np.eye(knots.size)]
    columns.append(harmonics(np.nan_to_num(cases.phase), 6))
    if years[-1] and (daily := round(np.ptp(cases.order) / years[-1] / 365)) > 1:
        columns.append(harmonics(cases.order / daily, min(3, daily // 2)))
    axes, sizes, _ = np.linalg.svd(np.hstack(columns), full_matrices=False)
    axes = axes[:, sizes > 1e-6 * sizes[0]]
    flat = values.reshape(len(values), -1).astype(np.float64)
    present = np.isfinite(flat)
    flat = np.where(present, flat, 0)
    fitted = flat.sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    for _ in range(1 if present.all() else 10):
        fitted = axes @ (axes.T @ np.where(present, flat, fitted))
    left = np.where(present, flat - fitted, 0)
    return left.reshape(values.shape), len(values) - axes.shape[1]


def _standard_error(series: np.ndarray) -> float:
    """Of the mean, where neighbours may be alike."""
    centred = series - series.mean()
    memory = np.clip(centred[1:] @ centred[:-1] / max(centred @ centred, 1e-300), 0, 0.98)
    return float(np.sqrt(centred.var() / series.size * (1 + memory) / (1 - memory)))
