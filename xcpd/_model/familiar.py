"""How far a new prediction may lie from the archive's, in its values and its time of year."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcpd._model.fields import divisor, few_of_each
from xcpd._model.filling import with_nan

#: With fewer cases than this, nothing is known of how far a variable can go.
_FEWEST_CASES = 8


@dataclass(frozen=True, eq=False)
class Familiar:
    """The range of the archive's predictions, as means over a few cells of each variable."""

    cells: np.ndarray
    variable: np.ndarray
    #: For each variable: the least and greatest mean, and how far beyond them is no surprise.
    low: np.ndarray
    high: np.ndarray
    reach: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, cells: np.ndarray, variable: np.ndarray) -> Familiar | None:
        """`values` is (cases, cells), and may have gaps."""
        if len(values) < _FEWEST_CASES:
            return None
        kept = few_of_each(np.isfinite(values := with_nan(values)).sum(axis=0) > 0, variable)
        if not kept:
            return None
        at = np.concatenate(kept)
        values, cells, variable = values[:, at], cells[at], variable[at]
        means, ranges = _means(values, variable), np.nanmax(values, 0) - np.nanmin(values, 0)
        low, high = np.nanmin(means, axis=0), np.nanmax(means, axis=0)
        usual = [np.median(ranges[variable == i]) for i in np.unique(variable)]
        # A few cases seldom show the whole range, least of all of rain.
        return cls(
            cells, variable, low, high, np.maximum(high - low, usual) * (1 + 50 / len(values))
        )

    def including(self, values: np.ndarray) -> Familiar:
        means = _means(values, self.variable)
        low, high = np.fmin.reduce([self.low, *means]), np.fmax.reduce([self.high, *means])
        return Familiar(self.cells, self.variable, low, high, self.reach)

    def stranger(self, values: np.ndarray, *, projection: bool) -> tuple[int, int, str] | None:
        """The first of (cases, cells) values that is far outside: its row, variable and words.

        A projection may leave the range, as long as it keeps its order of magnitude.
        """
        means = _means(values, self.variable)
        beyond = np.maximum(self.low - means, means - self.high)
        far = (beyond > self.reach * (1 + projection)) & (self.reach > 0)
        if projection:
            size = np.maximum(abs(self.low), abs(self.high))
            times = np.maximum(abs(means), size) / divisor(np.minimum(abs(means), size))
            # Kelvin among degrees Celsius are only some ten times as large.
            far &= times > np.where(beyond > 150, 4, 50)
        if not far.any():
            return None
        row, i = np.argwhere(far)[0]
        words = (
            f"averages about {means[row, i]:.4g}, where the archive's lay between "
            f"{self.low[i]:.4g} and {self.high[i]:.4g}"
        )
        return int(row), int(np.unique(self.variable)[i]), words


def _means(values: np.ndarray, variable: np.ndarray) -> np.ndarray:
    """(cases, variables); NaN where most of a variable's cells are missing."""
    present, belongs = np.isfinite(with_nan(values)), variable[:, None] == np.unique(variable)
    totals, counts = (
        np.where(present, values, 0) @ belongs.astype(float),
        present @ belongs.astype(float),
    )
    return totals / np.where(counts >= belongs.sum(axis=0) / 4, counts, np.nan)


def months_from_seen(phase: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """How far each time of year lies from the nearest of those `seen`."""
    seen = np.unique(seen)
    circle = np.concatenate([seen[-1:] - 1, seen, seen[:1] + 1])
    after = np.searchsorted(circle, phase).clip(1, circle.size - 1)
    return 12 * np.minimum(phase - circle[after - 1], circle[after] - phase)
