"""What a store must hold once new times are added to it."""

from __future__ import annotations

import dataclasses
import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.time.leads import Timing
from xcpd._messages import some, warn
from xcpd._stores import skeleton
from xcpd._stores.checksums import chunks_of
from xcpd._stores.ensemble.manifest import Manifest, damaged_files
from xcpd._stores.ensemble.options import Options
from xcpd._stores.ensemble.reading import open_dataset, open_files
from xcpd._stores.ensemble.stored_form import bounds_in, with_dimension
from xcpd._stores.header import GROWS, PRODUCT, without_header
from xcpd._stores.location import Location

if TYPE_CHECKING:
    from xcpd._stores.ensemble.checked_store import CheckedStore


@dataclasses.dataclass(frozen=True)
class Plan:
    old: xr.Dataset
    manifest: Manifest
    whole: xr.Dataset
    options: Options
    #: The positions in `whole` of the times that are written now.
    changed: np.ndarray
    #: The store's damaged files at those times.
    damaged: set[str]
    #: No stored time moves, and the store is laid out to grow.
    in_place: bool


def _time_of(dataset: xr.Dataset) -> str:
    """The coordinate of the times, or of the starts of forecasts."""
    time = Timing.find(ParsedInput(dataset, "ensemble")).time
    if time is None or time not in dataset.coords:
        raise ValueError(
            f"append=True adds times, but this has no time coordinate, only {list(dataset.coords)}."
            " Give it one with .assign_coords(time=...)."
        )
    return time


def along_time(dataset: xr.Dataset) -> tuple[xr.Dataset, str]:
    """The dataset in order along a dimension of times, even if it has but one, and its name."""
    time = _time_of(dataset)
    dataset = with_dimension(dataset, time)
    times, dim = pd.Index(dataset[time].values), str(dataset[time].dims[0])
    if times.has_duplicates or times.hasnans:
        wrong = times[times.duplicated() | times.isna()].values
        raise ValueError(f"Times to append must be known and distinct, unlike {some(wrong)}.")
    return dataset if times.is_monotonic_increasing else dataset.isel({dim: times.argsort()}), dim


def plan(
    place: Location, new: xr.Dataset, options: Options, overwrite: bool, progress: bool | None
) -> Plan | None:
    """None if the store has every time already."""
    files, time = open_files(place), _time_of(new)
    dates = new[time].dtype
    unit: Any = np.datetime_data(dates)[0] if dates.kind == "M" else "ns"
    coder = xr.coders.CFDatetimeCoder(use_cftime=dates.kind == "O" or None, time_unit=unit)
    found = open_dataset(files, decode_times=coder)
    old, dim = along_time(skeleton.cleaned(found))
    new = _like(old, new, dim, time, place)
    stored, given = pd.Index(old[time].values), pd.Index(new[time].values)
    held = stored.get_indexer(given)

    grows = found.attrs.get(GROWS) == dim
    damaged = _damaged_at(files, old, dim, held if grows else held[:0], progress)
    spoilt = np.isin(held, [position for positions in damaged.values() for position in positions])
    taken = (held < 0) | spoilt | overwrite
    same_calibration = old.attrs.get("cpd_calibration") == new.attrs.get("cpd_calibration")
    if not taken.all() and (same_calibration or not taken.any()):
        last = np.flatnonzero(~taken)[-1]
        _warn_if_different(old.isel({dim: held[last]}), new.isel({dim: last}), given[last], place)
    if not taken.any():
        return None

    times = stored.union(given)
    source = stored.get_indexer(times)
    source[times.get_indexer(given[taken])] = len(stored) + np.flatnonzero(taken)
    in_place = (
        grows and times[: len(stored)].equals(stored) and {*new.variables} == {*old.variables}
    )
    changed = np.flatnonzero(source >= len(stored))
    options = _options_of(found, old, dataclasses.replace(options, grows=dim))
    return Plan(
        old, files.manifest, _joined(old, new, dim, source), options, changed, {*damaged}, in_place
    )


def _damaged_at(
    files: CheckedStore, old: xr.Dataset, dim: str, positions: np.ndarray, progress: bool | None
) -> dict[str, range]:
    """The damaged files that hold only these times, with theirs. Any other loss is an error."""
    given, covered = set(positions.tolist()), {}
    for name, field in old.data_vars.items():
        if given and dim in field.dims:
            for key, region in chunks_of(str(name), files.nodes[str(name)]):
                span = region[field.dims.index(dim)]
                if given.issuperset(times := range(span.start, span.stop)):
                    covered[key] = times
    files.check_whole(covered)
    sums = {key: files.manifest.files[key] for key in covered.keys() - files.aside}
    return {key: covered[key] for key in damaged_files(files.place, sums, progress)}


