"""Moving values about, alike for NumPy, CuPy and dask arrays."""

from __future__ import annotations

import hashlib
import io
import os
import pickle
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xcpd._numerics.device import namespace

#: The most that one block of lazy fields should hold, in bytes.
BLOCK_BYTES = 32 * 2**20


def is_lazy(array: Any) -> bool:
    return hasattr(array, "dask")


def as_slice(index: np.ndarray) -> slice | None:
    """The slice that takes the same positions, if they run one by one in either direction."""
    step = -1 if index.size > 1 and index[1] < index[0] else 1
    if index.size == 0 or (np.diff(index) != step).any():
        return None
    stop = int(index[-1]) + step
    return slice(int(index[0]), stop if stop >= 0 else None, step)


def take(array: Any, index: np.ndarray | None, axis: int) -> Any:
    """Positions along one axis of an array in memory: a view if possible, else a quick copy."""
    if index is None:
        return array
    before = (slice(None),) * (axis % array.ndim)
    whole = as_slice(index)
    if whole is not None:
        return array[(*before, whole)]
    xp = namespace(array)
    runs = np.split(index, np.flatnonzero(np.abs(np.diff(index)) != 1) + 1)
    pieces = [as_slice(run) for run in runs[:4]]
    if len(runs) <= 3 and None not in pieces:
        # A rolled longitude: copying whole runs is several times faster than gathering.
        return xp.concatenate([array[(*before, piece)] for piece in pieces], axis=axis)
    return xp.take(array, xp.asarray(index), axis=axis)


def take_rows(array: Any, rows: np.ndarray) -> Any:
    if not is_lazy(array):
        return take(array, rows, 0)
    return array[as_slice(rows) or rows]


def case_chunks(shape: Sequence[int], field_bytes: int) -> tuple[int, ...]:
    """Chunks of the leading dimensions that fill a block, and stay whole when flattened."""
    return chunks_holding(shape, BLOCK_BYTES // max(field_bytes, 1))


def chunks_holding(shape: Sequence[int], count: int) -> tuple[int, ...]:
    """Chunks of at most `count` cases, and at least one, filled from the last dimension."""
    room, chunks = max(1, count), []
    for size in reversed(shape):
        chunks.append(min(size, room))
        room = max(1, room // size)
    return tuple(reversed(chunks))


def on_disk(variable: xr.Variable) -> bool:
    """Whether a variable was opened without dask and has not been read."""
    if variable.chunks is not None or not variable.ndim:
        return False
    # Selections from memory are views of one array; each one from a file is a new array.
    try:
        first, second = (variable[(slice(0, 0),) * variable.ndim].data for _ in range(2))
    except ValueError:
        # Only readers of files fail at an empty selection.
        return True
    return isinstance(first, np.ndarray) and (first.base is None or first.base is not second.base)


class _WithoutHandles(pickle.Pickler):
    """Leaves out open files and locks, whose names differ from run to run."""

    def persistent_id(self, obj: Any) -> str | None:
        return "handle" if hasattr(obj, "acquire") else None


def file_token(variable: xr.Variable, name: str) -> str | None:
    """A dask name for an unread variable that is the same in every run, so that writes resume."""
    source = variable.encoding.get("source")
    if not (isinstance(source, str) and os.path.isfile(source)):
        return None
    status, recipe = os.stat(source), io.BytesIO()
    pickler = _WithoutHandles(recipe)
    pickler.fast = True  # No memo, which depends on which equal strings are one object.
    try:
        pickler.dump((status.st_size, status.st_mtime_ns, name, variable))
    except (pickle.PicklingError, TypeError, ValueError, RecursionError):
        return None
    return "read-" + hashlib.sha256(recipe.getvalue()).hexdigest()[:32]


def chunked(variable: xr.Variable, name: str, chunks: dict[str, int]) -> xr.Variable:
    """The variable in dask, whole along every dimension that `chunks` does not name."""
    sizes = {dim: chunks.get(str(dim), -1) for dim in variable.dims}
    token = file_token(variable, f"{name} {sizes}") if on_disk(variable) else None
    return variable.chunk(sizes, name=token)
