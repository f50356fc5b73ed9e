"""Dates from numbers, text and time zones.

What decoding would lose, the local day and the precision, is kept in attributes, so that an
ensemble's times are later read as its prediction's were.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcpd._labels import tables
from xcpd._labels.time import calendars
from xcpd._labels.time.calendars import DAY, YEAR

Attrs = Mapping[Any, Any]

_ISO = re.compile(r"(\d{4}-\d\d(?:-\d\d)?)(?:[T_ ]([\d:.]+) ?(?:Z|UTC|([+-][\d:]+))?)?")
_ORIGIN = re.compile(r" since +(-?\d+)(?:\S*[T ]\d+:[\d:.]+ ?([+-][\d:]+)$)?")

#: Dates written as digits, and how many of YYYYMMDDHHMMSS they have.
_DIGITS = {
    "year as %y.%f": 4,
    "month as %y%m.%f": 6,
    "day as %y%m%d.%f": 8,
    **{"yyyymmddhhmmss"[:count]: count for count in (6, 8, 10, 12, 14)},
}


def decode_dates(name: str, variable: xr.Variable, attrs: Attrs) -> xr.Variable | None:
    """A coordinate as dates in UTC, or None if it holds no dates or needs no change."""
    found = _dates(name, variable, attrs) if variable.size else None
    if found is None:
        return None
    dates, offsets = found
    kept = {k: v for k, v in variable.attrs.items() if k not in ("units", "calendar")}
    stored = {"dtype": variable.dtype, **variable.encoding, **attrs}
    origin = _ORIGIN.search(str(stored.get("units", "")).strip())
    if origin and origin[2]:
        offsets = _seconds_east(origin[2])
    rounded = origin is not None and stored["dtype"] == np.float32
    lost: dict[str, float] = {}
    if (rounded or np.any(offsets)) and not pd.isnull(dates).any():
        codes = calendars.encode(dates).ravel()
        if offset := _utc_offset(codes, offsets):
            lost[tables.OFFSET_ATTR] = offset
        if origin and rounded and (codes % 60).any():
            years = np.abs(codes // YEAR - int(origin[1])).max() + 1
            lost[tables.PRECISION_ATTR] = float(np.ceil(years * 366 * DAY * 2.0**-24))
    if not lost and _is_plain_date(variable):
        return None
    return xr.Variable(variable.dims, dates, {**lost, **kept})


def _is_plain_date(variable: xr.Variable) -> bool:
    if not isinstance(variable.dtype, np.dtype):
        return False
    kind = variable.dtype.kind
    return kind == "M" or (kind == "O" and hasattr(variable.values.flat[0], "calendar"))


def _dates(name: str, variable: xr.Variable, attrs: Attrs) -> tuple[np.ndarray, Any] | None:
    """Dates in UTC, and the seconds by which the clocks that they came from are ahead."""
    units = str(attrs.get("units", "")).strip()
    calendar = str(attrs.get("calendar", "standard")).lower()
    calendar = "360_day" if calendar.startswith("360") else calendar
    kind = variable.dtype.kind
    if kind in "fiu" and " since " in units:
        return _since(variable.values, units, calendar), 0
    if kind in "fiu" and units.lower() in _DIGITS:
        return _from_digits(variable.values, _DIGITS[units.lower()], calendar)
    if not isinstance(variable.dtype, np.dtype) and variable.ndim == 1:
        index = variable.to_index()
        if isinstance(index, pd.PeriodIndex):
            return index.to_timestamp().values, 0
        if isinstance(index, pd.DatetimeIndex):
            utc = index.tz_convert(None)
            return utc.values, (index.tz_localize(None) - utc).total_seconds().values
    if _is_plain_date(variable):
        return variable.values, 0
    # Cases that are indexed by other text or numbers are paired by them as they are.
    usual = name.lower() in ("time", "date", "valid_time")
    beside = (
        tables.ROLE_BY_NAME.get(name.lower()) in tables.TIME_ROLES and name not in variable.dims
    )
    if variable.ndim > 1 or not (usual or beside):
        return None
    values = np.asarray(variable.values)
    if kind in "fiu":
        dated = (
            values.min() >= 1e7 and values.max() < 3e7 and units.lower() not in tables.LEAD_UNITS
        )
        return _from_digits(values, 8, calendar) if dated else None
    return _from_text(values) if isinstance(values.flat[0], str | bytes | date) else None


def _seconds_east(zone: str) -> int:
    """From "+1", "-0330" or "+05:30"."""
    digits = zone[1:].replace(":", "")
    hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
    return int(zone[0] + "1") * (int(hours) * 3600 + int(minutes) * 60)


def _utc_offset(codes: np.ndarray, offsets: Any) -> float:
    """The hours that bring daily or rarer stamps to their local date; 0 if they belong to UTC."""
    utc, local = codes % DAY, (codes + np.rint(offsets).astype(np.int64)) % DAY
    converted = not utc.any() or (np.ptp(utc) == 0 and np.ptp(local) > 0)
    if converted or np.ptp(local) >= DAY / 4:
        return 0.0
    # Summer time gives two offsets. Take the one that keeps every stamp inside its day.
    return float(np.max(offsets) if local.max() < DAY / 2 else np.min(offsets)) / 3600


def _from_text(values: np.ndarray) -> tuple[np.ndarray, Any] | None:
    """ISO dates, and WRF's and MPAS's, which have an underscore before the time."""
    texts = (v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.flat)
    matches = [match for text in texts if (match := _ISO.fullmatch(text.strip()))]
    if len(matches) < values.size:
        return None
    offsets = np.array([_seconds_east(m[3]) if m[3] else 0 for m in matches])
    try:
        local = np.array([f"{m[1]}T{m[2]}" if m[2] else m[1] for m in matches], dtype="M8[s]")
    except ValueError:
        return None
    return (local - offsets.astype("m8[s]")).reshape(values.shape), offsets


def _from_digits(values: np.ndarray, count: int, calendar: str) -> tuple[np.ndarray, int] | None:
    """Dates such as 20000102.25, with `count` digits before the point."""
    if not np.isfinite(values).all():
        return None
    whole = np.floor(values).astype(np.int64).ravel()
    fraction = values.ravel() - whole
    padded = whole * 10 ** (14 - count) + {4: 701, 6: 15}.get(count, 0) * 10**6
    month, day, hour, minute, second = (padded // 10**p % 100 for p in (8, 6, 4, 2, 0))
    rows = zip((padded // 10**10).tolist(), month.tolist(), day.tolist(), strict=True)
    seconds = hour * 3600 + minute * 60 + second + fraction * DAY * (count == 8)
    try:
        if calendar in ("standard", "gregorian", "proleptic_gregorian"):
            days = np.array([f"{y:04}-{m:02}-{d:02}" for y, m, d in rows], dtype="M8[s]")
        else:
            import cftime

            days = np.array([cftime.datetime(*row, calendar=calendar) for row in rows])
    except ValueError:
        return None
    return calendars.shift(days, seconds).astype(days.dtype).reshape(values.shape), 0


def from_ioapi_flags(flags: np.ndarray) -> np.ndarray:
    """CMAQ's TFLAG, on (time, variable, [YYYYDDD, HHMMSS])."""
    (year, day), clock = np.divmod(flags[:, 0, 0].astype(np.int64), 1000), flags[:, 0, 1]
    seconds = (day - 1) * DAY + clock // 10000 * 3600 + clock // 100 % 100 * 60 + clock % 100
    return (year - 1970).astype("M8[Y]") + seconds.astype("m8[s]")


