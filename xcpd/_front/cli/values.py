"""The text of a flag, as the value that the API takes."""

from __future__ import annotations

import json
import re
from argparse import ArgumentTypeError
from typing import Any

from xcpd._labels.time import calendars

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
