"""Stacks of fields that dask computes as they are needed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from xcpd._labels.fields.indexing import is_lazy, take_rows
from xcpd._model.stacks import MemoryStack, Stack, as_run, spans_between
from xcpd._numerics.device import Array, device_of, to_device, to_host
from xcpd._progress import one_pass
from xcpd._workflow.graphs.spool import Spool

T = TypeVar("T")

#: Lazy archives up to this size are read once and kept, which saves every later pass a read.
SMALL_BYTES = 128 * 2**20
_BLOCK_BYTES = 16 * 2**20


def device_holding(array: Any) -> str:
    """Where an array's values are, or will be once computed."""
    if not is_lazy(array):
        return device_of(array)
    from dask.array.utils import meta_from_array

    return device_of(meta_from_array(array))


def in_row_blocks(array: Any, lengths: tuple[int, ...] | int) -> Any:
    """A dask array with whole rows, in blocks of these lengths."""
    import dask.array as da

    chunks = (lengths, *array.shape[1:])
    return array.rechunk(chunks) if is_lazy(array) else da.from_array(array, chunks, asarray=False)


def loaded_if_small(arrays: Mapping[str, Any]) -> dict[str, Any]:
    if not 0 < sum(array.nbytes for array in arrays.values() if is_lazy(array)) <= SMALL_BYTES:
        return dict(arrays)
    import dask

    return dask.compute(dict(arrays))[0]


def as_stacks(arrays: Mapping[str, Any]) -> dict[str, Stack]:
    """All in memory if they are there or small, and otherwise all lazy."""
    arrays = loaded_if_small(arrays)
    kind: Any = LazyStack.of if any(map(is_lazy, arrays.values())) else MemoryStack
    return {name: kind(array) for name, array in arrays.items()}


class LazyStack(Stack):
    """Some rows of a dask array. Its batches run on dask's scheduler."""

    def __init__(self, source: Spool, index: np.ndarray | None = None) -> None:
        array = source.array
        self._source, self._index = source, np.arange(len(array)) if index is None else index
        self.shape, self.dtype = (self._index.size, array.shape[1]), array.dtype

    @classmethod
    def of(cls, array: Any) -> LazyStack:
        if not is_lazy(array):
            array = in_row_blocks(array, max(1, _BLOCK_BYTES * len(array) // max(1, array.nbytes)))
        return cls(Spool(array.rechunk({1: -1})))

    @cached_property
    def _array(self) -> Any:
        run, array = as_run(self._index), self._source.array
        return array[run] if isinstance(run, slice) else take_rows(array, run)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_array"}

    def read(self, rows: np.ndarray) -> np.ndarray:
        return self._source.read(self._index[rows])

    def select(self, rows: np.ndarray) -> Stack:
        return LazyStack(self._source, self._index[rows])

    def pieces(self) -> list[Any]:
        return [self._array.map_blocks(to_host, meta=np.empty((0, 0), self.dtype))]

    def spans(self, others: Sequence[Stack] = (), device: str = "cpu") -> list[slice]:
        return spans_between(np.cumsum([0, *self._array.chunks[0]]))

    def _aligned(self, others: Sequence[Stack], spans: Sequence[slice]) -> list[Any]:
        lengths = tuple(span.stop - span.start for span in spans)
        return [in_row_blocks(_as_array(stack), lengths) for stack in (self, *others)]

    def stream(
        self, others: Sequence[Stack], device: str = "cpu"
    ) -> Iterator[tuple[slice, list[Array]]]:
        import dask

        arrays = [_as_array(stack) for stack in (self, *others)]
        spans = self.spans()
        for span in one_pass(spans, len(spans)):
            yield span, [to_device(b, device) for b in dask.compute(*(a[span] for a in arrays))]

    def map(
        self, function: Callable[..., T], others: Sequence[Stack] = (), device: str = "cpu"
    ) -> list[T]:
        import dask

        spans = self.spans()
        blocks = [a.to_delayed(optimize_graph=False).ravel() for a in self._aligned(others, spans)]
        # One key for the function, so that what it carries is in the graph once.
        shared, call = dask.delayed([function, device], traverse=False), dask.delayed(_call)
        return list(
            dask.compute(*(call(shared, *item) for item in zip(spans, *blocks, strict=True)))
        )

    def derive(
        self,
        function: Callable[..., Array],
        others: Sequence[Stack],
        like: Stack,
        spans: Sequence[slice] | None = None,
        device: str = "cpu",
    ) -> Stack:
        import dask
        import dask.array as da

        arrays = self._aligned(others, spans or self.spans())
        inputs = [in_row_blocks(np.arange(len(self)), arrays[0].chunks[0]), ("i",)]
        inputs += [part for k, array in enumerate(arrays) for part in (array, ("i", f"input{k}"))]
        derived = da.blockwise(
            _call_on_rows,
            ("i", "cell"),
            dask.delayed([function, device], traverse=False),
            None,
            *inputs,
            new_axes={"cell": like.shape[1]},
            meta=np.empty((0, 0), np.result_type(self.dtype, like.dtype)),
        )
        return LazyStack.of(derived)


def _as_array(stack: Stack) -> Any:
    import dask.array as da

    if isinstance(stack, LazyStack):
        return stack._array
    pieces = [p.to_dask() if hasattr(p, "to_dask") else p for p in stack.pieces()]
    return pieces[0] if len(pieces) == 1 else da.concatenate(pieces)


def _call(work: list[Any], span: slice, *blocks: Array) -> Any:
    function, device = work
    return function(span, *(to_device(block, device) for block in blocks))


def _call_on_rows(work: list[Any], rows: np.ndarray, *blocks: Any) -> np.ndarray:
    span = slice(int(rows[0]), int(rows[-1]) + 1)
    return to_host(_call(work, span, *(block for (block,) in blocks)))
