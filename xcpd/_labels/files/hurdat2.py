"""The National Hurricane Center's HURDAT2 best tracks."""

from __future__ import annotations

import codecs
import gzip
import math
import os
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from xcpd._messages import warn

_STORM_ID = re.compile(r"[A-Z]{2}[0-9]{6}")
_DEGREES = re.compile(r"(-?[0-9]{1,3}(?:\.[0-9]+)?) *([NSEW])")
# NHC's 1851-2025 Atlantic file has "63.3N    7.5E", which can be read only one way.
_LOST_COMMA = re.compile(r"(?<=[0-9][NS]) +(?=[0-9.]+[EW])")
_NUMBER = re.compile(r"-?[0-9]{1,5}(?:\.0*)?")
_MISSING = (-999, -99)
_SPEEDS = (34, 50, 64)
_QUADRANTS = ("NE", "SE", "SW", "NW")
# Wide enough for any storm, and narrow enough to show values in the wrong column.
_MEASURES = (
    ("wind", 0, 300),
    ("pressure", 800, 1100),
    *((f"{speed} kt {side} radius", 0, 2000) for speed in _SPEEDS for side in _QUADRANTS),
    ("radius of maximum wind", 0, 2000),
)
_COLUMNS = 6 + len(_MEASURES)


class _Fix(NamedTuple):
    time: datetime
    record: str
    status: str
    #: Latitude, longitude, then the measures that the line has.
    values: list[float]
    #: The measures that no storm can have, which are NaN in `values`.
    impossible: list[str]


@dataclass
class _Storm:
    id: str
    name: str
    declared: int
    line: int
    fixes: list[_Fix] = field(default_factory=list)
    rows: int = 0
    #: Where its fixes have impossible measures.
    doubts: list[str] = field(default_factory=list)


def read_hurdat2(
    path: str | os.PathLike[str], *, on_error: Literal["raise", "skip"] = "raise"
) -> xr.Dataset:
    """Read Atlantic or Pacific best tracks in the HURDAT2 format.

    Parameters
    ----------
    path
        A text file, plain or gzipped, from https://www.nhc.noaa.gov/data/#hurdat.
    on_error
        What to do with a fix that cannot be read: ``"raise"``, or ``"skip"`` it with a warning
        that names its line. A broken header or a wrong number of rows is always an error.

    Returns
    -------
    xarray.Dataset
        On ``(storm, fix)``: ``time``, ``lat``, ``lon`` (-180 to 180), ``wind``, ``pressure``,
        ``status``, ``record``, ``synoptic`` (true at 00, 06, 12 and 18 UTC),
        ``max_wind_radius`` and, with dimensions ``wind_speed`` and ``quadrant`` too,
        ``wind_radius``. Storms are labelled like ``"AL092011"`` and have the coordinates
        ``name``, ``basin``, ``year`` and ``n_fixes``. Unknown values, and those after a storm's
        last fix, are NaN, NaT or "".

    Raises
    ------
    ValueError
        With the number of the first line that cannot be read.

    Warns
    -----
    UserWarning
        If a wind, pressure or radius is impossible, such as a pressure of 0. It is then NaN.
    """
    if on_error not in ("raise", "skip"):
        raise ValueError(f"on_error must be 'raise' or 'skip', not {on_error!r}.")
    path = Path(path).expanduser()
    skipped: list[str] | None = [] if on_error == "skip" else None
    try:
        storms = _storms(_text(path.read_bytes()), skipped)
    except ValueError as error:
        raise ValueError(f"Cannot read {path} as HURDAT2: {error}") from None
    if skipped:
        warn(f"Skipped in {path}: {_first_ten(skipped)}.")
    if doubts := [doubt for storm in storms for doubt in storm.doubts]:
        warn(f"Impossible values in {path} are read as missing: {_first_ten(doubts)}.")
    return _dataset(storms)


def _first_ten(problems: list[str]) -> str:
    more = f"; and {len(problems) - 10} more" if len(problems) > 10 else ""
    return "; ".join(problems[:10]) + more


