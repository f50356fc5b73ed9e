"""Warnings for times that are read one way, but look as if they may be meant another."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xcpd._labels import tables
from xcpd._labels.time.cadence import Cadence
from xcpd._labels.time.calendars import DAY, MONTH, PERIODS
from xcpd._labels.time.leads import Timing
from xcpd._labels.time.stamps import Convention
from xcpd._messages import warn


def warn_of_doubts(sides: Sequence[Timing], found: Sequence[Convention], period: str) -> None:
    if period == "instant" or any(side.stamps.numbered for side in sides):
        return
    for side, other, convention in zip(sides, sides[::-1], found, strict=True):
        if side.lead is not None:
            _leads_may_close(side, other, period)
        elif not (convention.span or "stated" in convention.clues):
            _midnights_may_be_local(side, other, period)
            if period == "month" and convention.stamp == "start":
                _months_may_be_late(side, other)


def _months_may_be_late(side: Timing, other: Timing) -> None:
    """End stamps that have lost every other clue still begin on 1 February."""
    mine, theirs = (s.stamps.codes // MONTH for s in (side, other))
    first, last = mine.min(), mine.max()
    late = first == theirs.min() + 1 and last == theirs.max() + 1
    whole = last % 12 == 0 and mine.size >= 12 and theirs.min() % 12 != 1
    if first % 12 == 1 and (late or whole):
        warn(
            f"The {side.parsed.side}'s stamps begin on 1 February and are read as the start "
            "of each month. If they close the month before, as in CESM output, every case is a "
            f"month off. {side.stamps.how_to_state()}"
        )


def _midnights_may_be_local(side: Timing, other: Timing, period: str) -> None:
    """Local midnights east of Greenwich that were converted to UTC lie in the day before."""
    stamps, clock = side.stamps, side.stamps.codes % DAY
    if stamps.utc_offset or tables.OFFSET_ATTR in stamps.variable.attrs:
        return
    # 12 and 18 UTC are far more often analysis times, and 23:59 the end of a day.
    evening = clock.min() > DAY / 2 and clock.max() <= DAY - 3600 and (clock != 18 * 3600).any()
    last_day = period == "day" or (stamps.codes % MONTH).min() >= 27 * DAY
    if evening and last_day and not np.isin(clock, other.stamps.codes % DAY).any():
        hours = (DAY - clock.max()) / 3600
        warn(
            f"The {side.parsed.side}'s stamps lie {hours:g} h before midnight, and are read as "
            f"the {period} that they fall in. If they are local midnights written in UTC, every "
            f"case is a {period} early: set data[{stamps.name!r}].attrs[{tables.OFFSET_ATTR!r}] = "
            f"{hours:g}. Set it to 0 if they are not."
        )


def _leads_may_close(side: Timing, other: Timing, period: str) -> None:
    """GRIB's step is the end of a mean or a total, so midnight belongs to the day before."""
    unit, hours = side.leads
    stated = side.closes or tables.STAMP_ATTR in side.lead_variable.attrs
    if unit != "hours" or stated or other.lead is not None or hours.min() <= 0:
        return
    summaries = side.grib("stepType") & {"avg", "accum", "max", "min"} - other.grib("stepType")
    suspect = bool(summaries) if period == "day" else hours.min() >= 28 * 24
    if suspect and not (Cadence.of(side).codes % PERIODS[period]).any():
        also = ", or open the GRIB file by forecastMonth" * (period == "month")
        warn(
            f"Each of the {side.parsed.side}'s leads ends at the start of a {period}, and is "
            f"paired with that {period}. If it closes the {period} before, as in GRIB's means and "
            f"totals, set data[{side.lead!r}].attrs[{tables.STAMP_ATTR!r}] = 'end'{also}. Set it "
            "to 'start' if it does not."
        )
