"""How often an archive has a value, and whether two archives agree on that."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcpd._labels import tables
from xcpd._labels.time import calendars
from xcpd._labels.time.calendars import DAY, PERIODS
from xcpd._labels.time.leads import Timing
from xcpd._labels.time.stamps import NOMINAL, apparent_period, typical_gap
from xcpd._messages import warn

RANK = {period: rank for rank, period in enumerate(PERIODS)}
ADJECTIVE = {"instant": "sub-daily", "day": "daily", "month": "monthly", "year": "yearly"}
_RESAMPLE = {"day": "1D", "month": "MS", "year": "YS"}

#: Fewer stamps than this say little about an archive's frequency.
FEW = 6


@dataclass(frozen=True)
class Cadence:
    """How often one side has a value."""

    side: str
    name: str
    period: str | None
    codes: np.ndarray
    #: Bounds, an attribute or the lead's unit give the period, not just the spacing.
    declared: bool
    #: The values are instants, whatever their spacing.
    instants: bool = False
    span: float = 0.0

    @classmethod
    def of(cls, timing: Timing) -> Cadence:
        side, name, stamps = timing.parsed.side, str(timing.time), timing.stamps
        if timing.lead is None:
            declared = stamps.declared is not None
            return cls(side, name, stamps.period, stamps.codes, declared, span=stamps.span)
        dims = dict.fromkeys(timing.dims_of(timing.time) + timing.dims_of(timing.lead))
        valid = timing.init_and_valid({d: timing.parsed.sizes[d] for d in dims})[1]
        period = "year" if stamps.numbered else apparent_period(valid)
        if timing.leads[0] == "hours":
            instants = not (stamps.averaged and period == "day")
            stated = stamps.declared if timing.parsed.sampled_dims is not None else None
            return cls(side, name, stated or period, valid, False, instants)
        yearly = str(timing.lead_variable.attrs.get("units")).startswith("y") or stamps.numbered
        return cls(side, name, "year" if yearly else "month", valid, True)

    @property
    def count(self) -> int:
        return int(calendars.distinct(self.codes).size)

    @property
    def gap(self) -> float:
        """The usual spacing, in periods."""
        return typical_gap(self.codes // PERIODS[self.period or "instant"])

    def drifts_through(self, period: str | None) -> bool:
        """Whether stamps a fixed number of days apart stand for whole years or months."""
        if self.declared or self.instants or self.period != "day" or self.count < 2:
            return False
        gaps = np.diff(calendars.elapsed(calendars.distinct(self.codes), "standard")) / DAY
        low, high = {"year": (359, 367), "month": (29.5, 31.5)}.get(str(period), (0, 0))
        return bool(low <= np.median(gaps) <= high and gaps.min() >= 0.9 * low)

    def may_be_a_selection(self) -> bool:
        """Whether stamps that look coarse could have been picked from a finer archive."""
        if self.declared or self.instants:
            return not self.declared
        if self.period == "month" and self.gap == 1:
            return False
        return self.count < 3 or (self.count < FEW and (self.gap > 1 or self.period == "day"))

    def __str__(self) -> str:
        period = self.period or "instant"
        text = ADJECTIVE[period]
        if period == "instant" and self.gap:
            text = f"{self.gap / 3600:g}-hourly"
        elif self.span > 1.5 * NOMINAL[period] > 0:
            text = f"in means of {self.span / DAY:g} days"
        elif self.gap > 1:
            text = f"every {self.gap:g} {period}s"
        return f"{text} ({calendars.extent(self.codes, period)})"


def _frequency_error(coarse: Cadence, fine: Cadence) -> ValueError:
    rule = _RESAMPLE.get(str(coarse.period), "6h")
    fix = f"Resample the {fine.side} first, as in .resample({fine.name}={rule!r}).mean()."
    if coarse.period == "year" and coarse.codes.min() > 10**5 * calendars.YEAR:
        fix = (
            f"Whole numbers are read as years. If they are dates, set data[{coarse.name!r}]"
            ".attrs['units'] to their form, such as 'YYYYMM' or 'YYYYMMDDHH'."
        )
    elif not coarse.declared:
        fix += (
            f" If the {coarse.side} is instead a selection of {ADJECTIVE[str(fine.period)]} "
            f"values, set data[{coarse.name!r}].attrs[{tables.PERIOD_ATTR!r}] = {fine.period!r}."
        )
    return ValueError(
        f"The frequencies differ: the {coarse.side} is {coarse}, but the {fine.side} is {fine}. "
        + fix
    )


def common_period(first: Cadence, second: Cadence) -> str:
    if first.period is None or second.period is None:
        same = first.codes[0] == second.codes[0]
        return first.period or second.period or ("instant" if same else "day")
    fine, coarse = sorted((first, second), key=lambda side: RANK[str(side.period)])
    if fine.period != coarse.period:
        if coarse.may_be_a_selection():
            return str(fine.period)
        if fine.drifts_through(coarse.period):
            return str(coarse.period)
        raise _frequency_error(coarse, fine)
    for period in ("month", "year"):
        if first.drifts_through(period) and second.drifts_through(period):
            days, periods = (
                np.intersect1d(first.codes // length, second.codes // length).size
                for length in (DAY, PERIODS[period])
            )
            if days < periods / 2:
                return period
    period = str(fine.period)
    for wide, narrow in ((first, second), (second, first)):
        width = narrow.span or narrow.gap * (NOMINAL[period] or 1)
        if wide.span > 1.4 * width > 0:
            raise _frequency_error(wide, narrow)
        seasonal = period == "month" and (wide.gap, narrow.gap) == (3, 1) and wide.count >= FEW
        if seasonal and not (wide.declared or wide.instants):
            warn(
                f"The {wide.side} is {wide} and is paired with single months of the {narrow.side}. "
                f"If it holds seasonal means, resample the {narrow.side} to seasons first."
            )
    return period


def check_cadence(timing: Timing, period: str) -> None:
    """Refuse a later archive whose frequency is not the one learnt."""
    if timing.lead is None and timing.stamps.period in (None, period):
        return
    cadence = Cadence.of(timing)
    if cadence.period in (None, period) or cadence.drifts_through(period):
        return
    coarser = RANK[str(cadence.period)] > RANK[period]
    if coarser and (cadence.may_be_a_selection() or (cadence.gap > 1 and not cadence.declared)):
        return
    message = (
        f"The {cadence.side} is {cadence}, but the calibration was made from "
        f"{ADJECTIVE[period]} values."
    )
    state = f"set data[{cadence.name!r}].attrs[{tables.PERIOD_ATTR!r}] = {period!r}"
    # Every 00 UTC and every January are common selections; every first of the month is not.
    if coarser and not cadence.declared and cadence.period != "month":
        if cadence.count < FEW:
            return
        warn(
            f"{message} It is read as a selection of those, which is wrong for means; if it is "
            f"right, {state}."
        )
        return
    fix = f" If it is a selection of those, {state}." if coarser and not cadence.declared else ""
    raise ValueError(f"{message} Resample it, or calibrate on an archive of its frequency.{fix}")
