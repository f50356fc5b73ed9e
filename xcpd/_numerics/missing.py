"""What counts as a missing value: NaN, an infinity or an undecoded fill value."""

from __future__ import annotations

import numpy as np

#: Undecoded fill values (1e20, 9.97e36) lie beyond this, and no geophysical field does.
LARGEST_VALUE = 9e19


def usable(fields: np.ndarray) -> np.ndarray | None:
    """Which values are data, or None if all are. Two reductions settle the usual case."""
    if fields.max() < LARGEST_VALUE and fields.min() > -LARGEST_VALUE:
        return None
    return abs(fields) < LARGEST_VALUE


def both_usable(prediction: np.ndarray, truth: np.ndarray) -> np.ndarray | None:
    one, other = usable(prediction), usable(truth)
    return other if one is None else one if other is None else one & other
