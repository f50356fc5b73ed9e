"""Work out, from labels alone, how a prediction relates to its truth."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels import tables
from xcpd._labels.cases.cases import Cases
from xcpd._labels.cases.rules import CaseRules
from xcpd._labels.fields import units
from xcpd._labels.fields.parsed_input import ParsedInput, bare
from xcpd._labels.fields.targets import Target, check_regrid, fit_grid, member_attrs
from xcpd._labels.fields.variables import fields_of, match_variables
from xcpd._labels.grid.areas import cell_areas, given_weights
from xcpd._labels.grid.field_grid import grid_of
from xcpd._labels.time.calendars import DAY


def _borrow_labels(truth: ParsedInput, prediction: ParsedInput, case_dims: set[str]) -> None:
    """Label the truth's bare dimensions from the prediction, so that later ones can be checked."""
    shared = {d for d in truth.dims if prediction.sizes.get(d) == truth.sizes[d]} - case_dims
    placed = any(truth.roles[name] in ("lat", "lon") and v.ndim for name, v in truth.coords.items())
    for name, coord in prediction.coords.items():
        place = prediction.roles[name] in ("lat", "lon")
        useful = (name in shared or place) and coord.ndim and set(coord.dims) <= shared
        if useful and name not in truth.variables and not (placed and place):
            truth.coords[name], truth.roles[name] = coord, prediction.roles[name]


def _case_length(rules: CaseRules, span: float) -> float:
    """The seconds that every case covers, or 0 if that is unknown or varies."""
    if rules.time is None or rules.lead_unit or rules.period in ("month", "year"):
        return 0.0
    return span or (DAY if rules.period == "day" and rules.step == DAY else 0.0)


def _with_units(target: Target, rules: CaseRules, mine: xr.Variable, theirs: xr.Variable) -> Target:
    seconds = [
        units.accumulation(variable, text or "1", _case_length(rules, side.span), side.span > 0)
        for variable, text, side in (
            (mine, target.prediction_units, rules.prediction),
            (theirs, target.units, rules.truth),
        )
    ]
    per_day = [v.attrs.get("GRIB_stepType") == "avgad" for v in (mine, theirs)]
    if per_day[0] != per_day[1] and {target.units, target.prediction_units} == {"m", "mm"}:
        warnings.warn(
            f"One side of {target.name!r} is an ERA5 monthly mean, whose 'm' means metres per day, "
            "and the other is in 'mm'. If that is a monthly total, divide it by the days in each "
            "month; then label them 'm/day' and 'mm/day'.",
            stacklevel=2,
        )
    difference = units.is_difference(target.prediction_name, mine)
    difference |= units.is_difference(target.name, theirs)
    return replace(target, prediction_seconds=seconds[0], seconds=seconds[1], difference=difference)


def _describe(target: Target) -> list[str]:
    notes = []
    if target.units and target.prediction_units:
        factor, offset = target.conversion(target.prediction_units, is_truth=False)
        steps = [f"× {factor:.8g}"] * (factor != 1) + [f"{offset:+.8g}"] * (offset != 0)
        if steps:
            notes.append(
                f"{target.name}: {target.prediction_units} converted to {target.units} "
                f"({' '.join(steps)})"
            )
    if target.regridding is not None:
        notes.append(f"regridded: {target.regridding.regridder.description}")
    elif not target.same_order:
        notes.append("the prediction's cells reordered to match the truth's")
    if any(axis.length < axis.size for axis in target.frame.axes):
        notes.append("a repeated longitude counted once")
    return notes


def learn_targets(
    prediction: ParsedInput, mine: Cases, truth: ParsedInput, theirs: Cases, regrid: Any
) -> tuple[list[Target], list[str]]:
    """One target for each variable that both sides have, and notes."""
    check_regrid(regrid)
    predicted, observed = fields_of(prediction, mine.dims), fields_of(truth, theirs.dims)
    names, notes = match_variables(predicted, observed)
    series = [k for k in prediction.data if k in truth.data and k not in predicted]
    if series:
        notes.append(f"not fields, and left out: {', '.join(series)}")
    _borrow_labels(truth, prediction, {*mine.dims, *theirs.dims, tables.SAMPLE})
    targets = []
    built: dict[tuple, Any] = {}
    for name, own_name in names.items():
        variable, own = observed[name], predicted[own_name]
        skip = {tables.SAMPLE, "expver"}
        goal = grid_of(truth, variable, skip | set(theirs.dims))
        frame = grid_of(prediction, own, skip | set(mine.dims))
        regridding, same_order = fit_grid(prediction, own_name, frame, truth, goal, regrid, built)
        dims = ["" if dim in theirs.dims else str(dim) for dim in variable.dims if dim not in skip]
        target = Target(
            name=own_name if truth.unnamed else name,
            prediction_name=own_name,
            frame=goal,
            dims=tuple(dict.fromkeys(dims if "" in dims else ["", *dims])),
            attrs=member_attrs(truth, name),
            units=truth.units(name),
            prediction_units=prediction.units(own_name),
            same_order=same_order,
            regridding=regridding,
        )
        targets.append(_with_units(target, mine.rules, own, variable))
        notes += _describe(targets[-1])
        if "expver" in variable.dims or "expver" in own.dims:
            notes.append("expver merged, final values first")
    return targets, notes


def learn_weights(
    targets: list[Target], weights: Any, prediction: ParsedInput, truth: ParsedInput
) -> tuple[list[np.ndarray], list[str]]:
    """Each target's weights, in a shape that broadcasts over its frame, and notes."""
    if weights is None:
        return [np.ones(()) for _ in targets], []
    if isinstance(weights, xr.DataArray):
        dims = {dim for target in targets for dim in target.frame.dims}
        return [given_weights(weights, target.frame, dims) for target in targets], []
    if not (isinstance(weights, str) and weights == "area"):
        error = ValueError if isinstance(weights, str) else TypeError
        shown = repr(weights) if isinstance(weights, str) else f"a {type(weights).__name__}"
        raise error(f"`weights` must be 'area', None or a DataArray, not {shown}.")
    found = []
    for target in targets:
        sources = [(truth, next(iter(truth.data)) if truth.unnamed else target.name)]
        sources += [(prediction, target.prediction_name)] * (target.regridding is None)
        found.append(cell_areas(target.frame, sources))
    return [areas for areas, _ in found], [note for _, note in found if note]


def member_coords(
    targets: list[Target], truth: ParsedInput, cases: Cases
) -> dict[str, xr.Variable]:
    """The coordinates that members take from the truth."""
    dims = {dim for target in targets for dim in target.dims}
    loaded: dict[str, xr.Variable] = {}
    for frame in (target.frame for target in targets):
        loaded.update(frame.coords)
    coords = {
        name: loaded[name] if name in loaded else bare(coord)
        for name, coord in truth.coords.items()
        if set(coord.dims) <= dims
        and name != tables.SAMPLE
        and name not in cases.variables
        and (coord.ndim or truth.roles[name] not in ("time", "init", "valid", "lead"))
    }
    for target in targets:
        mapping = target.attrs.get("grid_mapping")
        if mapping is not None:
            # Only its attributes matter, and open_mfdataset repeats it along time.
            coords[mapping] = xr.Variable((), np.int32(0), truth.variables[mapping].attrs)
    return coords
