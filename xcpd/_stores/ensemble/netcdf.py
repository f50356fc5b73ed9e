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
from xcpd._labels.tables import MEMBER_COORDS
from xcpd._messages import warn
from xcpd._numerics.device import is_cupy, to_host
from xcpd._progress import progress_bar
from xcpd._stores import skeleton
from xcpd._stores.chunking import as_dask, shrink
from xcpd._stores.ensemble.options import CHUNK_BYTES
from xcpd._stores.ensemble.stored_form import (
    UNNAMED,
    bounds_in,
    own_attrs,
    stored,
    without_fill,
)
from xcpd._stores.ensemble.time_first import along_one_time
from xcpd._stores.header import ENSEMBLE, KIND
from xcpd._stores.location import Location
from xcpd._stores.replace import StoreExistsError
from xcpd._stores.running import explained, require_space

#: The dimensions of a grid come last.
_RANKS = {"y": 1, "lat": 1, "x": 2, "lon": 2}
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


def _is_ours(path: str) -> bool:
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
    if not (place.is_file() and _is_ours(place.path)):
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
    dataset = dataset.rename({UNNAMED: "field"} if UNNAMED in dataset else {})
    ours = {"title": "Written by xcpd", "Conventions": dataset.attrs["Conventions"]}
    dataset.attrs = {**ours, **_plain(own_attrs(dataset.attrs)), KIND: ENSEMBLE}
    for variable in dataset.data_vars.variables.values():
        _stream(variable)
    roles: dict[Any, str] = ParsedInput(dataset, "ensemble").roles
    dataset, time = along_one_time(dataset)
    edges = bounds_in(dataset)
    fields = [name for name in dataset.data_vars if name not in edges]
    dims = dict.fromkeys(dim for name in fields for dim in dataset[name].dims)
    order = sorted(dims, key=lambda dim: -1 if dim == time else _RANKS.get(roles.get(dim, ""), 0))
    dataset = dataset.transpose(*order, ...).reset_coords(edges & {*dataset.coords})
    for coord in without_fill(dataset):
        dataset.variables[coord].encoding["_FillValue"] = None
    for name, variable in dataset.variables.items():
        _encode_type(variable)
        usual = _ATTRS_BY_ROLE.get(roles.get(name, ""))
        if usual and variable.attrs.get("units", usual["units"]) == usual["units"]:
            variable.attrs = usual | variable.attrs
        if name in edges:
            variable.encoding["coordinates"] = None
        elif "standard_name" not in variable.attrs:
            variable.attrs.setdefault("long_name", str(name))
    for name in fields:
        _encode_field(dataset.variables[name], dataset[name], time, roles)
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


def _encode_field(
    field: xr.Variable, labelled: xr.DataArray, time: str | None, roles: dict[Any, str]
) -> None:
    beside = {name: coord for name, coord in labelled.coords.items() if name not in field.dims}
    places = [c for name, c in beside.items() if roles.get(name) == "lat" and c.ndim]
    listed = bool(places) and len({*places[0].dims} - {time}) == 1
    if listed:
        field.attrs = {"CDI_grid_type": "unstructured", **field.attrs}
    levels = len({*field.dims} - {time}) - (1 if listed else 2)
    if levels > 1:
        warn(
            f"cdo will skip {labelled.name!r} on {field.dims}, as it takes only one dimension "
            "besides time and the grid. For cdo, write a file for each level or member."
        )
    if "grid_mapping" in field.attrs:
        field.encoding["grid_mapping"] = field.attrs.pop("grid_mapping")
    # cdo would take a single height for the level, and then find no place for the members.
    named = [
        str(name)
        for name, coord in beside.items()
        if coord.ndim or (levels < 1 and name != field.encoding.get("grid_mapping"))
    ]
    # It reads only the first few.
    named.sort(key=lambda name: (roles.get(name) not in _ATTRS_BY_ROLE, name not in MEMBER_COORDS))
    field.encoding["coordinates"] = " ".join(named) or None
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
        # In a zarr store they were a list of plain numbers.
        kind = variable.encoding.get("dtype", variable.dtype)
        variable.attrs["flag_values"] = np.asarray(variable.attrs["flag_values"], kind)


def _plain(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """Attributes that came from zarr may be of types that netCDF lacks."""
    return {
        key: str(value) if value is None or isinstance(value, bool | dict) else value
        for key, value in attrs.items()
    }
