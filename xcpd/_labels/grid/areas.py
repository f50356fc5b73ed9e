"""How much each cell counts."""

from __future__ import annotations

import re

import numpy as np
import xarray as xr

from xcpd._labels import tables
from xcpd._labels.coordinates import label_values, pointer
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.grid.alignment import MismatchError, align
from xcpd._labels.grid.field_grid import FieldGrid, grid_of, is_circle
from xcpd._labels.grid.geography import cell_edges, unit_vectors, wrap
from xcpd._numerics.missing import LARGEST_VALUE


def _edges(centres: np.ndarray) -> np.ndarray:
    """Edges halfway between increasing centres, without the jitter of float32 on even ones."""
    even = np.linspace(centres[0], centres[-1], centres.size)
    return cell_edges(even if np.abs(centres - even).max() < 1e-4 else centres)


def band_areas(lat: np.ndarray, bounds: np.ndarray | None) -> np.ndarray:
    """The share of the sphere in each row. Unlike cos(lat), it is positive at the poles."""
    if lat.size == 1:
        return np.ones(1)
    if bounds is None:
        edges = _edges(lat)
        steps = np.diff(lat)
        # Gaussian rows stop short of the poles but their cells do not.
        if np.ptp(steps) > 1e-3 and max(90 + lat[0], 90 - lat[-1]) < steps.min():
            edges[[0, -1]] = -90, 90
        bounds = np.stack([edges[:-1], edges[1:]], axis=-1)
    sines = np.sin(np.deg2rad(np.clip(bounds.astype(np.float64), -90, 90)))
    return np.abs(sines[:, 1] - sines[:, 0])


def _widths(lon: np.ndarray, bounds: np.ndarray | None) -> np.ndarray:
    if lon.size == 1:
        return np.ones(1)
    if bounds is not None:
        widths = np.abs(wrap(bounds[:, 1].astype(np.float64) - bounds[:, 0]))
        return np.full(lon.size, widths.mean()) if np.ptp(widths) < 2e-4 else widths
    east = np.concatenate([[0.0], np.cumsum(np.diff(lon) % 360)])
    if is_circle(lon):
        return np.diff(_edges(np.concatenate([[east[-1] - 360], east, [360.0]])))[1:-1]
    return np.diff(_edges(east))


def _curvilinear_areas(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """The area spanned by the steps to each cell's neighbours."""
    points = unit_vectors(lat, lon)
    steps = [np.gradient(points, axis=axis) for axis in (0, 1)]
    areas = np.linalg.norm(np.cross(*steps), axis=-1)
    known = np.isfinite(areas) & (areas > 0)
    return np.where(known, areas, np.median(areas[known]) if known.any() else 1.0)


def _on_grid(parsed: ParsedInput, variable: xr.Variable, grid: FieldGrid) -> np.ndarray:
    """A variable on some of a grid's axes, ready to broadcast over it."""
    found = align(grid_of(parsed, variable, ()), grid, partial=True)
    values = label_values(variable.transpose(*filter(None, found.dims), ...))
    values = values.reshape([variable.sizes[dim] if dim else 1 for dim in found.dims])
    for axis, index in enumerate(found.indexers):
        values = values if index is None else values.take(index, axis=axis)
    return values.astype(np.float64)


def _stored_areas(parsed: ParsedInput, name: str, grid: FieldGrid) -> tuple[np.ndarray, str] | None:
    variable = parsed.data[name]
    measure = re.findall(r"area:\s*(\S+)", pointer(variable, "cell_measures"))
    known = {other.lower(): other for other in parsed.variables if other != name}
    usual = [known[area] for area in tables.AREA_NAMES if area in known]
    if grid.places and grid.places[0].lower() == "ulat":
        usual.sort(key=lambda area: area.lower() != "uarea")
    marked = [k for k, v in parsed.coords.items() if v.attrs.get("standard_name") == "cell_area"]
    for candidate in measure + usual + marked:
        areas = parsed.variables.get(candidate)
        if areas is None or areas.ndim == 0 or not set(areas.dims) <= set(variable.dims):
            continue
        # open_mfdataset repeats a grid's areas along time.
        areas = areas.isel({d: 0 for d in areas.dims if parsed.roles[str(d)] == "time"})
        try:
            values = _on_grid(parsed, areas, grid)
        except MismatchError:
            continue
        usable = np.isfinite(values) & (values > 0) & (values < LARGEST_VALUE)
        if usable.any():
            return np.where(usable, values, 0.0), f"cell areas from {candidate}"
    return None


def cell_areas(
    grid: FieldGrid, sources: list[tuple[ParsedInput, str]]
) -> tuple[np.ndarray, str | None]:
    """Relative areas that broadcast over the grid, and a note. The first source is the truth."""
    for parsed, name in sources:
        stored = _stored_areas(parsed, name, grid)
        if stored is not None:
            return stored
    if grid.places and grid.geography is not None:
        if grid.horizontal == 2 and min(grid.shape[-2:]) > 1:
            return _curvilinear_areas(*grid.geography), None
        return np.ones(()), "equal weights, since the points come without cell areas"
    truth = sources[0][0]
    areas = np.ones(())
    for position, axis in enumerate(grid.axes):
        if axis.label and axis.role in ("lat", "lon"):
            bounds = truth.bounds(axis.label) if axis.label in truth.coords else None
            bounds = None if bounds is None else bounds[axis.positions]
            measure = band_areas if axis.role == "lat" else _widths
            along = measure(grid.labels(axis).astype(np.float64), bounds)
            areas = areas * along.reshape(-1, *[1] * (len(grid.axes) - position - 1))
    return areas, None


def given_weights(weights: xr.DataArray, grid: FieldGrid, elsewhere: set[str]) -> np.ndarray:
    """The user's weights on a grid, averaged over dimensions that only other variables have."""
    absent = [dim for dim in weights.dims if dim in elsewhere and dim not in grid.dims]
    weights = weights.mean(absent) if absent else weights
    parsed = ParsedInput(weights, "weights")
    try:
        values = _on_grid(parsed, weights.variable, grid)
    except MismatchError:
        raise ValueError(
            f"`weights` is on {grid_of(parsed, weights.variable, ())}, but the truth's field is "
            f"on {grid}. Give weights on some or all of the truth's field dimensions."
        ) from None
    # cos(90°) is -4e-8 in float32.
    lowest = -1e-6 * np.abs(np.nan_to_num(values, posinf=0.0)).max()
    if np.isinf(values).any() or (values < lowest).any() or not (values > 0).any():
        raise ValueError(
            f"`weights` must be finite, not negative and not all zero, but run from "
            f"{values.min():g} to {values.max():g}. Use 0 for cells that should not count."
        )
    return np.where(values > 0, values, 0.0)
