"""An ensemble as one netCDF file, in the shape that cdo reads: (time, sample or level, y, x)."""

from __future__ import annotations

import os
import uuid
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels.fields.indexing import BLOCK_BYTES, on_disk
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.time import calendars
from xcpd._labels.time.leads import Timing
from xcpd._messages import warn
from xcpd._numerics.device import is_cupy, to_host
from xcpd._progress import progress_bar
from xcpd._stores import skeleton
from xcpd._stores.chunking import as_dask, shrink
from xcpd._stores.ensemble.options import CHUNK_BYTES
from xcpd._stores.ensemble.stored_form import (
    bounds_in,
    own_attrs,
    stored,
    with_dimension,
    without_fill,
)
from xcpd._stores.header import ENSEMBLE, KIND
from xcpd._stores.location import Location
from xcpd._stores.replace import StoreExistsError
from xcpd._stores.running import explained, require_space

_TIME, _VALID, _START, _LEAD = "time", "valid_time", "forecast_reference_time", "forecast_period"
#: What readers need to recognise a coordinate, where it does not say so itself.
_ATTRS_BY_ROLE = {
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
}
_NO_SPACE = "Free some space, or write fewer members."


def to_netcdf(
    ensemble: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    progress: bool | None = None,
) -> None:
    """Write an ensemble to a CF netCDF file that cdo reads, a block at a time.

    Time comes first. Forecasts are listed along it, start by start and lead by lead, each with its
    ``valid_time``, ``forecast_reference_time`` and lead. The file appears only when it is whole.

    Parameters
    ----------
    ensemble
        An ensemble or a product of one, lazy or in memory. Its encodings are ignored.
    path
        A local file.
    overwrite
        Replace a file that xcpd wrote there.
    progress
        Show a bar with the time left. By default, on a terminal or in a notebook.

    See Also
    --------
    to_zarr : Also resumes, appends and compresses.
    """
    if not isinstance(path, str | os.PathLike) or "://" in str(path) or not str(path):
        raise ValueError(f"to_netcdf writes a local file, not {path!r}. For a URL, use to_zarr.")
    place = Location(os.path.realpath(os.path.expanduser(path)))
    _check_replaceable(place, overwrite)
    dataset, time = _arranged(stored(ensemble))
    require_space(place, dataset.nbytes, _NO_SPACE)
    folder, name = os.path.split(place.path)
    draft = f"{folder}/.{name}.xcpd-{uuid.uuid4().hex[:8]}"
    with explained(place, _NO_SPACE), progress_bar("Writing the file", progress):
        os.makedirs(folder, exist_ok=True)
        try:
            dataset.to_netcdf(draft, engine="netcdf4", unlimited_dims=[time] if time else [])
            _check_replaceable(place, overwrite)
            os.replace(draft, place.path)
        finally:
            with suppress(OSError):
                os.remove(draft)


def is_ours(path: str) -> bool:
    """Whether `to_netcdf` wrote this file."""
    import netCDF4

    try:
        with netCDF4.Dataset(path) as file:
            return getattr(file, KIND, None) == ENSEMBLE
    except OSError:
        return False


def _check_replaceable(place: Location, overwrite: bool) -> None:
    if not os.path.exists(place.path):
        return
    if not (place.is_file() and is_ours(place.path)):
        raise StoreExistsError(
            f"{place} already exists, and is not a file that xcpd wrote. It may be an input, so it "
            "is never replaced, even with overwrite=True. Choose another path."
        )
    if not overwrite:
        raise StoreExistsError(
            f"{place} already exists. Pass overwrite=True to replace it, or choose another path."
        )


def _arranged(dataset: xr.Dataset) -> tuple[xr.Dataset, str | None]:
    """The dataset with its dimensions in order and its encodings, and the dimension of time."""
    unnamed = {name: "field" for name in dataset.data_vars if str(name).startswith("__xarray")}
    dataset = dataset.rename(unnamed)
    dataset.attrs = {"Conventions": dataset.attrs["Conventions"], **own_attrs(dataset.attrs)}
    for variable in dataset.data_vars.variables.values():
        _stream(variable)
    parsed = ParsedInput(dataset, "ensemble")
    roles = parsed.roles
    dataset, time = _along_one_time(dataset, Timing.find(parsed).without_idle_lead())
    edges = bounds_in(dataset)
    rank = {"y": 2, "lat": 2, "x": 3, "lon": 3}
    fields = [v for name, v in dataset.data_vars.items() if name not in edges]
    dims = dict.fromkeys(str(dim) for field in fields for dim in field.dims)
    order = sorted(dims, key=lambda d: -1 if d == time else rank.get(roles.get(d, ""), 0))
    dataset = dataset.transpose(*order, ...).reset_coords(edges & {*dataset.coords})
    places = [v for n, v in dataset.coords.items() if roles.get(str(n)) == "lat" and v.dims != (n,)]
    for coord in without_fill(dataset):
        dataset.variables[coord].encoding["_FillValue"] = None
    for name, variable in dataset.variables.items():
        if name in dataset.coords and "units" not in variable.attrs:
            variable.attrs = _ATTRS_BY_ROLE.get(roles.get(str(name), ""), {}) | variable.attrs
        elif name in dataset.data_vars and name not in edges:
            _encode_field(name, variable, time, places)
        _encode_type(variable)
    dataset.attrs = _plain(dataset.attrs) | {KIND: ENSEMBLE}
    return dataset, time


