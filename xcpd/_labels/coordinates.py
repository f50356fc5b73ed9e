"""What one coordinate holds, and what it is for."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache, lru_cache

import numpy as np
import xarray as xr

from xcpd._labels import tables
from xcpd._numerics.device import to_host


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
    return to_host(lazy.variable.compute(scheduler="synchronous").data)


def label_values(variable: xr.Variable) -> np.ndarray:
    """The values of a coordinate or of bounds, which are needed even if they are lazy."""
    if isinstance(variable, xr.IndexVariable) or not isinstance(variable.dtype, np.dtype):
        values = variable.values
    elif variable.chunks is None:
        values = to_host(variable.data)
    else:
        values = _read(_Lazy(variable.data.name, variable))
    if values.dtype.kind == "T":
        # NumPy's variable-length text casts to little else, and has no name to store.
        return np.array(values.tolist(), dtype=str)
    if values.dtype.kind == "S" and not values.tobytes().isascii():
        return np.char.decode(values, "utf-8", "replace")
    return values


def is_counter(variable: xr.Variable) -> bool:
    """Whether a coordinate only numbers the positions, from 0 or 1."""
    if variable.ndim != 1 or variable.dtype.kind not in "iu":
        return False
    values = label_values(variable)
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def is_identifier(name: str, variable: xr.Variable) -> bool:
    """Whether a variable says that it names stations, storms or the like."""
    return (
        str(variable.attrs.get("cf_role")) in tables.IDENTIFIER_CF_ROLES
        or str(variable.attrs.get("standard_name")) in ("platform_id", "platform_name")
        or tables.IDENTIFIER_NAME.fullmatch(name.lower()) is not None
    )


def in_radians(name: str, variable: xr.Variable) -> bool:
    """Whether a latitude or longitude is in radians."""
    units = str(variable.attrs.get("units", "")).lower()
    if units or name.lower() not in tables.RADIAN_NAMES:
        return units in ("rad", "radian", "radians") and role_of(name, variable) in ("lat", "lon")
    limit = np.pi / 2 if role_of(name, variable) == "lat" else 2 * np.pi
    return bool(np.nanmax(np.abs(label_values(variable))) <= limit + 1e-6)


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
