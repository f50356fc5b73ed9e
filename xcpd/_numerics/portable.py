"""Operations on rows of fields that work alike on NumPy and CuPy arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from xcpd._numerics.device import Array, namespace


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


def slabs(size: int, step: int) -> list[slice]:
    """Consecutive slices of `step` positions that cover `size`."""
    return [slice(start, start + step) for start in range(0, size, step)]


def column(values: Array, like: Array) -> Array:
    """One number per row, ready to broadcast against `like`."""
    return beside(values.reshape((-1,) + (1,) * (like.ndim - 1)), like, like.dtype)


def take_rows(array: Array, rows: Array) -> Array:
    """``array[rows]``, as a view if the rows are consecutive and on the host."""
    if not isinstance(rows, np.ndarray):
        return array[rows]
    run = rows.size and rows[-1] - rows[0] == rows.size - 1
    if run and (rows.size <= 2 or (rows[1:] > rows[:-1]).all()):
        return array[int(rows[0]) : int(rows[-1]) + 1]
    return array[beside(rows, array)]


def put_rows(array: Array, rows: np.ndarray, values: Array, where: Array | None = None) -> None:
    """``array[rows] = values``, for increasing rows, or for those of them that `where` flags."""
    if isinstance(where, np.ndarray):
        if not where.all():
            rows, values = rows[where], values[where]
    elif where is not None:
        values = choose_rows(where, values, take_rows(array, rows))
    array[... if rows.size == array.shape[0] else beside(rows, array)] = values


def choose_rows(first: Array, a: Array, b: Array) -> Array:
    """Rows of `a` where `first` is set, and rows of `b` elsewhere."""
    if isinstance(first, np.ndarray) and (first.all() or not first.any()):
        return a if first.all() else b
    return namespace(a).where(first.reshape((-1,) + (1,) * (a.ndim - 1)), a, b)


def sorted_rows(array: Array) -> Array:
    """A copy sorted along its last axis."""
    if not isinstance(array, np.ndarray):
        return namespace(array).sort(array, axis=-1)
    # np.sort would keep a transposed layout, and sort it slowly.
    ordered = array.copy(order="C")
    ordered.sort(axis=-1)
    return ordered


def run_dots(a: Array, b: Array) -> Array:
    """Products summed over a short last axis, as float64."""
    if isinstance(a, np.ndarray):
        return np.vecdot(a, b).astype(np.float64, copy=False)
    xp = namespace(a)
    return xp.sum(a * b, axis=-1, dtype=xp.float64)


def flat(array: Array) -> Array:
    return array.reshape(array.shape[0], -1)


def ratio(top: Any, bottom: Array) -> Array:
    """``top / bottom``, and 0 where `bottom` is 0."""
    xp, zero = namespace(bottom), bottom == 0
    return xp.where(zero, 0.0, top / (bottom + zero))
