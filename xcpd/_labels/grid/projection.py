"""The map projection that says where a grid's rows and columns lie."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels.coordinates import pointer
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.grid.geography import wrap

Projection = dict[str, Any]

#: CF's parameters that place a projection. The figure of the Earth is left out: producers round
#: it differently, and it moves a grid by far less than any of these.
_PARAMETER = re.compile(
    r"(grid_north_pole|north_pole_grid)_l\w+|false_(east|north)ing|standard_parallel"
    r"|(latitude|longitude|scale_factor)_(of|at)_(projection_origin|central_meridian)"
    r"|straight_vertical_longitude_from_pole|azimuth_of_central_line|perspective_point_height"
)
_EPSG = re.compile(r'"EPSG", ?"?(\d+)"?\]\]\s*$')


def projection_of(parsed: ParsedInput, variable: xr.Variable) -> Projection:
    """That of the grid mapping that a variable names, or else of the only one beside it."""
    named = pointer(variable, "grid_mapping").replace(":", " ").split()[:1]
    beside = [
        k for k, v in parsed.variables.items() if {"grid_mapping_name", "crs_wkt"} & {*v.attrs}
    ]
    names = [name for name in named if name in parsed.variables] or beside
    return described(parsed.variables[names[0]].attrs) if len(names) == 1 else {}


def described(attrs: Mapping[Any, Any]) -> Projection:
    """The attributes of a grid mapping that matter, as plain data."""
    found: Projection = {}
    if "grid_mapping_name" in attrs:
        found["grid_mapping_name"] = str(attrs["grid_mapping_name"]).strip().lower()
    for key in filter(_PARAMETER.fullmatch, map(str, attrs)):
        try:
            found[key] = np.unique(np.asarray(attrs[key], dtype=np.float64)).tolist()
        except ValueError:
            continue
    if code := _EPSG.search(str(attrs.get("crs_wkt", attrs.get("spatial_ref", "")))):
        found["EPSG"] = code[1]
    return found


def differ(first: Projection, second: Projection) -> bool:
    """Whether two projections disagree on something that both state."""
    # Two codes can stand for one projection, so they count only where nothing else does.
    common = first.keys() & second.keys()
    for key in common - {"EPSG"} or common:
        a, b = first[key], second[key]
        if isinstance(a, str) or len(a) != len(b):
            if a != b:
                return True
            continue
        apart = wrap(np.subtract(a, b)) if "longitude" in key else np.subtract(a, b)
        if (np.abs(apart) > 1e-3 + 1e-6 * np.abs(b)).any():
            return True
    return False


def as_text(projection: Projection) -> str:
    shown = {
        k: v if isinstance(v, str) else " ".join(f"{x:g}" for x in v) for k, v in projection.items()
    }
    return ", ".join(f"{key} {value}" for key, value in shown.items())
