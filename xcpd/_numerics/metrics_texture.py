"""Metrics of spatial structure on a 2-D grid: spectra and patches.

Weights have the grid's shape, sum to 1, and are 0 at the cells to leave out, which may hold
anything.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xcpd._numerics.metrics import Members

_PATCH_SIDE = 5
#: The kernel sums are quadratic in these.
_TRUTH_PATCHES = 256
_MEMBER_PATCHES = 512
#: Variation below this share of the truth's is not blown up to unit variance.
_FLAT = 1e-3


def texture_scores(
    members: Members, truth: np.ndarray, weights: np.ndarray, shape: tuple[int, ...]
) -> dict[str, float]:
    """`lsd` and `patch_mmd` of flat fields, averaged by weight over the 2-D layers of `shape`."""
    layers = (-1, *shape[-2:])
    stacks = [member.reshape(layers) for member in members]
    shares, rows = [], []
    for index, (target, weight) in enumerate(
        zip(truth.reshape(layers), weights.reshape(layers), strict=True)
    ):
        if (share := weight.sum()) > 0:
            layer = ([stack[index] for stack in stacks], target, weight / share)
            shares.append(share)
            rows.append((log_spectral_distance(*layer), patch_mmd(*layer)))
    scores = {}
    for name, values in zip(("lsd", "patch_mmd"), np.transpose(rows), strict=True):
        defined = ~np.isnan(values)
        total = np.array(shares)[defined]
        scores[name] = float(values[defined] @ total / total.sum()) if total.size else math.nan
    return scores


class Periodogram:
    """Power of a field's weighted anomaly, whose mean over all wavenumbers is its variance."""

    def __init__(self, weights: np.ndarray) -> None:
        self._weights = weights
        self._root = np.sqrt(weights)
        self._masked = weights == 0
        self._anchor = np.unravel_index(weights.argmax(), weights.shape)
        columns = weights.shape[-1]
        #: How often each column of the half spectrum occurs in the whole one.
        self.repeats = np.full(columns // 2 + 1, 2.0)
        self.repeats[[0, -1] if columns % 2 == 0 else 0] = 1.0

    def __call__(self, field: np.ndarray) -> np.ndarray:
        from scipy.fft import rfftn

        # Subtracting one of its own values first makes a uniform field exactly zero.
        anomaly = np.subtract(field, field[self._anchor], dtype=np.float64)
        anomaly[self._masked] = 0.0
        anomaly -= np.vdot(anomaly, self._weights)
        anomaly *= self._root
        transform = rfftn(anomaly, overwrite_x=True)
        power = np.square(transform.real)
        power += np.square(transform.imag)
        return power

    def mean(self, half: np.ndarray) -> float:
        return float((half @ self.repeats).sum() / self._weights.size)


def log_spectral_distance(members: Members, truth: np.ndarray, weights: np.ndarray) -> float:
    """Mean squared difference of log(1 + power/β), where β is the truth's mean power."""
    periodogram = Periodogram(weights)
    power = periodogram(truth)
    beta = periodogram.mean(power)
    if beta == 0:
        return math.nan
    target = np.log1p(power / beta)
    total = 0.0
    for member in members:
        power = periodogram(member)
        power /= beta
        np.log1p(power, out=power)
        power -= target
        total += periodogram.mean(np.square(power, out=power))
    return total / len(members)


def radial_spectra(fields: Members, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Wavenumbers in cycles per cell, and each 1-D or 2-D field's mean power in rings of them."""
    periodogram = Periodogram(weights)
    axes = [np.fft.fftfreq(size) for size in weights.shape[:-1]]
    axes.append(np.fft.rfftfreq(weights.shape[-1]))
    radius = np.sqrt(np.sum(np.square(np.meshgrid(*axes, indexing="ij")), axis=0))
    side = max(weights.shape)
    ring = np.rint(radius * side).astype(np.intp).ravel()
    repeats = np.broadcast_to(periodogram.repeats, radius.shape).ravel()
    kept = slice(1, side // 2 + 1)
    sizes = np.bincount(ring, repeats)[kept]
    power = [np.bincount(ring, periodogram(field).ravel() * repeats)[kept] for field in fields]
    return np.arange(1, side // 2 + 1) / side, np.array(power) / sizes


def patch_mmd(members: Members, truth: np.ndarray, weights: np.ndarray) -> float:
    """Squared MMD between the truth's standardised patches and the members' pooled.

    Every pair counts, a patch with itself too. That makes it a squared distance between the two
    sets: never negative, and 0 if the members equal the truth.
    """
    side = min(_PATCH_SIDE, max(2, min(truth.shape) // 2))
    if min(truth.shape) < side:
        return math.nan
    rows, columns = _corners(weights > 0, side)
    if rows.size < 2:
        return math.nan

    def cut(field: np.ndarray, which: np.ndarray) -> np.ndarray:
        windows = sliding_window_view(field, (side, side))[rows[which], columns[which]]
        return windows.reshape(which.size, side * side).astype(np.float64)

    places = np.arange(rows.size)
    area = cut(weights, places).sum(axis=1)
    target = cut(truth, places)
    # Every place gives as many patches, and the members take turns to supply them.
    turns = min(len(members), _MEMBER_PATCHES // rows.size)
    place = np.repeat(places, turns)
    supplier = np.arange(place.size) % len(members)
    pooled = np.empty((place.size, side * side))
    for index, member in enumerate(members[: place.size]):
        pooled[supplier == index] = cut(member, place[supplier == index])

    floor = _FLAT * math.sqrt(np.average(target.var(axis=1), weights=area))
    first, second = _standardise(target, floor), _standardise(pooled, floor)
    signed = np.concatenate([area, -area[place] / turns]) / area.sum()
    return _kernel_norm(np.concatenate([first, second]), signed)


def _corners(valid: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Corners of whole patches, on the finest regular lattice that gives few enough."""
    whole = valid
    for axis in (0, 1):
        windows = sliding_window_view(whole, side, axis=axis)
        whole = np.logical_and.reduce([windows[..., shift] for shift in range(side)])
    stride = 1
    while np.count_nonzero(whole[::stride, ::stride]) > _TRUTH_PATCHES:
        stride += 1
    rows, columns = np.nonzero(whole[::stride, ::stride])
    return rows * stride, columns * stride


def _standardise(patches: np.ndarray, floor: float) -> np.ndarray:
    """Zero mean and unit length, so that distances are RMS distances of z-scores."""
    patches = patches - patches[:, :1]
    patches -= patches.mean(axis=1, keepdims=True)
    scale = np.maximum(patches.std(axis=1, keepdims=True), floor) * math.sqrt(patches.shape[1])
    return np.divide(patches, scale, out=np.zeros_like(patches), where=scale > 0)


def _kernel_norm(points: np.ndarray, weights: np.ndarray) -> float:
    """wᵀKw for the mean of the Gaussian kernels of bandwidths 1, 1/2 and 1/4."""
    kernel, halves = points @ points.T, np.square(points).sum(axis=1) / 2
    kernel -= halves[:, None] + halves
    total = weights @ np.exp(kernel, out=kernel) @ weights
    for _ in range(2):
        # Halving the bandwidth raises the kernel to the fourth power.
        np.square(np.square(kernel, out=kernel), out=kernel)
        total += weights @ kernel @ weights
    return max(float(total) / 3, 0.0)
