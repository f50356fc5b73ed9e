"""From labelled variables to flat fields, and back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels.fields import indexing
from xcpd._labels.fields.indexing import is_lazy, take
from xcpd._labels.grid.field_grid import FieldGrid, wrapped
from xcpd._labels.grid.regrid import Regridder
from xcpd._numerics.device import namespace
from xcpd._numerics.missing import usable

PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")


@dataclass(frozen=True, eq=False)
class Steps:
    """What is done to a variable's values, in this order. It holds no data, so tasks carry it."""

    #: The attributes that `mask_and_scale=False` left unapplied.
    packing: dict[str, Any]
    #: Positions along ``expver`` in order of preference, if that is a dimension.
    versions: tuple[int, ...]
    #: Positions to take on each axis of the field.
    indexers: tuple[np.ndarray | None, ...]
    #: Added after the reading's factor is applied.
    offset: float
    regridder: Regridder | None
    #: Positions to take on each of the last axes after regridding.
    reorder: tuple[np.ndarray | None, ...]

    def __dask_tokenize__(self) -> tuple:
        from dask.base import tokenize

        return ("xcpd-steps", tokenize(*vars(self).values()))

    def __call__(self, values: Any, factor: float | np.ndarray, dtype: np.dtype) -> Any:
        xp = namespace(values)
        values = values.astype(dtype, copy=False)
        for key in ("_FillValue", "missing_value"):
            for fill in map(float, np.ravel(self.packing.get(key, []))):
                if not math.isnan(fill) and (filled := values == fill).any():
                    values = xp.where(filled, np.nan, values)
        scale, offset = self.packing.get("scale_factor", 1), self.packing.get("add_offset", 0)
        values = _converted(values, float(scale), float(offset))
        if self.versions:
            merged = values[..., self.versions[0]]
            for version in self.versions[1:]:
                merged = xp.where(xp.isnan(merged), values[..., version], merged)
            values = merged
        values = _converted(_taken(values, self.indexers), factor, self.offset)
        if self.regridder is not None:
            values = _taken(self.regridder.apply(values), self.reorder)
        return values


@dataclass(frozen=True, eq=False)
class Reading:
    """How one variable of an input becomes one block of the flat field."""

    name: str
    variable: xr.Variable
    #: The variable's dimension for each axis of the field, or None where it has none.
    dims: tuple[str | None, ...]
    #: The values in the block.
    size: int
    #: To the truth's units: a number, or one for each case.
    factor: float | xr.Variable
    steps: Steps

    @property
    def dtype(self) -> np.dtype:
        dtype = self.variable.dtype
        return np.result_type(dtype, np.float32) if dtype.kind == "f" else np.dtype(np.float64)


def _taken(values: Any, indexers: tuple[np.ndarray | None, ...]) -> Any:
    """Positions along each of the last axes."""
    for axis, index in enumerate(indexers, start=-len(indexers)):
        values = take(values, index, axis)
    return values


def _converted(values: Any, factor: float | np.ndarray, offset: float) -> Any:
    """Values in other units. A fill value stays as it is, or it would pass for data."""
    xp = namespace(values)
    if isinstance(factor, np.ndarray):
        by_case = factor.reshape(factor.shape + (1,) * (values.ndim - factor.ndim))
        factor = xp.asarray(by_case, dtype=values.dtype)
    elif (factor, offset) == (1, 0):
        return values
    # In C order, so that flattening the result copies nothing more.
    converted = xp.empty(values.shape, values.dtype)
    with np.errstate(over="ignore"):
        xp.multiply(values, factor, out=converted)
    if offset:
        converted += offset
    if (data := usable(values)) is not None:
        xp.copyto(converted, values, where=~data)
    return converted


def _assemble(*arguments: Any, steps: tuple[Steps, ...], leading: int, precision: np.dtype) -> Any:
    """The flat fields, from each variable's values and then each one's factor."""
    given = zip(steps, arguments[: len(steps)], arguments[len(steps) :], strict=True)
    parts = [step(block, factor, precision) for step, block, factor in given]
    cases = parts[0].shape[:leading]
    if len(parts) == 1:
        return parts[0].reshape((*cases, -1))
    sizes = [math.prod(part.shape[leading:]) for part in parts]
    flat = namespace(parts[0]).empty((*cases, sum(sizes)), precision)
    for part, size, stop in zip(parts, sizes, np.cumsum(sizes).tolist(), strict=True):
        # Splitting the last axis gives a view, so a flipped or transposed part is copied once.
        flat[..., stop - size : stop].reshape(part.shape)[...] = part
    return flat


def _factor(reading: Reading, selection: dict[str, Any], sizes: dict[str, int]) -> Any:
    if not isinstance(reading.factor, xr.Variable):
        return reading.factor
    return reading.factor.isel(selection, missing_dims="ignore").set_dims(sizes).values


