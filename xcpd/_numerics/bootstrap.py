"""95% intervals for means of series whose neighbouring values are alike."""

from __future__ import annotations

import math

import numpy as np

_DRAWS = 2000
_TAIL = 0.025
#: With fewer values, a bootstrap's interval is far too narrow.
FEWEST = 8


def memory(series: np.ndarray) -> float:
    """How many consecutive values are worth one independent value, by Geyer's (1992) rule."""
    size = series.size
    power = np.abs(np.fft.rfft(series - series.mean(), 2 * size)) ** 2
    covariance = np.fft.irfft(power)[: size - size % 2]
    if size < 2 or not covariance[0] > 0:
        return 1.0
    # Sums over two lags are positive until noise takes over.
    paired = covariance.reshape(-1, 2).sum(axis=1) / covariance[0]
    return max(1.0, 2 * float(paired[np.logical_and.accumulate(paired > 0)].sum()) - 1)


def ratio_interval(top: np.ndarray, bottom: np.ndarray) -> tuple[float, float]:
    """For mean(top)/mean(bottom), from runs of consecutive pairs on a circle."""
    from scipy.special import ndtr, stdtrit

    size = top.size
    if size < FEWEST or not bottom.sum() > 0:
        return math.nan, math.nan
    ratio = top.sum() / bottom.sum()
    departures = top - ratio * bottom
    # Longer runs keep more of the dependence, and leave fewer runs to learn the variance from.
    wanted = 2 * (size * memory(departures) ** 2) ** (1 / 3)
    runs = max(round(size / wanted), 5)
    length = size // runs
    starts = np.random.default_rng(0).integers(size, size=(_DRAWS, runs))

    def resampled(series: np.ndarray) -> np.ndarray:
        totals = np.cumsum(np.concatenate([[0.0], series, series[: length - 1]]))
        return (totals[length:] - totals[:-length])[starts].sum(axis=1)

    above, below = resampled(departures), resampled(bottom)
    with np.errstate(divide="ignore", invalid="ignore"):
        # A draw in which both are all zero, as for a rare event, says nothing.
        drawn = (above / below)[(below != 0) | (above != 0)]
    # Percentiles ignore that the variance is estimated from few runs; Student's t allows for it.
    tail = ndtr(stdtrit(1.5 * (runs - 1), _TAIL) * math.sqrt(runs / (runs - 1)))
    low, high = ratio + np.quantile(drawn, [tail, 1 - tail], method="nearest")
    return float(low), float(high)


def share_interval(hits: np.ndarray, tests: int = 1) -> tuple[float, float]:
    """For the share of hits: Clopper and Pearson's interval on the cases' independent worth.

    It is widened so that this many `tests` all hold together.
    """
    from scipy.special import betaincinv

    worth = hits.size / memory(hits.astype(np.float64))
    good, bad = worth * hits.mean(), worth * (1 - hits.mean())
    low = betaincinv(good, bad + 1, _TAIL / tests) if good else 0.0
    return float(low), float(betaincinv(good + 1, bad, 1 - _TAIL / tests) if bad else 1.0)