def _since(values: np.ndarray, units: str, calendar: str) -> np.ndarray:
    import cftime

    unit, _, origin = units.partition(" since ")
    months = {"month": 1, "year": 12}.get(unit.strip().lower().rstrip("s"))
    try:
        if months is None:
            return np.asarray(cftime.num2date(values, units, calendar), dtype=object)
        # UDUNITS' month is a twelfth of a tropical year, but archives mean calendar months.
        origin += "-01" * (2 - origin.count("-"))
        first = cftime.num2date(0, f"days since {origin}", calendar)
        index = first.year * 12 + first.month - 1 + np.floor(values * months).astype(int)
        dates = [first.replace(year=i // 12, month=i % 12 + 1, day=15) for i in index.flat]
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"Times in {units!r} (calendar {calendar!r}) could not be decoded: {error}. "
            "Assign real dates to the coordinate, for example from xr.date_range."
        ) from error
    return np.array(dates, dtype=object).reshape(values.shape)


def rounding_errors(codes: np.ndarray, precision: float | None) -> np.ndarray | int:
    """The seconds by which stamps miss the round times that they were meant to be.

    Without a known precision it takes many stamps, some early and some late, to show that.
    """
    if not (codes % 60).any() or (precision is None and codes.size < 6):
        return 0
    for step in (3600, 1800, 900, 600, 300, 60):
        errors = (codes + step // 2) % step - step // 2
        if precision is None:
            fits = errors.min() < 0 < errors.max() and np.abs(errors).max() <= step / 20
        else:
            fits = np.abs(errors).max() <= min(precision + 1, step / 3)
        if fits and np.unique(codes - errors).size == np.unique(codes).size:
            return errors
    return 0
