"""From a calibration and a new prediction to a lazy ensemble."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xcpd._checks import check_choice, check_count
from xcpd._labels.fields.indexing import is_lazy
from xcpd._messages import some, warn
from xcpd._model.model import Model
from xcpd._model.pairs import PREDICTION, Batch
from xcpd._model.sampler.bases import BASES, Base
from xcpd._model.sampler.levels import Levels
from xcpd._model.sampler.planner import ALPHA, THRESHOLD
from xcpd._model.sampler.sampler import MEMBER_STATUS, FlowOptions
from xcpd._model.stacks import MemoryStack
from xcpd._numerics.device import check_device, to_host
from xcpd._numerics.flow import SOLVERS, Repulsion, check_repulsion
from xcpd._numerics.quantiles import conformal_rank
from xcpd._stores.calibration import State
from xcpd._version import __version__
from xcpd._workflow.calibration import Calibration, state_of
from xcpd._workflow.graphs.ensemble_graph import EnsembleGraph, EnsembleTasks, block_shape
from xcpd._workflow.graphs.lazy_stack import LazyStack, device_holding
from xcpd._workflow.graphs.memory import check_field_fits, check_task_fits
from xcpd._workflow.graphs.names import token
from xcpd._workflow.reading import Forecasts, check_labelled, read_forecasts
from xcpd._workflow.summary import unreachable
from xcpd._workflow.unfamiliar import Lookout

SameKind = TypeVar("SameKind", xr.DataArray, xr.Dataset)
#: Memory for the draws of one member, all of a case's being made together.
_DRAW_BYTES = 200


def sample(
    prediction: SameKind,
    cal: Calibration,
    n: int,
    *,
    alpha: Any = None,
    base: str | xr.DataArray | xr.Dataset = "residuals",
    seed: int = 0,
    block: int | None = None,
    repulsion: Repulsion | None = None,
    solver: str = "auto",
    on_failure: str = "raise",
    device: str | None = None,
) -> SameKind:
    """Turn each predicted field into `n` members along a new dimension ``sample``.

    Each member draws a level α and a base field, and follows the score's gradient from that field
    to the boundary of the conformal set of level α. Nothing is computed until it is asked for.

    Parameters
    ----------
    prediction : DataArray or Dataset
        Prepared as the calibration's predictions were.
    cal : Calibration
    n : int
    alpha : float, (low, high), list of n floats or distribution, optional
        One boundary; a uniform range of levels; each member's level; or anything with ``.ppf``.
        The default, uniform on (0, 1), is the conformal predictive distribution.
    base : {"residuals", "responses", "gaussian"}, DataArray or Dataset
        Start from the prediction plus a past error, from a past truth, from the prediction plus
        white noise, or from your own truth-like fields along ``sample``.
    seed : int
        Members depend on this and on each case's own label, not on chunks, workers or selection.
    block : int, optional
        Each member follows a run of this many consecutive past cases, so that its means over
        seasons or years have a realistic spread.
    repulsion : Repulsion, optional
        Spread the members of each case along their level sets.
    solver : {"auto", "euler"}
        "euler" is the paper's 20 steps, which often stop short.
    on_failure : {"raise", "flag"}
        For a member that reaches its level set from no base field.
    device : {"cpu", "gpu"}, optional
        Where the flow runs; by default, where the prediction is.

    Returns
    -------
    DataArray or Dataset
        Like the truth, at the prediction's times, with the coordinates ``cpd_alpha``,
        ``cpd_threshold`` and ``cpd_status`` (0 for a member on its boundary).
    """
    check_labelled(prediction=prediction)
    state, n = state_of(cal), check_count("n", n)
    levels = Levels.parse(alpha, n)
    if check_count("seed", seed, 0) >= 2**63:
        raise ValueError(f"seed must be below 2**63; got {seed}.")
    block = None if block is None else check_count("block", block)
    check_choice("solver", solver, SOLVERS)
    check_choice("on_failure", on_failure, ("raise", "flag"))
    check_device(device)

    found = read_forecasts(state, prediction)
    cases, values = found.cases, found.fields[PREDICTION]
    table = cases.table
    _check_reachable(state.model, np.unique(table.group), levels)
    start, own_fields = _base(base, state, found, block)
    home, field_bytes = device_holding(values), values.shape[-1] * values.dtype.itemsize
    size = n * cases.size * field_bytes / 1e9
    check_task_fits(
        _DRAW_BYTES * n, f"Drawing n={n:,} members ({size:,.0f} GB)", "Use a smaller n."
    )
    check_repulsion(repulsion, n)

    options = FlowOptions(int(seed), block, repulsion, solver, on_failure, device or home)
    lookout = Lookout(state, table)
    tasks = EnsembleTasks(state, table, levels, start, options, tuple(found.fields), home, lookout)
    together = bool(repulsion) or tasks.sampler.arranges
    shape = block_shape(
        table.group.reshape(cases.shape), n, field_bytes, device or home, together=together
    )
    check_field_fits(field_bytes, 8 + 3 * shape[-1], f"sampling {shape[-1]:,}")
    # Refuse now what would otherwise fail in a task.
    if (runs := tasks.sampler.planner.runs) is not None:
        for group in np.unique(table.group):
            runs.starts(str(group))
    if not is_lazy(values):
        state.model.allowed_gaps(Batch(table, found.flat), state.layout.locate)
        lookout(table.label, found.flat)
    drawn = (str(levels), levels.draw(0, np.zeros(1, np.uint64)), start.kind, start.first)
    name = token(state.fingerprint, table, {**found.fields, **own_fields}, options, shape, *drawn)
    graph = EnsembleGraph(tasks, found.fields, shape, name)
    members, status = graph.members()

    ensemble: Any = state.layout.restore(members, cases, extra_dims=("sample",), like=found.like)
    ensemble = ensemble.assign_coords(_member_coords(graph, status, cases.dims))
    return _stamped(ensemble, tasks, prediction.attrs.get("history"))


def _check_reachable(model: Model, groups: np.ndarray, levels: Levels) -> None:
    if levels.fixed is not None and (problem := unreachable(model, groups, levels.fixed.min())):
        if levels.single:
            raise ValueError(f"That boundary is at infinity and cannot be sampled. {problem}")
        warn(f"Members beyond the largest calibration score are put on it. {problem}")
    fewest = min(model.groups[name].rows.size for name in groups)
    if conformal_rank(levels.high * (1 - 1e-9), fewest) > fewest and levels.high < 1:
        problem = unreachable(model, groups, levels.high / 2)
        warn(f"Every member is put on the largest score. {problem}")


def _base(
    base: Any, state: State, found: Forecasts, block: int | None
) -> tuple[Base, dict[str, Any]]:
    """The base, and the user's own fields if they are that."""
    own = isinstance(base, xr.DataArray | xr.Dataset)
    if not own and not (isinstance(base, str) and base in BASES):
        raise ValueError(
            f"base must be one of {', '.join(map(repr, BASES))}, or a DataArray or Dataset with a "
            f"'sample' dimension; got {base!r}."
        )
    if block is not None and (own or base == "gaussian"):
        raise ValueError("block draws runs of past cases: use base='residuals' or 'responses'.")
    if not own and base == "responses" and state.model.settings.reference:
        # A past truth, brought to the new case's climate, is just what a residual base is.
        base = "residuals"
    if not own:
        return Base(base, shift=state.model.settings.shift), {}
    layout = state.layout
    if not set(base.dims) & {*state.labels.dims.values(), "time", "valid_time"}:
        fields = layout.field(base)
        return _own_base(fields, len(fields), None)
    if "sample" not in base.dims:
        raise ValueError(
            f"Base fields need a 'sample' dimension, but have {tuple(base.dims)}. Rename the one "
            "that counts them, as in .rename(time='sample')."
        )
    pairs, table = layout.pair(found.like, base), found.cases.table
    place = {word: i for i, word in enumerate(pairs.cases.table.identity[pairs.rows])}
    first = np.array([place.get(word, -1) for word in table.identity])
    if (first < 0).any():
        raise ValueError(
            f"The base has no fields for {some(table.label[first < 0])}. Give it every case of the "
            "prediction, or none of its case dimensions."
        )
    count, cells = pairs.truth.shape[1:]
    return _own_base(pairs.truth.reshape(-1, cells), count, first * count)


