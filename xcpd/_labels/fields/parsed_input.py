"""A user's DataArray or Dataset, sorted into fields, coordinates and the rest."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcpd._labels import tables
from xcpd._labels.coordinates import (
    bare,
    in_radians,
    is_counter,
    is_dated,
    is_identifier,
    label_values,
    pointer,
    role_of,
)
from xcpd._labels.time import calendars
from xcpd._labels.time.decoding import decode_dates, from_ioapi_flags

Labelled = xr.DataArray | xr.Dataset

#: Stands in for the name of a DataArray that has none.
UNNAMED = "field"


def _decoded(name: str, variable: xr.Variable, attrs: Mapping[Any, Any]) -> xr.Variable | None:
    if variable.ndim > 1 and variable.dtype.kind not in "fiu":
        return None
    if variable.chunks is not None and role_of(name, variable) in tables.TIME_ROLES:
        variable = variable.copy(data=label_values(variable))
    return decode_dates(name, variable, attrs)


class ParsedInput:
    """One input, taken apart. Making one reads coordinates, never the fields."""

    def __init__(self, obj: Labelled, side: str) -> None:
        if not isinstance(obj, xr.DataArray | xr.Dataset):
            raise TypeError(
                f"The {side} must be an xarray DataArray or Dataset, not {type(obj).__name__}. "
                "Wrap an array with xr.DataArray(values, dims=(...))."
            )
        #: "prediction", "truth" and so on, for messages.
        self.side = side
        self.unnamed = isinstance(obj, xr.DataArray) and obj.name is None
        self.attrs = obj.attrs if isinstance(obj, xr.Dataset) else {}
        self.coords = {str(name): v for name, v in obj.coords.variables.items()}
        if isinstance(obj, xr.DataArray):
            self.data = {UNNAMED if obj.name is None else str(obj.name): obj.variable}
        else:
            self.data = {str(k): v for k, v in obj.variables.items() if k not in self.coords}
        #: Everything by name, for following references to bounds and areas.
        self.variables = {**self.data, **self.coords}
        self.sizes = {str(dim): size for dim, size in obj.sizes.items()}
        status = self.coords.get("cpd_status")
        #: The case dimensions, if this is an xcpd ensemble.
        self.sampled_dims = None if status is None else set(status.dims) - {tables.SAMPLE}
        for name in (*tables.MEMBER_COORDS, "expver"):
            self.coords.pop(name, None)
        for dim, size in self.sizes.items():
            if size == 0 and any(dim in v.dims for v in self.data.values()):
                raise ValueError(
                    f"The {side} is empty along {dim!r}. Check the selection that made it; a "
                    "slice must run in the coordinate's own direction."
                )
            if dim in self.coords and self.coords[dim].dtype.kind == "O":
                self._unstack(dim)
        self._tidy_labels()
        undecoded = self._decode_times()
        if isinstance(obj, xr.Dataset):
            self._adopt_labels()
            self._set_aside_non_data()
        for name, error in undecoded.items():
            # Old WRF counts XTIME from "simulation start", and has the dates in Times.
            if not self._has_dates(self.coords.pop(name).dims):
                raise error
        self._derive_starts()

    def _unstack(self, dim: str) -> None:
        """Replace a MultiIndex, which cannot be stored, by plain coordinates."""
        index = self.coords[dim].to_index()
        if not isinstance(index, pd.MultiIndex):
            return
        for name in index.names:
            level = np.asarray(index.get_level_values(name))
            self.coords[str(name)] = xr.Variable(dim, level, self.coords[str(name)].attrs)
        if {"lat", "lon"} <= {role_of(str(n), self.coords[str(n)]) for n in index.names}:
            del self.coords[dim]
        else:
            self.coords[dim] = xr.Variable(dim, [", ".join(map(str, row)) for row in index])

    def _tidy_labels(self) -> None:
        """Make text of character arrays, and hold once the labels of cells that repeat in time."""
        for group in (self.coords, self.data):
            for name, variable in group.items():
                if variable.ndim > 1 and variable.dtype == "S1":
                    letters = np.ascontiguousarray(variable.values)
                    text = letters.view(f"S{letters.shape[-1]}")[..., 0]
                    group[name] = variable = xr.Variable(variable.dims[:-1], text, variable.attrs)
                if self._may_repeat(name, variable):
                    first, last = (bare(variable[i]) for i in (0, -1))
                    group[name] = first if first.equals(last) else variable

    def _may_repeat(self, name: str, variable: xr.Variable) -> bool:
        """WRF and open_mfdataset repeat the positions and names of cells along time."""
        if variable.ndim < 2:
            return False
        time, *rest = map(str, variable.dims)
        grid = len(rest) == 2 or rest[0].lower() in tables.POINT_DIMS
        placed = grid and tables.ROLE_BY_NAME.get(name.lower()) in ("lat", "lon")
        named = len(rest) == 1 and is_identifier(name, variable)
        return (placed or named) and role_of(time, self.coords.get(time)) in tables.TIME_ROLES

    def _set_aside_non_data(self) -> None:
        referenced = {
            word.rstrip(":")
            for variable in self.variables.values()
            for key in ("bounds", "climatology", "grid_mapping", "cell_measures")
            for word in pointer(variable, key).split()
        }
        fields = {
            name: variable
            for name, variable in self.data.items()
            if variable.dtype.kind in "fiub"
            and name not in referenced
            and name.lower() not in tables.NOT_DATA
            and not name.lower().endswith(tables.BOUNDS_SUFFIXES)
            and "grid_mapping_name" not in variable.attrs
        }
        # Positions are coordinates beside a larger field, and data on their own (a track).
        places = [name for name, v in fields.items() if role_of(name, v) in ("lat", "lon")]
        others = [v for name, v in fields.items() if name not in places]
        for name in places:
            dims = set(fields[name].dims)
            points = any(str(dim).lower() in tables.POINT_DIMS for dim in dims)
            if any(dims < set(v.dims) or (points and dims == set(v.dims)) for v in others):
                self.coords[name] = fields.pop(name)
        self.data = fields or {k: v for k, v in self.data.items() if v.dtype.kind in "fiub"}
        if not self.data:
            raise ValueError(
                f"The {self.side} has no numeric data variable, only {list(self.variables)}."
            )

    def _decode_times(self) -> dict[str, ValueError]:
        """Decode the coordinates that hold dates, and return what kept any from it."""
        errors = {}
        for name, variable in list(self.coords.items()):
            try:
                dates = _decoded(name, variable, variable.attrs)
            except ValueError as error:
                errors[name], dates = error, None
            if dates is None:
                continue
            self.coords[name] = self.variables[name] = dates
            edges = pointer(variable, "bounds")
            if edges in self.variables:
                dates.attrs["bounds"] = edges
                attrs = {**variable.attrs, **self.variables[edges].attrs}
                decoded = _decoded(edges, self.variables[edges], attrs)
                self.variables[edges] = self.variables[edges] if decoded is None else decoded
        return errors

    def _has_dates(self, dims: tuple[Hashable, ...]) -> bool:
        """Whether a coordinate dates these dimensions; with none given, whether any has dates."""
        return any(dims in ((), v.dims) and is_dated(v) for v in self.coords.values())

    def _adopt_labels(self) -> None:
        """Dates and identifiers are coordinates, even where a file lists them among its data."""
        if (flags := self.data.get("TFLAG")) is not None and flags.shape[2:] == (2,):
            self.data["TFLAG"] = xr.Variable(flags.dims[0], from_ioapi_flags(label_values(flags)))
        for name, variable in list(self.data.items()):
            if variable.ndim > 1 or len(self.data) == 1:
                continue
            index = self.coords.get(str(variable.dims[0])) if variable.ndim else None
            counted = index is None or index.dtype.kind in "iuf"
            undated = counted and not self._has_dates(variable.dims)
            timed = role_of(name, variable) in tables.TIME_ROLES
            # Other text may name the cells too, which matters only if nothing else does.
            text = variable.dtype.kind in "OSTU" and not (timed or is_dated(variable))
            bare_dim = index is None or is_counter(index)
            if variable.ndim and (is_identifier(name, variable) or (text and bare_dim)):
                values = label_values(variable)
                padded = variable.dtype.kind == "S"
                values = np.char.strip(values.astype(str)) if padded else values
                self.coords[name] = xr.Variable(variable.dims, values, self.data.pop(name).attrs)
            elif undated and timed:
                with suppress(ValueError):
                    decoded = _decoded(name, variable, variable.attrs)
                    variable = variable if decoded is None else decoded
                if is_dated(variable) and not pd.isnull(label_values(variable)).any():
                    self.coords[name] = self.variables[name] = variable
                    del self.data[name]

    def _derive_starts(self) -> None:
        """GraphCast gives only leads and valid times, but forecasts are known by their starts."""
        for name, valid in list(self.coords.items()):
            lead = self._lead_under(valid)
            if lead is None or self._has_dates(rest := tuple(d for d in valid.dims if d != lead)):
                continue
            ends = label_values(valid.transpose(*rest, lead))
            starts = calendars.shift(ends, -calendars.seconds_in(self.coords[lead].values))
            if (starts == starts[:, :1]).all():
                attrs = {"standard_name": "forecast_reference_time"}
                self.coords[f"{name}_init"] = xr.Variable(rest, starts[:, 0], attrs)

    def _lead_under(self, valid: xr.Variable) -> str | None:
        """The dimension of timedeltas, if these are dates on (start, lead)."""
        dims = [d for d in map(str, valid.dims) if d in self.coords and valid.ndim == 2]
        leads = [dim for dim in dims if self.coords[dim].dtype.kind == "m"]
        usable = len(leads) == 1 and set(valid.dims) <= set(self.dims) and is_dated(valid)
        return leads[0] if usable else None

    @cached_property
    def roles(self) -> dict[str, str]:
        """The role of every coordinate and dimension."""
        names = {**self.sizes, **self.coords}
        leads = {self._lead_under(coord) for coord in self.coords.values()}
        return {n: "lead" if n in leads else role_of(n, self.coords.get(n)) for n in names}

    @cached_property
    def dims(self) -> tuple[str, ...]:
        """The dimensions that some data variable has."""
        return tuple(dict.fromkeys(str(d) for v in self.data.values() for d in v.dims))

    def role_named(self, name: str) -> str:
        """The role of a coordinate, or else the one that its name usually has."""
        return self.roles.get(name) or tables.ROLE_BY_NAME.get(name.lower(), "")

    def add_coord(self, name: str, coord: xr.Variable, role: str) -> None:
        self.coords[name], self.roles[name] = coord, role

    def rename_dim(self, old: str, new: str) -> None:
        """Call a dimension of the fields by another name, and forget its labels."""
        for group in (self.data, self.variables):
            for name, variable in group.items():
                if old in variable.dims:
                    group[name] = variable.to_base_variable().copy(deep=False)
                    group[name].dims = tuple(new if dim == old else dim for dim in variable.dims)
        self.coords = {k: v for k, v in self.coords.items() if old not in v.dims and k != new}
        self.sizes[new] = self.sizes.pop(old)
        for cached in ("roles", "dims"):
            vars(self).pop(cached, None)

    def cell_bounds(self, name: str) -> tuple[str, xr.Variable] | None:
        """The name and the (..., corners) variable of a coordinate's bounds, if it has them."""
        coord = self.coords[name]
        for candidate in (pointer(coord, "bounds"), *(name + s for s in tables.BOUNDS_SUFFIXES)):
            edges = self.variables.get(candidate)
            if edges is None or not set(coord.dims) <= set(edges.dims):
                continue
            # open_mfdataset repeats the bounds of a grid along time.
            repeats = [d for d in edges.dims if d not in coord.dims and d in self.dims]
            edges = edges.isel(dict.fromkeys(repeats, 0))
            if edges.ndim == coord.ndim + 1:
                # Reading them repeats what xarray said of the calendar when it opened the file.
                with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
                    edges = edges.transpose(*coord.dims, ...)
                    return candidate, xr.Variable(edges.dims, label_values(edges))
        return None

    def bounds(self, name: str) -> np.ndarray | None:
        """The (..., 2) bounds of a coordinate, if they are still beside it."""
        found = self.cell_bounds(name)
        if found is None or found[1].shape[-1] != 2:
            return None
        return self.in_degrees(name, found[1].values)

    def in_degrees(self, name: str, values: np.ndarray) -> np.ndarray:
        """Values in the units of a coordinate, converted if those are radians."""
        radians = in_radians(name, self.coords[name])
        return np.rad2deg(values, dtype=np.float64) if radians else values

    def units(self, name: str) -> str | None:
        attrs: dict[Any, Any] = self.data[name].attrs
        text = str(attrs.get("units", attrs.get("Units", ""))).strip()
        return text if text and text.lower() != "unknown" else None
