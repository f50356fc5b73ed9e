"""Arithmetic on flat fields that respects their variables, mask and bounds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xcpd._numerics.device import Array, namespace, to_device, to_host
from xcpd._numerics.flow import score_fields
from xcpd._numerics.geometry import Block, Bounds, Geometry
from xcpd._numerics.resident import resident
from xcpd._numerics.scores import L2, Score


def zero_masked(fields: Array, geometry: Geometry) -> Array:
    if geometry.valid.all():
        return fields
    return namespace(fields).where(resident(geometry.valid, fields), fields, 0)


def centres(truths: Array, residuals: Array, geometry: Geometry, standard: bool) -> Array:
    """The latent fields that past residuals were measured from."""
    if standard:
        return namespace(residuals).zeros_like(residuals)
    return zero_masked(truths, geometry) - residuals


def per_cell(values: np.ndarray, geometry: Geometry) -> np.ndarray:
    """One value a variable, on the last axis, spread over its cells."""
    if len(geometry.blocks) == 1:
        return values
    return np.repeat(values, [block.size for block in geometry.blocks], axis=-1)


def variable_of(cells: np.ndarray, geometry: Geometry) -> np.ndarray:
    return np.searchsorted([block.start for block in geometry.blocks], cells, "right") - 1


def few_of_each(wanted: np.ndarray, variable: np.ndarray) -> list[np.ndarray]:
    """For each variable with any `wanted` cells, the positions of a few dozen of them."""
    found = [np.flatnonzero(wanted & (variable == i)) for i in np.unique(variable[wanted])]
    return [own[:: -(-own.size // 48)] for own in found]


def clipped(fields: Array, geometry: Geometry, bounds: Bounds | None) -> Array:
    if bounds is None:
        return fields
    xp = namespace(fields)
    inside = xp.empty_like(fields)
    for block, limits in zip(geometry.blocks, np.array(bounds, fields.dtype), strict=True):
        xp.clip(fields[..., block.cells], *limits, out=inside[..., block.cells])
    return inside


def divided(fields: Array, sizes: np.ndarray, geometry: Geometry) -> Array:
    """Each variable over its size, which is on the last axis of `sizes`."""
    xp = namespace(fields)
    result, own = xp.empty_like(fields), xp.asarray(sizes.astype(fields.dtype))
    for i, block in enumerate(geometry.blocks):
        xp.divide(fields[:, block.cells], own[..., i, None], out=result[:, block.cells])
    return result


def divisor(sizes: np.ndarray) -> np.ndarray:
    """Sizes made safe to divide by."""
    return np.where(sizes > 0, sizes, 1.0)


def score_on(
    device: str | None,
    score: Score,
    geometry: Geometry,
    residual: Array,
    centre: Array,
    scale: tuple[float, ...] | None = None,
) -> np.ndarray:
    """Scores computed on `device`, and brought to the host."""
    sides = (
        to_device(side.astype(residual.dtype, copy=False), device) for side in (residual, centre)
    )
    return to_host(score_fields(score, geometry, *sides, scale=scale))


def _alone(block: Block, geometry: Geometry) -> Geometry:
    cells = block.cells
    return Geometry.build(
        (replace(block, start=0),), geometry.weights[cells], geometry.valid[cells]
    )


class ErrorMeter:
    """The root mean square of each variable, exactly as the ℓ2 score computes it."""

    def __init__(self, geometry: Geometry, device: str | None = None) -> None:
        self._device, self._score, self._parts = device, L2(), [(slice(None), geometry)]
        if len(geometry.blocks) > 1:
            if ErrorMeter not in geometry._cache:
                geometry._cache[ErrorMeter] = [
                    (b.cells, _alone(b, geometry)) for b in geometry.blocks
                ]
            self._parts = geometry._cache[ErrorMeter]

    def __call__(self, residual: Array) -> np.ndarray:
        moved = to_device(residual, self._device)
        columns = [score_on(None, self._score, g, moved[:, c], moved[:, c]) for c, g in self._parts]
        return np.stack(columns, axis=1)
