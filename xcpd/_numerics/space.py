"""A geometry's constants on one device, in one precision."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from xcpd._numerics.device import Array, namespace
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.linear import dot
from xcpd._numerics.portable import beside, run_dots, zeros

#: Fields with up to this many cells that count are worked on in float64, whatever their own
#: precision. They have too few values for rounding errors to average out, and it costs little.
_SMALL_FIELD = 4096
#: Values in a batch of fields: what fits in a core's cache, or what keeps a GPU busy.
_CPU_BATCH = 2**17
_GPU_BATCH = 2**25


class Space:
    """Weights, mask and scales, ready for arithmetic with (fields, values) arrays."""

    def __init__(self, geometry: Geometry, like: Array, scale: tuple[float, ...] | None) -> None:
        self.geometry = geometry
        self.size = geometry.size
        self.xp = namespace(like)
        #: An empty array with the working precision, on the device.
        self.like = zeros((0,), like)
        self.dtype = like.dtype
        self.batch = max(1, (_CPU_BATCH if self.xp is np else _GPU_BATCH) // self.size)
        self.masked = not geometry.valid.all()
        self.scale = None if scale is None else self.constant(self.per_cell(scale))
        self.kernels: dict[int, Any] = {}
        self._scales = scale

    @classmethod
    def of(cls, geometry: Geometry, fields: Array, scale: Sequence[float] | None = None) -> Space:
        """The space in which to work on `fields`, built once for each geometry."""
        xp = namespace(fields)
        single = fields.dtype == xp.float32 and geometry._counted > _SMALL_FIELD
        scales = None if scale is None or all(s == 1 for s in scale) else tuple(map(float, scale))
        key = (xp.__name__, str(fields.device), single, scales)
        if key not in geometry._cache:
            like = beside([], fields, xp.float32 if single else xp.float64)
            geometry._cache[key] = cls(geometry, like, scales)
        return geometry._cache[key]

    def per_cell(self, values: Sequence[float] | np.ndarray) -> np.ndarray:
        """One number per variable, repeated for each of its cells."""
        return np.repeat(np.asarray(values, float), [b.size for b in self.geometry.blocks])

    def constant(self, values: np.ndarray) -> Array:
        """A host array as one row on the device."""
        return beside(np.asarray(values[None], np.float64), self.like, self.dtype)

    @cached_property
    def weights(self) -> Array:
        return self.constant(self.geometry.weights)

    @cached_property
    def unscaled_weights(self) -> Array:
        """`weights` for the squares of fields that are still in their own units."""
        return self.weights if self.scale is None else self.weights / self.scale**2

    @cached_property
    def inverse_weights(self) -> Array:
        weights = self.geometry.weights
        return self.constant(np.divide(1, weights, out=np.zeros(self.size), where=weights > 0))

    @cached_property
    def even_weights(self) -> Array:
        """What each variable's weights would be if they were equal."""
        blocks, valid = self.geometry.blocks, self.geometry.valid
        shares = [1 / (len(blocks) * int(valid[block.cells].sum())) for block in blocks]
        return shares[0] if len(blocks) == 1 else self.constant(self.per_cell(shares))

    @cached_property
    def noise(self) -> Array:
        """A fixed pattern, uniform within ±0.49."""
        return self.constant(np.random.default_rng(0).uniform(-0.49, 0.49, self.size))

    @cached_property
    def holes(self) -> Array:
        """A row to add to fields of either precision: NaN at masked cells, 0 elsewhere."""
        return beside(np.where(self.geometry.valid, 0.0, np.nan)[None], self.like, np.float32)

    @cached_property
    def mean_square(self) -> MeanSquare:
        return MeanSquare(self, self.geometry.weights)

    @cached_property
    def unscaled_mean_square(self) -> MeanSquare:
        """`mean_square` for fields that are still in their own units."""
        if self._scales is None:
            return self.mean_square
        return MeanSquare(self, self.geometry.weights / self.per_cell(self._scales) ** 2)

    @cached_property
    def _bits(self) -> Array:
        return beside(-self.geometry.valid.astype(f"i{self.like.itemsize}"), self.like)

    def clean(self, fields: Array) -> Array:
        """`fields` in the working precision, with 0 at masked cells."""
        # Sums over strided rows would round differently.
        fields = self.xp.ascontiguousarray(fields, dtype=self.dtype)
        if not self.masked:
            return fields
        # Several times faster than `where`, and as blind to NaN.
        return (fields.view(self._bits.dtype) & self._bits).view(self.dtype)

    def scaled(self, fields: Array) -> Array:
        return fields if self.scale is None else fields / self.scale

    def unscaled(self, fields: Array) -> Array:
        return fields if self.scale is None else fields * self.scale


class MeanSquare:
    """Σ w x² for each field, as float64."""

    def __init__(self, space: Space, weights: np.ndarray) -> None:
        width = space.geometry.blocks[0].shape[-1] if space.geometry.blocks[0].shape else 1
        self._width = 0
        if space.xp is np and 32 <= width <= 8192 and weights.size % width == 0:
            rows = weights.reshape(-1, width)
            # On a latitude-longitude grid a row has one weight, so one read of the field does.
            if (rows == rows[:, :1]).all():
                self._width = width
                self._weights = beside(rows[None, :, 0].copy(), space.like)
                return
        self._weights = space.constant(weights)

    def __call__(self, fields: Array) -> Array:
        return self.inner(fields, fields)

    def inner(self, a: Array, b: Array) -> Array:
        """Σ w a b."""
        if not self._width:
            return dot(a, b, self._weights)
        rows = (x.reshape(x.shape[0], -1, self._width) for x in (a, b))
        return dot(run_dots(*rows), self._weights)
