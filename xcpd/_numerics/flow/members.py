"""Scoring and sampling any number of fields, a cache-sized batch at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.flow.batch import NOT_CONVERGED, MemberBatch, relative_tolerance
from xcpd._numerics.flow.box import Box
from xcpd._numerics.flow.radial import l2_scores, rescale
from xcpd._numerics.flow.repulsion import Repulsion, repel
from xcpd._numerics.flow.rounding import round_members
from xcpd._numerics.flow.solve import solve
from xcpd._numerics.flow.stepping import euler
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.pacing import unfinished
from xcpd._numerics.portable import empty, put_rows, take_rows
from xcpd._numerics.scores.base import Score, kernel_for
from xcpd._numerics.scores.kernel import Context, Kernel, PointwiseKernel, take_context, take_shared
from xcpd._numerics.scores.pointwise import L2Kernel
from xcpd._numerics.space import Space

_SOLVERS: dict[str, Callable[..., None]] = {"auto": solve, "euler": euler}
SOLVERS = tuple(_SOLVERS)
#: Pointwise flows make no temporary fields, so their batches need not fit in a core's cache.
_POINTWISE_BATCH = 2**21
#: What a solver keeps for each member, which is most of the memory where fields are tiny.
_NUMBERS_A_MEMBER = 64


class Members(NamedTuple):
    #: (cases, members, values), NaN at masked cells.
    fields: Array
    #: A key of `STATUS_MEANINGS` for each member.
    status: np.ndarray
    #: Evaluations of the score, with or without its gradient, for each member.
    evaluations: np.ndarray


def score_fields(
    score: Score,
    geometry: Geometry,
    residual: Array,
    prediction: Array,
    *,
    scale: Sequence[float] | None = None,
) -> Array:
    """The float64 score of each row of `residual`. `prediction` may have one row for all."""
    space = Space.of(geometry, residual, scale)
    kernel = kernel_for(score, space)
    everything = np.arange(residual.shape[0])
    with np.errstate(all="ignore"):
        if isinstance(kernel, L2Kernel):
            return l2_scores(space, residual, everything)
        values = space.xp.empty(everything.size)
        predictions = _Predictions(kernel, prediction)
        for first in range(0, everything.size, space.batch):
            rows = everything[first : first + space.batch]
            _, context = predictions.of(rows if prediction.shape[0] > 1 else rows * 0)
            fields = space.scaled(space.clean(take_rows(residual, rows)))
            values[first : first + rows.size] = kernel.value(fields, context)
    return values


def flow_members(
    score: Score,
    geometry: Geometry,
    prediction: Array,
    bank: Array,
    index: np.ndarray,
    thresholds: np.ndarray,
    *,
    scale: Sequence[float] | None = None,
    bounds: Sequence[tuple[float, float]] | None = None,
    solver: str = "auto",
    repulsion: Repulsion | None = None,
    norms: np.ndarray | None = None,
    sticky: Sequence[bool] | None = None,
) -> Members:
    """Flow ``prediction[g] + bank[index[g, m]]`` to the level set at ``thresholds[g, m]``.

    `scale` and `bounds` have an entry for each variable. The score sees values divided by
    `scale`; `bounds` are in the field's own units. Status 0 means that the returned field is
    inside the bounds and within tolerance, or is such a field rounded to float32. Without
    `repulsion`, a member does not depend on the others in the call.

    In a `sticky` variable, a cell that starts on or past a bound stays exactly on it, unless the
    member cannot then reach its level set.

    `norms` keeps the ℓ2 scores of the bank's rows from one call to the next, with the same
    geometry and scale. It starts as NaN, and the ℓ2 flow fills in those that it uses.
    """
    if solver not in _SOLVERS:
        raise ValueError(f"solver={solver!r} is not known. Use one of {', '.join(SOLVERS)}.")
    space = Space.of(geometry, prediction, scale)
    kernel = kernel_for(score, space)
    index, thresholds = np.asarray(index), np.asarray(thresholds, dtype=np.float64)
    cases, members = index.shape
    fields = empty((cases * members, space.size), prediction)
    shaped = fields.reshape(cases, members, space.size)
    status = np.zeros(index.size, dtype=np.int8)
    evaluations = np.ones(index.size, dtype=np.int64)
    box = Box.of(space, bounds, sticky, fields.dtype)
    predictions = _Predictions(kernel, prediction)
    step = _batch_size(kernel, max(members, 1), repulsion is not None)

    # Overflow and 0/0 are expected of trial points, and the solvers deal with them.
    with np.errstate(all="ignore"):
        if space.size >= 2**12:
            # NumPy would copy long rows into a buffer to join them. errstate restores the size.
            np.setbufsize(512)
        todo = np.arange(index.size)
        plain = solver == "auto" and repulsion is None
        if plain and index.size and isinstance(kernel, L2Kernel):
            done, evaluations = rescale(
                space, box, prediction, bank, index, thresholds, fields, norms
            )
            todo = np.flatnonzero(~done)
        for first in range(0, todo.size, step):
            rows = todo[first : first + step]
            in_place = rows[-1] - rows[0] == rows.size - 1
            out = take_rows(fields, rows) if in_place else empty((rows.size, space.size), fields)
            # Small fields flow in float64 whatever their precision, and are rounded at the end.
            exact = out if out.dtype == space.dtype else empty(out.shape, space.like)
            problem = (*predictions.of(rows // members), thresholds.flat[rows], box)
            batch = MemberBatch(kernel, *problem, exact, relative_tolerance(out))
            start = space.clean(take_rows(bank, index.flat[rows]))
            _arrive(batch, start, solver, out.dtype)
            if repulsion is not None:
                repel(batch, members, repulsion, _SOLVERS[solver])
            if exact is not out:
                round_members(batch, start, out)
            status[rows], evaluations[rows] = batch.finish(start)
            if not in_place:
                put_rows(fields, rows, out)
    return Members(shaped, status.reshape(index.shape), evaluations.reshape(index.shape))


def _batch_size(kernel: Kernel, members: int, whole_cases: bool) -> int:
    size = kernel.space.batch
    if whole_cases:
        # Repulsion keeps a number for each pair of a case's members.
        size = max(members, size * kernel.space.size // max(kernel.space.size, members))
    elif isinstance(kernel, PointwiseKernel):
        size = max(size, _POINTWISE_BATCH // (kernel.space.size + _NUMBERS_A_MEMBER))
    return size if size < members else size - size % members


def _arrive(batch: MemberBatch, start: Array, solver: str, precision: np.dtype) -> None:
    box, rows, scaled = batch.box, batch.rows, batch.space.scaled(start)
    if box.sticky is None:
        return _SOLVERS[solver](batch, scaled, rows)
    reach = batch.xp.full(rows.size, np.inf)
    holding = partial(box.holding, batch.space, batch.prediction, start, precision=precision)
    batch.rebound(holding(reach))
    if solver == "euler":
        # Its steps miss levels that are within reach, so its misses prove nothing.
        return euler(batch, scaled, rows)
    # A pointwise score's line already ends at the lowest score that the bounds allow.
    pointwise = isinstance(batch.kernel, PointwiseKernel)
    solve(batch, scaled, rows, rescue=not pointwise)
    # Its threshold is the size of an error, so the cells that need a smaller one can stay dry.
    for share in (1, 0) if pointwise else (0,):
        missed = batch.missing(rows)
        if not (released := unfinished(missed)).size:
            return
        reach = batch.xp.where(missed, share * batch.thresholds, reach)
        batch.rebound(holding(reach))
        batch.blame(rows, missed, NOT_CONVERGED)
        solve(batch, scaled, released, rescue=not share)


class _Predictions:
    """Cleans and prepares each prediction once, for the consecutive batches that share it."""

    def __init__(self, kernel: Kernel, prediction: Array) -> None:
        self._kernel, self._prediction = kernel, prediction
        self._cases = np.empty(0, dtype=np.int64)

    def of(self, cases: np.ndarray) -> tuple[Array, Context]:
        distinct, rows = np.unique(cases, return_inverse=True)
        if not np.array_equal(distinct, self._cases):
            space = self._kernel.space
            self._cases = distinct
            self._clean = space.clean(take_rows(self._prediction, distinct))
            self._context = self._kernel.prepare(space.scaled(self._clean))
        return take_shared(self._clean, rows), take_context(self._context, rows)
