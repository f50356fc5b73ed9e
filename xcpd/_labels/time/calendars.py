"""Dates of any calendar as integers that can be compared across calendars.

A *code* counts seconds as if every month had 31 days. Equal dates have equal codes in every
calendar, codes sort like dates, and a floor division gives the day, month or year.
"""

from __future__ import annotations

import re
from datetime import timedelta
from typing import Any

import numpy as np

DAY = 86400
MONTH = 31 * DAY
YEAR = 12 * MONTH

#: The length of each period in codes, finest first.
PERIODS = {"instant": 1, "day": DAY, "month": MONTH, "year": YEAR}

_MONTH_DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_DAYS_BEFORE = np.cumsum(_MONTH_DAYS) - _MONTH_DAYS
# Year, month, day, hour, minute, second.
_DATE = re.compile(
    r"(\d{1,5})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(?:\.\d+)?)?)?)?)?)?"
)
_DATE_RANGES = (range(10**5), range(1, 13), range(1, 32), range(24), range(60), range(60))
_SEASONS = np.array(["DJF", "MAM", "JJA", "SON"])

#: What `by` can ask of a date, and the coarsest period that still tells it.
DATE_PARTS = {
    "year": ("year", lambda code: code // YEAR),
    "season": ("month", lambda code: _SEASONS[(code // MONTH + 1) % 12 // 3]),
    "quarter": ("month", lambda code: code // MONTH % 12 // 3 + 1),
    "month": ("month", lambda code: code // MONTH % 12 + 1),
    "day": ("day", lambda code: code % MONTH // DAY + 1),
    "hour": ("instant", lambda code: code % DAY // 3600),
}


def calendar_of(dates: np.ndarray) -> str:
    """The name of a model calendar whose years are all alike, or else "standard"."""
    name = dates.flat[0].calendar if dates.dtype.kind == "O" else "standard"
    return name if name in ("noleap", "all_leap", "360_day") else "standard"


def encode(dates: np.ndarray) -> np.ndarray:
    """Codes of datetime64 or cftime dates, to the nearest second; numbers count as years."""
    if dates.dtype.kind == "M":
        seconds = (dates + np.timedelta64(500, "ms")).astype("M8[s]")
        months = seconds.astype("M8[M]")
        return (months.astype(np.int64) + 1970 * 12) * MONTH + (seconds - months).astype(np.int64)
    if dates.dtype.kind != "O":
        return dates.astype(np.int64) * YEAR
    rounded = (d + timedelta(seconds=0.5) if d.microsecond else d for d in dates.flat)
    codes = [
        ((d.year * 12 + d.month - 1) * 31 + d.day - 1) * DAY
        + (d.hour * 60 + d.minute) * 60
        + d.second
        for d in rounded
    ]
    return np.array(codes, dtype=np.int64).reshape(dates.shape)


def distinct(values: np.ndarray) -> np.ndarray:
    """`np.unique`, which hashes integers and is then many times slower than sorting them."""
    values = np.sort(values, axis=None)
    return values[np.append(True, values[1:] != values[:-1])] if values.size else values


def parse(text: str) -> tuple[int, ...] | None:
    """The year, month and so on of a date such as 2001-03; None if it is not a date."""
    match = _DATE.fullmatch(text)
    parts = tuple(int(part) for part in match.groups() if part) if match else ()
    in_range = all(n in valid for n, valid in zip(parts, _DATE_RANGES, strict=False))
    return parts if parts and in_range else None


def first_second(date: tuple[int, ...]) -> int:
    """The code at which a year, or a year and month and so on, begins."""
    units = zip(date, _DATE_RANGES, (YEAR, MONTH, DAY, 3600, 60, 1), strict=False)
    return sum((n - valid.start) * unit for n, valid, unit in units)


def floor(codes: np.ndarray, period: str) -> np.ndarray:
    return codes // PERIODS[period] * PERIODS[period]


def shift(dates: np.ndarray, seconds: Any) -> np.ndarray:
    """Dates moved by a number of seconds, in their own calendar."""
    steps = np.rint(seconds).astype(np.int64).astype("m8[s]")
    if dates.dtype.kind == "M":
        return np.asarray(dates.astype("M8[ms]") + steps)
    return np.asarray(dates + np.asarray(steps).astype(object), dtype=object)


def seconds_in(durations: np.ndarray) -> np.ndarray:
    """Timedeltas to the nearest second; those decoded from floats can fall just short of it."""
    return (durations + np.timedelta64(500, "ms")).astype("m8[s]").astype(np.int64)


def elapsed(codes: np.ndarray, calendar: str) -> np.ndarray:
    """Seconds from a fixed origin, as they pass in `calendar`."""
    months, rest = np.divmod(codes, MONTH)
    year, month = np.divmod(months, 12)
    if calendar == "360_day":
        days = months * 30
    elif calendar == "noleap":
        days = year * 365 + _DAYS_BEFORE[month]
    elif calendar == "all_leap":
        days = year * 366 + _DAYS_BEFORE[month] + (month > 1)
    else:
        days = (months - 1970 * 12).astype("M8[M]").astype("M8[D]").astype(np.int64)
    return days * DAY + rest


def exist(codes: np.ndarray, calendar: str) -> np.ndarray:
    """Which of these dates `calendar` has."""
    return elapsed(codes, calendar) < elapsed(floor(codes, "month") + MONTH, calendar)


def second_before(codes: np.ndarray, calendar: str) -> np.ndarray:
    """The codes one second earlier, skipping the days that a month lacks."""
    before = codes - 1
    lacking = elapsed(before, calendar) - elapsed(codes, calendar) + 1
    return before - lacking


def phase(codes: np.ndarray, period: str) -> np.ndarray:
    """The fraction of the year gone at the middle of each period, alike in every calendar."""
    if period == "year":
        return np.full(codes.shape, np.nan)
    month = codes // MONTH % 12
    days = codes % MONTH / DAY + (0.5 if period == "day" else 0.0)
    within = 0.5 if period == "month" else np.minimum(days / _MONTH_DAYS[month], 1.0)
    return (month + within) / 12 % 1.0


def describe(codes: np.ndarray, period: str) -> np.ndarray:
    """ISO text, as long as the period needs."""
    if period == "year":
        return (codes // YEAR).astype(str)
    width = {"month": 2, "day": 3, "instant": 6 if (codes % 60).any() else 5}[period]
    form = "".join(["%04d", "-%02d", "-%02d", "T%02d", ":%02d", ":%02d"][:width])
    parts = [codes // YEAR, codes // MONTH % 12 + 1, codes % MONTH // DAY + 1]
    parts += [codes % DAY // 3600, codes % 3600 // 60, codes % 60]
    rows = zip(*(part.tolist() for part in parts[:width]), strict=True)
    return np.array([form % row for row in rows])


def extent(codes: np.ndarray, period: str) -> str:
    """The first and the last date, as text."""
    return " to ".join(describe(np.unique([codes.min(), codes.max()]), period))
