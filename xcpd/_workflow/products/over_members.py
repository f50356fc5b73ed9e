"""Probabilities and quantiles at each cell."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xcpd._labels.fields.units import scale_between
from xcpd._labels.grid.field_grid import SNAP
from xcpd._labels.tables import SAMPLE
from xcpd._numerics import products
from xcpd._stores.header import PRODUCT
from xcpd._workflow.ensemble_dims import along_sample, dim_role
from xcpd._workflow.products.reducing import (
    decoded,
    gathered,
    numeric_variables,
    precision,
    reduce_over,
    with_method,
)

Ensemble = TypeVar("Ensemble", xr.DataArray, xr.Dataset)
Limit = ArrayLike | xr.DataArray | Mapping[Any, Any] | None

#: The attributes that still hold for a probability, whose other ones describe the variable.
_ABOUT_THE_GRID = ("cell_methods", "cell_measures", "grid_mapping", "history", PRODUCT)


def probability(ensemble: Ensemble, *, above: Limit = None, below: Limit = None) -> Ensemble:
    """The share of the members that are above a value, below one, or between two.

    Parameters
    ----------
    ensemble
        Any ensemble, with its members along `sample` or a dimension of another usual name.
    above, below
        In the ensemble's units; a member that equals one is neither above nor below it. Each is a
        number, a list (which adds the dimension `threshold`), a `DataArray` on some of the
        ensemble's dimensions, or a mapping from variables to any of these. With a mapping, the
        result holds only the variables that it names.

    Returns
    -------
    DataArray or Dataset
        From 0 to 1, under the same names, and lazy if the ensemble is. It is NaN wherever a member
        or the threshold is missing.

    Examples
    --------
    >>> frost = ensemble.cpd.probability(below=273.15)  # doctest: +SKIP
    """
    given = {side: x for side, x in (("above", above), ("below", below)) if x is not None}
    if not given:
        raise ValueError("Say which event is meant: above=, below=, or both for values between.")
    members = along_sample(ensemble)
    fields = _with_members(members)
    for side, limit in given.items():
        if isinstance(limit, Mapping) and not (limit and set(limit) <= set(fields)):
            raise ValueError(f"{side} names {list(limit)}, but the variables are {list(fields)}.")
    results = {}
    for name, field in fields.items():
        own = {side: x.get(name) if isinstance(x, Mapping) else x for side, x in given.items()}
        if limits := {side: _limit(side, x, field) for side, x in own.items() if x is not None}:
            results[name] = _probability(field, limits)
    return gathered(members, results, {SAMPLE})  # type: ignore[return-value]


def _with_members(members: xr.DataArray | xr.Dataset) -> dict[Hashable, xr.DataArray]:
    fields = {
        name: decoded(x) for name, x in numeric_variables(members).items() if SAMPLE in x.dims
    }
    if not fields:
        raise TypeError("The ensemble has no variable of numbers along its members' dimension.")
    return fields


def _limit(side: str, given: Any, field: xr.DataArray) -> xr.DataArray:
    """A threshold on the field's own labels."""
    labelled = isinstance(given, xr.DataArray)
    values = given if labelled else np.asarray(given)
    if values.dtype.kind not in "fiu" or not values.size or (values.ndim > 1 and not labelled):
        raise TypeError(
            f"{side} must be a number, a list of numbers, a DataArray, or a mapping such as "
            f"{{'pr': 10}}; got {given!r}."
        )
    units = field.attrs.get("units")
    if not labelled:
        if np.isnan(values).any():
            raise ValueError(f"{side} must be a number; got {given!r}.")
        labels = ("threshold", values, {"units": units} if units else {})
        return xr.DataArray(values, {"threshold": labels} if values.ndim else None)
    if scale_between(given.attrs.get("units"), units) != 1:
        raise ValueError(
            f"{side} is in {given.attrs['units']!r} and the ensemble in {units!r}. Convert it."
        )
    for dim in set(given.dims) - set(field.dims):
        if dim_role(given, dim) and any(
            dim_role(field, d) == dim_role(given, dim) for d in field.dims
        ):
            raise ValueError(
                f"{side} lies along {dim!r}, which the ensemble, on {field.dims}, calls something "
                "else. Rename it."
            )
    shared = {dim: field.indexes[dim] for dim in given.indexes if dim in field.indexes}
    try:
        for dim, labels in shared.items():
            # Positions move a little when they are stored in single precision.
            near = dim_role(field, dim) in ("lat", "lon") and labels.dtype.kind == "f"
            given = given.sel({dim: labels}, *(("nearest", SNAP) if near else ()))
        return given.reset_coords(drop=True).assign_coords(shared)
    except KeyError as error:
        raise ValueError(
            f"{side} lacks some of the ensemble's labels ({error}). Put it on the same grid and "
            "times first, as with .interp_like(ensemble)."
        ) from None


