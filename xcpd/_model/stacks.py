"""Stacks of flattened fields, one case a row, which need not fit in memory."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

BATCH_BYTES = 8 * 2**20


def spans_between(edges: Sequence[int] | np.ndarray) -> list[slice]:
    return [slice(int(start), int(stop)) for start, stop in pairwise(edges)]


def as_run(rows: np.ndarray) -> np.ndarray | slice:
    """Consecutive rows as a slice, which selects without a copy."""
    if rows.size and rows[-1] - rows[0] == rows.size - 1 and (np.diff(rows) == 1).all():
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return rows


def in_threads(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """NumPy lets go of the GIL, so batches run side by side."""
    if len(items) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(min(8, os.cpu_count() or 1)) as pool:
        return list(pool.map(function, items))


class Stack(ABC):
    """(cases, cells) values. A kind of stack says how to read rows; the rest follows."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @abstractmethod
    def read(self, rows: np.ndarray) -> np.ndarray:
        """These rows, which must not be written to."""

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

    def spans(self, others: Sequence[Stack] = ()) -> list[slice]:
        """The batches in which this stack and `others` are worked through."""
        widest = max(stack.row_bytes for stack in (self, *others))
        return spans_between([*range(0, len(self), max(1, BATCH_BYTES // widest)), len(self)])

    def _batches(self, span: slice, others: Sequence[Stack]) -> list[np.ndarray]:
        return [stack.read(np.arange(span.start, span.stop)) for stack in (self, *others)]

    def stream(self, others: Sequence[Stack]) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """One batch after another, for sums too large to hold one of per batch."""
        return ((span, self._batches(span, others)) for span in self.spans(others))

    def map(self, function: Callable[..., T], others: Sequence[Stack] = ()) -> list[T]:
        """`function(span, *batches)` for each batch of this stack and `others`."""
        spans = self.spans(others)
        return in_threads(lambda span: function(span, *self._batches(span, others)), spans)

    def derive(
        self,
        function: Callable[..., np.ndarray],
        others: Sequence[Stack],
        like: Stack,
        spans: Sequence[slice] | None = None,
    ) -> Stack:
        """The stack of `function(span, *batches)`, as wide as `like`. Lazy stays lazy."""
        result = np.empty((len(self), like.shape[1]), np.result_type(self.dtype, like.dtype))

        def fill(span: slice) -> None:
            result[span] = function(span, *self._batches(span, others))

        in_threads(fill, spans or self.spans(others))
        return MemoryStack(result)


class MemoryStack(Stack):
    """Some rows of an array. Selecting copies nothing, even where rows repeat."""

    def __init__(self, array: np.ndarray, index: np.ndarray | None = None) -> None:
        self.array = array
        self.index = np.arange(len(array)) if index is None else index
        self.shape, self.dtype = (self.index.size, array.shape[1]), array.dtype

    def read(self, rows: np.ndarray) -> np.ndarray:
        return self.array[as_run(self.index[rows])]

    def select(self, rows: np.ndarray) -> Stack:
        return MemoryStack(self.array, self.index[rows])

    def pieces(self) -> list[Any]:
        return [self.array[as_run(self.index)]]

    def owned(self) -> Stack:
        return MemoryStack(self.array.take(self.index, axis=0))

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
