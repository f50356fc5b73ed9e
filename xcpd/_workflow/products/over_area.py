"""Means over the whole area, or over regions."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels import tables
from xcpd._labels.fields.parsed_input import UNNAMED, ParsedInput
from xcpd._labels.grid.areas import cell_areas, given_weights
from xcpd._labels.grid.field_grid import SNAP, FieldGrid, grid_of
from xcpd._numerics import products
from xcpd._numerics.device import to_host
from xcpd._numerics.digest import digest
from xcpd._workflow.ensemble_dims import dim_role
from xcpd._workflow.products.over_members import Ensemble
from xcpd._workflow.products.reducing import (
    decoded,
    gathered,
    numeric_variables,
    reduce_over,
    with_method,
)
from xcpd._workflow.reading import check_labelled

Region = xr.DataArray | Mapping[str, Any] | None

_HORIZONTAL = ("lat", "lon", "y", "x", "cell")


def area_mean(ensemble: Ensemble, region: Region = None) -> Ensemble:
    """Each member's mean over an area, with every cell counted by its size.

    Missing cells are left out, so a field that is masked at sea gives the mean over land. Stations
    count equally. It works as well on a truth, or any other field.

    Parameters
    ----------
    ensemble
    region
        By default, everywhere. A box such as ``{"lat": (36, 44), "lon": (-10, 4)}`` takes the cells
        whose centres are in it, going east from the first longitude. A `DataArray` on the grid is
        a mask: True or 1 inside, or the share of each cell that is. A further dimension on it
        lists several regions, and is kept.

    Returns
    -------
    DataArray or Dataset
        Without the horizontal dimensions, and lazy if the ensemble is. It is NaN where the region
        has no value.

    Examples
    --------
    >>> iberia = ensemble.cpd.area_mean({"lat": (36, 44), "lon": (-10, 4)})  # doctest: +SKIP
    >>> iberia.cpd.probability(above=300)  # doctest: +SKIP
    """
    check_labelled(ensemble=ensemble)
    if not isinstance(region, xr.DataArray | Mapping | None) or isinstance(region, xr.Dataset):
        raise TypeError(
            "region must be a mask (a DataArray), or a box such as "
            f"{{'lat': (36, 44), 'lon': (-10, 4)}}; got a {type(region).__name__}."
        )
    parsed, results = ParsedInput(ensemble, "ensemble"), {}
    gone: set[str] = set()
    for name, field in numeric_variables(ensemble).items():
        key = UNNAMED if name is None else str(name)
        grid = _surface(parsed, key) if key in parsed.data else None
        if grid is not None:
            areas = np.broadcast_to(cell_areas(grid, [(parsed, key)])[0], grid.shape)
            results[name] = _mean(decoded(field), grid, areas, region)
            gone.update(grid.dims)
    if not results:
        raise ValueError(
            f"None of the dimensions {tuple(ensemble.dims)} is horizontal. Call them 'lat' and "
            "'lon', 'y' and 'x', or 'station'."
        )
    return gathered(ensemble, results, gone)  # type: ignore[return-value]


def _surface(parsed: ParsedInput, name: str) -> FieldGrid | None:
    """A variable's horizontal axes, if it has any."""
    variable = parsed.data[name]
    whole = grid_of(parsed, variable, ())
    dims = {axis.dim for axis in whole.surface} or {
        str(dim)
        for dim in variable.dims
        if parsed.roles[str(dim)] in _HORIZONTAL or str(dim).lower() in tables.POINT_DIMS
    }
    grid = grid_of(parsed, variable, set(map(str, variable.dims)) - dims)
    return grid if grid.axes else None


