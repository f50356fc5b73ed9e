"""Trying points of a curve: as whole fields, or for pointwise scores in one fused pass."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.engines import Formula, Sum, picked
from xcpd._numerics.flow.batch import MemberBatch
from xcpd._numerics.flow.box import clamp
from xcpd._numerics.pacing import candidates
from xcpd._numerics.portable import put_rows, take_rows
from xcpd._numerics.scores.kernel import CellPath, Curve, PointwiseKernel


def trials_of(batch: MemberBatch, curve: Curve, rows: np.ndarray) -> _Offers | _FusedTrials:
    if isinstance(curve.at, CellPath):
        return _FusedTrials(batch, curve.at, rows)
    return _Offers(batch, curve.at, rows)


class _Offers:
    def __init__(self, batch: MemberBatch, at: Callable[..., Array], rows: np.ndarray) -> None:
        self._batch, self._at, self._rows = batch, at, rows

    def score(self, t: Array, live: np.ndarray, wanted: Array) -> Array:
        return self._batch.offer(self._at(t, live), self._rows[live], wanted)

    def close(self) -> None:
        """The batch has kept the best fields already."""


class _FusedTrials:
    """Moves, bounds and scores each cell in one pass."""

    def __init__(self, batch: MemberBatch, path: CellPath, rows: np.ndarray) -> None:
        assert isinstance(batch.kernel, PointwiseKernel)
        self._batch, self._kernel, self._path, self._rows = batch, batch.kernel, path, rows
        self._formula = _trial(path.move, batch.kernel.loss, len(path.operands))
        #: Whether trials may overwrite the batch's fields, since it has none from elsewhere.
        self._own, batch.blank = batch.blank and rows.size == batch.rows.size, False
        #: Each member's best t, and whether a worse trial has overwritten its field.
        self._best, self._stale = batch.xp.zeros(rows.size), batch.xp.zeros(rows.size, dtype=bool)

    def _run(self, t: Array, live: np.ndarray, out: Array | None = None) -> tuple[Array, Array]:
        batch, members = self._batch, self._rows[live]
        of_members = (batch.prediction, batch.space.scale, *batch.box[:2])
        return self._formula(
            t,
            *(x if x is None else picked(x, members) for x in of_members),
            *(picked(x, live) for x in self._path.operands),
            *self._kernel.constants,
            out=out,
            dtype=batch.space.dtype,
        )

    def score(self, t: Array, live: np.ndarray, wanted: Array) -> Array:
        batch, members = self._batch, self._rows[live]
        in_place = self._own and live.size == self._rows.size
        fields, loss = self._run(t, live, batch.fields if in_place else None)
        value = self._kernel.from_loss(loss)
        closer = batch.record(value, members, wanted)
        put_rows(self._best, live, t, closer)
        if in_place:
            self._stale = ~closer
        else:
            put_rows(batch.fields, members, fields, closer)
            put_rows(self._stale, live, ~closer, closer)
        return value

    def close(self) -> None:
        if self._own and (live := candidates(self._stale)).size:
            put_rows(self._batch.fields, live, self._run(take_rows(self._best, live), live)[0])


@cache
def _trial(move: Callable[..., Any], loss: Callable[..., Any], count: int) -> Formula:
    """The field at a time, and its loss. `move` has `count` operands; the rest are the loss's."""

    def trial(xp: Any, t: Any, centre: Any, scale: Any, low: Any, high: Any, *rest: Any) -> Any:
        residual = move(xp, t, *rest[:count])
        field = clamp(xp, centre + (residual if scale is None else residual * scale), low, high)
        residual = field - centre if scale is None else (field - centre) / scale
        return field, Sum(loss(xp, residual, *rest[count:]))

    trial.__name__ = f"{move.__name__}_trial"
    return Formula(trial)
