"""Read the text of a unit. The grammar is that of UDUNITS; pint says what each word is worth.

pint's own parser evaluates its input as arithmetic, and reads ``mm/3h`` as ``mm h / 3``.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from typing import Any

from xcpd._labels.fields.unit_spellings import DISPUTED, WORDS, respelt

LONGEST_TEXT = 100
#: Units of time that have no fixed length. Each counts as a second until its length is known.
CALENDAR_SPANS = ("month", "year")

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_WORD = r"[^\W\d]+|[%‰°]"
_EXPONENT = r"(?:\^[-+]?|[-+]|(?<![\d.]))[1-9]\d?(?!\.?\d)"
_ORIGIN = re.compile(rf"(.+?)\s*(?:@|\b(?:after|from|ref|since)\b)\s*([-+]?{_NUMBER})")


@dataclass(frozen=True)
class Unit:
    """A value in this unit is ``value * factor + offset`` in SI units."""

    factor: float = 1.0
    #: The power of each base dimension, calendar span and unknown word. Those that cancel stay, as
    #: zeros, and tell kg/kg from mol/mol.
    powers: dict[str, int] = field(default_factory=dict)
    offset: float = 0.0

    def __mul__(self, other: Unit) -> Unit:
        names = {**self.powers, **other.powers}
        powers = {name: self.power(name) + other.power(name) for name in names}
        # Tenths of a degree keep their origin; degrees per day have none.
        offset = 0.0 if self.powers and other.powers else self.offset + other.offset
        return Unit(self.factor * other.factor, powers, offset)

    def __pow__(self, exponent: int) -> Unit:
        powers = {name: power * exponent for name, power in self.powers.items()}
        return Unit(self.factor**exponent, powers, self.offset if exponent == 1 else 0.0)

    def power(self, name: str) -> int:
        return self.powers.get(name, 0)

    @property
    def dimensions(self) -> dict[str, int]:
        return {k: power for k, power in self.powers.items() if power and k not in CALENDAR_SPANS}

    @property
    def unknown_words(self) -> list[str]:
        return [name for name in self.dimensions if not name.startswith("[")]


_OWN = {
    "degC": Unit(1.0, {"[temperature]": 1}, 273.15),
    "degF": Unit(5 / 9, {"[temperature]": 1}, 459.67 * 5 / 9),
    **{span: Unit(1.0, {"[time]": 1, span: 1}) for span in CALENDAR_SPANS},
}


@cache
def _registry() -> Any:
    # Not cf_xarray.units: importing it replaces the registry of the user's own pint code.
    import pint

    return pint.UnitRegistry()


def _defined(meaning: str) -> Unit | None:
    """One word, or an entry of `WORDS`, if it is a plain multiple of SI units."""
    if meaning in _OWN:
        return _OWN[meaning]
    registry = _registry()
    try:
        one = registry.Quantity(meaning)
        plain = (0 * one).to_base_units().magnitude == 0
        factor = float(one.to_base_units().magnitude)
    # pint fails in many ways on free text, all of which mean "not a unit".
    except Exception:
        return None
    unit = Unit(factor)
    for name, power in one.unit_items():
        powers = registry.get_dimensionality(name)
        # The electromagnetic units of the CGS system have fractional powers.
        plain &= all(n == int(n) for n in powers.values())
        unit *= Unit(1.0, {base: int(n) for base, n in powers.items()}) ** int(power)
    return unit if plain and math.isfinite(factor) else None


def _word(word: str, capitals: bool) -> Unit:
    """What a word stands for. An unknown one is a dimension of its own, and so can cancel."""
    lower = word.lower()
    # In a text that is all capitals, "M/S" is not molar per siemens.
    meanings = [WORDS.get(word), capitals and WORDS.get(lower), word, WORDS.get(lower), lower]
    for meaning in meanings if word not in DISPUTED else ():
        if meaning and meaning not in DISPUTED and (unit := _defined(meaning)):
            return unit
    return Unit(1.0, {lower: 1})


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self._position = text, 0

    def _take(self, pattern: str) -> str | None:
        found = re.compile(pattern).match(self._text, self._position)
        self._position = found.end() if found else self._position
        return found and found.group()

    def product(self, end: str = r"\Z") -> Unit:
        unit = self._term(counted=False)
        while self._take(rf"\s*{end}") is None:
            if self._take(r"\s*/\s*"):
                unit *= self._term(counted=True) ** -1
            else:
                self._take(r"\s*(\*|\.(?!\d)|-(?!\d))?\s*")
                # In "mm 3h-1" the exponent is of three hours. In "1e-3 s-1" it is of seconds.
                counted = re.match(rf"\d+[ -]?({_WORD})\^?-\d", self._text[self._position :])
                unit *= self._term(counted=bool(counted))
        return unit

    def _term(self, *, counted: bool) -> Unit:
        """A word, a number or a bracket, with its exponent. A counted word takes the number too."""
        count = self._take(rf"(?>{_NUMBER})[ -]?(?={_WORD})") if counted else None
        if word := self._take(_WORD):
            unit = _word(word, self._text.isupper() and len(self._text) > 1)
        elif number := self._take(_NUMBER):
            unit = Unit(float(number))
        elif self._take(r"\(\s*"):
            unit = self.product(end=r"\)")
        else:
            raise ValueError
        if count:
            unit = Unit(float(count.rstrip(" -"))) * unit
        exponent = self._take(_EXPONENT)
        if self._take(r"\.?\d"):
            raise ValueError
        return unit ** int(exponent.lstrip("^")) if exponent else unit


@lru_cache(maxsize=256)
def parse_unit(text: str) -> Unit | None:
    """The unit, or None if the text breaks the grammar or its limits."""
    if len(text) > LONGEST_TEXT:
        return None
    text = respelt(text)
    shifted = _ORIGIN.fullmatch(text)
    try:
        unit = _Parser(shifted[1] if shifted else text).product()
    except (ValueError, ArithmeticError):
        return None
    if shifted:
        unit = replace(unit, offset=unit.offset + float(shifted[2]) * unit.factor)
    return unit if 1e-99 < unit.factor < 1e99 and math.isfinite(unit.offset) else None