def _like(old: xr.Dataset, new: xr.Dataset, dim: str, time: str, place: Location) -> xr.Dataset:
    """The new times in the form of the old ones, or what keeps them apart."""

    def refuse(difference: str) -> ValueError:
        return ValueError(
            f"Cannot append to {place}: {difference}. Only the times may differ; write anything "
            "else to another store."
        )

    def varying(dataset: xr.Dataset) -> list[str]:
        names = (name for name, v in dataset.variables.items() if dim in v.dims)
        return sorted(map(str, {*names, *dataset.data_vars} - bounds_in(dataset)))

    if varying(old) != varying(new) or time not in old.coords:
        raise refuse(f"it holds {varying(old)}, and this has {varying(new)}")
    for edges in bounds_in(new) - {*old.variables}:
        if dim in new[edges].dims:
            new = new.drop_vars(edges).copy()
            for variable in new.variables.values():
                variable.attrs = {k: v for k, v in variable.attrs.items() if str(v) != edges}
    new = new.copy()
    for name, theirs in old.variables.items():
        mine = new.variables.get(name)
        if mine is None and dim not in theirs.dims:
            new.coords[name] = theirs
            continue
        sizes = [
            {d: n for d, n in v.sizes.items() if d != dim} for v in (theirs, mine) if v is not None
        ]
        if mine is None or {*mine.dims} != {*theirs.dims} or sizes[0] != sizes[1]:
            raise refuse(f"its {name!r} is on {sizes[0]}, and this is on {sizes[1:] or 'nothing'}")
        if mine.dims != theirs.dims:
            new[name] = mine = mine.transpose(*theirs.dims)
        if dim not in theirs.dims and not mine.equals(theirs):
            raise refuse(f"the values of {name!r} differ")
        if dim in theirs.dims and _kind(mine) != _kind(theirs):
            raise refuse(f"its {name!r} is {_kind(theirs)}, and this is {_kind(mine)}")
        made = [side.attrs.get(PRODUCT, "members") for side in (theirs, mine)]
        if made[0] != made[1]:
            raise refuse(f"its {name!r} holds the {made[0]}, and this the {made[1]}")
        new.variables[name].attrs = theirs.attrs | mine.attrs
    return new


def _kind(variable: xr.Variable) -> str:
    """What must be the same for values to be stored together."""
    if variable.dtype.kind == "O" and skeleton.holds_dates(variable):
        return f"in the calendar {variable.values.flat[0].calendar}"
    if not skeleton.is_numeric(variable):
        return {"M": "dates", "m": "durations"}.get(variable.dtype.kind, "text")
    units = variable.attrs.get("units")
    return variable.dtype.name + f" in {units!r}" * bool(units)


def _warn_if_different(old: xr.Dataset, new: xr.Dataset, time: Any, place: Location) -> None:
    old, new = (side[list(old.data_vars)].reset_coords(drop=True).compute() for side in (old, new))
    for name, kept in old.data_vars.items():
        tolerance = max(1e-6, 2.0 ** -kept.attrs.get("xcpd_keepbits", 52))
        if skeleton.is_numeric(kept.variable) and not np.allclose(
            kept.values, new[name].values, rtol=tolerance, atol=0, equal_nan=True
        ):
            warn(
                f"{place} already has {time}, with other values of {name!r}, which are kept. To "
                "replace the times that it has, pass overwrite=True as well."
            )
            return


def _joined(old: xr.Dataset, new: xr.Dataset, dim: str, source: np.ndarray) -> xr.Dataset:
    """The times at these positions of the old ones followed by the new."""
    count = old.sizes[dim]
    breaks = np.flatnonzero((np.diff(source) != 1) | (source[1:] == count)) + 1
    runs = [
        (source[a], source[b - 1] + 1) for a, b in itertools.pairwise([0, *breaks, len(source)])
    ]
    variables = {}
    for name, mine in new.variables.items():
        if dim in mine.dims:
            theirs, own = (v.to_base_variable() for v in (old.variables[name], mine))
            parts = [
                theirs[{dim: slice(a, b)}] if a < count else own[{dim: slice(a - count, b - count)}]
                for a, b in runs
            ]
            data = xr.Variable.concat(parts, dim).data
            mine = xr.Variable(mine.dims, data, mine.attrs, mine.encoding)
        variables[name] = mine
    coords = {name: variables.pop(name) for name in new.coords}
    return xr.Dataset(variables, coords, without_header(old.attrs) | new.attrs)


def _options_of(found: xr.Dataset, old: xr.Dataset, options: Options) -> Options:
    """The options that the store was written with."""
    fields = {name: v for name, v in found.variables.items() if v.dims == old[name].dims}
    keys = ("chunks", "shards", "compressors")
    stored = {name: {key: v.encoding.get(key) for key in keys} for name, v in fields.items()}
    bits: Any = {name: v.attrs.get("xcpd_keepbits") for name, v in found.data_vars.items()}
    first = next(iter(found.data_vars.values())).encoding
    zarr_format, codecs = 3 if "serializer" in first else 2, first["compressors"]
    return Options(
        None, None, codecs[0] if codecs else None, zarr_format, bits, options.grows, stored
    )
