"""Metrics of spatial structure on a 2-D grid: spectra and patches.

Weights are on the host, have the grid's shape, sum to 1, and are 0 at the cells to leave out, which
may hold anything.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xcpd._numerics.device import Array, namespace
from xcpd._numerics.fourier import rfft2
from xcpd._numerics.metrics import Members, batches
from xcpd._numerics.portable import beside, concat

_PATCH_SIDE = 5
#: The kernel sums are quadratic in these.
_TRUTH_PATCHES = 256
_MEMBER_PATCHES = 512
_STRIP = 128
#: Variation below this share of the truth's is not blown up to unit variance.
_FLAT = 1e-3


def texture_scores(
    members: Members, truth: Array, weights: np.ndarray, shape: tuple[int, ...]
) -> dict[str, float]:
    """`lsd` and `patch_mmd` of flat fields, averaged by weight over the 2-D layers of `shape`."""
    layers = (-1, *shape[-2:])
    stacks = [block.reshape(len(block), *layers) for block in members]
    shares, rows = [], []
    for index, (target, weight) in enumerate(
        zip(truth.reshape(layers), weights.reshape(layers), strict=True)
    ):
        if (share := weight.sum()) > 0:
            layer = ([stack[:, index] for stack in stacks], target, weight / share)
            shares.append(share)
            rows.append((log_spectral_distance(*layer), patch_mmd(*layer)))
    scores = {}
    for name, values in zip(("lsd", "patch_mmd"), np.transpose(rows), strict=True):
        defined = ~np.isnan(values)
        total = np.array(shares)[defined]
        scores[name] = float(values[defined] @ total / total.sum()) if total.size else math.nan
    return scores


class Periodogram:
    """Power of fields' weighted anomalies, whose mean over all wavenumbers is their variance."""

    def __init__(self, weights: np.ndarray, like: Array) -> None:
        self._weights = beside(weights.ravel(), like, like.dtype)
        self._root = beside(np.sqrt(weights), like, like.dtype)
        self._kept = None if weights.all() else beside(weights > 0, like)
        self._anchor = np.unravel_index(weights.argmax(), weights.shape)
        columns = weights.shape[-1]
        #: How often each column of the half spectrum occurs in the whole one.
        self.repeats = np.full(columns // 2 + 1, 2.0)
        self.repeats[[0, -1] if columns % 2 == 0 else 0] = 1.0
        self._shares = beside(self.repeats / weights.size, like, like.dtype)

    def __call__(self, fields: Array, unit: float = 1.0) -> Array:
        """The power of (fields, rows, columns), in units of `unit` squared."""
        xp, (row, column) = namespace(fields), self._anchor
        # Subtracting one of its own values first makes a uniform field exactly zero.
        anomaly = fields - fields[:, row, column, None, None]
        if self._kept is not None:
            anomaly = xp.where(self._kept, anomaly, 0)
        anomaly -= (anomaly.reshape(len(fields), -1) @ self._weights)[:, None, None]
        anomaly *= self._root if unit == 1 else self._root / unit
        transform = rfft2(anomaly)
        return xp.square(transform.real) + xp.square(transform.imag)

    def total(self, power: Array) -> Array:
        """The mean over all wavenumbers, summed over the fields."""
        return (power @ self._shares).sum(dtype=np.float64)


def log_spectral_distance(members: Members, truth: Array, weights: np.ndarray) -> float:
    """Mean squared difference of log(1 + power/β), where β is the truth's mean power."""
    xp, periodogram = namespace(truth), Periodogram(weights, members[0])
    # Single precision cannot hold the squares of very small or large values.
    values = truth[beside(weights > 0, truth)]
    unit = float(values.max() - values.min())
    if unit == 0:
        return math.nan
    power = periodogram(truth[None], unit)
    beta = float(periodogram.total(power))
    target, total = xp.log(1 + power / beta).astype(members[0].dtype), 0.0
    for batch in batches(members, truth.size):
        power = periodogram(batch, unit * math.sqrt(beta))
        # log is several times faster than log1p, and only absolute errors matter here.
        power += 1
        xp.log(power, out=power)
        power -= target
        total = total + periodogram.total(xp.square(power, out=power))
    return float(total) / sum(map(len, members))


def radial_spectra(
    fields: Iterable[np.ndarray], weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Wavenumbers in cycles per cell, and each 1-D or 2-D field's mean power in rings of them."""
    weights = np.atleast_2d(weights)
    periodogram, (rows, columns) = Periodogram(weights, weights), weights.shape
    radius = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    side = max(weights.shape)
    ring = np.rint(radius * side).astype(np.intp).ravel()
    repeats = np.broadcast_to(periodogram.repeats, radius.shape).ravel()
    kept = slice(1, side // 2 + 1)
    spectra = (periodogram(field.reshape(1, rows, columns).astype(np.float64)) for field in fields)
    power = [np.bincount(ring, spectrum.ravel() * repeats)[kept] for spectrum in spectra]
    return np.arange(1, side // 2 + 1) / side, np.array(power) / np.bincount(ring, repeats)[kept]


def patch_mmd(members: Members, truth: Array, weights: np.ndarray) -> float:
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

    down, across = np.indices((side, side)).reshape(2, -1)
    cells = np.stack([rows[:, None] + down, columns[:, None] + across])
    area = weights[tuple(cells)].sum(axis=1)
    area /= area.sum()
    # Every place gives as many patches, and the members take turns to supply them.
    count = sum(map(len, members))
    turns = min(count, _MEMBER_PATCHES // rows.size)
    place = np.repeat(np.arange(rows.size), turns)
    supplier = np.arange(place.size) % count
    patches, signed = [truth[tuple(beside(cells, truth))]], [area]
    for block in members:
        own = (supplier >= 0) & (supplier < len(block))
        index = beside(supplier[own, None], truth), *beside(cells[:, place[own]], truth)
        patches.append(block[index])
        signed.append(-area[place[own]] / turns)
        supplier -= len(block)

    points = concat([part.astype(np.float64) for part in patches], 0)
    floor = _FLAT * math.sqrt(float(points[: rows.size].var(axis=1) @ beside(area, truth)))
    return _kernel_norm(_standardise(points, floor), beside(np.concatenate(signed), truth))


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


def _standardise(patches: Array, floor: float) -> Array:
    """Zero mean and unit length, so that distances are RMS distances of z-scores."""
    xp = namespace(patches)
    patches = patches - patches[:, :1]
    patches -= patches.mean(axis=1, keepdims=True)
    scale = xp.maximum(patches.std(axis=1, keepdims=True), floor) * math.sqrt(patches.shape[1])
    return patches / xp.where(scale > 0, scale, 1.0)


def _kernel_norm(points: Array, weights: Array) -> float:
    """wᵀKw for the mean of the Gaussian kernels of bandwidths 1, 1/2 and 1/4."""
    xp, total = namespace(points), 0.0
    halves = xp.square(points).sum(axis=1, keepdims=True) / 2
    # With two more columns, one product gives −‖a − b‖²/2.
    left = xp.concatenate([points, -halves, xp.ones_like(halves)], axis=1)
    right = xp.concatenate([points, xp.ones_like(halves), -halves], axis=1).T.copy()
    # K is symmetric, so each strip of rows needs only the columns from its own on.
    step = _STRIP if xp is np else len(points)
    for start in range(0, len(points), step):
        strip, onward = slice(start, start + step), slice(start, None)
        rows = left[strip]
        # In pieces of 8 rows, the product is too small for BLAS to start threads.
        pieces = rows.reshape(-1, math.gcd(len(rows), 8), len(right)) if xp is np else rows
        kernel = (pieces @ right[:, onward]).reshape(len(rows), -1)
        xp.exp(kernel, out=kernel)
        counted = 2 * weights[onward]
        counted[:step] /= 2
        for _ in range(3):
            total = total + weights[strip] @ kernel @ counted
            # Halving the bandwidth raises the kernel to the fourth power.
            xp.square(xp.square(kernel, out=kernel), out=kernel)
    return max(float(total) / 3, 0.0)
