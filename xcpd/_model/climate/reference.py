"""What a calibration remembers of its run, and the change of any later run from that."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcpd._messages import some, warn
from xcpd._model.climate.change import Baseline, Run, SlowChange, measure
from xcpd._model.climate.timeline import FEWEST_YEARS, Timeline, is_long_enough, stretches
from xcpd._numerics.digest import digest

#: How many years from the remembered run a short one may still borrow its change.
_NEAR = 5
_FOLLOWED = 2


def too_short(years: np.ndarray, fix: str) -> ValueError:
    part = min(stretches(years), key=np.ptp)
    span = " to ".join(dict.fromkeys(str(int(year)) for year in part[[0, -1]]))
    return ValueError(
        f"correction='climate' takes a run's slow change, but this run ({span}) is too short to "
        f"tell that from weather: it takes at least {FEWEST_YEARS} years, and 20 are better. {fix}"
    )


@dataclass(frozen=True, eq=False)
class Reference:
    baseline: Baseline
    change: SlowChange
    #: The remembered run's dates, series and their places, and the marks that it is known by.
    years: np.ndarray
    series: np.ndarray
    places: np.ndarray
    marks: np.ndarray

    @classmethod
    def of(cls, run: Run, observed: np.ndarray, refuse_gaps: Callable[[int], None]) -> Reference:
        """`observed` has the dates in the run that the observations stand for."""
        change, baseline, marks = measure(run, observed, refuse_gaps)
        order = np.argsort(run.years)
        return cls(baseline, change, run.years[order], run.series, run.places, marks[order])

    def __repr__(self) -> str:
        """It enters the calibration's fingerprint."""
        return f"<run {digest(self.years, self.series, self.marks, self.baseline.mean)}>"

    def check(self, run: Run, learnt_until: float = np.nan) -> None:
        """Refuse, or warn of, a run by its labels alone.

        Soon after the truths that a calibration has learnt from, those stand in for the change.
        """
        if (unknown := np.setdiff1d(run.places, self.places)).size:
            raise ValueError(f"The calibration has no run for {some(unknown)}. Leave that out.")
        if is_long_enough(run.years):
            if not np.intersect1d(Timeline.of(run.years).months, self.baseline.months).size:
                raise ValueError(
                    "This run has no month of the year in common with the calibration's, so its "
                    "change cannot be measured. Calibrate on the same season."
                )
            return
        if abs(run.years - learnt_until).max() <= _FOLLOWED:
            return
        nearest = abs(self.years[self._rows(run)] - run.years)
        if nearest.max() > _NEAR + FEWEST_YEARS or nearest.min() > _NEAR:
            raise too_short(
                run.years,
                "Open all of the run's files, sample that and select these times afterwards (the "
                "ensemble is lazy), or calibrate with the whole run as the prediction.",
            )
        if not self._has_labels_of(run):
            _warn_of_borrowing()

    def change_of(self, run: Run, refuse_gaps: Callable[[int], None]) -> SlowChange:
        """Part of the remembered run has the whole's change. Others stand alone if they can."""
        known = self._has_labels_of(run)
        if not (known and self._has_values_of(run)):
            if is_long_enough(run.years):
                return measure(run, self.baseline, refuse_gaps)[0]
            if known:
                _warn_of_borrowing()
        return replace(self.change, table=self.change.table[:, :, :, self._columns(run)])

    def _rows(self, run: Run) -> np.ndarray:
        """The remembered date nearest to each of the run's."""
        return np.interp(run.years, self.years, np.arange(self.years.size)).round().astype(int)

    def _columns(self, run: Run) -> np.ndarray:
        """Each series' own position, or else that of another of its place."""
        likeness = 2 * (run.series[:, None] == self.series) + (run.places[:, None] == self.places)
        return likeness.argmax(axis=1)

    def _has_labels_of(self, run: Run) -> bool:
        dated = np.array_equal(self.years[self._rows(run)], run.years)
        return dated and bool(np.isin(run.series, self.series).all())

    def _has_values_of(self, run: Run) -> bool:
        marks = self.marks[self._rows(run)][:, self._columns(run)]
        # The margin is for a copy that was stored in single precision. NaN was never looked at.
        return not any(
            (abs(run.marks(heights) - marks[at]) > 1e-6 * marks[at]).any()
            for at, heights in run.batches(np.arange(run.years.size))
        )

    def dump(self) -> dict[str, Any]:
        baseline, timeline = self.baseline, self.change.timeline
        return {
            "knots": timeline.knots,
            "months": timeline.months,
            "table": self.change.table,
            "mean": baseline.mean,
            "variance": baseline.variance,
            "count": baseline.count,
            "years": self.years,
            "series": self.series,
            "places": self.places.tolist(),
            "marks": self.marks,
        }

    @classmethod
    def load(cls, stored: dict[str, Any]) -> Reference:
        months, places = stored["months"], np.array(stored["places"])
        climate = (stored["mean"], stored["variance"], stored["count"])
        change = SlowChange(Timeline(stored["knots"], months), stored["table"])
        run = (stored["years"], stored["series"], places, stored["marks"])
        return cls(Baseline(months, np.unique(places), *climate), change, *run)


def _warn_of_borrowing() -> None:
    warn(
        f"This run is too short (under {FEWEST_YEARS} years) to show a slow change of its own, so "
        "its values are not used: members have the climate of the calibration's run at the nearest "
        "date. Sample a longer run and select these times afterwards; the ensemble is lazy."
    )
