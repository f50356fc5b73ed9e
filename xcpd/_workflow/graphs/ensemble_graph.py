"""The dask graph of an ensemble. Every layer is blockwise, so building it does not grow with it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from xcpd._labels.fields.indexing import chunks_holding, is_lazy
from xcpd._model.cases import CaseTable
from xcpd._model.pairs import PREDICTION, Batch
from xcpd._model.sampler.bases import Base
from xcpd._model.sampler.levels import Levels
from xcpd._model.sampler.sampler import FlowOptions, Sampler
from xcpd._model.stacks import GPU_BATCH_BYTES
from xcpd._numerics.device import to_device
from xcpd._stores.calibration import State
from xcpd._workflow.graphs.case_map import on_single_blocks
from xcpd._workflow.graphs.lazy_stack import LazyStack
from xcpd._workflow.graphs.names import shared

#: Below the size at which malloc maps fresh pages for every block.
BLOCK_BYTES = 24 * 2**20
Axes = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class EnsembleTasks:
    """What every task of one ensemble shares. Its methods take blocks with any case dimensions."""

    state: State
    cases: CaseTable
    levels: Levels
    base: Base
    options: FlowOptions
    #: The names of the fields that come with each case.
    names: tuple[str, ...]
    #: Where the prediction is, and so where members are returned.
    home: str
    #: Is shown the labels and the fields of the cases as they are read.
    lookout: Callable[[np.ndarray, Any], None]

    @cached_property
    def sampler(self) -> Sampler:
        parts = (self.cases, self.levels, self.base, self.options, self.state.layout.locate)
        return Sampler(self.state.model, *parts)

    @property
    def lazy_inputs(self) -> list[Any]:
        """What tasks read outside the graph, which a resumed write must compare too."""
        return self.base.fields.pieces() if isinstance(self.base.fields, LazyStack) else []

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "sampler"}

    def _flat(self, rows: np.ndarray, blocks: Sequence[Any]) -> dict[str, Any]:
        return {name: b.reshape(rows.size, -1) for name, b in zip(self.names, blocks, strict=True)}

    def describe(self, rows: np.ndarray, *blocks: Any) -> np.ndarray:
        batch = Batch(self.cases[rows.ravel()], self._flat(rows, blocks))
        return self.state.model.describe(batch).reshape(*rows.shape, -1)

    def plan(self, rows: np.ndarray, *descriptions: np.ndarray) -> np.ndarray:
        parts = np.broadcast_arrays(*descriptions or (np.empty((*rows.shape, 0)),) * 2)
        flat = [part.reshape(rows.size, part.shape[-1]) for part in parts]
        return self.sampler.planner.plan(rows.ravel(), *flat).reshape(*rows.shape, -1, 3)

    def flow(
        self, rows: np.ndarray, plan: np.ndarray, members: np.ndarray, *blocks: Any
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        plan, shape = plan.reshape(rows.size, -1, 3), (*rows.shape, members.size)
        fields = self._flat(rows, blocks)
        self.lookout(self.cases.label[rows.ravel()], fields)
        values, status, plan = self.sampler.members(rows.ravel(), fields, plan, members)
        return (
            to_device(values, self.home).reshape(*shape, -1),
            status.reshape(shape),
            plan.reshape(*shape, 3),
        )


class EnsembleGraph:
    """Lazy members for `fields`, each of which is (*cases, values)."""

    def __init__(
        self, tasks: EnsembleTasks, fields: Mapping[str, Any], block: tuple[int, ...], token: str
    ) -> None:
        import dask.array as da
        from dask.array.utils import meta_from_array

        *shape, self._cells = fields[PREDICTION].shape
        *chunks, members_per_block = block
        self._tasks, self._token, n = tasks, token, tasks.levels.n

        def blocks(array: Any, name: str, *rest: int) -> Any:
            if is_lazy(array):
                return array.rechunk((*chunks, *rest))
            return da.from_array(array, (*chunks, *rest), name=self._name(name), asarray=False)

        self._meta = meta_from_array(fields[PREDICTION])
        self._case = tuple(f"case{i}" for i in range(len(shape)))
        self._rows = blocks(np.arange(math.prod(shape)).reshape(shape), "cases")
        self._first = [(shared(tasks, self._name("shared")), None), (self._rows, self._case)]
        self._fields = [
            (blocks(array, f"field{i}", -1), (*self._case, f"values{i}"))
            for i, array in enumerate(fields.values())
        ]
        numbers = da.from_array(np.arange(n), members_per_block, name=self._name("numbers"))
        plan = self._per_case(EnsembleTasks.plan, "plan", {"all": n, "part": 3}, self._described())
        self._planned = [(plan, (*self._case, "all", "part")), (numbers, ("member",))]

    def _name(self, part: str) -> str:
        return f"xcpd-{part}-{self._token}"

    def _layer(
        self,
        function: Callable[..., Any],
        name: str,
        axes: Axes,
        inputs: Sequence[tuple[Any, Axes | None]],
        new_axes: dict[str, int] | None = None,
        like: Any = None,
    ) -> Any:
        """Apply `function` to the blocks of `inputs`, each of which comes with its axes."""
        import dask.array as da
        from dask.array.utils import meta_from_array

        return da.blockwise(
            partial(on_single_blocks, function),
            axes,
            *(part for pair in inputs for part in pair),
            new_axes=new_axes,
            align_arrays=False,
            name=self._name(name),
            meta=meta_from_array(np.empty(0) if like is None else like, ndim=len(axes)),
        )

    def _per_case(
        self, method: Callable[..., Any], name: str, new: dict[str, int], inputs: Sequence[Any]
    ) -> Any:
        return self._layer(method, name, (*self._case, *new), [*self._first, *inputs], new)

    def _described(self) -> list[tuple[Any, Axes]]:
        """Each case's description, and that by which its similar cases are chosen."""
        near = next(iter(self._tasks.state.model.groups.values())).neighbourhood
        if near is None:
            return []
        width, axes = {"feature": near.centre.size}, (*self._case, "feature")
        own = self._per_case(EnsembleTasks.describe, "describe", width, self._fields)
        return [(own, axes), (own[self._anchor_index()], axes)]

    def _anchor_index(self) -> tuple[slice, ...]:
        """Selects, from all cases, the lead whose similar cases every lead shares."""
        cases, planner = self._tasks.cases, self._tasks.sampler.planner
        model, names = self._tasks.state.model, set(np.unique(cases.group).tolist())
        anchors = {planner.pools[name].anchor for name in names}
        if not planner.by_similarity or anchors == names:
            return (slice(None),) * len(self._case)
        lead = cases.lead.reshape(self._rows.shape)
        wanted = {model.bank.cases.lead[model.groups[name].rows[0]] for name in anchors}
        at = np.argwhere(lead == min(wanted))
        if len(wanted) > 1 or not at.size:
            raise ValueError(
                "With localisation, a forecast's members come from the cases that resemble it at "
                f"the first calibrated lead ({min(anchors)}), which this prediction lacks. Sample "
                "with that lead and select the others afterwards: the ensemble is lazy."
            )
        return tuple(
            slice(at[0, axis], at[0, axis] + 1) if np.ptp(lead, axis=axis).any() else slice(None)
            for axis in range(lead.ndim)
        )

    @cached_property
    def _flow(self) -> list[tuple[Any, Axes]]:
        axes, inputs = (*self._case, "member"), [*self._first, *self._planned, *self._fields]
        return [(self._layer(EnsembleTasks.flow, "flow", axes, inputs), axes)]

    def members(self) -> tuple[Any, Any]:
        """Fields (*cases, members, cells) and status (members, *cases), from the same tasks."""
        axes, flow = (*self._case, "member"), self._flow
        cells, byte = {"cell": self._cells}, np.empty(0, np.int8)
        return (
            self._layer(_values, "members", (*axes, "cell"), flow, cells, self._meta),
            self._layer(_status, "status", ("member", *self._case), flow, like=byte),
        )

    def planned(self, part: int) -> Any:
        """One part of the plan as (members, *cases). Only if arranged does it await the flow."""
        task, inputs = (
            (_arranged, self._flow) if self._tasks.sampler.arranges else (_planned, self._planned)
        )
        return self._layer(task, f"plan{part}", ("member", *self._case), [*inputs, (part, None)])