def _probability(field: xr.DataArray, limits: dict[str, xr.DataArray]) -> xr.DataArray:
    low, high = limits.get("above"), limits.get("below")
    if low is not None and high is not None:
        if "threshold" in low.dims and "threshold" in high.dims:
            if low.sizes["threshold"] != high.sizes["threshold"]:
                raise ValueError("As two lists, above and below must have the same length.")
            high = high.drop_vars("threshold", errors="ignore")
        if {*low.dims, *high.dims} <= {"threshold"} and (low >= high).any():
            raise ValueError(
                f"No value is above {low.values} and below {high.values}. For values outside a "
                "range, add two probabilities."
            )
    ends = [xr.DataArray(end) if x is None else x for x, end in ((low, -np.inf), (high, np.inf))]
    # Counts add up block by block, so the members of a cell never need to meet.
    hits = xr.apply_ufunc(
        products.between,
        field,
        *ends,
        dask="parallelized",
        output_dtypes=[precision(field)],
        keep_attrs=True,
    )
    share = hits.sum(SAMPLE, skipna=False) / field.sizes[SAMPLE]
    share = share.transpose(*(dim for dim in share.dims if dim not in field.dims), ...)

    units = field.attrs.get("units", "1")
    event = " and ".join(
        f"{side} {'its upper limit' if k else 'the threshold'}"
        if x.ndim
        else f"{side} {float(x):g} {units}".removesuffix(" 1")
        for k, (side, x) in enumerate(limits.items())
    )
    what = field.attrs.get("standard_name") or field.attrs.get("long_name") or field.name
    attrs = {key: field.attrs[key] for key in _ABOUT_THE_GRID if key in field.attrs}
    attrs |= {"long_name": f"probability of {what or 'values'} {event}", "units": "1"}
    share.attrs = with_method(attrs, "realization: mean", f"probability {event}")
    return share.rename(field.name)


def quantile(ensemble: Ensemble, q: ArrayLike) -> Ensemble:
    """The value that a share `q` of the members are below, at each cell.

    It is interpolated between the members as by NumPy's and xarray's default.

    Parameters
    ----------
    ensemble
        Any ensemble, with its members along `sample` or a dimension of another usual name.
    q
        A number from 0 to 1, or a list of them, which adds the dimension `quantile`.

    Returns
    -------
    DataArray or Dataset
        In the ensemble's units, and lazy if it is. It is NaN wherever a member is missing.

    Examples
    --------
    >>> low, median, high = ensemble.cpd.quantile([0.1, 0.5, 0.9])  # doctest: +SKIP
    """
    levels = np.asarray(q)
    if levels.dtype.kind not in "fiu" or levels.ndim > 1 or not levels.size:
        raise TypeError(f"q must be a number or a list of numbers, such as 0.9; got {q!r}.")
    if not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"q must lie from 0 to 1 (0.9 is the 90th percentile); got {q!r}.")
    shares = np.atleast_1d(levels).astype(np.float64)
    labels = ("quantile", shares, {"long_name": "share of the members below", "units": "1"})
    members, results = along_sample(ensemble), {}
    # CF has a method for the median, and none for other quantiles.
    method = "median" if shares.tolist() == [0.5] else "point (comment: quantile of the members)"
    for name, field in _with_members(members).items():
        found = reduce_over(field, [SAMPLE], products.quantiles, "quantile", shares.size, q=shares)
        found = found.assign_coords(quantile=labels)
        found.attrs = with_method(field.attrs, f"realization: {method}", "quantile")
        results[name] = found if levels.ndim else found.isel(quantile=0)
    return gathered(members, results, {SAMPLE})  # type: ignore[return-value]
