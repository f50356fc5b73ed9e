"""One variable of the truth, and how a prediction is brought onto it."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels import tables
from xcpd._labels.fields import units
from xcpd._labels.fields.flatten import Reading
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.fields.units import Conversion
from xcpd._labels.grid.alignment import Alignment, MismatchError, align
from xcpd._labels.grid.field_grid import FieldGrid, grid_of
from xcpd._labels.grid.regrid import METHODS, HorizontalGrid, Regridder, build_regridder


@dataclass(frozen=True, eq=False)
class Regridding:
    regridder: Regridder
    #: The prediction's horizontal axes after the truth's other ones.
    source: FieldGrid
    #: The weights were made elsewhere, and so give the truth's own order, not xcpd's.
    stored_order: bool


@dataclass(frozen=True, eq=False)
class Target:
    """One variable of the truth."""

    name: str
    prediction_name: str
    frame: FieldGrid
    #: The truth's field dimensions in its own order, with "" where its cases were.
    dims: tuple[str, ...]
    attrs: dict[str, Any]
    units: str | None
    prediction_units: str | None
    #: Seconds over which the truth's amounts accumulated, or 0.
    seconds: float = 0.0
    #: Seconds over which the prediction's amounts accumulated, or 0.
    prediction_seconds: float = 0.0
    #: The values are anomalies, so conversions have no offset.
    difference: bool = False
    #: The prediction had its cells in the truth's order, so a later one needs no labels.
    same_order: bool = True
    regridding: Regridding | None = None

    def conversion(self, given: str | None, *, is_truth: bool) -> Conversion:
        """From an archive's units to the truth's. One without units is taken to be as before."""
        goal = self.units or self.prediction_units
        source = given or (None if is_truth else self.prediction_units)
        if source is None or goal is None:
            return units.IDENTITY
        seconds = (self._accumulation(source, is_truth=is_truth), self.seconds)
        found = units.conversion(
            self.name, source, goal, seconds=seconds, difference=self.difference
        )
        if given is None and found != units.IDENTITY:
            warnings.warn(
                f"The prediction's {self.prediction_name!r} has no units, and is taken to be in "
                f"{source!r} as at calibration. Set .attrs['units'] to be sure.",
                stacklevel=2,
            )
        return found

    def _accumulation(self, given: str, *, is_truth: bool) -> float:
        """The period learnt for a side's amounts, which says nothing if that side was a rate."""
        sides = [(self.prediction_units, self.prediction_seconds), (self.units, self.seconds)]
        for learnt, seconds in sides[::-1] if is_truth else sides:
            if learnt and units.scale_between(given, learnt):
                return seconds
        return 0.0

    def reading(
        self, archive: ParsedInput, name: str, leading: Collection[str], *, is_truth: bool
    ) -> Reading:
        """How to read a variable of a later archive as this one, or why it does not fit."""
        variable = archive.data[name]
        regridding = None if is_truth else self.regridding
        goal = self.frame if regridding is None else regridding.source
        frame = grid_of(archive, variable, {*leading, "expver"})
        try:
            alignment = align(frame, goal)
        except MismatchError as mismatch:
            fix = (
                "Put it on that grid, or calibrate again from an archive on its own, with regrid=."
            )
            raise explain(mismatch, archive, name, frame, goal, "calibration", fix) from None
        if alignment.guessed and not (is_truth or self.same_order):
            raise ValueError(
                f"The prediction's {name!r} has no coordinates for its field {frame}, so its "
                f"cells cannot be put in order. Give it those of the archive, {goal}."
            )
        reading = Reading(
            name,
            variable,
            alignment,
            math.prod(self.frame.shape),
            self.conversion(archive.units(name), is_truth=is_truth),
            versions=_versions(archive) if "expver" in variable.dims else (),
        )
        if regridding is None:
            return reading
        reorder = tuple(axis.order for axis in self.frame.surface if regridding.stored_order)
        return replace(reading, regridder=regridding.regridder, reorder=reorder)


def _versions(archive: ParsedInput) -> tuple[int, ...]:
    """Final ERA5 (expver 1) is preferred to the preliminary ERA5T (5)."""
    labels = archive.variables.get("expver")
    values = np.arange(archive.sizes["expver"]) if labels is None else labels.values
    return tuple(np.argsort(values, kind="stable").tolist())


def explain(
    mismatch: MismatchError,
    archive: ParsedInput,
    name: str,
    frame: FieldGrid,
    goal: FieldGrid,
    other: str,
    grid_fix: str,
) -> ValueError:
    """Turn a mismatch between an archive and the `other` side into advice."""
    axis, side = mismatch.axis, archive.side
    shown = f"The {side}'s {name!r} is on {frame}, but the {other}'s is on {goal}."
    if axis is None or axis in (frame if mismatch.extra else goal).surface:
        return ValueError(f"The grids differ. {shown} {grid_fix}")
    if mismatch.extra:
        kind = "an ensemble dimension" if axis.role == "member" else "a dimension"
        renamed = " If it is the case dimension under a new name, rename it." * (not axis.role)
        return ValueError(
            f"The {side} has {kind} {axis.dim!r} (size {axis.size}) that the {other} lacks. Take "
            f"the mean with .mean({axis.dim!r}), select one value, or count each as a case by "
            f"calibrating with dim=['time', {axis.dim!r}].{renamed} {shown}"
        )
    return ValueError(
        f"The fields differ along {axis.dim!r}. {shown} Select the same values of it from both, "
        "under the same name; regrid= only changes horizontal grids."
    )


