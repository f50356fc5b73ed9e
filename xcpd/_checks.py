"""Checks of arguments."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from xcpd._numerics.quantiles import as_levels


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