def _stream(variable: xr.Variable) -> None:
    """Have values read from a file or a GPU a block at a time."""
    if on_disk(variable) or is_cupy(variable.data):
        axes = range(variable.ndim)
        block = shrink(variable.shape, variable.dtype.itemsize, axes, BLOCK_BYTES)
        variable.data = as_dask(variable, block)
    if variable.chunks is not None:
        from dask.array.utils import meta_from_array

        if is_cupy(meta_from_array(variable.data)):
            variable.data = variable.data.map_blocks(to_host, meta=np.empty(0, variable.dtype))


def _along_one_time(dataset: xr.Dataset, timing: Timing) -> tuple[xr.Dataset, str | None]:
    """The dataset with a dimension of times, along which any forecasts are listed."""
    if timing.time is None or not skeleton.holds_dates(dataset.variables[timing.time]):
        return dataset, next(iter(timing.dims_of(timing.time)), None)
    dims = list(dict.fromkeys([*timing.dims_of(timing.time), *timing.dims_of(timing.lead)]))
    if timing.lead is None:
        dataset[timing.time].attrs.setdefault("standard_name", "time")
        return with_dimension(dataset, timing.time), next(iter(dims), timing.time)
    if not dims:
        dataset = with_dimension(dataset, timing.time)
        return _along_one_time(
            dataset, Timing(ParsedInput(dataset, "ensemble"), timing.time, timing.lead)
        )

    sizes = {dim: dataset.sizes[dim] for dim in dims}
    start, end = timing.init_and_valid(sizes)
    if timing.leads[0] == "months" and not timing.time_is_valid:
        # A month after 31 January is in February.
        end = end - np.maximum(0, end % calendars.MONTH // calendars.DAY - 27) * calendars.DAY
    starts, valid = _dates(start, timing), _dates(end, timing)
    roles = timing.parsed.roles
    spent = {n for n in dataset.coords if roles.get(str(n)) in ("time", "init", "valid")}
    spent = {n for n in spent if {*dataset[n].dims} <= {*dims}}
    spent |= {dataset[n].attrs.get("bounds") for n in spent}
    variables = {
        name: _listed(variable, sizes)
        if name == timing.lead or {*dims} & {*variable.dims}
        else variable
        for name, variable in dataset.variables.items()
        if name not in spent
    }
    coords = {name: variables.pop(name) for name in dataset.coords if name in variables}
    coords[_LEAD if timing.lead == _TIME else timing.lead] = lead = coords.pop(timing.lead)
    lead.attrs.setdefault("standard_name", _LEAD)
    # A coordinate must not repeat, as the valid times of several starts may.
    for name in (_TIME, _VALID) if (valid[1:] > valid[:-1]).all() else (_VALID,):
        coords[name] = xr.Variable(_TIME, valid, {"standard_name": "time"})
    coords[_START] = xr.Variable(_TIME, starts, {"standard_name": _START})
    return xr.Dataset(variables, coords, dataset.attrs), _TIME


def _dates(codes: np.ndarray, timing: Timing) -> np.ndarray:
    first, calendar = timing.stamps.dates.ravel()[:1], timing.stamps.calendar
    origin = calendars.elapsed(calendars.encode(first), calendar)
    return calendars.shift(first, calendars.elapsed(codes, calendar) - origin)


def _listed(variable: xr.Variable, sizes: dict[str, int]) -> xr.Variable:
    """The variable with the dimensions `sizes` made into one, in front."""
    variable = variable.to_base_variable()
    others = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
    data = variable.set_dims({**sizes, **others}).data
    if variable.chunks is not None and len(sizes) > 1 and data.numblocks[1] > 1:
        # Otherwise dask would join the leads of each start into one block.
        data = data.rechunk({0: 1})
    data = data.reshape(int(np.prod([*sizes.values()])), *others.values())
    return xr.Variable((_TIME, *others), data, variable.attrs, variable.encoding)


def _encode_field(name: Any, field: xr.Variable, time: str | None, places: list[Any]) -> None:
    grid = places[0].ndim if places else 2
    if places and grid == 1:
        field.attrs = {"CDI_grid_type": "unstructured", **field.attrs}
    if len({*field.dims} - {time}) > max(grid, 1) + 1:
        warn(
            f"cdo will skip {name!r} on {field.dims}, as it takes only one dimension besides time "
            "and the grid. For cdo, write a file for each level or member."
        )
    if "grid_mapping" in field.attrs:
        field.encoding["grid_mapping"] = field.attrs.pop("grid_mapping")
    if field.ndim and field.size:
        # A chunk that two blocks share is read and written again for the second.
        block = [max(sizes) for sizes in field.chunks] if field.chunks else field.shape
        block = [1 if dim == time else n for dim, n in zip(field.dims, block, strict=True)]
        axes, itemsize = range(field.ndim), field.dtype.itemsize
        field.encoding["chunksizes"] = shrink(block, itemsize, axes, CHUNK_BYTES, divide=True)


def _encode_type(variable: xr.Variable) -> None:
    """Before version 1.9, CF has no integers of 64 bits, and cdo none at all."""
    variable.attrs = _plain(variable.attrs)
    if variable.dtype.kind == "m" or skeleton.holds_dates(variable):
        variable.encoding["dtype"] = "float64"
    elif variable.dtype == np.int64 and variable.chunks is None:
        fits = np.array_equal(variable.values, variable.values.astype(np.int32))
        variable.encoding["dtype"] = "int32" if fits else "int64"
    if variable.dtype.kind in "fi" and "flag_values" in variable.attrs:
        kind = variable.encoding.get("dtype", variable.dtype)
        variable.attrs["flag_values"] = np.asarray(variable.attrs["flag_values"], kind)


def _plain(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """Attributes that came from zarr may be of types that netCDF lacks."""
    return {
        key: str(value) if value is None or isinstance(value, bool | dict) else value
        for key, value in attrs.items()
    }
