"""Which day, month or year a time stamp stands for."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np

from xcpd._labels import tables
from xcpd._labels.coordinates import label_values, pointer
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.time import calendars
from xcpd._labels.time.calendars import DAY, MONTH, PERIODS, YEAR
from xcpd._labels.time.decoding import rounding_errors
from xcpd._messages import warn

#: Seconds in a typical period.
NOMINAL = {"instant": 0, "day": DAY, "month": 30 * DAY, "year": 365 * DAY}
_DIRECTION = {"start": 1, "middle": 0, "end": -1, "unknown": 0}


@dataclass(frozen=True)
class Convention:
    """Where in their period one archive's stamps lie."""

    #: "start", "middle" (anywhere inside), "end", or "unknown" (start or end).
    stamp: str = "middle"
    #: Seconds that each value covers; 0 if nothing says.
    span: float = 0.0
    #: What the stamps showed, so that a later selection can be known for the same archive.
    clues: tuple[str, ...] = ()
    #: The stamps' time of day in seconds; for months and years, 1 unless they lie on the edge.
    offset: int = 0


def _period_of_span(span: float) -> str:
    return next(p for p in reversed(PERIODS) if span >= 0.9 * NOMINAL[p])


def typical_gap(values: np.ndarray) -> float:
    """The commonest difference between neighbouring distinct values, or 0 for a single one."""
    gaps, counts = np.unique(np.diff(calendars.distinct(values)), return_counts=True)
    return float(gaps[np.argmax(counts)]) if gaps.size else 0.0


