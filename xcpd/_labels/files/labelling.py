"""Give each file the labels by which it is joined to others, wherever it keeps them."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xcpd._labels import tables
from xcpd._labels.cases.identifiers import is_labelled
from xcpd._labels.coordinates import is_dated, is_identifier, label_values, role_of
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.time import calendars
from xcpd._labels.time.leads import Timing

#: Datasets by the name of their file.
Parts = dict[str, xr.Dataset]


def places_cells(name: str, coord: xr.Variable) -> bool:
    """Whether a coordinate says where or which its cells are."""
    return role_of(name, coord) in ("lat", "lon") or is_identifier(name, coord)


def labelled(parts: Parts) -> Parts:
    """The files with their dates as indexes, and forecasts that overlap on (start, lead)."""
    parts = _one_date_type({label: _with_coords(ds, label) for label, ds in parts.items()})
    timings = {label: Timing.find(ParsedInput(ds, "file")) for label, ds in parts.items()}
    if not all(timing.start for timing in timings.values()):
        return parts
    starts: dict[int, set[int]] = {}
    for timing in timings.values():
        start = calendars.encode(label_values(timing.parsed.coords[str(timing.start)]))
        if np.ptp(start):
            return parts
        for valid in timing.stamps.codes.tolist():
            starts.setdefault(valid, set()).add(int(start.flat[0]))
    if max(map(len, starts.values())) == 1:
        return parts
    return {label: _by_lead(ds, timings[label]) for label, ds in parts.items()}


def _with_coords(ds: xr.Dataset, label: str) -> xr.Dataset:
    """Dates, identifiers and places as xcpd reads them, such as WRF's Times or ICON's numbers."""
    parsed = ParsedInput(ds, f"file {label}")
    coords = {
        name: coord
        for name, coord in parsed.coords.items()
        if is_dated(coord) or (places_cells(name, coord) and name not in parsed.sizes)
    }
    edges = [coord.attrs.get("bounds", "") for coord in coords.values()]
    ds = ds.assign({name: parsed.variables[name] for name in edges if name in ds.variables})
    dated = Timing.find(parsed, dated=True)
    for dim in dated.dims_of(dated.time):
        if not is_labelled(parsed.coords, dim):
            coords[dim] = dated.stamps.variable
    return ds.drop_vars(coords, errors="ignore").assign_coords(coords)


def _one_date_type(parts: Parts) -> Parts:
    """Xarray gives cftime dates to just those files of a run that pass the year 2262."""
    dated = (v for ds in parts.values() for v in ds.coords.variables.values() if is_dated(v))
    kinds = {type(v.values.flat[0]) for v in dated if v.dtype.kind == "O"}
    if len(kinds) != 1 or "Gregorian" not in (kind := kinds.pop()).__name__:
        return parts

    def convert(variable: xr.Variable) -> xr.Variable:
        dates = [kind(*d.timetuple()[:6]) for d in variable.values.astype("M8[s]").ravel().tolist()]
        return xr.Variable(variable.dims, np.reshape(dates, variable.shape), variable.attrs)

    return {
        label: ds.assign({k: convert(v) for k, v in ds.variables.items() if v.dtype.kind == "M"})
        for label, ds in parts.items()
    }


def _by_lead(ds: xr.Dataset, timing: Timing) -> xr.Dataset:
    """One forecast with its start as a scalar, and its leads in place of its valid times."""
    parsed, start = timing.parsed, str(timing.start)
    leads, along = timing.leads_since_start(), timing.dims_of(timing.time)
    begun = xr.Variable((), parsed.coords[start].values.flat[0], parsed.coords[start].attrs)
    times = [name for name, role in parsed.roles.items() if role in (*tables.TIME_ROLES, "lead")]
    edges = [
        found[0] for name in times if name in ds.coords and (found := parsed.cell_bounds(name))
    ]
    ds = ds.squeeze([dim for dim in timing.dims_of(start) if dim not in along])
    ds = ds.drop_vars([*times, *edges], errors="ignore").rename_dims(dict.fromkeys(along, "step"))
    steps = xr.Variable(["step"] * len(along), leads.values, leads.attrs)
    return ds.assign_coords({start: begun, "step": steps})
