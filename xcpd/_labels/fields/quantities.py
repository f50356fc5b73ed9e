"""What a variable's names and attributes say of its values, beyond their units."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from xcpd._labels.cases.rules import CaseRules
from xcpd._labels.time.calendars import DAY, PERIODS

Attrs = Mapping[Any, Any]

_DIFFERENCE = re.compile(
    r"anom|\b(difference|standard deviation|temperature (range|change)|depression|dtr)\b"
)
_SALINITY = re.compile(r"salinity|^(so|sos|sss|salt|psal|sal)\b")
_DIRECTION = re.compile(r"\b(direction|azimuth|bearing|heading)\b|^(wdir|wd|mwd|dd)\d*\b")


def plain_words(text: object) -> str:
    return re.sub(r"[\W_]+", " ", str(text)).strip().lower()


def _described(name: str, attrs: Attrs) -> str:
    keys = ("standard_name", "long_name", "units_metadata")
    return plain_words(" ".join([name, *(str(attrs.get(key, "")) for key in keys)]))


def is_difference(name: str, attrs: Attrs) -> bool:
    """Whether the values are anomalies or the like, to which no offset applies."""
    return bool(_DIFFERENCE.search(_described(name, attrs)))


def is_salinity(name: str, attrs: Attrs, units: str) -> bool:
    return bool(_SALINITY.search(_described(name, attrs)) or re.match("ps[us]", units.lower()))


def salinity_units(units: str) -> str:
    """Sea water has a salinity of 35 in CF's unit "1", and its "ppt" is parts per thousand."""
    return "psu" if units.lower() in ("1", "1.0", "-", "ppt", "unitless", "none") else units


def is_direction(name: str, attrs: Attrs, units: str | None) -> bool:
    angular = re.fullmatch(r"(deg(ree)?s?|°)([ _]?(t|true))?|rad(ians?)?|", (units or "").lower())
    return bool(angular and _DIRECTION.search(_described(name, attrs)))


def accumulation(attrs: Attrs, units: str | None, rules: CaseRules, span: float) -> float:
    """The seconds over which an amount accumulated, or 0 if that is not known.

    `span` is the width of the time bounds, or 0. ECMWF's amounts (in m or J m-2) are per hour, per
    day or since a forecast began, whatever the spacing of the file.
    """
    if rules.time is None or rules.lead_unit:
        return 0.0
    summed = re.search("time: sum(?!.*time: mean)", str(attrs.get("cell_methods", "")))
    if rules.period in ("month", "year"):
        consecutive = rules.step == PERIODS[rules.period] // PERIODS["month"]
        return float(PERIODS[rules.period]) if summed and consecutive else 0.0
    ecmwf = (units or "1").split()[0] in ("m", "J") or any(str(k).startswith("GRIB") for k in attrs)
    daily = rules.period == "day" and rules.step == DAY
    return span or (float(DAY) if daily and (summed or not ecmwf) else 0.0)
