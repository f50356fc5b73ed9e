"""Choosing zarr chunks, and dask blocks that hold a whole number of them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels.fields.indexing import chunked, on_disk
from xcpd._numerics.device import to_host


def shrink(
    shape: Sequence[int], itemsize: int, axes: Iterable[int], limit: int, *, divide: bool = False
) -> tuple[int, ...]:
    """Shorten `axes` in turn until `shape` fits `limit` bytes; to divisors if `divide`."""
    sizes = [max(1, int(size)) for size in shape]
    for axis in axes:
        length = sizes[axis]
        most = min(length, max(1, limit // (math.prod(sizes) // length * itemsize)))
        if divide:
            most = next(size for size in range(most, 0, -1) if length % size == 0)
        sizes[axis] = most
    return tuple(sizes)


def _snap(blocks: tuple[int, ...], unit: int) -> tuple[int, ...]:
    """Move each inner edge down to a multiple of `unit`."""
    edges = list(itertools.accumulate(blocks))
    kept = sorted({0, edges[-1], *(edge // unit * unit for edge in edges if edge < edges[-1])})
    return tuple(high - low for low, high in itertools.pairwise(kept))


def aligned(array: Any, unit: Sequence[int]) -> Any:
    """A dask array whose blocks never share a stored object of shape `unit`."""
    blocks = tuple(_snap(sizes, size) for sizes, size in zip(array.chunks, unit, strict=True))
    if blocks == array.chunks:
        return array
    # Left to itself a cluster would pick another method, and so another name for the same job.
    return array.rechunk(blocks, method="tasks")


def as_dask(variable: xr.Variable, block: Sequence[int]) -> Any:
    """The variable as a dask array with a repeatable name, neither loaded nor copied."""
    if variable.chunks is not None:
        return variable.data
    if on_disk(variable):
        return chunked(variable, "", dict(zip(map(str, variable.dims), block, strict=True))).data
    return in_blocks(variable.data, block)


def in_blocks(values: Any, block: Sequence[int], name: str | None = None) -> Any:
    """An array in memory as a dask array of views, where `from_array` would copy it first."""
    import dask.array as da
    from dask.base import tokenize

    chunks = da.core.normalize_chunks(tuple(block), values.shape)
    indices = itertools.product(*(range(len(sizes)) for sizes in chunks))
    views = [values[(*region, ...)] for region in da.core.slices_from_chunks(chunks)]
    name = name or "xcpd-in-memory-" + tokenize(
        chunks, [tokenize(to_host(v).copy()) for v in views]
    )
    graph: Any = {(name, *index): view for index, view in zip(indices, views, strict=True)}
    return da.Array(graph, name, chunks, meta=np.empty((0,) * values.ndim, values.dtype))
