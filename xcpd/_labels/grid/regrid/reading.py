"""The horizontal grid of an input, with whatever the input says of its cells' edges."""

from __future__ import annotations

import numpy as np

from xcpd._labels import tables
from xcpd._labels.fields.parsed_input import ParsedInput, label_values, pointer
from xcpd._labels.grid.field_grid import FieldGrid
from xcpd._labels.grid.regrid.grid import HorizontalGrid


def horizontal_grid(parsed: ParsedInput, grid: FieldGrid) -> HorizontalGrid:
    if grid.geography is None:
        raise ValueError(
            f"regrid= needs latitudes and longitudes, but the {parsed.side} is on {grid}. Add "
            "them as coordinates called lat and lon."
        )
    dims = tuple(axis.dim for axis in grid.surface)
    lat, lon = grid.geography
    bounds: list[np.ndarray | None] = [None, None]
    if grid.rectilinear:
        for i, axis in enumerate(grid.surface):
            edges = parsed.bounds(str(axis.label)) if axis.label in parsed.coords else None
            bounds[i] = None if edges is None else edges[axis.positions]
    elif len(dims) == 2:
        bounds = [_vertices(parsed, grid, name) for name in grid.places]
    x_first = bool(grid.places) and grid.coords[grid.places[1]].dims != dims
    return HorizontalGrid(dims, lat, lon, bounds[0], bounds[1], x_first)


def _vertices(parsed: ParsedInput, grid: FieldGrid, name: str) -> np.ndarray | None:
    """One coordinate of each cell's four vertices, from CF's bounds or xESMF's ``lat_b``."""
    if name not in parsed.coords:
        return None
    coord = parsed.coords[name]
    usual = (name + suffix for suffix in (*tables.BOUNDS_SUFFIXES, "_b"))
    for candidate in (pointer(coord, "bounds"), *usual):
        if (stated := parsed.variables.get(candidate)) is None:
            continue
        # open_mfdataset repeats them along time.
        stated = stated.isel(
            {d: 0 for d in stated.dims if d in parsed.dims and d not in coord.dims}
        )
        if set(coord.dims) < set(stated.dims) and stated.size == 4 * coord.size:
            values = label_values(stated.transpose(*coord.dims, ...)).reshape(*coord.shape, 4)
        elif stated.shape == tuple(size + 1 for size in coord.shape):
            at = label_values(stated)
            values = np.stack([at[:-1, :-1], at[:-1, 1:], at[1:, 1:], at[1:, :-1]], axis=-1)
        else:
            continue
        values = values.transpose(*(coord.dims.index(axis.dim) for axis in grid.surface), 2)
        return values[np.ix_(*(axis.positions for axis in grid.surface))]
    return None
