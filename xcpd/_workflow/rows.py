"""Arrays of flattened fields, one case a row, whether in memory, lazy or in a store."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from xcpd._labels.fields.indexing import is_lazy as is_lazy
from xcpd._numerics.device import device_of, to_host

T = TypeVar("T")

#: A NumPy or dask array of shape (cases, cells), or a reader of a stored one.
Rows = Any

BATCH_BYTES = 16 * 2**20
#: Lazy archives up to this size are read once and kept, which saves every later pass a read.
SMALL_BYTES = 128 * 2**20


def device_of_rows(array: Rows) -> str:
    if not is_lazy(array):
        return device_of(array)
    from dask.array.utils import meta_from_array

    return device_of(meta_from_array(array))


def row_bytes(array: Rows) -> int:
    return int(np.prod(array.shape[1:])) * array.dtype.itemsize


def hold_if_small(*arrays: Rows) -> tuple[Rows, ...]:
    """The arrays in host memory if they are there or small; otherwise lazy, and chunked alike."""
    lazy = [array for array in arrays if is_lazy(array)]
    if not lazy:
        return tuple(to_host(array) for array in arrays)
    import dask

    if sum(array.nbytes for array in lazy) <= SMALL_BYTES:
        return tuple(to_host(array) for array in dask.compute(*arrays))
    return tuple(as_lazy(array, lazy[0].chunks[0]).map_blocks(to_host) for array in arrays)


def as_lazy(array: Rows, lengths: tuple[int, ...] | int | None = None) -> Rows:
    """A dask array with whole rows, in blocks of these lengths."""
    import dask.array as da

    if is_lazy(array) and lengths is None:
        return array
    chunks = (lengths or max(1, BATCH_BYTES // row_bytes(array)), *array.shape[1:])
    if is_lazy(array):
        return array.rechunk(chunks)
    if not hasattr(array, "read"):
        return da.from_array(array, chunks=chunks, asarray=False)
    return da.arange(array.shape[0], chunks=chunks[:1]).map_blocks(
        array.read,
        new_axis=1,
        chunks=da.core.normalize_chunks(chunks, array.shape),
        meta=np.empty((0, 0), array.dtype),
    )


def spans(array: Rows) -> list[slice]:
    """The batches in which `array` is worked through."""
    n = array.shape[0]
    if is_lazy(array):
        edges = np.cumsum([0, *array.chunks[0]]).tolist()
    else:
        edges = [*range(0, n, max(1, BATCH_BYTES // max(1, row_bytes(array)))), n]
    return [slice(*edge) for edge in pairwise(edges)]


def map_batches(function: Callable[..., T], *arrays: Rows) -> list[T]:
    """`function(span, *batches)` for each batch, on dask's scheduler if the arrays are lazy."""
    batches = spans(arrays[0])
    if not is_lazy(arrays[0]):
        return [function(span, *(array[span] for array in arrays)) for span in batches]
    import dask

    blocks = [
        as_lazy(array, arrays[0].chunks[0]).to_delayed(optimize_graph=False).ravel()
        for array in arrays
    ]
    # One key for the function, so that what it carries is in the graph once.
    shared = dask.delayed([function], traverse=False)
    call = dask.delayed(_call_first)
    return list(dask.compute(*(call(shared, *item) for item in zip(batches, *blocks, strict=True))))


def map_rows(
    function: Callable[..., np.ndarray], prediction: Rows, truth: Rows, length: int | None = None
) -> Rows:
    """The fields `function(rows, prediction, truth)`, `length` rows at a time; lazy stays lazy."""
    n, dtype = prediction.shape[0], np.result_type(prediction.dtype, truth.dtype)
    if not is_lazy(prediction):
        result = np.empty(truth.shape, dtype)
        blocks = [slice(i, i + length) for i in range(0, n, length)] if length else spans(truth)
        for block in blocks:
            result[block] = function(np.arange(n)[block], prediction[block], truth[block])
        return result
    import dask
    import dask.array as da

    lengths = length or prediction.chunks[0]
    inputs = [(np.arange(n), "i"), (prediction, "ij"), (truth, "ij")]
    arguments = [part for array, axes in inputs for part in (as_lazy(array, lengths), axes)]
    shared = dask.delayed([function], traverse=False)
    return da.blockwise(_call_first, "ij", shared, None, *arguments, meta=np.empty((0, 0), dtype))


def _call_first(functions: list[Callable[..., T]], *arguments: Any) -> T:
    return functions[0](*arguments)


def stream(*arrays: Rows) -> Iterator[tuple[Any, ...]]:
    """(span, *batches) one after another, for sums too large to hold one of per batch."""
    for span in spans(arrays[0]):
        batches = tuple(array[span] for array in arrays)
        if is_lazy(arrays[0]):
            import dask

            batches = dask.compute(*batches)
        yield span, *batches


def select(array: Rows, rows: np.ndarray) -> Rows:
    """Some rows, lazy if the array is not in memory, and without a copy where they form a run."""
    if hasattr(array, "read"):
        array = as_lazy(array)
    if rows.size and np.array_equal(rows, np.arange(rows[0], rows[0] + rows.size)):
        return array[rows[0] : rows[0] + rows.size]
    return array[rows]


def join(arrays: Sequence[Rows]) -> Rows:
    if len(arrays) == 1:
        return arrays[0]
    if all(isinstance(array, np.ndarray) for array in arrays):
        return np.concatenate(arrays)
    import dask.array as da

    return da.concatenate([as_lazy(array) for array in arrays])


def fetch(array: Rows, rows: np.ndarray) -> np.ndarray:
    """Read rows from inside a task.

    Were the bank's chunks dependencies of the task instead, dask would keep all of them in memory,
    as every case draws from anywhere in the bank.
    """
    if hasattr(array, "read"):
        return array.read(rows)
    if not is_lazy(array):
        return array[rows]
    import dask

    # A copy of each row lets go of the chunk that it came from.
    singles = [array[int(row)].map_blocks(np.array, meta=array[0]) for row in rows]
    return np.stack(dask.compute(*singles, scheduler="synchronous"))
