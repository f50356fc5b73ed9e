"""Predictions and truths, aligned case by case and cell by cell."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from xcpd._model.cases import CaseTable
from xcpd._model.stacks import Stack
from xcpd._numerics.device import Array
from xcpd._numerics.geometry import Bounds, Geometry

T = TypeVar("T")

#: The names of a case's fields. Each covariate's name begins with `COVARIATE`.
PREDICTION, TRUTH, RESIDUAL, COVARIATE = "prediction", "truth", "residual", "covariate:"


@dataclass(frozen=True, eq=False)
class Batch:
    """Some cases in memory, with a (cases, values) array for each thing known of them."""

    cases: CaseTable
    fields: Mapping[str, Array]

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, rows: np.ndarray | slice) -> Batch:
        return Batch(self.cases[rows], {name: field[rows] for name, field in self.fields.items()})

    @property
    def prediction(self) -> Array:
        return self.fields[PREDICTION]

    @property
    def truth(self) -> Array:
        return self.fields[TRUTH]

    def named(self, prefix: str) -> list[Array]:
        return [field for name, field in self.fields.items() if name.startswith(prefix)]

    def with_fields(self, fields: Mapping[str, Array]) -> Batch:
        return Batch(self.cases, {**self.fields, **fields})


@dataclass(frozen=True, eq=False)
class Pairs:
    """An archive to fit on. It is worked through a `Batch` at a time."""

    cases: CaseTable
    stacks: Mapping[str, Stack]
    geometry: Geometry
    bounds: Bounds | None
    #: A number for each case's truth, which the leads and members that share one have in common.
    truth_ids: np.ndarray
    #: (cases, variables): the root mean square of truth minus prediction, once measured.
    errors: np.ndarray

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, rows: np.ndarray) -> Pairs:
        stacks = {name: stack.select(rows) for name, stack in self.stacks.items()}
        per_case = (self.truth_ids[rows], self.errors[rows])
        return Pairs(self.cases[rows], stacks, self.geometry, self.bounds, *per_case)

    def with_stacks(self, stacks: Mapping[str, Stack]) -> Pairs:
        return replace(self, stacks={**self.stacks, **stacks})

    def only(self, *names: str) -> Pairs:
        """The same cases, for a pass that need not read the other fields."""
        return replace(self, stacks={name: self.stacks[name] for name in names})

    def read(self, rows: np.ndarray) -> Batch:
        return Batch(self.cases[rows], {name: s.read(rows) for name, s in self.stacks.items()})

    def stream(self) -> Iterator[tuple[slice, Batch]]:
        first, *others = self.stacks.values()
        for span, arrays in first.stream(others):
            yield span, Batch(self.cases[span], dict(zip(self.stacks, arrays, strict=True)))

    def map(self, function: Callable[[slice, Batch], T]) -> list[T]:
        first, *others = self.stacks.values()
        return first.map(partial(_on_batch, function, self.cases, tuple(self.stacks)), others)

    def collect(self, function: Callable[[slice, Batch], Sequence[np.ndarray]]) -> list[np.ndarray]:
        """The arrays that `function` gives for each batch, joined along their cases."""
        return [np.concatenate(parts) for parts in zip(*self.map(function), strict=True)]

    def derive(
        self, function: Callable[[slice, Batch], np.ndarray], spans: Sequence[slice] | None = None
    ) -> Stack:
        """A field for each case, from batches that cover these spans."""
        first, *others = self.stacks.values()
        task = partial(_on_batch, function, self.cases, tuple(self.stacks))
        return first.derive(task, others, self.stacks[TRUTH], spans)


def _on_batch(
    function: Callable[[slice, Batch], T],
    cases: CaseTable,
    names: tuple[str, ...],
    span: slice,
    *arrays: np.ndarray,
) -> T:
    return function(span, Batch(cases[span], dict(zip(names, arrays, strict=True))))
