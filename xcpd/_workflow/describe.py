"""Saying what a store or a file holds, and whether it is whole."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels.fields.parsed_input import is_dated
from xcpd._stores import header
from xcpd._stores.ensemble.reading import open_dataset, open_files
from xcpd._stores.ensemble.stored_form import bounds_in
from xcpd._stores.location import NEW, SCRATCH, Location, StoreLike
from xcpd._stores.object_stores import InStore, locate
from xcpd._stores.running import readable
from xcpd._workflow.calibration import open_calibration


def describe_store(store: StoreLike, storage_options: Mapping[str, Any] | None = None) -> str:
    """A few lines on any zarr store or netCDF file. Only a path that holds neither is an error."""
    place = locate(store, storage_options).current()
    if not (place.is_file() or place.is_store()):
        if place.names():
            raise ValueError(f"{place} is not a zarr store, or its zarr.json is missing.")
        raise header.StoreNotFoundError(f"There is no store at {place}. Check the path.")
    attrs = {} if place.is_file() else header.root_attrs(place)
    kind, sizes = attrs.get(header.KIND), {} if place.is_file() else place.sizes()
    size = f", {readable(sum(sizes.values()))} in {len(sizes):,} files" * bool(sizes)
    if kind is None:
        return "\n".join(_other(place, store, size))
    lines = [f"{place}: xcpd {kind}, format {attrs.get(header.VERSION)}{size}"]
    try:
        if kind == header.CALIBRATION:
            lines.append(repr(open_calibration(store, storage_options=storage_options)))
        else:
            files = open_files(place)
            lines += _contents(open_dataset(files))
            files.check_whole()
    except ValueError as problem:
        lines.append(str(problem))
        if attrs.get(header.STATUS) == header.INCOMPLETE and kind == header.ENSEMBLE:
            done = sum(
                key.startswith(SCRATCH) and key.rpartition("/")[2].isdigit() for key in sizes
            )
            lines.append(f"Blocks written so far: {done:,}")
        return "\n".join(lines)
    if any(key.startswith(SCRATCH) for key in sizes) or (
        not place.is_bucket() and place.sibling(NEW).names()
    ):
        lines.append("A later write was interrupted or is still running; this is what preceded it.")
    return "\n".join(lines)


def _other(place: Location, store: Any, size: str) -> list[str]:
    """What has no header of a store: a netCDF file, or another program's zarr data."""
    source = store if isinstance(place, InStore) else place.path
    remote = {"storage_options": place.options} if place.options else {}
    form: Any = {} if place.is_file() else {"engine": "zarr", **remote}
    try:
        with warnings.catch_warnings(action="ignore"):
            groups = xr.open_groups(source, **form)
    except Exception as error:
        reason = str(error).partition("\n")[0]
        if place.is_file():
            raise ValueError(f"{place} is neither a zarr store nor a netCDF file.") from error
        return [
            f"{place}: zarr data that xcpd did not write{size}",
            f"xarray cannot open it: {reason}",
        ]
    ours = groups["/"].attrs.get(header.KIND)
    what = "netCDF file" if place.is_file() else "zarr data"
    lines = [
        f"{place}: " + (f"xcpd {ours}, {what}" if ours else f"{what} that xcpd did not write{size}")
    ]
    for name, dataset in groups.items():
        lines += [f"group {name}"] * (name != "/") + _contents(dataset)
        dataset.close()
    return lines


def _contents(dataset: xr.Dataset) -> list[str]:
    rows = {}
    for name, field in dataset.data_vars.items():
        if name not in bounds_in(dataset):
            shape = ", ".join(f"{dim}: {size:,}" for dim, size in field.sizes.items())
            units = f" in {field.attrs['units']}" if "units" in field.attrs else ""
            product = f": the {made}" if (made := field.attrs.get(header.PRODUCT)) else ""
            rows[str(name)] = f"({shape}) {field.dtype}{units.removesuffix(' in 1')}{product}"
    for name, coord in dataset.coords.items():
        if coord.size and coord.ndim <= 1 and (name in dataset.dims or is_dated(coord.variable)):
            ends = (_label(coord.values.flat[i]) for i in (0, -1))
            rows[str(name)] = " to ".join(dict.fromkeys(ends))
    if history := str(dataset.attrs.get("history", "")).strip():
        made = [line for line in history.splitlines() if line.startswith("xcpd")]
        rows["made by"] = (made or history.splitlines())[-1]
    if "cpd_calibration" in dataset.attrs:
        rows["calibration"] = dataset.attrs["cpd_calibration"]
    width = max(map(len, rows), default=0)
    return [f"  {name:<{width}}  {text}" for name, text in rows.items()]


def _label(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return np.datetime_as_string(value, unit="m").replace("T", " ")
    if isinstance(value, np.timedelta64):
        return f"{value / np.timedelta64(1, 'h'):g} h"
    return f"{value:g}" if isinstance(value, np.floating) else str(value)
