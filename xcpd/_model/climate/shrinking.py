"""Leaving out of a change what the weather of a few years would give by chance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcpd._model.climate.timeline import NORMAL_PERIOD, Dates
from xcpd._model.fields import divisor

#: A run of this many years is trusted with its trend and its variability as they are.
_TRUSTED_YEARS = 20
#: How many values' worth of weight the whole year's variance has in each month's.
_POOLED = 10


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a table was fitted on."""

    dates: Dates
    members: int
    #: How many values the reference rests on.
    reference_count: float
    #: (months, cells) variance about the table, and each cell's lag-1 autocorrelation.
    scatter: np.ndarray
    memory: np.ndarray
    #: How many times more the years differ than that autocorrelation explains.
    excess: np.ndarray


def steadied(
    table: np.ndarray, reference: np.ndarray, found: Evidence, *, proportional: bool, of_mean: bool
) -> np.ndarray:
    """The (knots, months, cells) table, with each part of its change shrunk unless it is plain.

    The parts are the overall change and its trend, and how each of those varies with the season.
    The overall change `of_mean` is always kept whole, and in a run of two normal periods so is
    the contrast between opposite seasons: that is a projection's result, however unsure.
    """
    dates, memory = found.dates, found.memory
    count, share = dates.years.size * found.members, dates.counts / dates.years.size
    gram = dates.hats.T @ dates.hats / dates.years.size
    shape = np.maximum(reference, 0) if proportional else np.ones_like(reference)
    size, free = divisor(share @ shape), np.maximum(dates.counts * found.members - len(gram), 0)
    pooled = shape**2 * (share @ found.scatter) / divisor(share @ shape**2)
    noise = (free[:, None] * found.scatter + _POOLED * pooled) / (free[:, None] + _POOLED)
    noise, knots = np.sqrt(noise) + 1e-150, len(gram) - 1

    def power(part: np.ndarray) -> np.ndarray:
        return count * (np.tensordot(gram, part, 1) * part).sum(axis=0)

    def mean(part: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.tensordot(gram.sum(axis=0), part, 1), part.shape)

    def chance(frequency: float) -> np.ndarray:
        """How much more the weather has at this frequency than it would without memory."""
        return (1 - memory**2) / (1 - 2 * memory * np.cos(frequency) + memory**2)

    overall = share @ (table - reference) / size
    seasonal = (table - reference - overall[:, None] * shape) / noise
    level, trend = mean(overall), overall - mean(overall)
    error, both = (
        share @ noise**2 / size**2 * chance(0) * found.excess + 1e-300,
        1 + count / found.reference_count,
    )
    trusted = _is_trusted(dates)
    if not (trusted and of_mean):
        trend = trend * _kept(power(trend) / error, knots)
    if not (trusted or of_mean):
        grown = np.maximum(1 + level, 1e-6)
        level = grown ** _kept(power(grown * np.log(grown)) / error / both, 1) - 1
        trend = trend * (1 + level) / grown

    kept, yearly = np.zeros_like(table), chance(2 * np.pi / 12 / dates.per_month)
    if dates.per_month > 1:
        yearly = yearly * found.excess
    contrasts = _seasonal_axes(dates.timeline.months)
    if contrasts and of_mean and np.ptp(dates.years) >= 2 * NORMAL_PERIOD - 1:
        units = 1 if proportional else noise
        kept += contrasts[0] @ (contrasts[0].T @ (seasonal * units)) / units
        seasonal = seasonal - kept
    for axes in contrasts:
        amounts = axes.T @ seasonal
        for part, terms, extra in ((mean(amounts), 1, both), (amounts - mean(amounts), knots, 1)):
            statistic = power(part).sum(axis=0) / share.size / (yearly * extra)
            kept += axes @ (part * _kept(statistic, terms * axes.shape[1]))
    kept *= noise
    table = reference + (level + trend - share @ kept / size)[:, None] * shape + kept
    return limited(table, dates) if proportional else table


def limited(table: np.ndarray, dates: Dates) -> np.ndarray:
    """A short run's lines, kept within half of their means. Ratios near zero would blow up."""
    if _is_trusted(dates):
        return table
    mean = np.tensordot(dates.hats.mean(axis=0), table, 1)
    reach = abs(table - mean).max(axis=0)
    return mean + (table - mean) * np.minimum(abs(mean) / 2 / divisor(reach), 1)


def _is_trusted(dates: Dates) -> bool:
    return bool(np.ptp(dates.years) >= _TRUSTED_YEARS - 1)


def _kept(statistic: np.ndarray, terms: int) -> np.ndarray:
    """Nothing of what chance gives 19 times in 20, and soon nearly all of what is larger."""
    from scipy.special import chdtri

    usual = chdtri(max(terms, 1), 0.05)
    return 1 - (usual / np.maximum(statistic, usual)) ** 2


def _seasonal_axes(months: np.ndarray) -> list[np.ndarray]:
    """Orthonormal contrasts between the months: the year's first harmonic, and the rest."""
    angle = 2 * np.pi * months / 12
    axes = np.linalg.qr(np.stack([angle * 0 + 1, np.cos(angle), np.sin(angle)], 1), "complete")[0]
    return [part for part in (axes[:, 1:3], axes[:, 3:]) if part.size]