def _mean(field: xr.DataArray, grid: FieldGrid, areas: np.ndarray, region: Region) -> xr.DataArray:
    listing = _listing(region, field, grid) if isinstance(region, xr.DataArray) else None
    if isinstance(region, xr.DataArray):
        parts = [region] if listing is None else list(region.transpose(listing, ...))
        masks = [_mask(part, grid) for part in parts]
    else:
        masks = [_box(region or {}, grid)]
    # The grid lists each place once and in its own order; the data stay as they are.
    weights = np.zeros((len(masks), *(axis.size for axis in grid.axes)))
    for weight, mask in zip(weights, masks, strict=True):
        weight[np.ix_(*(axis.positions for axis in grid.axes))] = areas * mask
    if not weights.any():
        raise ValueError(f"The region holds no cell of the ensemble, which is on {grid}.")
    new = str(listing or "cpd_region")
    found = reduce_over(field, grid.dims, products.area_means, new, len(masks), weights=weights)
    where = "" if region is None else f" over region {digest(*masks)[:8]}"
    found.attrs = with_method(field.attrs, "area: mean", f"area mean{where}")
    for key in ("grid_mapping", "cell_measures", "coordinates"):
        found.attrs.pop(key, None)
    if not isinstance(region, xr.DataArray) or listing is None:
        return found.isel({new: 0})
    return found.assign_coords(
        {k: v.variable for k, v in region.coords.items() if v.dims == (new,)}
    )


def _listing(region: xr.DataArray, field: xr.DataArray, grid: FieldGrid) -> Hashable | None:
    """The dimension of a mask that lists regions."""
    extra = [
        d for d in region.dims if d not in grid.dims and dim_role(region, d) not in _HORIZONTAL
    ]
    if len(extra) > 1 or set(extra) & set(field.dims):
        raise ValueError(
            f"The region is on {region.dims}. A mask may have the horizontal dimensions "
            f"{grid.dims}, and one of its own that lists regions. For a mask that changes, use "
            "ensemble.where(mask).cpd.area_mean()."
        )
    return next(iter(extra), None)


def _mask(region: xr.DataArray, grid: FieldGrid) -> np.ndarray:
    shares = region.compute()
    shares = shares.copy(data=to_host(shares.data))
    if shares.dtype.kind not in "fiub" or ((shares < 0) | (shares > 1 + 1e-6)).any():
        raise ValueError(
            "A region's mask must be True and False, or shares from 0 to 1. To pick one of "
            "numbered regions, pass mask == number; for percentages, mask / 100."
        )
    if not (shares > 0).any():
        return np.zeros(())
    try:
        return given_weights(shares.astype(np.float64), grid, set())
    except ValueError:
        raise ValueError(
            f"The region's mask, of sizes {dict(region.sizes)}, is not on the ensemble's grid, "
            f"{grid}. Put it there first, as with .interp_like(ensemble, method='nearest')."
        ) from None


def _box(box: Mapping[str, Any], grid: FieldGrid) -> np.ndarray:
    """Which cells lie within a range of each named coordinate."""
    places: dict[str, tuple[str, np.ndarray]] = {}
    for position, axis in enumerate(grid.axes):
        if axis.label and grid.labels(axis).dtype.kind in "fiu":
            labels = grid.labels(axis).reshape(-1, *[1] * (len(grid.axes) - position - 1))
            places[axis.label] = places[axis.role or axis.label] = axis.role, labels
    for name, role, values in zip(grid.places, ("lat", "lon"), grid.geography or (), strict=False):
        places[name] = places[role] = role, values
    inside = np.ones(grid.shape, dtype=bool)
    for name, span in box.items():
        key = name if name in places else tables.ROLE_BY_NAME.get(str(name).lower(), "")
        if key not in places:
            raise ValueError(
                f"The region names {name!r}, but the horizontal coordinates are {sorted(places)}."
            )
        (role, values), (low, high) = places[key], _ends(name, span)
        slack = SNAP if role in ("lat", "lon") else 0.0
        if role == "lon" and np.isfinite(high - low):
            width = high - low if high >= low else (high - low) % 360
            inside &= (values.astype(np.float64) - low + slack) % 360 <= width + 2 * slack
        else:
            inside &= (values >= min(low, high) - slack) & (values <= max(low, high) + slack)
    return inside


def _ends(name: str, span: Any) -> tuple[float, float]:
    ends = (span.start, span.stop) if isinstance(span, slice) else span
    is_pair = isinstance(ends, tuple | list) and len(ends) == 2
    if not is_pair or not all(isinstance(end, Real | None) for end in ends):
        raise TypeError(f"The region's {name!r} must be a pair such as (36, 44); got {span!r}.")
    return -np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]
