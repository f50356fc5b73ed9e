"""A user's DataArray or Dataset, sorted into fields, coordinates and the rest."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcpd._labels import tables
from xcpd._labels.time.calendars import decode_dates

Labelled = xr.DataArray | xr.Dataset

#: Stands in for the name of a DataArray that has none.
UNNAMED = "field"


@cache
def _cf_roles() -> dict[tuple[str, str], tuple[int, str]]:
    """Rank and role by (attribute, value)."""
    from cf_xarray.criteria import coordinate_criteria

    found: dict[tuple[str, str], tuple[int, str]] = {}
    for rank, (criterion, role) in enumerate(tables.ROLE_BY_CF_CRITERION.items()):
        for attr, values in coordinate_criteria[criterion].items():
            # Rotated grids often have the long name "latitude".
            for value in values if attr != "long_name" else ():
                found.setdefault((attr, value), (rank, role))
    return found


def is_dated(variable: xr.Variable) -> bool:
    """Whether a variable holds dates, in any calendar."""
    if variable.dtype.kind != "O":
        return variable.dtype.kind == "M"
    return variable.size > 0 and hasattr(label_values(variable).flat[0], "calendar")


@dataclass(frozen=True)
class _Lazy:
    """A dask variable, known by the name of its graph."""

    name: str
    variable: xr.Variable = field(compare=False)


@lru_cache(maxsize=4)
def _read(lazy: _Lazy) -> np.ndarray:
    # Time bounds often come in one chunk per time, and one calibration asks for them twice.
    return lazy.variable.compute(scheduler="synchronous").values


def label_values(variable: xr.Variable) -> np.ndarray:
    """The values of a coordinate or of bounds, which are needed even if they are lazy."""
    if isinstance(variable, xr.IndexVariable) or variable.chunks is None:
        return variable.values
    return _read(_Lazy(variable.data.name, variable))


def bare(variable: xr.Variable) -> xr.Variable:
    """A loaded copy of a coordinate, without encoding or references to other variables."""
    attrs = {k: v for k, v in variable.attrs.items() if k not in tables.STORAGE_ATTRS}
    return xr.Variable(variable.dims, label_values(variable), attrs)


def pointer(variable: xr.Variable, key: str) -> str:
    """An attribute that names other variables; `decode_coords` moves these to the encoding."""
    return str(variable.attrs.get(key) or variable.encoding.get(key) or "")


def role_of(name: str, variable: xr.Variable | None) -> str:
    """One of the roles in `tables.ROLE_BY_NAME`, or "" for an axis of unknown meaning."""
    named = tables.ROLE_BY_NAME.get(name.lower(), "")
    if variable is None:
        return named
    role = tables.ROLE_BY_STANDARD_NAME.get(str(variable.attrs.get("standard_name")), "")
    if is_dated(variable):
        return named if named in ("init", "valid") else role or "time"
    if variable.dtype.kind == "m":
        return "time" if named == "time" else "lead"
    if role or not variable.attrs or named in ("init", "valid", "lead"):
        return role or named
    if variable.attrs.get("standard_name") in ("grid_latitude", "grid_longitude"):
        return "y" if variable.attrs["standard_name"] == "grid_latitude" else "x"
    known = _cf_roles()
    found = [known[k] for k in variable.attrs.items() if isinstance(k[1], str) and k in known]
    role = min(found)[1] if found else named
    return named if (named, role) in (("lat", "y"), ("lon", "x")) else role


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
        self.member_dims = None if status is None else set(status.dims) - {tables.SAMPLE}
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
        self._fix_repeated_places()
        if isinstance(obj, xr.Dataset):
            self._set_aside_non_data()
        self._decode_times()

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

    def _fix_repeated_places(self) -> None:
        """WRF and open_mfdataset repeat the latitudes and longitudes of a grid along time."""
        for group in (self.coords, self.data):
            for name, variable in group.items():
                if variable.ndim < 2 or tables.ROLE_BY_NAME.get(name.lower()) not in ("lat", "lon"):
                    continue
                time, *rest = map(str, variable.dims)
                grid = len(rest) == 2 or rest[0].lower() in tables.POINT_DIMS
                if grid and role_of(time, self.coords.get(time)) in ("time", "valid", "init"):
                    first, last = (label_values(variable[i]) for i in (0, -1))
                    if np.array_equal(first, last, equal_nan=True):
                        group[name] = xr.Variable(rest, first, variable.attrs)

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

    def _decode_times(self) -> None:
        for name, variable in list(self.coords.items()):
            dates = decode_dates(name, variable, variable.attrs)
            if dates is not None:
                self.coords[name] = self.variables[name] = dates
                edges = pointer(variable, "bounds")
                if edges in self.variables:
                    attrs = {**variable.attrs, **self.variables[edges].attrs}
                    decoded = decode_dates(edges, self.variables[edges], attrs)
                    self.variables[edges] = self.variables[edges] if decoded is None else decoded

    @cached_property
    def roles(self) -> dict[str, str]:
        """The role of every coordinate and dimension."""
        names = {**self.sizes, **self.coords}
        return {name: role_of(name, self.coords.get(name)) for name in names}

    @cached_property
    def dims(self) -> tuple[str, ...]:
        """The dimensions that some data variable has."""
        return tuple(dict.fromkeys(str(d) for v in self.data.values() for d in v.dims))

    def bounds(self, name: str) -> np.ndarray | None:
        """The (..., 2) bounds of a coordinate, if they are still beside it."""
        coord = self.coords[name]
        for candidate in (pointer(coord, "bounds"), *(name + s for s in tables.BOUNDS_SUFFIXES)):
            edges = self.variables.get(candidate)
            if edges is None or not set(coord.dims) <= set(edges.dims):
                continue
            # open_mfdataset repeats the bounds of a grid along time.
            repeats = [d for d in edges.dims if d not in coord.dims and d in self.dims]
            edges = edges.isel(dict.fromkeys(repeats, 0))
            if edges.ndim == coord.ndim + 1 and edges.size == 2 * coord.size:
                # Reading them repeats what xarray said of the calendar when it opened the file.
                with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
                    return label_values(edges.transpose(*coord.dims, ...))
        return None

    def units(self, name: str) -> str | None:
        attrs: dict[Any, Any] = self.data[name].attrs
        text = str(attrs.get("units", attrs.get("Units", ""))).strip()
        return text if text and text.lower() != "unknown" else None
