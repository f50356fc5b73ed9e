"""Stacks of fields that dask computes as they are needed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, TypeVar

import numpy as np

from xcpd._labels.fields.indexing import is_lazy, take_rows
from xcpd._model.stacks import MemoryStack, Stack, as_run, spans_between
from xcpd._numerics.device import device_of, to_host

T = TypeVar("T")

#: Lazy archives up to this size are read once and kept, which saves every later pass a read.
SMALL_BYTES = 128 * 2**20
#: Every case draws its bases from anywhere in the bank, so a stack keeps its recent chunks.
_CACHE_BYTES = 384 * 2**20
_BLOCK_BYTES = 16 * 2**20


def device_holding(array: Any) -> str:
    """Where an array's values are, or will be once computed."""
    if not is_lazy(array):
        return device_of(array)
    from dask.array.utils import meta_from_array

    return device_of(meta_from_array(array))


def in_blocks(array: Any, lengths: tuple[int, ...] | int) -> Any:
    """A dask array with whole rows, in blocks of these lengths."""
    import dask.array as da

    chunks = (lengths, *array.shape[1:])
    return array.rechunk(chunks) if is_lazy(array) else da.from_array(array, chunks, asarray=False)


def as_stacks(arrays: Mapping[str, Any]) -> dict[str, Stack]:
    """All in host memory if they are there or small, and otherwise all lazy."""
    lazy = sum(array.nbytes for array in arrays.values() if is_lazy(array))
    if lazy > SMALL_BYTES:
        return {name: LazyStack.of(array) for name, array in arrays.items()}
    if lazy:
        import dask

        (arrays,) = dask.compute(dict(arrays))
    return {name: MemoryStack(to_host(array)) for name, array in arrays.items()}


class LazyStack(Stack):
    """Some rows of a dask array. Its batches run on dask's scheduler."""

    def __init__(self, source: Any, index: np.ndarray | None = None) -> None:
        self._source, self._index = source, np.arange(len(source)) if index is None else index
        self.shape, self.dtype = (self._index.size, source.shape[1]), source.dtype

    @classmethod
    def of(cls, array: Any) -> LazyStack:
        if not is_lazy(array):
            array = in_blocks(array, max(1, _BLOCK_BYTES * len(array) // max(1, array.nbytes)))
        return cls(array.rechunk({1: -1}).map_blocks(to_host, meta=np.empty((0, 0), array.dtype)))

    @cached_property
    def _array(self) -> Any:
        run = as_run(self._index)
        return self._source[run] if isinstance(run, slice) else take_rows(self._source, run)

    @cached_property
    def _chunk(self) -> Callable[[int], np.ndarray]:
        room = _CACHE_BYTES // (self._source.chunksize[0] * self.row_bytes)
        return lru_cache(room)(partial(_computed_chunk, self._source))

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_array", "_chunk")
        }

    def read(self, rows: np.ndarray) -> np.ndarray:
        """This may run inside a task, whose dependencies dask would all keep in memory."""
        rows, edges = self._index[rows], np.cumsum([0, *self._source.chunks[0]])
        owners = np.searchsorted(edges, rows, "right") - 1
        result = np.empty((rows.size, self.shape[1]), self.dtype)
        for i in np.unique(owners):
            result[owners == i] = self._chunk(int(i))[rows[owners == i] - edges[i]]
        return result

    def select(self, rows: np.ndarray) -> Stack:
        return LazyStack(self._source, self._index[rows])

    def pieces(self) -> list[Any]:
        return [self._array]

    def spans(self, others: Sequence[Stack] = ()) -> list[slice]:
        return spans_between(np.cumsum([0, *self._array.chunks[0]]))

    def _aligned(self, others: Sequence[Stack], spans: Sequence[slice]) -> list[Any]:
        lengths = tuple(span.stop - span.start for span in spans)
        return [in_blocks(_as_array(stack), lengths) for stack in (self, *others)]

    def stream(self, others: Sequence[Stack]) -> Iterator[tuple[slice, list[np.ndarray]]]:
        import dask

        arrays = [_as_array(stack) for stack in (self, *others)]
        return ((span, list(dask.compute(*(a[span] for a in arrays)))) for span in self.spans())

    def map(self, function: Callable[..., T], others: Sequence[Stack] = ()) -> list[T]:
        import dask

        spans = self.spans()
        blocks = [a.to_delayed(optimize_graph=False).ravel() for a in self._aligned(others, spans)]
        # One key for the function, so that what it carries is in the graph once.
        shared, call = dask.delayed([function], traverse=False), dask.delayed(_call_first)
        return list(
            dask.compute(*(call(shared, *item) for item in zip(spans, *blocks, strict=True)))
        )

    def derive(
        self,
        function: Callable[..., np.ndarray],
        others: Sequence[Stack],
        like: Stack,
        spans: Sequence[slice] | None = None,
    ) -> Stack:
        import dask
        import dask.array as da

        arrays = self._aligned(others, spans or self.spans())
        inputs = [in_blocks(np.arange(len(self)), arrays[0].chunks[0]), ("i",)]
        inputs += [part for k, array in enumerate(arrays) for part in (array, ("i", f"input{k}"))]
        derived = da.blockwise(
            _call_on_rows,
            ("i", "cell"),
            dask.delayed([function], traverse=False),
            None,
            *inputs,
            new_axes={"cell": like.shape[1]},
            meta=np.empty((0, 0), np.result_type(self.dtype, like.dtype)),
        )
        return LazyStack(derived)


def _as_array(stack: Stack) -> Any:
    import dask.array as da

    pieces = [p.to_dask() if hasattr(p, "to_dask") else p for p in stack.pieces()]
    return pieces[0] if len(pieces) == 1 else da.concatenate(pieces)


def _call_first(functions: list[Callable[..., T]], *arguments: Any) -> T:
    return functions[0](*arguments)


def _call_on_rows(functions: list[Callable[..., T]], rows: np.ndarray, *blocks: Any) -> T:
    return functions[0](slice(int(rows[0]), int(rows[-1]) + 1), *(block for (block,) in blocks))


def _computed_chunk(array: Any, number: int) -> np.ndarray:
    return array.blocks[number].compute(scheduler="synchronous")
