"""The bounds on members' values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xcpd._numerics.device import Array, namespace
from xcpd._numerics.engines import Formula
from xcpd._numerics.portable import cast
from xcpd._numerics.scores.kernel import take_shared
from xcpd._numerics.space import Space


def clamp(xp: Any, values: Any, low: Any, high: Any) -> Any:
    values = values if low is None else xp.maximum(values, low)
    return values if high is None else xp.minimum(values, high)


def holds(xp: Any, low: bool, start: Any, edge: Any, sticky: Any, scale: Any, reach: Any) -> Any:
    """Whether a cell stays on the bound that is `edge` from its prediction."""
    reached = start <= edge if low else start >= edge
    return reached & (sticky > 0) & (xp.abs(edge) < (reach if scale is None else reach * scale))


@Formula
def _shut(xp: Any, bound: Any, other: Any, *cell: Any) -> Any:
    return xp.where(holds(xp, *cell), bound, other)


class Box(NamedTuple):
    """Limits as (members, values), with one row or one column where all are the same.

    A side that bounds nothing is None.
    """

    low: Array | None = None
    high: Array | None = None
    #: 1 for the values that stay on a bound if they start on it, or None if none do.
    sticky: Array | None = None

    @classmethod
    def of(
        cls,
        space: Space,
        bounds: Sequence[tuple[float, float]] | None,
        sticky: Sequence[bool] | None,
        precision: np.dtype,
    ) -> Box:
        """The bounds of each variable, rounded inwards to the precision of the members."""
        if sticky is not None and len(sticky) != len(space.geometry.blocks):
            raise ValueError(f"sticky={sticky!r} must have one flag for each variable.")
        if bounds is None or not np.isfinite(bounds).any():
            return cls()
        exact = np.array(bounds, dtype=np.float64).T
        near = exact.astype(precision)
        low = np.where(near[0] < exact[0], np.nextafter(near[0], np.inf), near[0])
        high = np.where(near[1] > exact[1], np.nextafter(near[1], -np.inf), near[1])

        def row(values: np.ndarray, idle: float) -> Array | None:
            if (values == idle).all():
                return None
            # Masked cells hold 0, which must stay.
            if (values == values[0]).all() and not space.masked:
                return space.constant(values[:1])
            return space.constant(np.where(space.geometry.valid, space.per_cell(values), idle))

        flags = None if sticky is None else row(np.array(sticky), 0)
        return cls(row(low, -np.inf), row(high, np.inf), flags)

    @property
    def open(self) -> bool:
        return self.low is None and self.high is None

    def take(self, rows: np.ndarray) -> Box:
        return Box(*(None if side is None else take_shared(side, rows) for side in self[:2]))

    def clip(self, fields: Array, rows: np.ndarray) -> Array:
        return fields if self.open else clamp(namespace(fields), fields, *self.take(rows)[:2])

    def holding(
        self, space: Space, prediction: Array, start: Array, reach: Array, precision: np.dtype
    ) -> Box:
        """This box, shut on the sticky cells that start on or past a bound.

        Only those count whose prediction is less than the member's `reach` from that bound,
        as the score measures it. A start made as bound − prediction was rounded to `precision`,
        and counts as on the bound.
        """

        def shut(bound: Array | None, other: Array | None, low: bool) -> Array | None:
            if bound is None:
                return other
            other = (np.inf if low else -np.inf) if other is None else other
            edge = cast(bound - prediction, precision)
            cell = (low, start, edge, self.sticky, space.scale, reach)
            return _shut(bound, other, *cell, dtype=start.dtype)

        return Box(shut(self.high, self.low, False), shut(self.low, self.high, True))
