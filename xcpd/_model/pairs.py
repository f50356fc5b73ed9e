"""Predictions and truths, aligned case by case and cell by cell."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from xcpd._model.cases import CaseTable
from xcpd._model.stacks import MemoryStack, Stack
from xcpd._numerics.device import Array, to_device, to_host
from xcpd._numerics.geometry import Bounds, Geometry
from xcpd._numerics.pooling import thin
from xcpd._numerics.threads import in_threads

T = TypeVar("T")

#: The names of a case's fields. Each covariate's name begins with `COVARIATE`.
PREDICTION, TRUTH, RESIDUAL, COVARIATE = "prediction", "truth", "residual", "covariate:"
#: What the names of the margins' further inputs begin with, and of two kinds of those.
INPUT, NEIGHBOUR, PREDICTOR = "input:", "input:neighbouring ", "input:predictor "
#: The standard error of a prediction whose gaps were filled.
DOUBT = "doubt"
_SAMPLE_VALUES, _FEWEST_SAMPLED = 2**21, 16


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

    def on(self, device: str) -> Batch:
        return Batch(self.cases, {name: to_device(f, device) for name, f in self.fields.items()})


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
    #: Where the batches are in a pass that is run `on_device`. Those of others are on the host.
    device: str = "cpu"
    #: Some cells of some cases lack a value.
    gappy: bool = False

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, rows: np.ndarray) -> Pairs:
        stacks = {name: stack.select(rows) for name, stack in self.stacks.items()}
        per_case = {"truth_ids": self.truth_ids[rows], "errors": self.errors[rows]}
        return replace(self, cases=self.cases[rows], stacks=stacks, **per_case)

    def with_stacks(self, stacks: Mapping[str, Stack]) -> Pairs:
        return replace(self, stacks={**self.stacks, **stacks})

    def only(self, *names: str) -> Pairs:
        """The same cases, for a pass that need not read the other fields."""
        return replace(self, stacks={name: self.stacks[name] for name in names})

    def with_neighbours(self, kinds: Sequence[str]) -> Pairs:
        """Without the neighbouring predictions of any other kind."""
        kept = tuple(NEIGHBOUR + kind for kind in kinds)
        return self.only(
            *(n for n in self.stacks if n.startswith(kept) or not n.startswith(NEIGHBOUR))
        )

    def sample(self, run: int = 1) -> Batch:
        """As many cases as are cheap to hold, in runs of this length spread over the archive."""
        count = max(_FEWEST_SAMPLED, _SAMPLE_VALUES // self.geometry.size)
        if count >= len(self):
            return self.read(np.arange(len(self)))
        starts = np.linspace(0, len(self) - run, count // run).astype(int)
        return self.read(np.unique(starts[:, None] + np.arange(run)))

    def thinned(self, limit: int) -> Pairs:
        """The same cases at about this many cells, in memory."""
        geometry, cells = thin(self.geometry, limit)
        fields = zip(self.stacks, self.collect(partial(_at_cells, cells)), strict=True)
        return replace(self, stacks={n: MemoryStack(f) for n, f in fields}, geometry=geometry)

    def read(self, rows: np.ndarray) -> Batch:
        return Batch(self.cases[rows], {name: s.read(rows) for name, s in self.stacks.items()})

    def each(self, function: Callable[[Pairs], T], parts: Sequence[np.ndarray]) -> list[T]:
        """`function` of the cases in each of `parts`, side by side if they are in host memory."""
        at_hand = all(isinstance(stack, MemoryStack) for stack in self.stacks.values())
        if at_hand and self.device == "cpu":
            return in_threads(lambda rows: function(self[rows]), parts)
        return [function(self[rows]) for rows in parts]

    def _place(self, on_device: bool) -> str:
        return self.device if on_device else "cpu"

    def stream(self, *, on_device: bool = False) -> Iterator[tuple[slice, Batch]]:
        first, *others = self.stacks.values()
        for span, arrays in first.stream(others, self._place(on_device)):
            yield span, Batch(self.cases[span], dict(zip(self.stacks, arrays, strict=True)))

    def map(self, function: Callable[[slice, Batch], T], *, on_device: bool = False) -> list[T]:
        first, *others = self.stacks.values()
        task = partial(_on_batch, function, self.cases, tuple(self.stacks))
        return first.map(task, others, self._place(on_device))

    def collect(
        self, function: Callable[[slice, Batch], Sequence[Array]], *, on_device: bool = False
    ) -> list[np.ndarray]:
        """The arrays that `function` gives for each batch, joined along their cases on the host."""
        found = zip(*self.map(function, on_device=on_device), strict=True)
        return [np.concatenate([to_host(part) for part in parts]) for parts in found]

    def derive(
        self,
        function: Callable[[slice, Batch], Array],
        spans: Sequence[slice] | None = None,
        *,
        on_device: bool = False,
    ) -> Stack:
        """A field for each case, from batches that cover these spans."""
        first, *others = self.stacks.values()
        task = partial(_on_batch, function, self.cases, tuple(self.stacks))
        return first.derive(task, others, self.stacks[TRUTH], spans, self._place(on_device))


def _at_cells(cells: np.ndarray, span: slice, batch: Batch) -> list[np.ndarray]:
    return [
        field if name.startswith(COVARIATE) else field.take(cells, axis=1)
        for name, field in batch.fields.items()
    ]


def _on_batch(
    function: Callable[[slice, Batch], T],
    cases: CaseTable,
    names: tuple[str, ...],
    span: slice,
    *arrays: np.ndarray,
) -> T:
    return function(span, Batch(cases[span], dict(zip(names, arrays, strict=True))))
