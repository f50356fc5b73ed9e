"""Opening the files that a command names, and choosing variables and times from them."""

from __future__ import annotations

import os
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels import tables
from xcpd._labels.fields.indexing import as_slice
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.files.opening import open_archive
from xcpd._labels.time import calendars
from xcpd._labels.time.leads import Timing
from xcpd._stores import open_ensemble
from xcpd._stores.header import VERSION, root_attrs
from xcpd._stores.object_stores import locate

Date = tuple[int, ...]
Attributes = Collection[tuple[str, str, str, str]]
Storage = Mapping[str, Any] | None


def for_url(name: str, storage_options: Storage) -> Storage:
    return storage_options if "://" in name else None


def read(
    name: str,
    side: str,
    wanted: Collection[str] = (),
    optional: Collection[str] = (),
    *,
    storage_options: Storage = None,
    attributes: Attributes = (),
) -> xr.Dataset:
    """An input, with just the `wanted` and `optional` fields if any are wanted."""
    held: dict[str, None] = {}
    changes = [change[1:] for change in attributes if change[0] == side]

    def select(ds: xr.Dataset) -> xr.Dataset:
        if not ds.data_vars:
            return ds
        for variable, key, value in changes:
            if variable in ds.variables:
                ds.variables[variable].attrs[key] = value
        fields = ParsedInput(ds, side).data
        held.update(dict.fromkeys(fields))
        if not wanted:
            return ds
        keep = {*wanted, *optional} & set(ds.data_vars)
        # Bounds, areas and projections are not among the fields, and so stay.
        return ds.drop_vars(fields.keys() - keep) if keep else xr.Dataset()

    place = locate(name, for_url(name, storage_options))
    if place.is_store() and VERSION in root_attrs(place):
        # Only xcpd's own reader refuses a half-written ensemble, or a calibration.
        opened = open_ensemble(name, storage_options=for_url(name, storage_options))
        if isinstance(opened, xr.DataArray):
            made = {k: v for k, v in opened.attrs.items() if k.startswith(("cpd_", "xcpd_v"))}
            opened = opened.to_dataset(name=opened.name or "field").assign_attrs(made)
        ds = select(opened)
    else:
        ds = open_archive(name, select=select, storage_options=storage_options)
    if not held:
        raise ValueError(f"The {side}, {name}, holds no data variables.")
    missing = [variable for variable in wanted if variable not in ds.data_vars]
    if missing:
        raise ValueError(
            f"The {side}, {name}, has no variable {', '.join(map(repr, missing))}. "
            f"It has {', '.join(held)}; choose with --var."
        )
    if unknown := [variable for variable, *_ in changes if variable not in ds.variables]:
        raise ValueError(
            f"--attr names {unknown[0]!r}, but the {side} has {', '.join(map(str, ds.variables))}."
        )
    return ds


def read_weights(text: str, storage_options: Storage) -> str | xr.DataArray | None:
    if text in ("area", "none"):
        return None if text == "none" else text
    return read_field(text, "--weights", "area, none or FILE[:VARIABLE]", storage_options)


def read_field(text: str, flag: str, forms: str, storage_options: Storage) -> xr.DataArray:
    """The variable that FILE[:VARIABLE] names, for a flag that takes these forms."""
    name, _, variable = text.rpartition(":")
    if not name or os.path.exists(text) or variable.startswith("//"):
        name, variable = text, ""
    require_file(name, f"{flag} must be {forms}")
    ds = open_archive(name, storage_options=storage_options)
    choices = [str(k) for k in ds.data_vars if not str(k).endswith(tables.BOUNDS_SUFFIXES)]
    if variable not in ds.variables and (variable or len(choices) != 1):
        raise ValueError(
            f"{flag} {text} must name one of the file's variables, as in {name}:VARIABLE. "
            f"It has {', '.join(choices)}."
        )
    return ds[variable or choices[0]].load()


def require_file(name: str, rule: str) -> None:
    """Catch a misspelt keyword before it is reported as a missing file."""
    if name.replace("_", "").isalnum() and not os.path.exists(name):
        raise ValueError(f"{rule}; got {name!r}.")


def between(ds: xr.Dataset, side: str, start: Date | None, end: Date | None) -> xr.Dataset:
    """The cases from `start` to `end`, judged by the period that each stamp stands for."""
    return with_time_before(ds, side, start, end, wanted=False)[0]


def with_time_before(
    ds: xr.Dataset, side: str, start: Date | None, end: Date | None, *, wanted: bool
) -> tuple[xr.Dataset, dict[Hashable, Any]]:
    """Those cases and, if `wanted`, the time before them; and the selection that drops it again."""
    if start is None and end is None:
        return ds, {}
    parsed = ParsedInput(ds, side)
    timing = Timing.find(parsed)
    if timing.is_count and (dated := Timing.find(parsed, dated=True)).time:
        timing = dated
    timing = timing.without_zero_lead()
    if timing.time is None:
        raise ValueError(f"--start and --end need a time axis; the {side} has {parsed.dims}.")
    stamps = timing.stamps
    codes, period = stamps.codes, stamps.period or "instant"
    # A forecast's start is an instant, whatever its leads cover.
    if timing.lead is None and period != "instant":
        codes, convention = stamps.settled_periods(period), stamps.convention(period)
        if convention.stamp != "middle" and not convention.span and stamps.clues:
            # The selection may lack the evidence that the whole archive gave.
            stated = ds[timing.time].assign_attrs({tables.STAMP_ATTR: convention.stamp})
            ds = ds.assign_coords({timing.time: stated.variable})

    keep = np.ones(codes.size, bool)
    if start is not None:
        keep &= codes >= calendars.first_second(start)
    if end is not None:
        keep &= codes < calendars.first_second((*end[:-1], end[-1] + 1))
    if not keep.any():
        extent = calendars.extent(codes, period)
        raise ValueError(f"--start and --end leave no case: the {side} runs from {extent}.")
    if keep.all():
        return ds, {}
    dim, earlier = stamps.variable.dims[0], codes[codes < codes[keep].min()]
    rows = np.flatnonzero(keep | (codes == earlier.max()) if wanted and earlier.size else keep)
    own = np.flatnonzero(keep[rows])
    chosen = {dim: as_slice(own) or own} if own.size < rows.size else {}
    return ds.isel({dim: as_slice(rows) or rows}), chosen
