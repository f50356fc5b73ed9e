"""Bounds that a variable plainly has, from its labels and its values."""

from __future__ import annotations

import numpy as np

from xcpd._labels import Layout
from xcpd._labels.fields.natural_bounds import natural_bounds
from xcpd._messages import warn
from xcpd._model.filling import with_nan
from xcpd._numerics.geometry import Bounds
from xcpd._workflow.probes import Probes

#: Packed files leave values a little past a bound: this share of their range.
_ROUNDING = 1e-3


def evident_bounds(layout: Layout, probes: Probes) -> Bounds | None:
    """Those that the truth keeps to, and lies near enough for errors to cross."""
    found = []
    for i, target in enumerate(layout.targets):
        prediction, truth = with_nan(probes.values[:, :, probes.variable == i]).swapaxes(0, 1)
        errors, truth = (a[np.isfinite(a)] for a in (truth - prediction, truth))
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


def by_name(bounds: Bounds, layout: Layout) -> dict[str, tuple[float, float]]:
    return {block.name: own for block, own in zip(layout.blocks, bounds, strict=True)}


def in_words(bounds: Bounds, layout: Layout) -> str:
    """As a user would give them."""
    limits = {
        name: tuple(_as_typed(float(x)) for x in own)
        for name, own in by_name(bounds, layout).items()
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
