"""The flat fields of chosen cases, one row each."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from xcpd._labels.cases.cases import Cases
from xcpd._labels.fields import indexing
from xcpd._labels.fields.flatten import Reading, flatten
from xcpd._numerics.device import is_cupy


def flat_rows(
    readings: list[Reading], sizes: dict[str, int], cases: Cases, rows: np.ndarray
) -> Any:
    """The flat fields of some cases, reading as few others as possible."""
    indexers, shape, index = {}, [], np.zeros_like(rows)
    for dim, positions in zip(
        cases.dims, np.unravel_index(rows, cases.shape or (1,)), strict=False
    ):
        used, first, inverse = np.unique(positions, return_index=True, return_inverse=True)
        # Keep labels in the order of their first use, so that most reads need no shuffle.
        order = np.argsort(first) if len(cases.dims) == 1 else np.arange(used.size)
        if not np.array_equal(used[order], np.arange(sizes[dim])):
            indexers[dim] = used[order]
        shape.append(used.size)
        index = index * used.size + np.argsort(order)[inverse]
    flat = flatten(readings, sizes, indexers)
    flat = flat.reshape((math.prod(shape), *flat.shape[len(shape) :]))
    repeated = rows.size > len(flat) and rows.size * flat[0].nbytes > 8 * indexing.BLOCK_BYTES
    return indexing.take_rows(_in_dask(flat) if repeated else flat, index)


def chunk_alike(sides: list[Any]) -> list[Any]:
    """Both sides in dask, with the same chunks along their cases."""
    rows = min(_case_chunks(side)[0] for side in sides)
    return [_in_dask(side).rechunk((rows, *_case_chunks(side)[1:], -1)) for side in sides]


def _in_dask(flat: Any) -> Any:
    if indexing.is_lazy(flat):
        return flat
    import dask.array as da

    # Naming an array by its values would copy it off a GPU.
    name = False if is_cupy(flat) else None
    return da.from_array(flat, chunks=(*_case_chunks(flat), -1), asarray=False, name=name)


def _case_chunks(flat: Any) -> tuple[int, ...]:
    return indexing.case_chunks(flat.shape[:-1], flat.shape[-1] * flat.dtype.itemsize)
