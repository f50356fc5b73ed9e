"""How a variable changes within its bounds: by a difference, a ratio, or a ratio of odds.

Each is a straight line, offset + slope × t, on a transform t of the values that sends the bounds
to infinity. So a dry day stays exactly dry, and the change can be undone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcpd._numerics.device import Array, namespace

#: No ratio is taken to be further from 1 than this.
_FURTHEST = 20.0


@dataclass(frozen=True)
class Difference:
    """For a variable without bounds. Means, variances and changes are those of `height`."""

    low: float
    high: float
    proportional = False
    #: The most by which a change in variability may stretch or squeeze the transform.
    steepest = 5.0

    def height(self, values: Array) -> Array:
        return values

    def value(self, height: Array) -> Array:
        return height

    def forward(self, values: Array) -> Array:
        return values

    def backward(self, transformed: Array) -> Array:
        return transformed

    def change(self, mean: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """From (knots, months, cells) means and (months, cells) ones."""
        return mean - reference

    def amplitude(self, change: np.ndarray, reference: np.ndarray) -> np.ndarray | float:
        """By how much that change alone would scale the weather."""
        return 1.0

    def offset(
        self, change: np.ndarray, slope: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """What brings that change to observations of this mean and variance."""
        return change + (1 - slope) * mean


class Ratio(Difference):
    """For one bound: the distance y from it becomes a·y^b."""

    proportional = True
    steepest = 2.0

    def height(self, values: Array) -> Array:
        distance = values - self.low if np.isfinite(self.low) else self.high - values
        return namespace(values).maximum(distance, 0)

    def value(self, height: Array) -> Array:
        return self.low + height if np.isfinite(self.low) else self.high - height

    def forward(self, values: Array) -> Array:
        return namespace(values).log(self.height(values))

    def backward(self, transformed: Array) -> Array:
        return self.value(namespace(transformed).exp(transformed))

    def change(self, mean: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return monthly_ratio(mean, reference)

    def amplitude(self, change: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return np.clip(change, 1 / _FURTHEST, _FURTHEST)

    def offset(
        self, change: np.ndarray, slope: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        from scipy.special import gammaln

        # For a gamma distribution, b scales the relative spread and this a keeps the mean.
        mean, slope = np.where(mean > 0, mean, 1).astype(np.float64), slope.astype(np.float64)
        shape = np.clip(mean**2 / np.maximum(variance, 1e-8 * mean**2), 1e-2, None)
        power = slope * np.log(mean / shape) + gammaln(shape + slope) - gammaln(shape)
        return np.log(self.amplitude(change, mean) * mean) - power


class Odds(Difference):
    """For two bounds, between which the height runs from 0 to 1."""

    steepest = 2.0

    def height(self, values: Array) -> Array:
        return namespace(values).clip((values - self.low) / (self.high - self.low), 0, 1)

    def value(self, height: Array) -> Array:
        return (1 - height) * self.low + height * self.high

    def forward(self, values: Array) -> Array:
        height = self.height(values)
        return namespace(values).log(height / (1 - height))

    def backward(self, transformed: Array) -> Array:
        xp = namespace(transformed)
        return xp.clip(self.value(1 / (1 + xp.exp(-transformed))), self.low, self.high)

    def change(self, mean: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return _log_odds(mean) - _log_odds(reference)

    def amplitude(self, change: np.ndarray, reference: np.ndarray) -> np.ndarray:
        before = _log_odds(reference)
        return ((np.cosh(before / 2) / np.cosh((before + change) / 2)) ** 2).clip(1 / _FURTHEST)

    def offset(
        self, change: np.ndarray, slope: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        # Values near a bound hardly move, so the rest must move further to carry the mean.
        moving = 1 - variance / np.maximum(mean * (1 - mean), 1e-6)
        return change / moving.clip(1 / 3, 1) + (1 - slope) * _log_odds(mean)


def _log_odds(height: np.ndarray) -> np.ndarray:
    height = height.clip(1e-3, 1 - 1e-3)
    return np.log(height / (1 - height))


def monthly_ratio(table: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """A month that has next to nothing takes the whole year's ratio, and such a year takes 1."""
    whole, usual = table.mean(axis=1, keepdims=True), reference.mean(axis=0)
    some = usual > 0
    found = (table + 0.02 * whole) / np.where(some, reference + 0.02 * usual, 1)
    return np.where(some, found, 1).clip(_FURTHEST**-2, _FURTHEST**2)


def gauge_for(low: float, high: float) -> Difference:
    return (Difference, Ratio, Odds)[int(np.isfinite([low, high]).sum())](low, high)
