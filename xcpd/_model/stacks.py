"""Stacks of flattened fields, one case a row, which need not fit in memory."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from xcpd._numerics.device import Array, namespace, to_device, to_host
from xcpd._numerics.threads import in_threads
from xcpd._progress import one_pass

T = TypeVar("T")

BATCH_BYTES = 4 * 2**20
#: A GPU needs far more work than a core to keep it busy.
GPU_BATCH_BYTES = 128 * 2**20


def batch_rows(row_bytes: int, device: str) -> int:
    return max(1, (BATCH_BYTES if device == "cpu" else GPU_BATCH_BYTES) // row_bytes)


def spans_between(edges: Sequence[int] | np.ndarray) -> list[slice]:
    return [slice(int(start), int(stop)) for start, stop in pairwise(edges)]


def as_run(rows: np.ndarray) -> np.ndarray | slice:
    """Consecutive rows as a slice, which selects without a copy."""
    if rows.size and rows[-1] - rows[0] == rows.size - 1 and (np.diff(rows) == 1).all():
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return rows


class Stack(ABC):
    """(cases, cells) values. A kind of stack says how to read rows; the rest follows."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @abstractmethod
    def read(self, rows: np.ndarray) -> np.ndarray:
        """These rows on the host. They must not be written to."""

    def fetch(self, rows: np.ndarray, device: str) -> Array:
        return to_device(self.read(rows), device)

    @abstractmethod
    def select(self, rows: np.ndarray) -> Stack:
        """These rows, without reading them."""

    @abstractmethod
    def pieces(self) -> list[Any]:
        """The arrays that hold the rows, in order, for saving."""

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def row_bytes(self) -> int:
        return max(1, self.shape[1] * self.dtype.itemsize)

    def owned(self) -> Stack:
        """The same values, out of reach of whoever supplied them."""
        return self

    def followed_by(self, other: Stack) -> Stack:
        return Joined([self, other])

    def spans(self, others: Sequence[Stack] = (), device: str = "cpu") -> list[slice]:
        """The batches in which this stack and `others` are worked through."""
        widest = max(stack.row_bytes for stack in (self, *others))
        return spans_between([*range(0, len(self), batch_rows(widest, device)), len(self)])

    def _batches(self, span: slice, others: Sequence[Stack], device: str) -> list[Array]:
        return [stack.fetch(np.arange(span.start, span.stop), device) for stack in (self, *others)]

    def stream(
        self, others: Sequence[Stack], device: str = "cpu"
    ) -> Iterator[tuple[slice, list[Array]]]:
        """One batch after another, for sums too large to hold one of per batch."""
        # Each batch costs a pass over those sums, so two go as one.
        spans = spans_between([*(s.start for s in self.spans(others, device)[::2]), len(self)])
        return ((s, self._batches(s, others, device)) for s in one_pass(spans, len(spans)))

    def map(
        self, function: Callable[..., T], others: Sequence[Stack] = (), device: str = "cpu"
    ) -> list[T]:
        """`function(span, *batches)` for each batch of this stack and `others`, on `device`."""
        spans = self.spans(others, device)
        return each_span(
            device, lambda span: function(span, *self._batches(span, others, device)), spans
        )

    def derive(
        self,
        function: Callable[..., Array],
        others: Sequence[Stack],
        like: Stack,
        spans: Sequence[slice] | None = None,
        device: str = "cpu",
    ) -> Stack:
        """The stack of `function(span, *batches)`, as wide as `like`, and held as this one is."""
        xp, dtype = namespace(getattr(self, "array", None)), np.result_type(self.dtype, like.dtype)
        result = xp.empty((len(self), like.shape[1]), dtype)

        def fill(span: slice) -> None:
            batch = function(span, *self._batches(span, others, device))
            result[span] = to_host(batch) if xp is np else xp.asarray(batch)

        each_span(device, fill, spans or self.spans(others, device))
        return MemoryStack(result)


def each_span(device: str, function: Callable[[slice], T], spans: Sequence[slice]) -> list[T]:
    # Threads would multiply a GPU's working memory, and would each start on the first device.
    if device == "cpu":
        return in_threads(function, spans)
    return [function(span) for span in one_pass(spans, len(spans))]


class MemoryStack(Stack):
    """Some rows of an array on either device. Selecting copies nothing, even where rows repeat."""

    def __init__(self, array: Array, index: np.ndarray | None = None) -> None:
        self.array = array
        self.index = np.arange(len(array)) if index is None else index
        self.shape, self.dtype = (self.index.size, array.shape[1]), array.dtype

    def read(self, rows: np.ndarray) -> np.ndarray:
        return self.fetch(rows, "cpu")

    def fetch(self, rows: np.ndarray, device: str) -> Array:
        return to_device(self.array[as_run(self.index[rows])], device)

    def select(self, rows: np.ndarray) -> Stack:
        return MemoryStack(self.array, self.index[rows])

    def pieces(self) -> list[Any]:
        return [self.read(np.arange(len(self)))]

    def owned(self) -> Stack:
        return MemoryStack(self.array[self.index])

    def followed_by(self, other: Stack) -> Stack:
        if not isinstance(other, MemoryStack):
            return super().followed_by(other)
        return MemoryStack(np.concatenate([*self.pieces(), *other.pieces()], dtype=self.dtype))


class Joined(Stack):
    """Stacks one after another, such as a stored one and the cases added since."""

    def __init__(self, parts: Sequence[Stack]) -> None:
        self._parts = list(parts)
        self._edges = np.cumsum([0, *map(len, parts)])
        self.shape, self.dtype = (int(self._edges[-1]), parts[0].shape[1]), parts[0].dtype

    def _owners(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._edges, rows, "right") - 1

    def read(self, rows: np.ndarray) -> np.ndarray:
        result, owners = np.empty((rows.size, self.shape[1]), self.dtype), self._owners(rows)
        for i in np.unique(owners):
            result[owners == i] = self._parts[i].read(rows[owners == i] - self._edges[i])
        return result

    def select(self, rows: np.ndarray) -> Stack:
        owners = self._owners(rows)
        runs = spans_between([0, *np.flatnonzero(np.diff(owners)) + 1, rows.size])
        parts = [(owners[run.start], rows[run]) for run in runs]
        return Joined([self._parts[i].select(own - self._edges[i]) for i, own in parts])

    def pieces(self) -> list[Any]:
        pieces = [piece for part in self._parts for piece in part.pieces()]
        return [
            piece if piece.dtype == self.dtype else piece.astype(self.dtype) for piece in pieces
        ]

    def followed_by(self, other: Stack) -> Stack:
        *first, last = self._parts
        in_memory = isinstance(last, MemoryStack) and isinstance(other, MemoryStack)
        return Joined([*first, last.followed_by(other)] if in_memory else [*self._parts, other])
