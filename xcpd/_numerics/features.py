"""Numbers that describe a case, for finding the cases that resemble it."""

from __future__ import annotations

import math

import numpy as np

from xcpd._numerics.device import Array, namespace, to_host
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.resident import resident


def mean_and_spread(fields: Array, geometry: Geometry) -> np.ndarray:
    """(cases, 2 × variables): every variable's weighted mean, then every standard deviation."""
    xp, means, spreads = namespace(fields), [], []
    for block in geometry.blocks:
        valid, values = geometry.valid[block.cells], fields[:, block.cells]
        weights = resident(geometry.weights, fields)[block.cells] * len(geometry.blocks)
        if not valid.all():
            cells = xp.asarray(np.flatnonzero(valid))
            values, weights = values.take(cells, axis=1), weights[cells]
        values = values.astype(np.float64, order="C")
        means.append((values * weights).sum(axis=1))
        values -= means[-1][:, None]
        values *= values
        values *= weights
        spreads.append(xp.sqrt(values.sum(axis=1)))
    return to_host(xp.stack(means + spreads, axis=1))


def track_features(tracks: np.ndarray) -> np.ndarray:
    """Mean speed, spread of speed, mean curvature and mean turn of (cases, points, 2) tracks."""
    velocity = np.diff(tracks.astype(np.float64), axis=1)
    speed = np.linalg.norm(velocity, axis=2)
    curvature = np.linalg.norm(np.diff(velocity, axis=1), axis=2)
    before, after = velocity[:, :-1], velocity[:, 1:]
    cross = before[..., 0] * after[..., 1] - before[..., 1] * after[..., 0]
    turn = np.arctan2(abs(cross), (before * after).sum(axis=2))
    return np.stack([speed.mean(1), speed.std(1), curvature.mean(1), turn.mean(1)], axis=1)


def reciprocal_spread(columns: np.ndarray) -> np.ndarray:
    """1 / standard deviation, or 0 for a column that varies by rounding alone."""
    spread = columns.std(axis=0)
    varies = spread > 1e-6 * abs(columns).max(axis=0)
    return np.where(varies, 1 / np.where(varies, spread, 1), 0)


def _layers_and_boxes(shape: tuple[int, ...]) -> tuple[tuple[int, int, int], tuple[int, int]]:
    height, width = shape[-2:] if len(shape) > 1 else (1, shape[0])
    boxes = (min(height, 8), min(width, 8 if height > 1 else 64))
    return (math.prod(shape[:-2]), height, width), boxes


def coarse_summary_size(shape: tuple[int, ...]) -> int:
    if len(shape) < 2 and math.prod(shape) <= 64:
        return math.prod(shape)
    (layers, _, _), boxes = _layers_and_boxes(shape)
    return layers * (2 + math.prod(boxes))


def coarse_summary(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The mean, spread and 8 × 8 box means of each layer in the last axes, which have `shape`.

    A short vector is its own summary. Missing cells are passed over, and an empty box is 0.
    """
    outer = values.shape[: values.ndim - len(shape)]
    if len(shape) < 2 and math.prod(shape) <= 64:
        return values.reshape(*outer, -1).astype(np.float64)
    layered, boxes = _layers_and_boxes(shape)
    values = np.ascontiguousarray(values.reshape(-1, *layered), dtype=np.float64)
    present = np.isfinite(values)
    sums, counts = np.where(present, values, 0), present.astype(np.float64)
    for axis, count in zip((2, 3), boxes, strict=True):
        edges = np.arange(count) * values.shape[axis] // count
        sums, counts = (np.add.reduceat(part, edges, axis) for part in (sums, counts))
    total = counts.sum(axis=(2, 3))
    total = np.where(total > 0, total, np.nan)
    mean = sums.sum(axis=(2, 3)) / total
    squares = np.where(present, values - mean[..., None, None], 0) ** 2
    pooled = (sums / np.maximum(counts, 1)).reshape(len(values), -1)
    return np.hstack([mean, np.sqrt(squares.sum(axis=(2, 3)) / total), pooled]).reshape(*outer, -1)
