"""The option `bounds`, and the bounds that a variable plainly has without it."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from xcpd._labels import Layout
from xcpd._labels.fields.natural_bounds import natural_bounds
from xcpd._labels.fields.plausibility import probe_cells
from xcpd._messages import warn
from xcpd._numerics.geometry import Bounds

Limits = tuple[float | None, float | None]
#: Packed files leave values a little past a bound: this share of their range.
_ROUNDING = 1e-3


def parse_bounds(bounds: Limits | Mapping[str, Limits] | None, layout: Layout) -> Bounds | None:
    """One (low, high) for each variable."""
    if bounds is None:
        return None
    if not isinstance(bounds, Mapping):
        return (_limits(bounds),) * len(layout.names)
    given = dict(
        zip(layout.positions(bounds, "bounds"), map(_limits, bounds.values()), strict=True)
    )
    return tuple(given.get(i, (-np.inf, np.inf)) for i in range(len(layout.names)))


def _limits(limits: Any) -> tuple[float, float]:
    is_pair = isinstance(limits, tuple | list) and len(limits) == 2
    if not is_pair or not all(limit is None or isinstance(limit, Real) for limit in limits):
        raise TypeError(
            "bounds must be a pair such as (0, None), or a mapping such as {'pr': (0, None)}; "
            f"got {limits!r}."
        )
    low = -np.inf if limits[0] is None else float(limits[0])
    high = np.inf if limits[1] is None else float(limits[1])
    if not low < high:
        raise ValueError(f"bounds must be (low, high) with low below high; got {limits!r}.")
    return low, high


def evident_bounds(layout: Layout, truths: np.ndarray, misses: np.ndarray) -> Bounds | None:
    """Those that the truth keeps to, and lies near enough for errors to cross.

    `truths` and their errors, `misses`, are (cases, `probe_cells`), with NaN for gaps.
    """
    found, cells = [], probe_cells(layout.blocks)
    for target, block in zip(layout.targets, layout.blocks, strict=True):
        own = (cells >= block.cells.start) & (cells < block.cells.stop)
        errors, truth = (a[np.isfinite(a) & own] for a in (misses, truths))
        low, high = natural_bounds(target)
        if not errors.size:
            found.append((-np.inf, np.inf))
            continue
        least, most = float(truth.min()), float(truth.max())
        if low is None and least == 0 < most and (truth == 0).mean() > 0.05:
            low = 0.0
        slack, reach = _ROUNDING * (most - least), 10 * float(np.sqrt((errors**2).mean()))
        low = low if low is not None and -slack <= least - low <= reach else -np.inf
        high = high if high is not None and -slack <= high - most <= reach else np.inf
        found.append((low, high))
    return tuple(found) if np.isfinite(found).any() else None


def in_words(bounds: Bounds, layout: Layout) -> str:
    """As a user would give them."""
    limits = {
        name: tuple(_as_typed(float(x)) for x in own)
        for name, own in zip(layout.names, bounds, strict=True)
        if np.isfinite(own).any()
    }
    return str(limits if len(bounds) > 1 else next(iter(limits.values())))


def _as_typed(limit: float) -> float | None:
    return int(limit) if limit.is_integer() else limit if np.isfinite(limit) else None


def warn_of_missing_bounds(bounds: Bounds, layout: Layout) -> None:
    warn(
        "The truth seems to have physical limits, which members will cross. Pass "
        f"bounds={in_words(bounds, layout)}, or bounds=(None, None) if it has none."
    )
