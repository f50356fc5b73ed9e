"""Checks of arguments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from xcpd._numerics.geometry import Bounds
from xcpd._numerics.quantiles import as_levels

Limits = tuple[float | None, float | None]


def check_choice(name: str, value: Any, choices: Sequence[str | None]) -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number; got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value!r}.")
    return int(value)


def check_levels(alpha: Any, name: str = "alpha") -> np.ndarray:
    """A number or a list of numbers, each strictly between 0 and 1."""
    values = np.asarray(alpha)
    if values.dtype.kind not in "fiu" or values.ndim > 1 or not values.size:
        raise TypeError(
            f"{name} must be a number or a list of numbers, such as 0.1; got {alpha!r}."
        )
    if not ((values > 0) & (values < 1)).all():
        raise ValueError(
            f"{name} must lie strictly between 0 and 1 (0.1 leaves out 10%); got {alpha!r}."
        )
    return as_levels(values)


def check_level(alpha: Any, name: str = "alpha") -> float:
    level = check_levels(alpha, name)
    if level.ndim:
        raise TypeError(f"{name} must be one number, such as 0.1; got {alpha!r}.")
    return float(level)


def check_bounds(
    bounds: Limits | Mapping[str, Limits] | None, names: Sequence[str], aliases: Sequence[str]
) -> Bounds | None:
    """One (low, high) per variable, which may go by the truth's name or the prediction's."""
    if bounds is None:
        return None
    if not isinstance(bounds, Mapping):
        return tuple(_limits(bounds) for _ in names)
    positions = {name: i for known in (aliases, names) for i, name in enumerate(known)}
    if unknown := [name for name in bounds if name not in positions]:
        raise ValueError(f"bounds names {unknown}, but the variables are {list(names)}.")
    given = {positions[name]: _limits(limits) for name, limits in bounds.items()}
    return tuple(given.get(i, (-np.inf, np.inf)) for i in range(len(names)))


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