def _values(flowed: tuple[Any, ...]) -> Any:
    return flowed[0]


def _arranged(flowed: tuple[Any, ...], part: int) -> np.ndarray:
    return np.moveaxis(flowed[2][..., part], -1, 0)


def _status(flowed: tuple[Any, ...]) -> np.ndarray:
    return np.moveaxis(flowed[1], -1, 0)


def _planned(plan: np.ndarray, members: np.ndarray, part: int) -> np.ndarray:
    return np.moveaxis(plan[..., members, part], -1, 0)


def block_shape(
    groups: np.ndarray, n: int, field_bytes: int, device: str, *, together: bool
) -> tuple[int, ...]:
    """The cases on each dimension of their `groups`, and the members, that one task makes."""
    room = GPU_BATCH_BYTES if device == "gpu" else BLOCK_BYTES
    count = max(1, room // field_bytes)
    members = n if together else math.ceil(n / math.ceil(n / count))
    # The members of one group flow together, and straight into the block. Leads are groups.
    first, *others = groups.shape or (1,)
    alike = [
        size if (groups == groups.take([0], axis)).all() else 1
        for axis, size in enumerate(others, start=1)
    ]
    worth_a_task = first * math.prod(alike) * n * field_bytes >= room // 8
    shape = (first, *alike) if worth_a_task and groups.ndim else groups.shape
    return (*chunks_holding(shape, count // n), members)