def _arranged(reading: Reading, variable: xr.Variable, sizes: dict[str, int]) -> Any:
    """The data on (leading, field, expver) axes, with other dimensions of size 1 dropped."""
    wanted = [*sizes, *reading.dims, *(["expver"] if reading.steps.versions else [])]
    order = [variable.dims.index(dim) for dim in wanted if dim in variable.dims]
    rest = [axis for axis in range(variable.ndim) if axis not in order]
    data = variable.data
    if hasattr(data, "magnitude"):
        raise TypeError(
            f"{reading.name!r} is a pint quantity. Call .pint.dequantify() first; xcpd converts "
            "units from the attribute."
        )
    if order + rest != list(range(variable.ndim)):
        data = data.transpose(order + rest)
    index = tuple(slice(None) if dim in variable.dims else None for dim in wanted)
    return data[(*index, *[0] * len(rest), ...)]


def flatten(
    readings: Sequence[Reading],
    sizes: dict[str, int],
    indexers: dict[str, np.ndarray] | None = None,
    *,
    lazy: bool = False,
) -> Any:
    """The flat fields (*sizes, P), keeping only the positions in `indexers`."""
    indexers = indexers or {}
    dtype = np.result_type(*(reading.dtype for reading in readings))
    total = sum(reading.size for reading in readings)
    chosen = {dim: len(indexers[dim]) if dim in indexers else n for dim, n in sizes.items()}
    stored = sum(reading.variable.size for reading in readings) // math.prod(sizes.values())
    field_bytes = max(total, stored) * dtype.itemsize
    volume = field_bytes * math.prod(chosen.values())
    lazy = any(
        reading.variable.chunks is not None
        or (indexing.on_disk(reading.variable) and volume > indexing.BLOCK_BYTES)
        or (reading.steps.regridder is not None and (lazy or volume > 8 * indexing.BLOCK_BYTES))
        for reading in readings
    )
    chunks = dict(
        zip(chosen, indexing.case_chunks(list(chosen.values()), field_bytes), strict=True)
    )
    selection = {dim: indexing.as_slice(index) or index for dim, index in indexers.items()}
    blocks, steps = [], tuple(reading.steps for reading in readings)
    for reading in readings:
        variable = reading.variable.isel(selection, missing_dims="ignore")
        variable = indexing.chunked(variable, reading.name, chunks) if lazy else variable
        blocks.append(_arranged(reading, variable, chosen))
    factors = [_factor(reading, selection, chosen) for reading in readings]
    if not lazy:
        return _assemble(*blocks, *factors, steps=steps, leading=len(sizes), precision=dtype)
    import dask.array as da

    leading = tuple(range(len(sizes)))
    arguments: list[Any] = []
    for number, block in enumerate(blocks, start=1):
        inner = range(100 * number, 100 * number + block.ndim - len(sizes))
        arguments += [block, (*leading, *inner)]
    for factor in factors:
        if isinstance(factor, np.ndarray):
            arguments += [da.from_array(factor, tuple(chunks.values())), leading]
        else:
            arguments += [factor, None]
    return da.blockwise(
        _assemble,
        (*leading, -1),
        *arguments,
        new_axes={-1: total},
        concatenate=True,
        token="xcpd-flatten",
        dtype=dtype,
        meta=da.utils.meta_from_array(blocks[0], ndim=len(sizes) + 1, dtype=dtype),
        steps=steps,
        leading=len(sizes),
        precision=dtype,
    )


def _inverses(grid: FieldGrid) -> tuple[np.ndarray | None, ...]:
    """For each axis, where each of the archive's positions is in xcpd's order."""
    found: list[np.ndarray | None] = []
    for axis in grid.axes:
        if axis.order is None:
            found.append(None)
            continue
        inverse = np.full(axis.size, -1)
        inverse[axis.order] = np.arange(axis.length)
        for repeat in np.flatnonzero(inverse < 0):
            lon = wrapped(grid.coords[str(axis.label)].values)
            inverse[repeat] = np.argmin(np.abs(lon[axis.order] - lon[repeat]))
        found.append(inverse)
    return tuple(found)


def _unfold(flat: Any, start: int, shape: tuple[int, ...], inverses: tuple) -> Any:
    values = flat[..., start : start + math.prod(shape)].reshape(flat.shape[:-1] + (shape or (1,)))
    return _taken(values, inverses)


def unflatten(flat: Any, start: int, grid: FieldGrid) -> Any:
    """One variable's values as (..., *grid dims), each axis in the archive's own order."""
    unfold = partial(_unfold, start=start, shape=grid.shape, inverses=_inverses(grid))
    if is_lazy(flat):
        from dask.array.utils import meta_from_array

        flat = flat if flat.numblocks[-1] == 1 else flat.rechunk({flat.ndim - 1: -1})
        sizes = [axis.size for axis in grid.axes] or [1]
        ndim = flat.ndim - 1 + len(sizes)
        values = flat.map_blocks(
            unfold,
            chunks=(*flat.chunks[:-1], *((size,) for size in sizes)),
            new_axis=list(range(flat.ndim, ndim)),
            token="xcpd-restore",
            meta=meta_from_array(flat, ndim=ndim),
        )
    else:
        values = unfold(flat)
    return values if grid.axes else values[..., 0]
