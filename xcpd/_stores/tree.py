"""A store of several datasets, such as a calibration."""

from __future__ import annotations

import uuid
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels.fields.indexing import BLOCK_BYTES
from xcpd._stores import replace, skeleton
from xcpd._stores.blocks import Blocks, Source, explained, require_space
from xcpd._stores.chunking import aligned, as_dask, shrink
from xcpd._stores.header import header, open_checked, without_header
from xcpd._stores.location import SCRATCH, StoreLike, locate

CHUNK_BYTES = 2**20
#: A variable's attribute that names the type to restore, where CF alone would change it.
_TYPE = "xcpd_dtype"
_GROUPS = "xcpd_groups"


def write_tree(
    store: StoreLike,
    groups: Mapping[str, xr.Dataset],
    *,
    kind: str = "calibration",
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> None:
    """Write datasets as the groups of one store, "" being its root, in one pass over their data.

    The 2-D numeric variables of the root are laid out for `RowReader`.
    """
    place = locate(store, storage_options)
    replace.recover(place)
    staged = replace.is_occupied(place)
    if staged and not overwrite:
        raise replace.StoreExistsError(
            f"{place} already exists. Pass overwrite=True to replace it, or choose another path."
        )
    if staged:
        replace.check_replaceable(place)
    target = place.sibling(replace.NEW) if staged else place

    datasets = {name: skeleton.cleaned(data) for name, data in {"": xr.Dataset(), **groups}.items()}
    sources: dict[str, Source] = {}
    encodings = {name: _prepare(name, data, sources) for name, data in datasets.items()}
    job, attrs = uuid.uuid4().hex, without_header(datasets[""].attrs)
    datasets[""].attrs = {**header(kind, job, finished=True), **attrs, _GROUPS: sorted(datasets)}
    last = skeleton.render(datasets, encodings, 3, consolidated=True)
    root = {"": xr.Dataset(attrs=header(kind, job, finished=False))}
    first = skeleton.render(root, {}, 3, consolidated=False)
    blocks = Blocks(target, job, sources, last)
    blocks.check_workers()
    size = sum(data.nbytes for data in datasets.values())
    require_space(target, size, "Free some space, or choose another disk.")

    with explained(place, "Free some space, or choose another disk."):
        try:
            if staged:
                target.remove()
            skeleton.lay_down(target, first, finished=False)
            blocks.run(f"Writing the {kind}", progress)
            skeleton.lay_down(target, last, finished=True)
            target.child(SCRATCH).remove()
            if staged:
                replace.swap_in(place)
        except BaseException:
            with suppress(Exception):
                target.remove()
            raise


def _prepare(group: str, dataset: xr.Dataset, sources: dict[str, Source]) -> dict[Any, Any]:
    """The encodings of one group. Variables to stream become dask arrays and join `sources`."""
    from zarr.codecs import Crc32cCodec

    encodings: dict[Any, Any] = {}
    for name, variable in dataset.variables.items():
        itemsize, axes = max(1, variable.dtype.itemsize), range(variable.ndim)
        if not skeleton.is_numeric(variable):
            variable.attrs = {**variable.attrs, _TYPE: _type_name(variable)}
            continue
        encoding: dict[str, Any] = encodings.setdefault(name, {})
        if "_FillValue" not in variable.attrs:
            encoding["_FillValue"] = None
        if not group and variable.ndim == 2:
            # Errors hardly compress, and plain bytes can be read straight into place.
            encoding["compressors"] = (Crc32cCodec(),)
            axes = range(1)
            unit = shrink(variable.shape, itemsize, axes, CHUNK_BYTES)
        else:
            encoding["compressors"] = (skeleton.blosc(3),)
            unit = shrink(variable.shape, itemsize, axes, 8 * CHUNK_BYTES)
        encoding["chunks"] = unit
        small = variable.chunks is None and variable.nbytes <= CHUNK_BYTES
        if small or not variable.size or name in dataset.xindexes:
            variable.load()
            continue
        array = as_dask(variable, shrink(variable.shape, itemsize, axes, BLOCK_BYTES))
        if variable.ndim == 2 and not group:
            # Chunks that divide the blocks spare a rechunk.
            rows = shrink(array.chunksize, itemsize, axes, CHUNK_BYTES, divide=True)[0]
            if unit[0] // 4 <= rows <= unit[0]:
                encoding["chunks"] = unit = (rows, unit[1])
        variable.data = aligned(array, unit)
        sources[f"{group}/{name}".lstrip("/")] = Source(variable.dims, variable.data)
    return encodings


def _type_name(variable: xr.Variable) -> str:
    if variable.dtype.kind == "O":
        return "cftime" if skeleton.holds_dates(variable) else "object"
    return "str" if variable.dtype.kind in "UT" else str(variable.dtype)


def read_tree(
    store: StoreLike,
    *,
    kind: str = "calibration",
    storage_options: Mapping[str, Any] | None = None,
) -> dict[str, xr.Dataset]:
    """The groups that `write_tree` wrote, lazily and without dask."""
    place, attrs = open_checked(locate(store, storage_options), kind)
    groups = {}
    for name in attrs[_GROUPS]:
        dataset = xr.open_zarr(
            place.path,
            group=name or None,
            chunks=None,
            consolidated=True,
            storage_options=place.options or None,
            mask_and_scale=False,
            decode_times=False,
            decode_timedelta=False,
        )
        typed = [key for key, variable in dataset.variables.items() if _TYPE in variable.attrs]
        for key in typed:
            dataset[key] = _restored(dataset.variables[key])
        for variable in dataset.variables.values():
            variable.encoding = {}
        dataset.attrs = without_header(dataset.attrs)
        dataset.attrs.pop(_GROUPS, None)
        groups[name] = dataset
    return groups


def _restored(stored: xr.Variable) -> xr.Variable:
    variable = xr.Variable(stored.dims, stored.values, stored.attrs)
    name = variable.attrs.pop(_TYPE)
    # Some versions of xarray declare one for NaT, which decodes as NaT without it.
    variable.attrs.pop("_FillValue", None)
    if name == "cftime":
        return xr.coders.CFDatetimeCoder(use_cftime=True).decode(variable).load()
    if name.startswith("datetime64"):
        unit: Any = np.datetime_data(name)[0]
        variable = xr.coders.CFDatetimeCoder(time_unit=unit).decode(variable)
    elif name.startswith("timedelta64"):
        variable = xr.coders.CFTimedeltaCoder().decode(variable)
    values = variable.values.astype(object) if name == "str" else variable.values
    return xr.Variable(variable.dims, values.astype(name), variable.attrs)
