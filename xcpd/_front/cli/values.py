"""The text of a flag, as the value that the API takes."""

from __future__ import annotations

import json
import re
from argparse import ArgumentTypeError
from typing import Any

from xcpd._labels.time import calendars

REGIONS = "a box such as lat=36:44,lon=-10:4, or FILE[:VARIABLE] with a mask"
_WORDS = {"none": None, "true": True, "false": False}


def _refuse(text: str, wanted: str) -> ArgumentTypeError:
    return ArgumentTypeError(f"expected {wanted}; got {text!r}")


def _literal(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    if "+" in text:
        return tuple(map(_literal, text.split("+")))
    return _WORDS.get(text.lower(), text)


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def chain(text: str) -> list[str]:
    if len(found := names(text)) < 2 or not all(found):
        raise _refuse(text, "two or more names from the lowest up, such as tasmin,tasmax")
    return found


def settings(text: str) -> dict[str, Any]:
    """`steps=20,step_size=0.5`; `+` joins the items of a list."""
    pairs = [item.partition("=") for item in names(text) if item]
    if not all(key and value for key, _, value in pairs):
        raise _refuse(text, "KEY=VALUE[,KEY=VALUE...]")
    return {key: _literal(value) for key, _, value in pairs}


def score(text: str) -> tuple[str, dict[str, Any]]:
    name, _, rest = text.partition(":")
    return name, settings(rest)


def variable(text: str) -> tuple[str, str]:
    sides = text.split("=")
    if len(sides) > 2 or not all(sides):
        raise _refuse(text, "NAME or MODEL=TRUTH")
    return sides[0], sides[-1]


def attribute(text: str) -> tuple[str, str, str, str]:
    """`truth:tp.units=m/day`, as the input, the variable, the key and the value."""
    match = re.fullmatch(r"(prediction|truth|ensemble):([^=]+)\.(\w+)=(.+)", text)
    if match is None:
        raise _refuse(text, "INPUT:VARIABLE.KEY=VALUE, such as truth:tp.units=m/day")
    return match[1], match[2], match[3], match[4]


def date(text: str) -> tuple[int, ...]:
    if (parts := calendars.parse(text)) is None:
        raise _refuse(text, "a date such as 2001, 2001-03, 2001-03-15 or 2001-03-15T06:00")
    return parts


def bounds(text: str) -> tuple[str, tuple[float | None, float | None]]:
    """`0,none` or `pr=0,none`. An end that is left out is open too."""
    name, _, limits = text.rpartition("=")
    try:
        low, high = (None if end.lower() in ("", "none") else float(end) for end in names(limits))
    except ValueError:
        raise _refuse(text, "[VARIABLE=]LOW,HIGH, such as 0,none or pr=0,500") from None
    return name, (low, high)


def alpha(text: str) -> float | tuple[float, ...] | list[float]:
    try:
        levels = [float(level) for level in names(text)]
    except ValueError:
        raise _refuse(text, "a level such as 0.1, a range LOW,HIGH, or N levels") from None
    return levels[0] if len(levels) == 1 else tuple(levels) if len(levels) == 2 else levels


def numbers(text: str) -> float | list[float]:
    try:
        found = [float(number) for number in names(text)]
    except ValueError:
        raise _refuse(text, "a number, or several such as 0.1,0.5") from None
    return found if len(found) > 1 else found[0]


def limits(text: str) -> dict[str, Any]:
    """`above=1+10,below=50`, or by variable as in `pr:above=1,tas:below=273`."""
    found: dict[str, Any] = {}
    wanted = "[VARIABLE:]above=VALUE, below=VALUE or both, such as above=300 or pr:above=1+10"
    for key, value in settings(text).items():
        name, _, side = key.rpartition(":")
        value = list(value) if isinstance(value, tuple) else value
        mixed = side in found and not (name and isinstance(found[side], dict))
        if side not in ("above", "below") or mixed:
            raise _refuse(text, wanted)
        found[side] = {**found.get(side, {}), name: value} if name else value
    if not found:
        raise _refuse(text, wanted)
    return found


def region(text: str) -> str | dict[str, tuple[float, float]]:
    """A box, or else the name of a file."""
    if not re.match(r"\w+=[^/]*$", text):
        return text
    try:
        edges = [re.split("[=:]", item) for item in names(text)]
        return {name: (float(low), float(high)) for name, low, high in edges}
    except ValueError:
        raise _refuse(text, REGIONS) from None


def keepbits(text: str) -> int | dict[str, Any]:
    if not text.isdecimal() and "=" not in text:
        raise _refuse(text, "a number of bits, or VARIABLE=BITS[,...]")
    return int(text) if text.isdecimal() else settings(text)


def mapping(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, dict):
        # Not echoed, since it may hold a secret.
        raise ArgumentTypeError("""expected a JSON object, such as '{"anon": true}'""")
    return value
