"""The axes of one variable's field, and the order in which xcpd holds its values."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xcpd._labels.cases import keys
from xcpd._labels.cases.identifiers import identifiers, may_identify
from xcpd._labels.coordinates import bare, in_radians, pointer
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.grid import projection
from xcpd._messages import some, warn
from xcpd._numerics.geometry import Block

#: Degrees within which two coordinates are always the same: a few float32 steps at 360.
SNAP = 1e-4

ROWS, COLUMNS = ("lat", "y"), ("lon", "x")


@dataclass(frozen=True, eq=False)
class Axis:
    """One dimension of a field."""

    dim: str
    role: str
    size: int
    #: The coordinate that labels it, if any.
    label: str | None = None
    #: The input's positions in xcpd's order, without repeats; None if they are the same.
    order: np.ndarray | None = None

    @property
    def length(self) -> int:
        return self.size if self.order is None else len(self.order)

    @property
    def positions(self) -> np.ndarray:
        return np.arange(self.size) if self.order is None else self.order


@dataclass(frozen=True, eq=False)
class FieldGrid:
    """A field's axes in xcpd's order: horizontal ones last, south to north and west to east."""

    axes: tuple[Axis, ...]
    #: Coordinates in the input's own order.
    coords: Mapping[str, xr.Variable]
    #: How many of the last axes are horizontal.
    horizontal: int = 0
    #: The coordinates that hold latitude and longitude, where they are not axes' labels.
    places: tuple[str, ...] = ()
    mapping: projection.Projection = field(default_factory=dict)

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(axis.dim for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.length for axis in self.axes)

    @property
    def surface(self) -> tuple[Axis, ...]:
        return self.axes[len(self.axes) - self.horizontal :]

    @property
    def rectilinear(self) -> bool:
        return [axis.role for axis in self.surface if axis.label] == ["lat", "lon"]

    def labels(self, axis: Axis) -> np.ndarray:
        """An axis's labels in xcpd's order."""
        return self.coords[str(axis.label)].values[axis.positions]

    def ordered(self, variable: xr.Variable) -> np.ndarray:
        """A variable on the horizontal axes, in xcpd's order."""
        values = variable.transpose(*(axis.dim for axis in self.surface)).values
        return values[np.ix_(*(axis.positions for axis in self.surface))]

    @cached_property
    def geography(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Latitudes and longitudes: 1-D each if rectilinear, else one of each per cell."""
        if self.rectilinear:
            lat, lon = (self.labels(axis).astype(np.float64) for axis in self.surface)
        elif self.places:
            lat, lon = (self.ordered(self.coords[name]).astype(np.float64) for name in self.places)
        else:
            return None
        return lat, lon

    def as_stored(self) -> FieldGrid:
        """The grid with its horizontal axes left in the input's order."""
        kept = self.axes[: len(self.axes) - self.horizontal]
        return replace(self, axes=kept + tuple(replace(a, order=None) for a in self.surface))

    def block(self, name: str, start: int) -> Block:
        geographic = self.places or any(a.role in ("lat", "lon") and a.label for a in self.axes)
        gridded = self.horizontal == 2 or (len(self.axes) == 2 and not geographic)
        last = self.axes[-1] if self.axes else None
        periodic = bool(last and last.role == "lon" and last.label and is_circle(self.labels(last)))
        latitude = self.geography[0] if self.geography and self.rectilinear else None
        return Block(name, start, self.shape or (1,), gridded, periodic, latitude)

    def locate(self, cell: int) -> str:
        where = dict(zip(self.dims, np.unravel_index(cell, self.shape or (1,)), strict=False))
        parts = [
            f"{axis.label}={keys.as_text(self.labels(axis)[[where[axis.dim]]])[0]}"
            if axis.label
            else f"{axis.dim}={axis.positions[where[axis.dim]]}"
            for axis in self.axes
        ]
        for name, values in zip(self.places, self.geography or (), strict=False):
            parts.append(f"{name}={values[tuple(where[a.dim] for a in self.surface)]:.6g}")
        return ", ".join(parts)

    def __str__(self) -> str:
        parts = []
        for axis in self.axes:
            ends = keys.as_text(self.labels(axis)[[0, -1]]) if axis.label else ()
            parts.append(
                f"{axis.dim}: {axis.length}" + (" from {} to {}" * len(ends[:1])).format(*ends)
            )
            for named in identifiers(self.coords, axis.dim):
                if named.declared and named.name != axis.label:
                    parts.append(f"{named.name} {some(self.coords[named.name].values, 3)}")
        parts += [projection.as_text(self.mapping)] * bool(self.mapping)
        for name, values in zip(self.places, self.geography or (), strict=False):
            parts.append(f"{name} from {np.nanmin(values):.6g} to {np.nanmax(values):.6g}")
        return f"({'; '.join(parts)})" if parts else "a single value"


def wrapped(lon: np.ndarray) -> np.ndarray:
    """Longitudes from 0 to 360, with those a rounding error short of 360 at the start."""
    return (lon.astype(np.float64) + SNAP) % 360 - SNAP


def is_circle(lon: np.ndarray) -> bool:
    around = np.sort(wrapped(lon))
    gaps = np.diff(around, append=around[0] + 360)
    return lon.size > 2 and bool(gaps.max() < 1.25 * np.median(gaps))


def _west_to_east(lon: np.ndarray) -> np.ndarray:
    """A circle starts at Greenwich, and a region after its widest gap."""
    around = wrapped(lon)
    order = np.argsort(np.rint(around / (10 * SNAP)), kind="stable")
    order = order[np.diff(around[order], prepend=-np.inf) > SNAP]
    if is_circle(lon[order]):
        return order
    gaps = np.diff(around[order], prepend=around[order[-1]] - 360)
    return np.roll(order, -int(np.argmax(gaps > gaps.max() - SNAP)))


def _axis(dim: str, role: str, size: int, label: str | None, values: np.ndarray | None) -> Axis:
    order = None
    if values is not None and values.dtype.kind in "fiu" and size > 1:
        if role == "lon":
            order = _west_to_east(values)
        elif role in ("lat", "y", "x", "level"):
            order = np.argsort(values, kind="stable")
    if order is not None and np.array_equal(order, np.arange(size)):
        order = None
    return Axis(dim, role, size, label, order)


def _geography(
    parsed: ParsedInput, variable: xr.Variable, coords: Mapping[str, xr.Variable]
) -> list:
    """The names of the latitude and the longitude of a variable; either may be None."""
    preferred = pointer(variable, "coordinates").split()
    found: list[str | None] = []
    for role, limit in (("lat", 90 + SNAP), ("lon", 720)):
        names = [
            name
            for name, coord in coords.items()
            if parsed.roles.get(name) == role and coord.ndim and coord.dtype.kind in "fiu"
        ]
        # POP lists its T grid and its U grid; tracers are on the first.
        names.sort(key=lambda name: (-coords[name].ndim, name not in preferred, name.lower()))
        name = names[0] if names else None
        if name and coords[name].ndim == 1 and np.nanmax(np.abs(coords[name].values)) > limit:
            if "degree" in str(coords[name].attrs.get("units", "")):
                raise ValueError(
                    f"The {parsed.side}'s {name!r} reaches {np.nanmax(coords[name].values):g} "
                    "degrees. Check that latitude and longitude are not swapped."
                )
            # Named like geography, but only an index.
            return [None, None]
        found.append(name)
    return found


def in_degrees(name: str, coord: xr.Variable) -> xr.Variable:
    """A coordinate, converted if it is a latitude or longitude in radians."""
    if not in_radians(name, coord):
        return coord
    degrees = np.rad2deg(coord.values, dtype=np.float64)
    return xr.Variable(coord.dims, degrees, {**coord.attrs, "units": "degrees"})


def _warn_if_radians(side: str, places: Mapping[str, xr.Variable]) -> None:
    """Positions without units that would fill the globe if they were radians."""
    if any("units" in coord.attrs for coord in places.values()):
        return
    lat, lon = (coord.values[np.isfinite(coord.values)] for coord in places.values())
    within = (
        lat.size > 10 and np.abs(lat).max() <= np.pi / 2 + SNAP and np.ptp(lon) <= 2 * np.pi + SNAP
    )
    if within and np.abs(lon).max() <= 2 * np.pi + SNAP and np.ptp(lat) > 2 and np.ptp(lon) > 2.5:
        warn(
            f"The {side}'s {' and '.join(places)} have no units and are read as degrees, but look "
            "like radians. Set their .attrs['units'] to 'radians' or 'degrees'."
        )


def grid_of(parsed: ParsedInput, variable: xr.Variable, skip: Collection[str]) -> FieldGrid:
    """The grid of a variable's dimensions other than those in `skip`."""
    sizes = {str(dim): size for dim, size in variable.sizes.items() if dim not in skip}
    coords = {
        name: coord
        for name, coord in parsed.coords.items()
        if set(coord.dims) <= set(sizes)
        and coord.ndim
        and (name in sizes or parsed.roles[name] in ("lat", "lon") or may_identify(name, coord))
    }
    coords = {name: in_degrees(name, bare(coord)) for name, coord in coords.items()}
    lat, lon = _geography(parsed, variable, coords)
    roles = {dim: parsed.roles[dim] for dim in sizes}
    roles = {d: {"lat": "y", "lon": "x"}.get(role, role) for d, role in roles.items()}
    labels = {dim: dim for dim in sizes if dim in coords}
    places: tuple[str, ...] = ()
    if lat and lon and set(coords[lat].dims) == set(coords[lon].dims) and coords[lat].ndim <= 2:
        places = (lat, lon)
        _warn_if_radians(parsed.side, {name: coords[name] for name in places})
        surface = [str(dim) for dim in coords[lat].dims]
        surface.sort(key=lambda dim: (roles[dim] in COLUMNS) - (roles[dim] in ROWS))
        roles.update(zip(surface, ["y", "x"] if len(surface) == 2 else ["cell"], strict=True))
    else:
        for name, role in ((lat, "lat"), (lon, "lon")):
            if name and coords[name].ndim == 1:
                dim = str(coords[name].dims[0])
                roles[dim], labels[dim] = role, name
        sides = [[dim for dim in sizes if roles[dim] in kind] for kind in (ROWS, COLUMNS)]
        surface = sides[0] + sides[1] if [len(side) for side in sides] == [1, 1] else []
    axes = []
    for dim in [*(d for d in sizes if d not in surface and sizes[d] > 1), *surface]:
        label = labels.get(dim)
        values = coords[label].values if label else None
        axes.append(_axis(dim, roles[dim], sizes[dim], label, values))
    mapping = projection.projection_of(parsed, variable)
    return FieldGrid(tuple(axes), coords, len(surface), places, mapping)