def apparent_period(codes: np.ndarray) -> str | None:
    """The period that the spacing of stamps suggests; None for a single stamp."""
    codes = calendars.distinct(codes)
    if codes.size < 2:
        return None
    if not np.diff(codes // DAY).all():
        return "instant"
    # The middle of a year moves by a day in leap years, and a code's months all have 31 days.
    if np.diff(codes // YEAR).all() and np.ptp(codes % YEAR) <= 2 * DAY:
        return "year"
    day = codes % MONTH // DAY + 1
    monthly = np.ptp(day) == 0 or day.min() >= 28 or (day.min() >= 14 and day.max() <= 17)
    if not (monthly and np.diff(codes // MONTH).all()):
        return "day"
    return "month" if (np.diff(codes // MONTH) % 12).any() else "year"


class Stamps:
    """A time coordinate with everything that hints at its meaning.

    Stamps that come from a time zone are read on its clock, unless `utc_offset` is None. Others
    are too, if `utc_offset` hours make midnights of them.
    """

    def __init__(self, parsed: ParsedInput, name: str, utc_offset: float | None = 0.0) -> None:
        self.parsed, self.name = parsed, name
        self.variable = parsed.coords[name]
        self.dates = label_values(self.variable).ravel()
        self.numbered = self.dates.dtype.kind in "fiu"
        if self.dates.dtype.kind == "M" and np.isnat(self.dates).any():
            raise ValueError(
                f"The {parsed.side}'s {name!r} has missing dates (NaT). Drop them: "
                f".isel({self.variable.dims[0] if self.variable.dims else name}="
                f"data[{name!r}].notnull())."
            )
        self.codes = calendars.encode(self.dates)
        self.calendar = calendars.calendar_of(self.dates)
        self._move(-rounding_errors(self.codes, self.variable.attrs.get(tables.PRECISION_ATTR)))
        #: Seconds after midnight in UTC.
        self.utc_clock = self.codes % DAY
        self.utc_offset = 0.0
        if utc_offset is not None and self.utc_clock.any():
            self._go_local(utc_offset)

    def _move(self, seconds: np.ndarray | int) -> None:
        if np.any(seconds):
            self.dates = calendars.shift(self.dates, seconds)
            self.codes = calendars.encode(self.dates)

    def _go_local(self, learnt: float) -> None:
        stated = self.variable.attrs.get(tables.OFFSET_ATTR)
        if stated is not None and not (isinstance(stated, Real) and abs(float(stated)) <= 14):
            raise ValueError(
                f"The attribute {tables.OFFSET_ATTR} of the {self.parsed.side}'s {self.name!r} is "
                f"{stated!r}; it must be the hours by which local time is ahead of UTC, such as 1."
            )
        # Bounds already say which period is meant.
        if not (stated or learnt) or self.parsed.bounds(self.name) is not None:
            return
        for hours in filter(None, (learnt, stated)):
            seconds = round(float(hours) * 3600)
            # Summer time moves midnight by an hour.
            past_midnight = (self.utc_clock + seconds + 3600) % DAY - 3600
            midnights = np.isin(past_midnight, (-3600, 0, 3600)).all()
            if midnights or hours == stated:
                self.utc_offset = float(hours)
                return self._move(seconds - past_midnight * midnights)

    def _attr(self, key: str, allowed: tuple[str, ...]) -> str | None:
        value = self.variable.attrs.get(key)
        if value is not None and value not in allowed:
            raise ValueError(
                f"The attribute {key} of the {self.parsed.side}'s {self.name!r} is {value!r}; "
                f"it must be one of {allowed}."
            )
        return value

    @cached_property
    def _methods(self) -> str:
        return " ".join(str(v.attrs.get("cell_methods", "")) for v in self.parsed.data.values())

    @cached_property
    def averaged(self) -> bool:
        """Whether `cell_methods` says that the values cover an interval."""
        return any(f"time: {word}" in self._methods for word in ("mean", "sum", "max", "min"))

    @cached_property
    def _intervals(self) -> tuple[np.ndarray, float] | None:
        """The middle of each stamp's bounds, and their typical width."""
        edges = None if self.numbered else self.parsed.bounds(self.name)
        if edges is None or edges.dtype.kind not in "MO":
            return None
        if "time: point" in self._methods and not self.averaged:
            return None
        edges = edges.reshape(-1, 2)
        if precision := self.variable.attrs.get(tables.PRECISION_ATTR):
            edges = calendars.shift(edges, -rounding_errors(calendars.encode(edges), precision))
        seconds = calendars.elapsed(calendars.encode(edges), calendars.calendar_of(edges))
        widths = seconds[:, 1] - seconds[:, 0]
        span = float(np.median(np.abs(widths)))
        # Shifting a time coordinate leaves its old bounds behind.
        offset = calendars.elapsed(self.codes, self.calendar) - seconds.mean(axis=1)
        if span == 0 or np.median(np.abs(offset)) > 1.1 * span:
            return None
        # CESM opens a daily file with a record of no width, which closes the day before.
        return calendars.shift(edges[:, 0], np.where(widths == 0, -span, widths) / 2), span

    @property
    def bounded(self) -> bool:
        """Whether the stamps have bounds that fit them."""
        return self._intervals is not None

    @cached_property
    def span(self) -> float:
        if self._intervals is not None:
            return self._intervals[1]
        return float(self.variable.attrs.get(tables.SPAN_ATTR, 0.0))

    @cached_property
    def declared(self) -> str | None:
        """The period, if something better than the spacing gives it."""
        if self.numbered:
            return "year"
        stated = self._attr(tables.PERIOD_ATTR, tuple(PERIODS))
        # Averaging an ensemble over time keeps its attributes, but drops its cpd_* coordinates.
        if stated is None and self.parsed.sampled_dims is not None:
            stated = next(iter(self.parsed.data.values())).attrs.get(tables.PERIOD_ATTR)
        return stated or (_period_of_span(self.span) if self.span else None)

    @cached_property
    def period(self) -> str | None:
        return self.declared or apparent_period(self.codes)

    @cached_property
    def clues(self) -> tuple[str, ...]:
        data = self.parsed.data
        found = {
            "bounds": bool(pointer(self.variable, "bounds")),
            "model_calendar": self.calendar != "standard",
            "averaged": self.averaged,
            "cesm": bool(
                tables.CESM_VARIABLES.intersection(data)
                or tables.CESM_FILE_ATTRS.intersection(self.parsed.attrs)
                or any(tables.CESM_VARIABLE_ATTRS.intersection(v.attrs) for v in data.values())
            ),
            "stated": tables.STAMP_ATTR in self.variable.attrs,
        }
        return tuple(clue for clue, present in found.items() if present)

    def _offset(self, period: str, span: float) -> int:
        if period in ("month", "year"):
            return int((self.codes % PERIODS[period]).any())
        return int((self.codes % (DAY if period == "day" else max(int(span), 1))).max())

    def convention(self, period: str, learnt: Convention | None = None) -> Convention:
        """Read the convention from an attribute, the bounds, `learnt`, or the evidence."""
        if self.numbered:
            return Convention()
        stamp = self._attr(tables.STAMP_ATTR, tuple(_DIRECTION))
        offset = self._offset(period, self.span)
        if stamp is None and self._intervals is not None:
            middle = calendars.elapsed(calendars.encode(self._intervals[0]), self.calendar)
            late = np.median(calendars.elapsed(self.codes, self.calendar) - middle) / self.span
            stamp = "end" if late > 0.25 else "start" if late < -0.25 else "middle"
        if stamp is not None:
            return Convention(stamp, self.span, self.clues, offset)
        if learnt is not None and self._same_archive(learnt, period):
            return learnt
        stamp = "middle" if offset or period == "instant" else self._weigh_evidence(period)
        doubted = learnt is not None and learnt.stamp in ("end", "unknown") and not learnt.offset
        return Convention(
            "unknown" if doubted and stamp == "start" else stamp, 0.0, self.clues, offset
        )

    def _same_archive(self, learnt: Convention, period: str) -> bool:
        mine, theirs = set(self.clues), set(learnt.clues)
        if self._offset(period, learnt.span) != learnt.offset:
            return False
        if learnt.stamp == "middle":
            return True
        if learnt.stamp == "start":
            return mine - {"model_calendar"} <= theirs
        # A time coordinate that has lost its attributes may have been corrected already.
        vital = {"bounds", "stated"} | (set() if "cesm" in mine else {"model_calendar"})
        return mine & vital == theirs & vital

    def _weigh_evidence(self, period: str) -> str:
        """Decide between start and end, for stamps on the edge of periods whose bounds are lost."""
        clues = set(self.clues)
        lost, cesm, model = ("bounds" in clues), ("cesm" in clues), ("model_calendar" in clues)
        # Whole years of end stamps run from the year's second period to New Year.
        opens = period != "year" and self.codes.min() % YEAR == PERIODS[period]
        closes = period != "year" and self.codes.max() % YEAR == 0
        shifted = opens and closes and self.codes.size >= 12
        if lost and cesm and (model or shifted or self.averaged):
            if period == "day" and not (self.averaged or shifted):
                # CAM's snapshots have bounds too, and only its means have cell_methods.
                return "start" if "time: point" in self._methods else "unknown"
            if not (opens or closes):
                warn(
                    f"The {self.parsed.side} looks like CESM output without its time bounds, so "
                    f"each stamp is read as the end of its {period}. {self.how_to_state()}"
                )
            return "end"
        if shifted and model and (lost or cesm):
            return "end"
        if period == "day":
            return "unknown" if lost and model and self.averaged else "start"
        whole = self.codes.min() % YEAR == 0 and self.codes.max() % YEAR == YEAR - MONTH
        doubtful = (
            (shifted and (lost or model or cesm))
            or (lost and model)
            or (period == "month" and not whole and self.averaged and cesm and model)
            or (period == "month" and cesm and (lost or model) and self.codes.min() % YEAR > 0)
        )
        return "unknown" if doubtful else "start"

    def how_to_state(self) -> str:
        return (
            "To settle it, pass the Dataset with its time bounds, or set "
            f"data[{self.name!r}].attrs[{tables.STAMP_ATTR!r}] to 'start' or 'end'."
        )

    def refuse_unknown(self, period: str) -> ValueError:
        first = calendars.describe(self.codes[:1], "day")[0]
        return ValueError(
            f"The {self.parsed.side}'s times have no bounds, and a stamp such as {first} could "
            f"open its {period} or, as in CESM output, close the {period} before. "
            + self.how_to_state()
        )

    def periods(self, period: str, convention: Convention) -> np.ndarray:
        """The code of the period that each stamp stands for."""
        if self._intervals is not None and convention.span and "stated" not in self.clues:
            return _period_around(self._intervals[0], period)
        direction = _DIRECTION[convention.stamp]
        span = convention.span or NOMINAL[period]
        if period in ("month", "year") and span < 1.5 * NOMINAL[period]:
            return calendars.floor(self.codes - (DAY if direction < 0 else 0), period)
        if direction == 0 or (direction > 0 and span == DAY and not (self.codes % DAY).any()):
            return calendars.floor(self.codes, period)
        return _period_around(calendars.shift(self.dates, direction * span / 2), period)

    def settled_periods(self, period: str) -> np.ndarray:
        """`periods`, by these stamps' own convention, which must be known."""
        convention = self.convention(period)
        if convention.stamp == "unknown":
            raise self.refuse_unknown(period)
        return self.periods(period, convention)

    def attrs_for_members(self, period: str, convention: Convention) -> dict[str, object]:
        """What these stamps need to be read the same way with nothing else beside them."""
        attrs: dict[str, object] = {}
        if convention.span and abs(convention.span - NOMINAL[period]) > 0.1 * NOMINAL[period]:
            attrs[tables.SPAN_ATTR] = convention.span
        if convention.stamp == "start":
            doubtful = {"bounds", "model_calendar"}.intersection(self.clues)
            needed = bool(convention.offset if period == "day" else doubtful)
        else:
            needed = convention.stamp != "middle"
        return {**attrs, tables.STAMP_ATTR: convention.stamp} if attrs or needed else {}


def _period_around(middle: np.ndarray, period: str) -> np.ndarray:
    """A day that runs from noon to noon belongs to the date on which it starts."""
    inside = middle if period == "instant" else calendars.shift(middle, -1)
    return calendars.floor(calendars.encode(inside), period)
