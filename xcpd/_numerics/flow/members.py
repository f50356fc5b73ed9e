"""Scoring and sampling any number of fields, a cache-sized batch at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.flow.batch import NOT_CONVERGED, Batch
from xcpd._numerics.flow.box import Box
from xcpd._numerics.flow.radial import rescale, root_mean_square
from xcpd._numerics.flow.repulsion import Repulsion, repel
from xcpd._numerics.flow.solve import solve
from xcpd._numerics.flow.stepping import euler
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.portable import beside, empty, put_rows, take_rows
from xcpd._numerics.scores.base import Score, kernel_for
from xcpd._numerics.scores.kernel import Context, Kernel, take_context, take_shared
from xcpd._numerics.scores.pointwise import L2Kernel
from xcpd._numerics.space import Space

_SOLVERS = {"auto": solve, "euler": euler}
SOLVERS = tuple(_SOLVERS)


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
            return beside(root_mean_square(space, residual, everything), residual)
        values = np.empty(everything.size)
        predictions = _Predictions(kernel, prediction)
        for first in range(0, everything.size, space.batch):
            rows = everything[first : first + space.batch]
            _, context = predictions.of(rows if prediction.shape[0] > 1 else rows * 0)
            fields = space.scaled(space.clean(take_rows(residual, rows)))
            values[rows] = kernel.value(fields, context)
    return beside(values, residual)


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
    `scale`; `bounds` are in the field's own units. Status 0 means that the returned, rounded
    field is inside the bounds and within tolerance. Without `repulsion`, a member does not
    depend on the others in the call.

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
    step = space.batch if repulsion is None else max(members, 1)

    # Overflow and 0/0 are expected of trial points, and the solvers deal with them.
    with np.errstate(all="ignore"):
        if space.size >= 2**12:
            # NumPy would copy long rows into a buffer to join them. errstate restores the size.
            np.setbufsize(512)
        todo = np.arange(index.size)
        plain = box is None and solver == "auto" and repulsion is None
        if plain and index.size and isinstance(kernel, L2Kernel):
            done = rescale(space, prediction, bank, index, thresholds, shaped, norms)
            todo = np.flatnonzero(~done)
        for first in range(0, todo.size, step):
            rows = todo[first : first + step]
            in_place = rows[-1] - rows[0] == rows.size - 1
            out = take_rows(fields, rows) if in_place else empty((rows.size, space.size), fields)
            batch = Batch(kernel, *predictions.of(rows // members), thresholds.flat[rows], box, out)
            start = space.clean(take_rows(bank, index.flat[rows]))
            _arrive(batch, start, solver)
            if repulsion is not None:
                repel(batch, repulsion, _SOLVERS[solver])
            batch.finish(space.scaled(start))
            if not in_place:
                put_rows(fields, rows, out)
            status[rows], evaluations[rows] = batch.status, batch.evaluations
    return Members(shaped, status.reshape(index.shape), evaluations.reshape(index.shape))


def _arrive(batch: Batch, start: Array, solver: str) -> None:
    box, rows, scaled = batch.box, batch.rows, batch.space.scaled(start)
    if box is None or box.sticky is None:
        return _SOLVERS[solver](batch, scaled, rows)
    batch.rebound(box.holding(batch.prediction, start, rows >= 0, batch.fields.dtype))
    _SOLVERS[solver](batch, scaled, rows)
    released = batch.missing(rows)
    # Euler's steps miss levels that are within reach, so its misses prove nothing.
    if solver == "auto" and released.any():
        batch.rebound(box.holding(batch.prediction, start, ~released, batch.fields.dtype))
        batch.reason[released] = NOT_CONVERGED
        solve(batch, scaled, rows[released])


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
