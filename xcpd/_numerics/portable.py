"""Operations on rows of fields that work alike on NumPy and CuPy arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from xcpd._numerics.device import Array, namespace, to_host

#: Sums run in the array's precision over this many values, and in float64 from there on.
#: It is also too short for BLAS to use threads, whose number would change the result.
_RUN = 1024
#: Values that stay in a core's cache for several passes over them.
TILE = 2**18


def beside(values: Any, like: Array, dtype: Any = None) -> Array:
    """`values` on the device of `like`."""
    return namespace(like).asarray(values, dtype=dtype)


def empty(shape: tuple[int, ...], like: Array) -> Array:
    return namespace(like).empty(shape, dtype=like.dtype)


def zeros(shape: tuple[int, ...], like: Array) -> Array:
    return namespace(like).zeros(shape, dtype=like.dtype)


def cast(array: Array, dtype: Any) -> Array:
    return array.astype(dtype, copy=False)


def concat(parts: Sequence[Array], axis: int) -> Array:
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concatenate(parts, axis=axis)


def column(values: np.ndarray, like: Array) -> Array:
    """One host number per row, ready to broadcast against `like`."""
    return beside(values.reshape((-1,) + (1,) * (like.ndim - 1)), like, like.dtype)


def take_rows(array: Array, rows: np.ndarray) -> Array:
    """``array[rows]``, as a view if the rows are consecutive."""
    if rows.size == 1 or (rows.size and (np.diff(rows) == 1).all()):
        return array[int(rows[0]) : int(rows[-1]) + 1, ...]
    return array[beside(rows, array)]


def put_rows(array: Array, rows: np.ndarray, values: Array) -> None:
    """``array[rows] = values``, for increasing rows."""
    array[... if rows.size == array.shape[0] else beside(rows, array)] = values


def choose_rows(first: np.ndarray, a: Array, b: Array) -> Array:
    """Rows of `a` where the host flag `first` is set, and rows of `b` elsewhere."""
    if first.all() or not first.any():
        return a if first.all() else b
    return namespace(a).where(beside(first[:, None], a), a, b)


def sorted_rows(array: Array) -> Array:
    """A copy sorted along its last axis."""
    if not isinstance(array, np.ndarray):
        return namespace(array).sort(array, axis=-1)
    # np.sort would keep a transposed layout, and sort it slowly.
    ordered = array.copy(order="C")
    ordered.sort(axis=-1)
    return ordered


def run_dots(a: Array, b: Array) -> Array:
    """Products summed over the last axis, as float64."""
    if isinstance(a, np.ndarray):
        return np.vecdot(a, b).astype(np.float64, copy=False)
    xp = namespace(a)
    return xp.sum(a * b, axis=-1, dtype=xp.float64)


def device_dot(a: Array, b: Array) -> Array:
    """Row-wise inner products as float64, left on the device. `b` may have a single row.

    A row's result does not depend on the other rows.
    """
    size = a.shape[-1]
    if not isinstance(a, np.ndarray) or size <= _RUN:
        return run_dots(a, b)
    cut = size - size % _RUN
    heads = (x[..., :cut].reshape(*x.shape[:-1], -1, _RUN) for x in (a, b))
    return run_dots(*heads).sum(axis=-1) + run_dots(a[..., cut:], b[..., cut:])


def dot(a: Array, b: Array) -> np.ndarray:
    """`device_dot`, brought to the host."""
    return to_host(device_dot(a, b))


def total(a: Array) -> np.ndarray:
    """Row sums as host float64. NumPy sums pairwise, which is accurate in float32 too."""
    xp = namespace(a)
    if xp is np:
        return a.sum(axis=-1).astype(np.float64)
    return to_host(xp.sum(a, axis=-1, dtype=xp.float64))


def flat(array: Array) -> Array:
    return array.reshape(array.shape[0], -1)


def ratio(top: Any, bottom: np.ndarray) -> np.ndarray:
    """Host ``top / bottom``, and 0 where `bottom` is 0."""
    zero = bottom == 0
    return np.where(zero, 0.0, top / np.where(zero, 1.0, bottom))


def combine(terms: Sequence[tuple[Array, np.ndarray | None]], *, in_place: bool = False) -> Array:
    """Σ array · factor, with a host factor for each row, or None for 1.

    `in_place` overwrites the first array. Otherwise that array must have a factor.
    """
    first = terms[0][0]
    columns = [None if factor is None else column(factor, first) for _, factor in terms]
    out = first if in_place else empty(first.shape, first)
    xp = namespace(out)
    step = TILE if xp is np else out.shape[1]
    for start in range(0, out.shape[1], step):
        tile = (slice(None), slice(start, min(start + step, out.shape[1])))
        total = out[tile]
        if columns[0] is not None:
            xp.multiply(first[tile], columns[0], out=total)
        for (array, _), factor in zip(terms[1:], columns[1:], strict=True):
            total += array[tile] if factor is None else array[tile] * factor
    return out
