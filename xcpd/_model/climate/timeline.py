"""Tables of how something changes slowly: a broken line over the years for each calendar month."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

#: The longest straight piece, in years. A longer break in a run parts it into stretches.
NORMAL_PERIOD, _BREAK = 30, 15
#: A stretch has to reach into this many years.
FEWEST_YEARS = 5


def month_of(years: np.ndarray) -> np.ndarray:
    """0 for January, of dates in years with a fraction."""
    return (years % 1 * 12 + 1e-7).astype(int) % 12


def stretches(years: np.ndarray) -> list[np.ndarray]:
    years = np.unique(years)
    return np.split(years, np.flatnonzero(np.diff(years) > _BREAK) + 1)


def is_long_enough(years: np.ndarray) -> bool:
    return all(np.ptp(part) > FEWEST_YEARS - 1 - 1e-6 for part in stretches(years))


@dataclass(frozen=True, eq=False)
class Timeline:
    """The first two axes of a table."""

    knots: np.ndarray
    months: np.ndarray

    @classmethod
    def of(cls, years: np.ndarray) -> Timeline:
        """With the months that occur in enough years to show a line and the scatter about it."""
        knots = [
            np.linspace(part[0], part[-1], int(np.ceil(np.ptp(part) / NORMAL_PERIOD)) + 1)
            for part in stretches(years)
        ]
        seen = np.unique(years.astype(int) * 12 + month_of(years)) % 12
        return cls(np.concatenate(knots), np.flatnonzero(np.bincount(seen) >= 3))

    def hats(self, years: np.ndarray) -> np.ndarray:
        """(dates, knots): each knot's weight. Beyond its ends a line stays level."""
        return np.stack([np.interp(years, self.knots, e) for e in np.eye(self.knots.size)], axis=1)

    def blend(self, years: np.ndarray) -> np.ndarray:
        """(dates, months): each month's weight, all of it in the month's middle."""
        middles, units = self.months + 0.5, np.eye(self.months.size)
        weights = [np.interp(years % 1 * 12, middles, unit, period=12) for unit in units]
        return np.stack(weights, axis=1).round(6)

    def read(self, table: np.ndarray, years: np.ndarray) -> np.ndarray:
        """The (knots, months, ...) table at these dates, each rounded alike in any company."""
        weights = (self.hats(years)[:, :, None] * self.blend(years)[:, None]).astype(table.dtype)
        result = np.zeros((years.size, *table.shape[2:]), table.dtype)
        for knot, month in np.argwhere(weights.any(axis=0)):
            rows = np.flatnonzero(weights[:, knot, month])
            result[rows] += np.multiply.outer(weights[rows, knot, month], table[knot, month])
        return result


class Dates:
    """The dates that a table is fitted at, all of them in the timeline's months."""

    def __init__(self, timeline: Timeline, years: np.ndarray) -> None:
        self.timeline, self.years, self.hats = timeline, years, timeline.hats(years)
        self.month = np.searchsorted(timeline.months, month_of(years))
        self.belongs = (self.month[:, None] == np.arange(timeline.months.size)).astype(float)
        self.counts = self.belongs.sum(axis=0)
        #: How many dates a month of one year has.
        self.per_month = years.size / np.unique(years.astype(int) * 12 + self.month).size

    def sharpened(self, table: np.ndarray) -> np.ndarray:
        """Values for the months' middles such that `Timeline.read` keeps each month's mean."""
        return (self._sharpening @ table.reshape(*table.shape[:2], -1)).reshape(table.shape)

    @cached_property
    def _sharpening(self) -> np.ndarray:
        return np.linalg.pinv(
            self.belongs.T @ self.timeline.blend(self.years) / self.counts[:, None]
        )


class Lines:
    """Least squares for each month and cell, from one batch of dates after another."""

    def __init__(self, dates: Dates, cells: int) -> None:
        self._dates, months = dates, dates.counts.size
        self._sums = np.zeros((months, dates.hats.shape[1], cells))
        self._squares = np.zeros((months, cells))
        #: The weight of what was missing, if anything was.
        self._gaps: np.ndarray | None = None

    def add(self, rows: np.ndarray, values: np.ndarray) -> None:
        """`values` is (dates, members, cells), with NaN in its gaps."""
        gaps = np.isnan(values)
        if gaps.any():
            values = np.where(gaps, 0, values)
            self._gaps = (
                np.zeros(self._sums.shape, np.float32) if self._gaps is None else self._gaps
            )
        for month in np.unique(self._dates.month[rows]):
            at = np.flatnonzero(self._dates.month[rows] == month)
            own, hats = values[at], self._dates.hats[rows[at]]
            knots = np.flatnonzero(hats.any(axis=0))
            self._sums[month, knots] += hats[:, knots].T @ own.mean(axis=1)
            self._squares[month] += np.einsum("tmc,tmc->c", own, own) / own.shape[1]
            if self._gaps is not None:
                self._gaps[month, knots] += hats[:, knots].T @ gaps[at].mean(axis=1)

    @property
    def missing(self) -> np.ndarray:
        """(months, cells): the share of values that were."""
        gaps = np.zeros_like(self._squares) if self._gaps is None else self._gaps.sum(axis=1)
        return gaps / self._dates.counts[:, None]

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """The table, and for each month the variance about it. A gap counts as its month's mean."""
        dates, sums, squares = self._dates, self._sums, self._squares
        counts, steps = dates.counts[:, None], np.diff(np.eye(sums.shape[1]), axis=0)
        if self._gaps is not None:
            missing = self.missing
            mean = sums.sum(axis=1) / np.maximum(counts * (1 - missing), 1e-3)
            sums, squares = sums + self._gaps * mean[:, None], squares + counts * missing * mean**2
        # The faint penalty keeps a line level where its month has no dates.
        gram = np.einsum("tm,tj,tk->mjk", dates.belongs, dates.hats, dates.hats)
        table = np.linalg.inv(gram + 1e-6 * steps.T @ steps) @ sums
        scatter = np.maximum(squares - np.einsum("mkc,mkc->mc", table, sums), 0)
        return table.swapaxes(0, 1), scatter / np.maximum(counts - sums.shape[1], 1)
