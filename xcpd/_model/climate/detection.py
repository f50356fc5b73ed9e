"""Telling a free run, whose weather has nothing to do with the observed, from a prediction."""

from __future__ import annotations

import numpy as np

from xcpd._model.cases import CaseTable
from xcpd._model.fields import few_of_each
from xcpd._numerics.regression import harmonics

#: How many of the stations, or other series among the cases, are looked at.
_SERIES = 16
#: A correlation below the first is no skill, however sure. One that may reach the second is doubt.
_NO_SKILL, _SKILL = 0.1, 0.4


def is_free_run(values: np.ndarray, variable: np.ndarray, cases: CaseTable) -> bool:
    """Whether the prediction has weather of its own, and that is unrelated to the truth's.

    `values` is (cases, side, cells) for some cells, the prediction first, and may have gaps.
    `variable` numbers each cell's variable. In doubt the answer is no.
    """
    if cases.lead.any() or not np.isfinite(cases.valid).all() or np.ptp(cases.valid) < 2:
        return False
    columns = few_of_each(np.isfinite(values).all(axis=1).mean(axis=0) > 0.5, variable)
    return bool(columns) and all(_unrelated(values[:, :, own], cases) for own in columns)


def _unrelated(values: np.ndarray, cases: CaseTable) -> bool:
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
        return False
    model, truth = (weather[:, :, lively] / size[:, lively]).transpose(1, 0, 2)
    # Dates that are a step out make a faulty prediction, and not a free run.
    for lag in (0, 1, -1):
        products = (np.roll(model, lag, axis=0) * truth).mean(axis=1)
        products = np.bincount(time, products) / np.bincount(time)
        found, error = products.mean(), _standard_error(products) * np.sqrt(len(weather) / free)
        if abs(found) > max(_NO_SKILL, (4 if lag else 3) * error):
            return False
        if not lag and found + 2 * error > _SKILL:
            return False
    return True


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
