"""One variable of the truth, and how a prediction is brought onto it."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels import tables
from xcpd._labels.cases.cases import Cases
from xcpd._labels.fields import quantities
from xcpd._labels.fields.flatten import PACKING, Reading, Steps
from xcpd._labels.fields.grid_fit import Regridding, mismatch_error
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.fields.units import (
    IDENTITY,
    Conversion,
    Measure,
    conversion,
    scale_between,
    warn_if_by_volume,
)
from xcpd._labels.grid.alignment import MismatchError, align
from xcpd._labels.grid.field_grid import FieldGrid, grid_of
from xcpd._messages import warn

#: Every input is searched for a level, which should not cost the loading of pint.
_HECTOPASCALS = {"Pa": 0.01, "hPa": 1, "mb": 1, "mbar": 1, "millibar": 1, "millibars": 1}


@dataclass(frozen=True, eq=False)
class Target:
    """One variable of the truth."""

    name: str
    prediction_name: str
    grid: FieldGrid
    #: The truth's field dimensions in its own order, with "" where its cases were.
    dims: tuple[str, ...]
    attrs: dict[str, Any]
    units: str | None
    prediction_units: str | None
    #: The truth's `Measure.seconds`.
    seconds: float = 0.0
    #: The prediction's.
    prediction_seconds: float = 0.0
    #: The truth's calendar, or "" for NumPy's.
    calendar: str = ""
    #: The values are anomalies, so conversions have no offset.
    difference: bool = False
    #: The prediction had its cells in the truth's order, so a later one needs no labels.
    same_order: bool = True
    regridding: Regridding | None = None

    def _conversion(self, given: str | None, calendar: str, *, is_truth: bool) -> Conversion:
        """From an input's units to the truth's. One without units is taken to be as before."""
        goal = self.units or self.prediction_units
        source = given or (None if is_truth else self.prediction_units)
        if source is None or goal is None or source == goal:
            return IDENTITY
        sides = (self.name, goal), (self.prediction_name, source)
        if any(quantities.is_salinity(name, self.attrs, units) for name, units in sides):
            source, goal = map(quantities.salinity_units, (source, goal))
        found = conversion(
            self.name,
            Measure(source, self._accumulation(source, is_truth=is_truth), calendar),
            Measure(goal, self.seconds, self.calendar),
            difference=self.difference,
        )
        warn_if_by_volume(self.name, source, goal)
        if given is None and found != IDENTITY:
            warn(
                f"The prediction's {self.prediction_name!r} has no units, and is taken to be in "
                f"{source!r} as at calibration. Set .attrs['units'] to be sure."
            )
        return found

    def _factor(self, found: Conversion, cases: Cases | None) -> float | xr.Variable:
        if cases is not None and cases.valid is not None:
            factor = found.factors(cases.rules.period, cases.valid)
            by_case = isinstance(factor, np.ndarray)
            return (
                xr.Variable(cases.dims, np.reshape(factor, cases.shape))
                if by_case
                else float(factor)
            )
        if any(span == "month" for span, _, _ in found.spans):
            warn(
                f"The units of {self.name!r} involve a month, but its cases have no dates, so a "
                "month of average length is used. Give them dates, or convert the values yourself."
            )
        return float(found.factors("", None))

    def _accumulation(self, given: str, *, is_truth: bool) -> float:
        """The period learnt for a side's amounts, which says nothing if that side was a rate."""
        sides = [(self.prediction_units, self.prediction_seconds), (self.units, self.seconds)]
        for learnt, seconds in sides[::-1] if is_truth else sides:
            if learnt and scale_between(given, learnt):
                return seconds
        return 0.0

    def reading(
        self,
        parsed: ParsedInput,
        name: str,
        leading: Collection[str],
        cases: Cases | None,
        *,
        is_truth: bool,
    ) -> Reading:
        """How to read a variable of a later archive as this one, or why it does not fit."""
        variable = parsed.data[name]
        regridding = None if is_truth else self.regridding
        goal = self.grid if regridding is None else regridding.source
        grid = grid_of(parsed, variable, {*leading, "expver"})
        try:
            alignment = align(grid, goal)
        except MismatchError as mismatch:
            fix = (
                "Put it on that grid, or calibrate again from an archive on its own, with regrid=."
            )
            raise mismatch_error(mismatch, parsed, name, grid, goal, "calibration", fix) from None
        if alignment.guessed and not (is_truth or self.same_order):
            raise ValueError(
                f"The prediction's {name!r} has no coordinates for its field {grid}, so its "
                f"cells cannot be put in order. Give it those of the archive, {goal}."
            )
        found = self._conversion(parsed.units(name), _calendar(cases), is_truth=is_truth)
        stored_order = regridding is not None and regridding.stored_order
        steps = Steps(
            packing={key: variable.attrs[key] for key in PACKING if key in variable.attrs},
            versions=_versions(parsed) if "expver" in variable.dims else (),
            indexers=alignment.indexers,
            offset=found.offset,
            regridder=regridding.regridder if regridding else None,
            reorder=tuple(axis.order for axis in self.grid.surface if stored_order),
        )
        size = math.prod(self.grid.shape)
        return Reading(name, variable, alignment.dims, size, self._factor(found, cases), steps)

    def notes(self) -> list[str]:
        """What is done to the prediction, for people to read."""
        notes = []
        if how := str(self._conversion(self.prediction_units, "", is_truth=False)):
            notes.append(f"{self.name}: {self.prediction_units} converted to {self.units} ({how})")
        if self.regridding is not None:
            notes.append(f"regridded: {self.regridding.regridder.description}")
        elif not self.same_order:
            notes.append("the prediction's cells reordered to match the truth's")
        if any(axis.length < axis.size for axis in self.grid.axes):
            notes.append("a repeated longitude counted once")
        return notes