def _text(data: bytes) -> str:
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"the gzip data is damaged ({error}). Download it again.") from None
    if data.startswith(b"PK\x03\x04"):
        raise ValueError("it is a ZIP archive or a workbook. Pass the text file itself.")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # The format is ASCII, so an undecodable byte is left to fail on its own line.
    text = data.decode("utf-16" if wide else "utf-8", errors="replace")
    # Files joined end to end have byte-order marks in the middle; DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def _rows(text: str) -> Iterator[tuple[int, list[str]]]:
    """Numbered lines as fields, less the quotes and padding that spreadsheets add."""
    separator = None
    for number, line in enumerate(re.split(r"\r*\n|\r", text), start=1):
        if not line.strip(' \t\xa0,;"') or line.lstrip().startswith(("#", "sep=")):
            continue
        separator = separator or max(",;\t", key=line.count)
        line = _LOST_COMMA.sub(separator, line.upper().replace('"', ""))
        fields = [part.strip() for part in line.split(separator)]
        while fields and not fields[-1]:
            fields.pop()
        if fields:
            yield number, fields


def _storms(text: str, skipped: list[str] | None) -> list[_Storm]:
    storms: dict[str, _Storm] = {}
    storm = None
    for number, fields in _rows(text):
        if storm is None or storm.rows == storm.declared or _STORM_ID.fullmatch(fields[0]):
            _check_complete(storm, f"line {number} starts another storm")
            storm = _header(fields, number, storm)
            if storm.id in storms:
                raise ValueError(
                    f"line {number} repeats storm {storm.id} of line {storms[storm.id].line}. "
                    "Keep one of them."
                )
            storms[storm.id] = storm
            continue
        storm.rows += 1
        try:
            storm.fixes.append(_fix(fields, storm))
        except ValueError as error:
            problem = f"line {number} ({storm.id}): {error}"
            if skipped is None:
                raise ValueError(
                    f"{problem}. Correct the line, or leave it out with on_error='skip'."
                ) from None
            skipped.append(problem)
        else:
            storm.doubts += [f"line {number} ({storm.id}): {m}" for m in storm.fixes[-1].impossible]
    if storm is None:
        raise ValueError("it holds no storms. Download it again.")
    _check_complete(storm, "the file ends")
    return list(storms.values())


def _check_complete(storm: _Storm | None, event: str) -> None:
    if storm is not None and storm.rows < storm.declared:
        raise ValueError(
            f"line {storm.line} announces {storm.declared} fixes of {storm.id}, but {event} "
            f"after {storm.rows}. Download the file again, or correct the count."
        )


def _header(fields: list[str], number: int, previous: _Storm | None) -> _Storm:
    if (
        len(fields) == 3
        and _STORM_ID.fullmatch(fields[0])
        and fields[1].isprintable()
        and "\ufffd" not in fields[1]
        and re.fullmatch(r"[0-9]{1,4}", fields[2])
    ):
        return _Storm(fields[0], fields[1], int(fields[2]), number)
    after = ""
    if previous is not None:
        after = f", as line {previous.line} announces {previous.declared} fixes of {previous.id}"
    raise ValueError(
        f"line {number} should be a storm header like 'AL092011, IRENE, 39,'{after}, "
        f"but is {', '.join(fields)[:60]!r}. Correct or remove it."
    )


def _fix(fields: list[str], storm: _Storm) -> _Fix:
    if len(fields) not in (_COLUMNS - 1, _COLUMNS):
        raise ValueError(f"a fix has {_COLUMNS - 1} or {_COLUMNS} fields, not {len(fields)}")
    date, clock, record, status, lat, lon, *measures = fields
    if not re.fullmatch(r"[A-Z]?", record):
        raise ValueError(f"the record identifier {record!r} is not one letter or blank")
    if not re.fullmatch(r"[A-Z]{2}", status):
        raise ValueError(f"the status {status!r} is not two letters, like 'HU'")
    time = _time(date, clock, record)
    values = [_degrees(lat, "latitude", "NS", 90), _degrees(lon, "longitude", "EW", 360)]
    if abs(values[1]) > 180:
        values[1] = round(values[1] - math.copysign(360, values[1]), 6)
    impossible = []
    for text, (name, low, high) in zip(measures, _MEASURES, strict=False):
        value = _measure(text, name)
        if value < low or value > high:
            impossible.append(f"the {name} {text!r} is not from {low} to {high}")
        values.append(value if low <= value <= high else math.nan)
    if abs(time.year - int(storm.id[4:])) > 1:
        raise ValueError(f"the date {date!r} is not in the storm's season")
    if storm.fixes:
        last = storm.fixes[-1]
        if time < last.time:
            raise ValueError(f"{time} is before the previous fix, {last.time}")
        # A line that has lost one field would otherwise pass for the older, shorter format.
        if len(values) != len(last.values):
            raise ValueError(
                f"it has {len(fields)} fields, where the previous fix has {len(last.values) + 4}"
            )
    return _Fix(time, record, status, values, impossible)


