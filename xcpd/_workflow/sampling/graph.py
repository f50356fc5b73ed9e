"""The dask graph of an ensemble. Every layer is blockwise, so building it does not grow with it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from xcpd._labels.fields.indexing import chunks_holding
from xcpd._model.cases import CaseTable
from xcpd._numerics.device import to_device, to_host
from xcpd._version import __version__
from xcpd._workflow.case_map import on_single_blocks, shared
from xcpd._workflow.rows import Rows, is_lazy
from xcpd._workflow.sampling.bases import Base
from xcpd._workflow.sampling.job import FlowOptions, Job
from xcpd._workflow.sampling.levels import Levels
from xcpd._workflow.state import State, digest

#: Below the size at which malloc maps fresh pages for every block.
BLOCK_BYTES = 24 * 2**20
#: Up to this many blocks, joining them would take longer than a closed-form flow does on one core.
_ONE_BLOCK = 4
Axes = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Work:
    """What every task of one ensemble shares. Its methods take blocks with any case dimensions."""

    state: State
    keys: CaseTable
    levels: Levels
    base: Base
    options: FlowOptions
    #: Where the prediction is, and so where members are returned.
    home: str

    @cached_property
    def job(self) -> Job:
        parts = (self.keys, self.levels, self.base, self.options, self.state.layout.locate)
        return Job(self.state.model, *parts)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "job"}

    def describe(
        self, cases: np.ndarray, prediction: np.ndarray, *columns: np.ndarray
    ) -> np.ndarray:
        flat = [array.reshape(cases.size, -1) for array in (prediction, *columns)]
        described = self.state.model.describe(flat[0], self.keys[cases.ravel()], flat[1:])
        return described.reshape(*cases.shape, -1)

    def plan(self, cases: np.ndarray, *descriptions: np.ndarray) -> np.ndarray:
        own, anchors = descriptions or (np.empty((*cases.shape, 0)),) * 2
        flat = [
            part.reshape(cases.size, own.shape[-1]) for part in np.broadcast_arrays(own, anchors)
        ]
        return self.job.plan(cases.ravel(), *flat).reshape(*cases.shape, -1, 3)

    def flow(
        self, cases: np.ndarray, prediction: np.ndarray, plan: np.ndarray, members: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        fields, status = self.job.members(
            prediction.reshape(cases.size, -1),
            cases.ravel(),
            plan.reshape(cases.size, -1, 3),
            members,
        )
        shape = (*cases.shape, members.size)
        return to_device(fields, self.home).reshape(*shape, -1), status.reshape(shape)


class Graph:
    """Lazy members of `prediction`, which is (*cases, cells)."""

    def __init__(
        self,
        work: Work,
        prediction: Rows,
        columns: Sequence[Rows],
        block: tuple[int, ...],
        base_token: str = "",
    ) -> None:
        import dask.array as da
        from dask.array.utils import meta_from_array
        from dask.base import tokenize

        *shape, self._cells = prediction.shape
        n, levels = work.levels.n, work.levels
        *chunks, members_per_block = block
        self._token = digest(
            __version__,
            work.state.fingerprint,
            work.keys.identity,
            work.keys.group,
            work.keys.phase,
            work.options,
            work.base.kind,
            base_token,
            n,
            levels.draw(0, np.zeros(1, np.uint64)),
            levels.fixed is None,
            shape,
            block,
            *(tokenize(a) if is_lazy(a) else to_host(a) for a in (prediction, *columns)),
        )

        def blocks(array: Rows, name: str, *rest: int) -> Rows:
            if is_lazy(array):
                return array.rechunk((*chunks, *rest))
            return da.from_array(array, (*chunks, *rest), name=self._name(name), asarray=False)

        self._meta = meta_from_array(prediction)
        self._case = tuple(f"case{i}" for i in range(len(shape)))
        self._work = work
        self._shared = shared(work, self._name("work"))
        self._cases = blocks(np.arange(math.prod(shape)).reshape(shape), "cases")
        self._prediction = blocks(prediction, "prediction", -1)
        self._members = da.from_array(np.arange(n), members_per_block, name=self._name("numbers"))
        columns = [
            blocks(c.reshape(*shape, -1), f"covariate{i}", -1) for i, c in enumerate(columns)
        ]
        self._plan = self._of_work(
            Work.plan, "plan", {"all": n, "part": 3}, *self._descriptions(columns)
        )

    def _name(self, part: str) -> str:
        return f"xcpd-{part}-{self._token}"

    def _layer(
        self,
        function: Callable[..., Any],
        name: str,
        axes: Axes,
        *inputs: tuple[Any, Axes | None],
        new_axes: dict[str, int] | None = None,
        like: Any = None,
    ) -> Rows:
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

    def _of_work(
        self, method: Callable[..., Any], name: str, new: dict[str, int], *inputs: tuple[Any, Axes]
    ) -> Rows:
        first = [(self._shared, None), (self._cases, self._case)]
        return self._layer(method, name, (*self._case, *new), *first, *inputs, new_axes=new)

    def _descriptions(self, columns: Sequence[Rows]) -> list[tuple[Rows, Axes]]:
        near = next(iter(self._work.state.model.groups.values())).neighbourhood
        if near is None:
            return []
        arrays = enumerate([self._prediction, *columns])
        inputs = [(array, (*self._case, f"input{i}")) for i, array in arrays]
        own = self._of_work(Work.describe, "describe", {"feature": near.centre.size}, *inputs)
        axes = (*self._case, "feature")
        return [(own, axes), (own[self._anchor_index()], axes)]

    def _anchor_index(self) -> tuple[slice, ...]:
        """Selects, from all cases, the lead whose similar cases every lead shares."""
        work, everything = self._work, (slice(None),) * len(self._case)
        pools, model = work.job.pools, work.state.model
        anchors = {pools[str(name)].anchor for name in np.unique(work.keys.group)}
        if not (work.base.from_bank and pools.by_similarity) or anchors == set(work.keys.group):
            return everything
        lead = work.keys.lead.reshape(self._cases.shape)
        wanted = {model.keys.lead[model.groups[name].rows[0]] for name in anchors}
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

    def members(self) -> tuple[Rows, Rows]:
        """Fields (*cases, members, cells) and status (members, *cases), from the same tasks."""
        axes = (*self._case, "member")
        flow = self._layer(
            Work.flow,
            "flow",
            axes,
            (self._shared, None),
            (self._cases, self._case),
            (self._prediction, (*self._case, "cell")),
            (self._plan, (*self._case, "all", "part")),
            (self._members, ("member",)),
        )
        cells, byte = {"cell": self._cells}, np.empty(0, np.int8)
        return (
            self._layer(
                _fields, "members", (*axes, "cell"), (flow, axes), new_axes=cells, like=self._meta
            ),
            self._layer(_status, "status", ("member", *self._case), (flow, axes), like=byte),
        )

    def planned(self, part: int) -> Rows:
        """One part of the plan as (members, *cases). It does not wait for the flow."""
        return self._layer(
            _planned,
            f"plan{part}",
            ("member", *self._case),
            (self._plan, (*self._case, "all", "part")),
            (self._members, ("member",)),
            (part, None),
        )


def _fields(flowed: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return flowed[0]


def _status(flowed: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return np.moveaxis(flowed[1], -1, 0)


def _planned(plan: np.ndarray, members: np.ndarray, part: int) -> np.ndarray:
    return np.moveaxis(plan[..., members, part], -1, 0)


def block_shape(
    shape: Sequence[int], n: int, field_bytes: int, *, closed_form: bool, together: bool
) -> tuple[int, ...]:
    """The cases on each dimension, and the members, that one task makes."""
    if closed_form and math.prod(shape) * n * field_bytes <= _ONE_BLOCK * BLOCK_BYTES:
        return (*shape, n)
    count = max(1, BLOCK_BYTES // field_bytes)
    members = n if together else math.ceil(n / math.ceil(n / count))
    return (*chunks_holding(shape, count // n), members)


def hand_over_uncopied(array: Rows) -> None:
    """Let `compute` return a lone block itself.

    Dask copies one in case the graph still holds it. Ours is new each time, and the copy would
    cost as much as the flow. The result may be a strided view, as after `isel`. Anything derived
    from the array behaves as usual.
    """
    if array.npartitions == 1:
        with suppress(AttributeError):
            array.__dask_postcompute__ = _finish_with_lone_block


def _finish_with_lone_block() -> tuple[Callable[[Any], Any], tuple[()]]:
    return _innermost, ()


def _innermost(blocks: Any) -> Any:
    # Dask has nested its results in lists in some releases, and in tuples in others.
    return _innermost(blocks[0]) if isinstance(blocks, list | tuple) else blocks