def with_units(
    target: Target, predicted: xr.Variable, mine: Cases, observed: xr.Variable, theirs: Cases
) -> Target:
    """The target with what both sides' attributes and cases say of their values."""
    sides = (
        (target.prediction_name, predicted.attrs, target.prediction_units),
        (target.name, observed.attrs, target.units),
    )
    if any(quantities.is_direction(*side) for side in sides):
        warn(
            f"{target.name!r} is a direction, and xcpd does not wrap angles: 358° against 2° is an "
            "error of 356°. Calibrate its sine and cosine, or the vector's components, as "
            "two variables of a Dataset, and take np.arctan2 of the members."
        )
    per_day = [v.attrs.get("GRIB_stepType") == "avgad" for v in (predicted, observed)]
    if per_day[0] != per_day[1] and {target.units, target.prediction_units} == {"m", "mm"}:
        warn(
            f"One side of {target.name!r} is an ERA5 monthly mean, whose 'm' means metres per day, "
            "and the other is in 'mm'. If that is a monthly total, divide it by the days in each "
            "month; then label them 'm/day' and 'mm/day'."
        )
    spans = mine.rules.prediction.span, mine.rules.truth.span
    seconds = [
        quantities.accumulation(attrs, units, mine.rules, span)
        for (_, attrs, units), span in zip(sides, spans, strict=True)
    ]
    return replace(
        target,
        prediction_seconds=seconds[0],
        seconds=seconds[1],
        calendar=_calendar(theirs),
        difference=any(quantities.is_difference(name, attrs) for name, attrs, _ in sides),
    )


def _calendar(cases: Cases | None) -> str:
    dates = [v.values for v in cases.variables.values() if v.dtype == object] if cases else []
    named = [values.flat[0].calendar for values in dates if hasattr(values.flat[0], "calendar")]
    return named[0] if named else ""


def _versions(parsed: ParsedInput) -> tuple[int, ...]:
    """Final ERA5 (expver 1) is preferred to the preliminary ERA5T (5)."""
    labels = parsed.variables.get("expver")
    values = np.arange(parsed.sizes["expver"]) if labels is None else labels.values
    return tuple(np.argsort(values, kind="stable").tolist())


def _pressure(coords: Mapping[str, xr.Variable]) -> float | None:
    """The pressure level in hPa, if there is just one."""
    for name, coord in coords.items():
        if coord.size == 1 and coord.dtype.kind in "fiu":
            usual = "hPa" if name.lower() in ("isobaricinhpa", "pressure_level") else ""
            given = str(coord.attrs.get("units", usual))
            if given in _HECTOPASCALS:
                return float(coord.values.item()) * _HECTOPASCALS[given]
    return None


def check_pressure_level(parsed: ParsedInput, template: Mapping[str, xr.Variable]) -> None:
    """A single level is no axis of the field, so nothing else would notice a different one."""
    have, want = _pressure(parsed.coords), _pressure(template)
    if have is not None and want is not None and not math.isclose(have, want, rel_tol=0.02):
        warn(
            f"The {parsed.side} is at {have:g} hPa, but the truth's template is at {want:g} hPa. "
            "Select the same level, or drop the coordinate if this is meant."
        )


def member_attrs(parsed: ParsedInput, name: str) -> dict[str, Any]:
    """The attributes that members take from the truth."""
    variable = parsed.data[name]
    attrs = {
        str(key): value
        for key, value in variable.attrs.items()
        if key not in tables.STORAGE_ATTRS and not str(key).startswith(("cpd_", "xcpd_"))
    }
    mapping = attrs.pop("grid_mapping", variable.encoding.get("grid_mapping"))
    return {**attrs, "grid_mapping": mapping} if mapping in parsed.variables else attrs
