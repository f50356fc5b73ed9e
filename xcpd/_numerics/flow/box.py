"""The bounds on members' values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xcpd._numerics.device import Array, namespace
from xcpd._numerics.portable import beside, cast
from xcpd._numerics.scores.kernel import take_shared
from xcpd._numerics.space import Space


class Box(NamedTuple):
    """Limits as (members, values), with one row or one column where all are the same."""

    low: Array
    high: Array
    #: Flags for the values that stay on a bound if they start on it, or None if none do.
    sticky: Array | None = None

    @classmethod
    def of(
        cls,
        space: Space,
        bounds: Sequence[tuple[float, float]] | None,
        sticky: Sequence[bool] | None,
        precision: np.dtype,
    ) -> Box | None:
        """The bounds of each variable, rounded inwards to the precision of the members."""
        if sticky is not None and len(sticky) != len(space.geometry.blocks):
            raise ValueError(f"sticky={sticky!r} must have one flag for each variable.")
        if bounds is None or not np.isfinite(bounds).any():
            return None
        exact = np.array(bounds, dtype=np.float64).T
        near = exact.astype(precision)
        low = np.where(near[0] < exact[0], np.nextafter(near[0], np.inf), near[0])
        high = np.where(near[1] > exact[1], np.nextafter(near[1], -np.inf), near[1])

        def row(values: np.ndarray, masked: float) -> Array:
            # Masked cells hold 0, which must stay.
            if (values == values[0]).all() and not space.masked:
                return space.constant(values[:1])
            return space.constant(np.where(space.geometry.valid, space.per_cell(values), masked))

        flags = row(np.array(sticky), False) > 0 if sticky is not None and any(sticky) else None
        return cls(row(low, -np.inf), row(high, np.inf), flags)

    def take(self, rows: np.ndarray) -> Box:
        return Box(take_shared(self.low, rows), take_shared(self.high, rows))

    def clip(self, fields: Array, rows: np.ndarray) -> Array:
        xp, (low, high, _) = namespace(fields), self.take(rows)
        return xp.minimum(xp.maximum(fields, low), high)

    def holding(
        self, prediction: Array, start: Array, held: np.ndarray, precision: np.dtype
    ) -> Box:
        """This box, shut on the sticky cells of the `held` members that start on or past a bound.

        A start made as bound − prediction was rounded to `precision`, and counts as on the bound.
        """
        xp, flags = namespace(start), self.sticky & beside(held[:, None], start)
        dry = flags & (start <= cast(self.low - prediction, precision))
        full = flags & (start >= cast(self.high - prediction, precision))
        return Box(xp.where(full, self.high, self.low), xp.where(dry, self.low, self.high))
