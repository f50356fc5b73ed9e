"""Reducing each variable over some dimensions, a block at a time, and describing the result."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels import Labelled
from xcpd._labels.fields.flatten import PACKING
from xcpd._labels.fields.indexing import BLOCK_BYTES
from xcpd._stores.header import PRODUCT

#: Attributes that would be wrong, or would mask values, after any reduction.
_STALE = ("actual_range", "valid_range", "valid_min", "valid_max", "ancillary_variables")


def numeric_variables(obj: Labelled) -> dict[Hashable, xr.DataArray]:
    """The variables that hold numbers."""
    arrays = {obj.name: obj} if isinstance(obj, xr.DataArray) else dict(obj.data_vars)
    return {name: array for name, array in arrays.items() if array.dtype.kind in "fiub"}


def decoded(field: xr.DataArray) -> xr.DataArray:
    """The values that a file opened with ``mask_and_scale=False`` stands for."""
    if not set(PACKING) & set(field.attrs):
        return field
    plain = xr.decode_cf(xr.Dataset({"values": field.variable}), decode_times=False)["values"]
    return xr.DataArray(plain.variable, field.coords, name=field.name, attrs=plain.attrs)


def precision(field: xr.DataArray) -> np.dtype:
    return np.result_type(field.dtype, np.float32)


def reduce_over(
    field: xr.DataArray,
    dims: Sequence[Hashable],
    kernel: Callable[..., Any],
    new_dim: str,
    size: int,
    **options: Any,
) -> xr.DataArray:
    """Apply `kernel`, which turns the trailing axes `dims` into one of length `size`."""
    values = field.variable
    if values.chunks is not None:
        from dask.array.core import normalize_chunks

        whole = values.chunk(dict.fromkeys(dims, -1)).data
        if np.prod(whole.chunksize) * whole.itemsize > 2 * BLOCK_BYTES:
            # Joining along `dims` makes blocks larger, so the other dimensions must give way.
            wanted = tuple(-1 if dim in dims else "auto" for dim in values.dims)
            limits = normalize_chunks(
                wanted, whole.shape, BLOCK_BYTES, whole.dtype, previous_chunks=whole.chunks
            )
            chunks = tuple(map(_split, whole.chunks, map(max, limits)))
        else:
            chunks = whole.chunks
        values = values.chunk(dict(zip(values.dims, chunks, strict=True)))
    reduced = xr.apply_ufunc(
        kernel,
        values,
        kwargs=options,
        input_core_dims=[list(dims)],
        output_core_dims=[[new_dim]],
        dask="parallelized",
        output_dtypes=[precision(field)],
        dask_gufunc_kwargs={"output_sizes": {new_dim: size}},
    )
    gone = [name for name, coord in field.coords.items() if {*dims} & {*coord.dims}]
    kept = field.drop_vars([*gone, new_dim], errors="ignore").coords
    return xr.DataArray(reduced.transpose(new_dim, ...), kept, name=field.name)


def _split(chunks: tuple[int, ...], most: int) -> tuple[int, ...]:
    return tuple(min(most, size - start) for size in chunks for start in range(0, size, most))


def with_method(attrs: Mapping[Any, Any], method: str, product: str) -> dict[Any, Any]:
    """A field's attributes, with one more of CF's cell methods and what it made."""
    kept = {key: value for key, value in attrs.items() if key not in _STALE}
    kept[PRODUCT] = f"{product} of the {attrs[PRODUCT]}" if PRODUCT in attrs else product
    return kept | {"cell_methods": f"{attrs.get('cell_methods', '')} {method}".strip()}


def gathered(obj: Labelled, results: dict[Hashable, xr.DataArray], dims: set[Any]) -> Labelled:
    """The results in the form of `obj`, beside whatever in it is not along `dims`."""
    if isinstance(obj, xr.DataArray):
        return results[obj.name]
    return obj.drop_dims(dims).assign(results)