def _own_base(fields: Any, count: int, first: np.ndarray | None) -> tuple[Base, dict[str, Any]]:
    stack = LazyStack.of(fields) if is_lazy(fields) else MemoryStack(np.array(to_host(fields)))
    return Base("own", stack, count, first), {"base": fields}


def _status_attrs() -> dict[str, Any]:
    return {
        "long_name": "how the member's flow ended",
        "flag_values": np.array(list(MEMBER_STATUS), np.int8),
        "flag_meanings": " ".join(MEMBER_STATUS.values()),
    }


def _member_coords(
    graph: EnsembleGraph, status: Any, case_dims: tuple[str, ...]
) -> dict[str, xr.Variable]:
    per_member = {
        "cpd_alpha": (graph.planned(ALPHA), {"long_name": "level of the member's conformal set"}),
        "cpd_threshold": (graph.planned(THRESHOLD), {"long_name": "score on that set's boundary"}),
        "cpd_status": (status, _status_attrs()),
    }
    dims = ("sample", *case_dims)
    coords = {name: xr.Variable(dims, *parts) for name, parts in per_member.items()}
    number = xr.Variable(
        "sample", np.arange(len(status)), {"standard_name": "realization", "units": "1"}
    )
    return {"sample": number, **coords}


def _stamped(ensemble: SameKind, tasks: EnsembleTasks, history: Any) -> SameKind:
    """Say how the ensemble was made. There is no date, so that a rerun gives the same store."""
    settings, options = tasks.state.model.settings, tasks.options
    used = {
        "score": settings.score,
        "correction": settings.correction,
        "margins": settings.margins and "+".join(map(str, settings.margins)),
        "localize": settings.localizer,
        "alpha": tasks.levels,
        "base": tasks.base.kind,
        "seed": options.seed,
        "block": options.block,
        "repulsion": options.repulsion,
        "solver": options.solver,
    }
    how = ", ".join(f"{name}={value}" for name, value in used.items() if value is not None)
    line = (
        f"xcpd {__version__}: {tasks.levels.n} members from {len(tasks.state.model.bank)} "
        f"calibration cases; {how}"
    )
    return ensemble.assign_attrs(
        cpd_score=settings.score.name,
        cpd_base=tasks.base.kind,
        cpd_seed=options.seed,
        cpd_calibration=tasks.state.fingerprint,
        xcpd_version=__version__,
        history=f"{history}\n{line}" if history else line,
    )
