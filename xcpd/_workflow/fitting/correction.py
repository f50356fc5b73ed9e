"""Removing the part of a prediction's error that can be foreseen."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from xcpd._numerics.geometry import Bounds, Geometry
from xcpd._numerics.pooling import Components, Pooling
from xcpd._numerics.regression import Regression, expected_error, harmonics
from xcpd._workflow.fitting.archive import Archive, clipped, per_cell, zero_masked
from xcpd._workflow.fitting.predictors import choose_predictors
from xcpd._workflow.rows import Rows, map_rows, row_bytes, stream

CORRECTIONS = (None, "bias", "linear", "pattern")
FEWEST_CASES = 8
_BLOCK_BYTES = 48 * 2**20


@dataclass(frozen=True, eq=False)
class Correction:
    """The expected error of each cell, given the time of year and the prediction."""

    harmonics: int
    coefficients: np.ndarray
    slope: np.ndarray | None
    mean_prediction: np.ndarray
    patterns: Components | None

    def apply(
        self, prediction: np.ndarray, phase: np.ndarray, pooling: Pooling | None
    ) -> np.ndarray:
        """`prediction` has no NaN."""
        design = harmonics(phase, self.harmonics)
        if self.patterns is not None and pooling is not None:
            design = np.hstack([design, self.patterns.project(pooling.means(prediction))])
        anomaly = prediction - self.mean_prediction
        change = expected_error(design, anomaly, self.coefficients, self.slope)
        return (prediction + change).astype(prediction.dtype, copy=False)


def fit_correction(kind: str, archive: Archive, pooling: Pooling | None) -> tuple[Correction, Rows]:
    """The correction fitted on these cases, which are in time order, and their held-out residuals.

    `pooling` is given for the kind "pattern" alone.
    """
    geometry, n = archive.geometry, len(archive.keys)
    length = max(1, min(n // 20, 60, _BLOCK_BYTES // row_bytes(archive.truth)))
    chosen = choose_predictors(kind, archive, pooling, length)
    dtype = np.result_type(archive.prediction.dtype, archive.truth.dtype)
    total = np.zeros(geometry.size)
    for _, batch in stream(archive.prediction):
        total += zero_masked(batch, geometry).sum(axis=0, dtype=np.float64)
    mean = (total / n).astype(dtype)
    slope_penalty = chosen.slope_penalty
    if slope_penalty is not None:
        slope_penalty = np.broadcast_to(per_cell(slope_penalty, geometry), geometry.size)
    batches = (
        (chosen.design[span], *_anomaly_and_error(geometry, mean, prediction, truth))
        for span, prediction, truth in stream(archive.prediction, archive.truth)
    )
    fit = Regression.fit(batches, chosen.penalty, slope_penalty)

    slope = None if fit.slope is None else fit.slope.astype(dtype)
    coefficients = fit.coefficients.astype(dtype)
    held_out = partial(_held_out, fit, geometry, archive.bounds, mean, chosen.design)
    residual = map_rows(held_out, archive.prediction, archive.truth, length=chosen.length)
    return Correction(chosen.harmonics, coefficients, slope, mean, chosen.patterns), residual


def residuals_of(correction: Correction, archive: Archive, pooling: Pooling | None) -> Rows:
    """For cases that the correction was not fitted on."""
    geometry, bounds, phase = archive.geometry, archive.bounds, archive.keys.phase
    task = partial(_corrected, correction, geometry, bounds, pooling, phase)
    return map_rows(task, archive.prediction, archive.truth)


def _anomaly_and_error(
    geometry: Geometry, mean: np.ndarray, prediction: np.ndarray, truth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    prediction = zero_masked(prediction, geometry)
    return prediction - mean, zero_masked(truth, geometry) - prediction


def _held_out(
    fit: Regression,
    geometry: Geometry,
    bounds: Bounds | None,
    mean: np.ndarray,
    design: np.ndarray,
    rows: np.ndarray,
    prediction: np.ndarray,
    truth: np.ndarray,
) -> np.ndarray:
    left = fit.held_out(design[rows], *_anomaly_and_error(geometry, mean, prediction, truth))
    if bounds is None:
        return left
    truth = zero_masked(truth, geometry)
    return truth - clipped(truth - left, geometry, bounds)


def _corrected(
    correction: Correction,
    geometry: Geometry,
    bounds: Bounds | None,
    pooling: Pooling | None,
    phase: np.ndarray,
    rows: np.ndarray,
    prediction: np.ndarray,
    truth: np.ndarray,
) -> np.ndarray:
    centre = correction.apply(zero_masked(prediction, geometry), phase[rows], pooling)
    return zero_masked(truth, geometry) - clipped(centre, geometry, bounds)