def _pressure(coords: Mapping[str, xr.Variable]) -> float | None:
    """The pressure level in hPa, if there is just one."""
    for name, coord in coords.items():
        if coord.size == 1 and coord.dtype.kind in "fiu":
            given = coord.attrs.get("units", tables.PRESSURE_UNITS_BY_NAME.get(name.lower()))
            if str(given) in tables.HECTOPASCALS:
                return float(coord.values.item()) * tables.HECTOPASCALS[str(given)]
    return None


def check_level(archive: ParsedInput, template: Mapping[str, xr.Variable]) -> None:
    """A single level is no axis of the field, so nothing else would notice a different one."""
    have, want = _pressure(archive.coords), _pressure(template)
    if have is not None and want is not None and not math.isclose(have, want, rel_tol=0.02):
        warnings.warn(
            f"The {archive.side} is at {have:g} hPa, but the truth's template is at {want:g} hPa. "
            "Select the same level, or drop the coordinate if this is meant.",
            stacklevel=2,
        )


def check_regrid(regrid: object) -> None:
    """Refuse a misspelt method even when the grids turn out to match."""
    word = isinstance(regrid, str) and regrid.isidentifier()
    if word and regrid not in METHODS and not os.path.exists(str(regrid)):
        raise ValueError(
            f"regrid={regrid!r} is neither one of {METHODS} nor the path of a weights file."
        )


def _horizontal_grid(archive: ParsedInput, frame: FieldGrid) -> HorizontalGrid:
    if frame.geography is None:
        raise ValueError(
            f"regrid= needs latitudes and longitudes, but the {archive.side} is on {frame}. Add "
            "them as coordinates called lat and lon."
        )
    bounds = []
    for axis in frame.surface if frame.rectilinear else ():
        edges = archive.bounds(str(axis.label)) if axis.label in archive.coords else None
        bounds.append(None if edges is None else edges[axis.positions].astype(np.float64))
    return HorizontalGrid(tuple(axis.dim for axis in frame.surface), *frame.geography, *bounds)


def fit_grid(
    prediction: ParsedInput,
    name: str,
    frame: FieldGrid,
    truth: ParsedInput,
    goal: FieldGrid,
    regrid: Any,
    built: dict[tuple, Regridder],
) -> tuple[Regridding | None, bool]:
    """The regridding that a variable needs, if any, and whether its order is the truth's."""
    method = isinstance(regrid, str) and regrid in METHODS
    fix = "Pass regrid='bilinear', 'conservative' or 'nearest' to put it on the truth's grid."
    if regrid is None or method:
        try:
            return None, _in_order(align(frame, goal), goal)
        except MismatchError as mismatch:
            if regrid is None:
                raise explain(mismatch, prediction, name, frame, goal, "truth", fix) from None

    own, other = (frame, goal) if method else (frame.as_stored(), goal.as_stored())
    upper = goal.axes[: len(goal.axes) - goal.horizontal]
    labels = {str(axis.label): goal.coords[str(axis.label)] for axis in upper if axis.label}
    source = replace(own, axes=upper + own.surface, coords={**own.coords, **labels})
    grids = _horizontal_grid(prediction, own), _horizontal_grid(truth, other)
    try:
        found = align(frame, source)
    except MismatchError as mismatch:
        raise explain(mismatch, prediction, name, frame, goal, "truth", fix) from None
    key = tuple((grid.dims, f.places) for grid, f in zip(grids, (own, other), strict=True))
    if key not in built:
        built[key] = build_regridder(regrid, *grids)
    return Regridding(built[key], source, not method), _in_order(found, source)


def _in_order(alignment: Alignment, goal: FieldGrid) -> bool:
    return all(
        index is None or np.array_equal(index, axis.positions)
        for index, axis in zip(alignment.indexers, goal.axes, strict=True)
    )


def member_attrs(archive: ParsedInput, name: str) -> dict[str, Any]:
    """The attributes that members take from the truth."""
    variable = archive.data[name]
    attrs = {
        str(key): value
        for key, value in variable.attrs.items()
        if key not in tables.STORAGE_ATTRS and not str(key).startswith(("cpd_", "xcpd_"))
    }
    mapping = attrs.pop("grid_mapping", variable.encoding.get("grid_mapping"))
    return {**attrs, "grid_mapping": mapping} if mapping in archive.variables else attrs
