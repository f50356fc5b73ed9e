"""Where each value of a flattened field sits, and how much it counts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

#: The (low, high) limits of each variable; infinite where there is none.
Bounds = tuple[tuple[float, float], ...]


@dataclass(frozen=True, eq=False)
class Block:
    """One variable's run of values in the flattened field."""

    name: str
    start: int
    shape: tuple[int, ...]
    #: The last two axes are the rows and columns of a 2-D grid.
    gridded: bool = False
    #: The last axis is a full circle of longitude.
    periodic: bool = False
    #: Degrees north of each row, on a latitude-longitude grid.
    latitude: np.ndarray | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cells(self) -> slice:
        return slice(self.start, self.start + self.size)


@dataclass(frozen=True, eq=False)
class Geometry:
    """The variables of a flattened field, with a weight for each value.

    A field is one vector: its variables one after another, each in C order. For each ``block``
    of ``blocks``, ``field[:, block.cells]`` is a variable and ``block.shape`` is its shape.
    """

    blocks: tuple[Block, ...]
    #: One float64 per value. Each variable has an equal share of a total of 1.
    weights: np.ndarray
    #: False where a cell is masked. Its weight is then 0.
    valid: np.ndarray

    @classmethod
    def build(
        cls,
        blocks: tuple[Block, ...],
        weights: np.ndarray | None = None,
        valid: np.ndarray | None = None,
    ) -> Geometry:
        """Normalise raw cell weights over the valid cells."""
        size = sum(block.size for block in blocks)
        valid = np.ones(size, dtype=bool) if valid is None else valid
        shares = np.where(valid, 1.0 if weights is None else weights, 0.0).astype(np.float64)
        for block in blocks:
            total = shares[block.cells].sum()
            if not total > 0:
                raise ValueError(
                    f"{block.name!r} has no cell with both data and a positive weight. "
                    "Check its mask and `weights`, or leave the variable out."
                )
            shares[block.cells] /= total * len(blocks)
        return cls(blocks, shares, valid)

    @property
    def size(self) -> int:
        return int(self.weights.shape[0])

    @cached_property
    def _counted(self) -> int:
        """The number of values with any weight."""
        return int((self.weights > 0).sum())

    @cached_property
    def _cache(self) -> dict[Any, Any]:
        """Constants derived from this geometry, which live as long as it does."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        # The cache may hold device memory, and must not change dask's name for a task.
        return {"blocks": self.blocks, "weights": self.weights, "valid": self.valid}
