"""Work out, from labels alone, how a prediction relates to its truth."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels import tables
from xcpd._labels.cases import identifiers, keys
from xcpd._labels.cases.cases import Cases
from xcpd._labels.coordinates import bare, in_radians, is_identifier, label_values
from xcpd._labels.fields.grid_fit import check_regrid, fit_grid
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.fields.targets import Target, member_attrs, with_units
from xcpd._labels.fields.variables import fields_of, match_variables
from xcpd._labels.grid.areas import cell_areas, given_weights
from xcpd._labels.grid.field_grid import grid_of


def _borrow_labels(truth: ParsedInput, prediction: ParsedInput, case_dims: set[str]) -> None:
    """Label the truth's bare dimensions from the prediction, so that later ones can be checked."""
    shared = {d for d in truth.dims if prediction.sizes.get(d) == truth.sizes[d]} - case_dims
    placed = _places(truth)
    # Where identifiers or places set the order, the prediction's may be another.
    shared -= {d for d in shared if identifiers.shared(prediction.coords, d, truth.coords, d)}
    for role, own in _places(prediction).items():
        if role in placed and own.ndim == 1 and placed[role].dims == own.dims:
            same = set(own.dims) <= shared and keys.same(*map(label_values, (own, placed[role])))
            shared -= set() if same else set(map(str, own.dims))
    for name, coord in prediction.coords.items():
        place = prediction.roles[name] in ("lat", "lon")
        dims = set(map(str, coord.dims))
        named = is_identifier(name, coord) and not any(
            i.declared for dim in dims for i in identifiers.identifiers(truth.coords, dim)
        )
        useful = (name in shared or place or named) and dims and dims <= shared
        if useful and name not in truth.variables and not (placed and place):
            truth.add_coord(name, coord, prediction.roles[name])


def _places(parsed: ParsedInput) -> dict[str, xr.Variable]:
    roles = parsed.roles
    return {roles[k]: v for k, v in parsed.coords.items() if roles[k] in ("lat", "lon") and v.ndim}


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
        grid = grid_of(prediction, own, skip | set(mine.dims))
        regridding, same_order = fit_grid(prediction, own_name, grid, truth, goal, regrid, built)
        dims = ["" if dim in theirs.dims else str(dim) for dim in variable.dims if dim not in skip]
        target = Target(
            name=own_name if truth.unnamed else name,
            prediction_name=own_name,
            grid=goal,
            dims=tuple(dict.fromkeys(dims if "" in dims else ["", *dims])),
            attrs=member_attrs(truth, name),
            units=truth.units(name),
            prediction_units=prediction.units(own_name),
            same_order=same_order,
            regridding=regridding,
        )
        targets.append(with_units(target, own, mine, variable, theirs))
        notes += targets[-1].notes()
        if "expver" in variable.dims or "expver" in own.dims:
            notes.append("expver merged, final values first")
    return targets, notes


def learn_weights(
    targets: list[Target], weights: Any, prediction: ParsedInput, truth: ParsedInput
) -> tuple[list[np.ndarray], list[str]]:
    """Each target's weights, in a shape that broadcasts over its grid, and notes."""
    if weights is None:
        return [np.ones(()) for _ in targets], []
    if isinstance(weights, xr.DataArray):
        dims = {dim for target in targets for dim in target.grid.dims}
        return [given_weights(weights, target.grid, dims) for target in targets], []
    if not (isinstance(weights, str) and weights == "area"):
        error = ValueError if isinstance(weights, str) else TypeError
        shown = repr(weights) if isinstance(weights, str) else f"a {type(weights).__name__}"
        raise error(f"`weights` must be 'area', None or a DataArray, not {shown}.")
    found = []
    for target in targets:
        sources = [(truth, next(iter(truth.data)) if truth.unnamed else target.name)]
        sources += [(prediction, target.prediction_name)] * (target.regridding is None)
        found.append(cell_areas(target.grid, sources))
    return [areas for areas, _ in found], [note for _, note in found if note]


def member_coords(
    targets: list[Target], truth: ParsedInput, cases: Cases
) -> dict[str, xr.Variable]:
    """The coordinates that members take from the truth."""
    dims = {dim for target in targets for dim in target.dims}
    loaded = {name: coord for target in targets for name, coord in target.grid.coords.items()}
    coords = {
        name: loaded[name] if name in loaded and not in_radians(name, coord) else bare(coord)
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
