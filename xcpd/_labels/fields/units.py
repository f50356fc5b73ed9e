"""Read the unit strings of real archives, and convert between them."""

from __future__ import annotations

import re
from functools import cache, lru_cache
from typing import Any

import xarray as xr

from xcpd._labels.fields.unit_spellings import SPELLINGS

#: A value becomes ``value * factor + offset``.
Conversion = tuple[float, float]
IDENTITY: Conversion = (1.0, 0.0)

_EXPONENT = re.compile(r"(?<=[A-Za-z)])(?<!\de)\^?([-+]?\d+)")


@cache
def _registry() -> Any:
    # Not cf_xarray.units: importing it replaces the registry of the user's own pint code.
    import pint

    return pint.UnitRegistry()


def _parse(text: str) -> Any:
    """A UDUNITS string as a pint quantity of one such unit, or None."""
    registry = _registry()
    spelt = SPELLINGS.get(text.lower())
    if spelt in ("degC", "degF"):
        return registry.Quantity(1.0, spelt)
    if spelt is None:
        spelt = re.sub(r"\bK[gG](?![a-z])", "kg", text.replace("m of water equivalent", "m"))
        spelt = _EXPONENT.sub(r"**\1", re.sub(r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " ", spelt))
    for attempt in (spelt, spelt.lower()):
        try:
            return registry.Quantity(registry.parse_expression(attempt))
        # pint's parser fails in many ways on free text, all of which mean "not a unit".
        except Exception:
            continue
    return None


@lru_cache(maxsize=256)
def _relate(source: str, target: str) -> tuple[float, float, int] | None:
    """Factor, offset, and the power of a time in seconds that the source must also be given."""
    one, goal = _parse(source), _parse(target)
    if one is None or goal is None:
        return None
    quantity = _registry().Quantity
    if one.dimensionality == goal.dimensionality:
        zero, far = (quantity(x, one.units).to(goal.units).magnitude for x in (0.0, 1e6))
        factor = (far - zero) / 1e6 * one.magnitude / goal.magnitude
        return float(f"{factor:.14g}"), float(f"{zero / goal.magnitude:.14g}"), 0
    if "[temperature]" in {*one.dimensionality, *goal.dimensionality}:
        return None
    # A kilogram of water over a square metre is a millimetre deep.
    depths = [quantity(1, unit).dimensionality for unit in ("m", "m/s")]
    water = quantity(1000.0, "kg/m**3")
    for power in (0, 1, -1):
        for density in (0, -1, 1):
            if density and (one if density > 0 else goal).dimensionality not in depths:
                continue
            ratio = one * water**density * quantity(1.0, "s") ** power / goal
            if ratio.dimensionless:
                return float(f"{ratio.to('').magnitude:.14g}"), 0.0, power
    return None


def scale_between(source: str | None, target: str | None) -> float | None:
    """The factor between two units, or None if no mere factor relates them."""
    if not source or not target or source == target:
        return 1.0
    found = _relate(source, target)
    return found[0] if found and found[1:] == (0.0, 0) else None


def is_difference(name: str, variable: xr.Variable) -> bool:
    """Whether a variable says that it is an anomaly, to which no offset applies."""
    keys = ("standard_name", "long_name", "units_metadata")
    text = " ".join([name, *(str(variable.attrs.get(key, "")) for key in keys)]).lower()
    return "anom" in text or "temperature: difference" in text


def accumulation(variable: xr.Variable, units: str, step: float, bounded: bool) -> float:
    """The seconds over which an amount accumulated, or 0 if that is not known.

    `step` is the length of each case, if they all have the same. ECMWF's amounts (in m or J m-2)
    are per hour, per day or since a forecast began, whatever the spacing of the file.
    """
    summed = "time: sum" in str(variable.attrs.get("cell_methods", ""))
    ecmwf = units.split()[0] in ("m", "J") or any(str(k).startswith("GRIB") for k in variable.attrs)
    return step if summed or bounded or not ecmwf else 0.0


def conversion(
    name: str, source: str, target: str, *, seconds: tuple[float, float], difference: bool
) -> Conversion:
    """From `source` to `target` units. `seconds` is the accumulation period of each, or 0."""
    if source == target:
        return IDENTITY
    found = _relate(source, target)
    both = f"{name!r} is in {source!r} and must be compared with values in {target!r}"
    if found is None:
        if source.lower().split() == target.lower().split():
            return IDENTITY
        unread = [units for units in (source, target) if _parse(units) is None]
        why = f"{unread[0]!r} is not a known unit" if unread else "these cannot be converted"
        raise ValueError(
            f"{both}, but {why}. Check that both are the same quantity; then convert one "
            "yourself, or correct its .attrs['units']."
        )
    factor, offset, power = found
    period = seconds[1] if power > 0 else seconds[0]
    if power and not period:
        amount = target if power > 0 else source
        raise ValueError(
            f"{both}: a rate against an amount, and nothing says over what period the amount "
            f"accumulated. Put the period in its units, as in .attrs['units'] = '{amount}/day' "
            f"for ERA5 monthly means or '{amount}/hour' for hourly ERA5."
        )
    return factor * period**power, 0.0 if difference else offset
