"""Convert between units: multiples and origins, water as mass or depth, rates and amounts."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass

import numpy as np

from xcpd._labels.fields.unit_parser import CALENDAR_SPANS, LONGEST_TEXT, Unit, parse_unit
from xcpd._labels.time.calendars import DAY, MONTH, PERIODS
from xcpd._messages import warn

_SECOND = Unit(1.0, {"[time]": 1})
_WATER = Unit(1000.0, {"[mass]": 1, "[length]": -3})
_DEPTHS = ({"[length]": 1}, {"[length]": 1, "[time]": -1})

_MONTH_DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_YEAR_DAYS = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}
#: The year of UDUNITS.
_TROPICAL_YEAR_DAYS = 365.242198781


@dataclass(frozen=True)
class Measure:
    """What one side's values are measured in."""

    units: str
    #: The period over which its amounts accumulated, or 0 if that is not known. `PERIODS`' month
    #: and year stand for each case's own.
    seconds: float = 0.0
    calendar: str = ""


@dataclass(frozen=True)
class Conversion:
    """A value becomes ``value * factor + offset``, with the factor multiplied by `spans`."""

    factor: float = 1.0
    offset: float = 0.0
    #: ("month" or "year", calendar, power) for each length in seconds that the factor still lacks.
    spans: tuple[tuple[str, str, int], ...] = ()

    def factors(self, period: str, dates: np.ndarray | None) -> float | np.ndarray:
        """The whole factor: one for each case if it depends on their `dates`, given as codes."""
        factor: float | np.ndarray = self.factor
        for span, calendar, power in self.spans:
            if span == period and dates is not None:
                months = dates[:, None] // MONTH + np.arange(12 if span == "year" else 1)
                days = _days_in(months, calendar).sum(axis=1)
            else:
                days = _YEAR_DAYS.get(calendar, _TROPICAL_YEAR_DAYS) / (1 if span == "year" else 12)
            factor = factor * (days * float(DAY)) ** power
        return factor

    def __str__(self) -> str:
        steps = [f"× {self.factor:.8g}"] * (self.factor != 1)
        steps += [f"{'×' if n > 0 else '÷'} the {span}'s seconds" for span, _, n in self.spans]
        return " ".join(steps + [f"{self.offset:+.8g}"] * (self.offset != 0))


IDENTITY = Conversion()


def _days_in(months: np.ndarray, calendar: str) -> np.ndarray:
    """The length of months that are counted from January of the year 0."""
    if calendar == "360_day":
        return np.full(months.shape, 30)
    year, month = np.divmod(months, 12)
    julian = (calendar == "julian") | ((calendar == "standard") & (year < 1583))
    leap = (year % 4 == 0) & (julian | (year % 100 != 0) | (year % 400 == 0))
    leap = {"noleap": False, "all_leap": True}.get(calendar, leap)
    return _MONTH_DAYS[month] + (leap & (month == 1))


def _ratio_of(unit: Unit) -> set[str]:
    """What a pure number is a ratio of, if its units say."""
    return set() if unit.dimensions else set(unit.powers)


def _relate(source: Unit, target: Unit) -> tuple[float, float, int] | None:
    """Factor, offset, and the power of a time in seconds that the source must also be given."""
    if source.dimensions == target.dimensions:
        ratios = _ratio_of(source), _ratio_of(target)
        if all(ratios) and ratios.count({"[mass]"}) == 1:
            return None
        return source.factor / target.factor, (source.offset - target.offset) / target.factor, 0
    if source.power("[temperature]") or target.power("[temperature]"):
        return None
    for power, density in itertools.product((0, 1, -1), (0, -1, 1)):
        # A kilogram of water over a square metre is a millimetre deep.
        if density and (source if density > 0 else target).dimensions not in _DEPTHS:
            continue
        if power and (source if power > 0 else target).power("[time]") >= 0:
            continue
        ratio = source * _WATER**density * _SECOND**power * target**-1
        if not ratio.dimensions:
            return ratio.factor, 0.0, power
    return None


def _why_not(texts: tuple[str, str]) -> str:
    units = [parse_unit(text) for text in texts]
    for text, unit in zip(texts, units, strict=True):
        if unit is None:
            return (
                f"{text!r:.{LONGEST_TEXT}} is not a known unit (one has at most {LONGEST_TEXT} "
                "characters, and each exponent is a whole number of one or two digits)"
            )
        if unit.unknown_words:
            return f"{unit.unknown_words[0]!r} in {text!r} is not a known unit"
    if all(unit and _ratio_of(unit) for unit in units):
        return "a ratio of masses is not a ratio of moles or volumes"
    return "these cannot be converted"


def _rounded(value: float) -> float:
    """Without the last digits' noise, so that equal units give a factor of exactly 1."""
    return float(f"{value:.14g}")


def conversion(name: str, source: Measure, target: Measure, *, difference: bool) -> Conversion:
    """From `source` to `target`, or an error that says why not. A `difference` has no origin."""
    texts = source.units, target.units
    if texts[0] == texts[1]:
        return IDENTITY
    have, want = map(parse_unit, texts)
    found = _relate(have, want) if have and want else None
    shown = [f"{text!r:.{LONGEST_TEXT}}" for text in texts]
    both = f"{name!r} is in {shown[0]} and must be compared with values in {shown[1]}"
    if have is None or want is None or found is None:
        if texts[0].lower().split() == texts[1].lower().split():
            return IDENTITY
        raise ValueError(
            f"{both}, but {_why_not(texts)}. Check that both are the same quantity; then convert "
            "one yourself, or correct its .attrs['units']."
        )
    factor, offset, power = found
    spans = [
        (span, side.calendar, sign * unit.power(span))
        for span in CALENDAR_SPANS
        for side, unit, sign in ((source, have, 1), (target, want, -1))
        if unit.power(span) and have.power(span) != want.power(span)
    ]
    amount = target if power > 0 else source
    if power and not amount.seconds:
        raise ValueError(
            f"{both}: a rate against an amount, and nothing says over what period the amount "
            f"accumulated. Put the period in its units, as in .attrs['units'] = "
            f"'{amount.units}/day' for ERA5 monthly means, '{amount.units}/hour' for hourly ERA5 "
            f"or '{amount.units}/month' for monthly totals."
        )
    own = [span for span in CALENDAR_SPANS if power and amount.seconds == PERIODS[span]]
    spans += [(span, amount.calendar, power) for span in own]
    factor = _rounded(factor) * (1.0 if own else amount.seconds**power)
    return Conversion(factor, 0.0 if difference else _rounded(offset), tuple(spans))


def warn_if_by_volume(name: str, source: str, target: str) -> None:
    """Parts per billion and the like do not say of what."""
    for parts, other in ((source, target), (target, source)):
        unit = parse_unit(other)
        if re.fullmatch("pp[mbt]", parts.lower()) and unit and _ratio_of(unit) == {"[mass]"}:
            warn(
                f"{name!r} is in {parts!r} on one side and {other!r} on the other, so the parts "
                "are taken to be by mass. If they are by volume, as is usual for gases, convert "
                "with the molar masses; if not, label them like 'ug/kg'."
            )


def scale_between(source: str | None, target: str | None) -> float | None:
    """The factor between two units, or None if no mere factor relates them."""
    if not source or not target or source == target:
        return 1.0
    try:
        found = conversion("", Measure(source), Measure(target), difference=False)
    except ValueError:
        return None
    return None if found.offset else float(found.factors("", None))