def _time(date: str, clock: str, record: str) -> datetime:
    # Spreadsheets drop leading zeros. "12" could also mean noon, unless it marks an event.
    digits = "[0-9]{1,4}" if record else "[0-9]{3,4}|0"
    if re.fullmatch(r"(1[7-9]|2[01])[0-9]{6}", date) and re.fullmatch(digits, clock):
        try:
            return datetime(int(date[:4]), int(date[4:6]), int(date[6:]), *divmod(int(clock), 100))
        except ValueError:
            pass
    raise ValueError(f"{date!r}, {clock!r} is not a date and time like '20110828, 0935'")


def _degrees(text: str, name: str, hemispheres: str, limit: float) -> float:
    match = _DEGREES.fullmatch(text)
    if match is None or match[2] not in hemispheres or not 0 <= float(match[1]) <= limit:
        raise ValueError(
            f"the {name} {text!r} is not 0 to {limit} degrees followed by "
            f"{' or '.join(hemispheres)}"
        )
    return float(match[1]) if match[2] == hemispheres[0] else 0.0 - float(match[1])


def _measure(text: str, name: str) -> float:
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"the {name} {text!r} is not a whole number, or -999 for unknown")
    return math.nan if float(text) in _MISSING else float(text)


def _dataset(storms: list[_Storm]) -> xr.Dataset:
    counts = np.array([len(storm.fixes) for storm in storms])
    present = np.arange(counts.max()) < counts[:, None]
    fixes = [fix for storm in storms for fix in storm.fixes]

    def padded(values: list, fill: object, dtype: str, *tail: int) -> np.ndarray:
        result = np.full((*present.shape, *tail), fill, dtype=dtype)
        result[present] = np.array(values, dtype=dtype).reshape(len(fixes), *tail)
        return result

    width = 2 + len(_MEASURES)
    values = padded([[*fix.values, math.nan][:width] for fix in fixes], np.nan, "f8", width)
    radii = values[..., 4:-1].reshape(*present.shape, len(_SPEEDS), len(_QUADRANTS))
    synoptic = [fix.time.hour % 6 == 0 and fix.time.minute == 0 for fix in fixes]
    dims = ("storm", "fix")

    def measured(column: int, units: str, **attrs: str) -> tuple:
        return dims, values[..., column].copy(), {"units": units, **attrs}

    return xr.Dataset(
        {
            "time": (dims, padded([fix.time for fix in fixes], "NaT", "datetime64[ns]")),
            "lat": measured(0, "degrees_north", standard_name="latitude"),
            "lon": measured(1, "degrees_east", standard_name="longitude"),
            "wind": measured(2, "knot", long_name="maximum sustained wind"),
            "pressure": measured(3, "hPa", long_name="minimum pressure"),
            "status": (dims, padded([fix.status for fix in fixes], "", "U2")),
            "record": (dims, padded([fix.record for fix in fixes], "", "U1")),
            "synoptic": (dims, padded(synoptic, False, "bool")),
            "max_wind_radius": measured(-1, "nautical_mile", long_name="radius of maximum wind"),
            "wind_radius": (
                (*dims, "wind_speed", "quadrant"),
                radii.copy(),
                {"units": "nautical_mile", "long_name": "greatest extent of this wind speed"},
            ),
        },
        coords={
            "storm": [storm.id for storm in storms],
            "name": ("storm", [storm.name for storm in storms]),
            "basin": ("storm", [storm.id[:2] for storm in storms]),
            "year": ("storm", [int(storm.id[4:]) for storm in storms]),
            "n_fixes": ("storm", counts),
            "wind_speed": ("wind_speed", list(_SPEEDS), {"units": "knot"}),
            "quadrant": list(_QUADRANTS),
        },
        attrs={"source": "HURDAT2, NOAA National Hurricane Center"},
    )
