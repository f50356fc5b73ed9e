"""Single cases that stand out from the rest of their archive."""

from __future__ import annotations

import numpy as np


def mirror_images(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Where each of a grid's flat cells goes when north and south are swapped."""
    rows, columns = shape[-2:]
    return cells + (rows - 1 - 2 * (cells // columns % rows)) * columns


def is_skewed(values: np.ndarray) -> bool:
    """Whether values are like rain: never far below zero, and mostly far below their largest."""
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    return bool(low >= -0.01 * high and middle <= 0.35 * high)


def wild(errors: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Which cases' errors are too large for weather. `truth` is a sample of the values."""
    usual = np.quantile(errors, 0.9)
    found = (errors > 10 * usual) & (usual > 0)
    if not found.any() or not is_skewed(truth):
        return found
    # Storms come in all sizes, so only a wide break above a good many of them marks a fault.
    sizes = np.sort(errors[errors >= usual])
    breaks = np.flatnonzero(sizes[1:] > 20 * sizes[:-1])
    return errors > sizes[breaks[0]] if breaks.size else np.zeros_like(found)


def mean_present(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean of what is there, or NaN, without NumPy's warning."""
    count = np.sum(~np.isnan(values), axis=axis)
    return np.nansum(values, axis=axis) / np.where(count, count, np.nan)


def flipped(cases: np.ndarray, typical: np.ndarray, mirror: np.ndarray) -> tuple[np.ndarray, str]:
    """Which cases stand far out as they are and look ordinary when mirrored, and on which side.

    `cases` and `typical` are (side, case, cell); `mirror` gives each cell's image.
    """
    residuals = typical[1] - typical[0]
    bias = mean_present(residuals, 0)

    def size(residual: np.ndarray) -> np.ndarray:
        return np.sqrt(mean_present((residual - bias) ** 2, 1))

    usual = np.nanquantile(size(residuals), 0.85)
    turned = cases[1][:, mirror] - cases[0]
    as_given, mirrored = size(cases[1] - cases[0]), size(turned)
    found = (as_given > 1.5 * usual) & (mirrored < 0.5 * as_given) & (mirrored < 1.25 * usual)
    if not found.any():
        return found, ""
    # A few cells, or a misplaced storm, can fit better when mirrored by mere chance. Such a case
    # must also stand clear of the largest error that mirroring does not explain.
    moved = np.sum(~np.isnan(turned) & (mirror != np.arange(mirror.size)), axis=1)
    margin = 0.5 + 12 / np.maximum(moved, 1) + is_skewed(typical[1][~np.isnan(residuals)])
    found &= as_given > margin * np.nanmax(as_given[~found], initial=usual)
    # Mirroring either side mends the pair, so the blame goes to the more unusual one.
    anomalies = cases[:, found] - mean_present(typical, 1)[:, None]
    return found, ("prediction", "truth")[int(np.nansum(anomalies**2, axis=(1, 2)).argmax())]
