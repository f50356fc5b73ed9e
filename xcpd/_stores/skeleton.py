"""Everything of a store but its streamed chunks, built in memory before the disk is touched."""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcpd._stores.location import MARKERS, Location

#: Encodings that link variables, as opposed to saying how the values were once stored.
_LINKS = ("bounds", "grid_mapping")
_ROOT_KEYS = (".zmetadata", ".zattrs", *MARKERS)


def is_numeric(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "biufc"


def holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable.values.flat[0], "calendar")
    return variable.dtype.kind == "M"


def _is_text(variable: xr.Variable) -> bool:
    return variable.dtype.kind == "U" or all(isinstance(item, str) for item in variable.values.flat)


def cleaned(dataset: xr.Dataset) -> xr.Dataset:
    """A shallow copy with no inherited encodings, and all that is not a number in memory."""
    for name in dataset.variables:
        if not isinstance(name, str) or not name or "/" in name or name in _ROOT_KEYS:
            raise ValueError(f"{name!r} cannot name a zarr array. Rename it to a string with no /.")
    result = dataset.drop_encoding()
    for name, variable in result.variables.items():
        if not is_numeric(variable):
            variable.load()
        for link in _LINKS:
            if (target := dataset.variables[name].encoding.get(link)) in dataset.variables:
                variable.encoding[link] = target
    for variable in result.variables.values():
        bounds = variable.attrs.get("bounds", variable.encoding.get("bounds"))
        if holds_dates(variable) and bounds in result.variables:
            # CF stores times and their bounds in the same units, which must suit both.
            both = np.append(variable.values, result[bounds].values)
            units = xr.coders.CFDatetimeCoder().encode(xr.Variable("all", both)).attrs["units"]
            variable.encoding["units"] = result.variables[bounds].encoding["units"] = units
    return result


def blosc(zarr_format: int, name: Any = "lz4", level: int = 5) -> Any:
    """Blosc with byte shuffling."""
    if zarr_format == 2:
        from numcodecs import Blosc

        return Blosc(cname=name, clevel=level, shuffle=Blosc.SHUFFLE)
    from zarr.codecs import BloscCodec

    return BloscCodec(cname=name, clevel=level, shuffle="shuffle")


def render(
    groups: Mapping[str, xr.Dataset],
    encodings: Mapping[str, Mapping[Any, dict[str, Any]]],
    zarr_format: Any,
    *,
    consolidated: bool,
) -> dict[str, bytes]:
    """The keys and bytes of a store, less the chunks of its dask variables."""
    import dask.array as da
    import zarr

    held: dict[str, Any] = {}
    store: Any = zarr.storage.MemoryStore(held)
    with warnings.catch_warnings():
        # Without consolidated metadata it is xarray that warns, at every open.
        warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
        for group in sorted(groups):
            dataset = groups[group].copy()
            for name, variable in dataset.variables.items():
                extra = encodings.get(group, {}).get(name, {})
                variable.encoding = {**variable.encoding, **extra}
                if variable.chunks is not None:
                    # One stand-in block spares xarray a graph of every real one.
                    variable.data = da.empty(variable.shape, dtype=variable.dtype, chunks=-1)
                elif variable.dtype.kind in "UO" and zarr_format == 3 and _is_text(variable):
                    # Zarr format 3 specifies only strings of variable length.
                    variable.encoding["dtype"] = np.dtypes.StringDType()
            dataset.to_zarr(  # type: ignore[call-overload]
                store,
                group=group or None,
                mode="a",
                compute=False,
                consolidated=False,
                safe_chunks=False,
                write_empty_chunks=True,
                zarr_format=zarr_format,
            )
        if consolidated:
            zarr.consolidate_metadata(store, zarr_format=zarr_format)
    return {key: _in_order(key, value.to_bytes()) for key, value in held.items()}


def _in_order(key: str, value: bytes) -> bytes:
    """Zarr lists arrays as their reads happen to end; the same job must give the same bytes."""
    if key != ".zmetadata":
        return value
    document = json.loads(value)
    document["metadata"] = dict(sorted(document["metadata"].items()))
    return json.dumps(document).encode()


def lay_down(place: Location, items: Mapping[str, bytes], *, finished: bool) -> None:
    """Write a skeleton. Its root goes first if it says "unfinished", and otherwise last."""
    root = [{key: items[key]} for key in _ROOT_KEYS if key in items]
    rest = {key: value for key, value in items.items() if key not in _ROOT_KEYS}
    for batch in [rest, *root] if finished else [*root, rest]:
        place.put(batch)
