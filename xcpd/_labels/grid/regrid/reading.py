"""The horizontal grid of an input, with whatever the input says of its cells' edges."""

from __future__ import annotations

import numpy as np

from xcpd._labels.coordinates import label_values
from xcpd._labels.fields.parsed_input import ParsedInput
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
    stated, corners = parsed.cell_bounds(name), parsed.variables.get(name + "_b")
    if stated is not None and stated[1].shape[-1] == 4:
        values = stated[1].values
    elif corners is not None and corners.shape[-2:] == tuple(size + 1 for size in coord.shape):
        # open_mfdataset repeats them along time.
        at = label_values(corners[(0,) * (corners.ndim - 2)])
        values = np.stack([at[:-1, :-1], at[:-1, 1:], at[1:, 1:], at[1:, :-1]], axis=-1)
    else:
        return None
    values = values.transpose(*(coord.dims.index(axis.dim) for axis in grid.surface), 2)
    return parsed.in_degrees(name, values[np.ix_(*(axis.positions for axis in grid.surface))])
