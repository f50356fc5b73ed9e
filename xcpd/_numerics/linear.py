"""Inner products and linear combinations of rows of fields, left on their device."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.engines import Formula, Sum
from xcpd._numerics.portable import run_dots

#: Sums run in the array's precision over this many values, and in float64 from there on.
#: It is also too short for BLAS to use threads, whose number would change the result.
_RUN = 1024
#: Arrays combined in one pass. Each count is a loop to compile.
_TERMS = 4


@Formula
def _products(xp: Any, a: Any, b: Any, weights: Any) -> Any:
    return Sum(a * b if weights is None else a * weights * b)


@Formula
def _combination(xp: Any, total: Any, *pairs: Any) -> Any:
    for array, factor in zip(pairs[::2], pairs[1::2], strict=True):
        total = array * factor if total is None else total + array * factor
    return total


def dot(a: Array, b: Array, weights: Array | None = None) -> Array:
    """Σ weights · a · b over the last axis, as float64. `b` and `weights` may have one row.

    A row's result does not depend on the other rows.
    """
    if not isinstance(a, np.ndarray) and a.ndim == 2:
        return _products(a, b, weights)
    a, size = a if weights is None else a * weights, a.shape[-1]
    if size <= _RUN:
        return run_dots(a, b)
    cut = size - size % _RUN
    heads = (x[..., :cut].reshape(*x.shape[:-1], -1, _RUN) for x in (a, b))
    return run_dots(*heads).sum(axis=-1) + run_dots(a[..., cut:], b[..., cut:])


def combine(terms: Sequence[tuple[Array, Array]], *, onto: Array | None = None) -> Array:
    """`onto` + Σ array · factor, with a factor for each row."""
    for first in range(0, len(terms), _TERMS):
        onto = _combination(onto, *(x for term in terms[first : first + _TERMS] for x in term))
    return onto
