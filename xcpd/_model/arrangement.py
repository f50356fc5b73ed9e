"""Spacing a case's members evenly over each cell's latent distribution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcpd._model.pairs import RESIDUAL, Batch
from xcpd._model.texture import Texture
from xcpd._numerics.device import Array
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.ranks import replace_by_rank

_LEVELS = (np.arange(400) + 0.5) / 400
#: Above this correlation of neighbours, the steps between ranks would show as roughness.
_SMOOTH = 0.5


@dataclass(frozen=True, eq=False)
class Arrangement:
    #: (variables, levels): quantiles of the latent values of all cells.
    quantiles: np.ndarray
    smooth: list[bool]

    @classmethod
    def fit(cls, sample: Batch, geometry: Geometry) -> Arrangement:
        fields = np.where(geometry.valid, sample.fields[RESIDUAL], np.nan)
        quantiles, smooth = [], []
        for block in geometry.blocks:
            values = fields[:, block.cells][:, geometry.valid[block.cells]].ravel()
            # For this many levels, sorting is ten times quicker than np.quantile's partitions.
            values = np.sort(values[:: 1 + 2 * (values.size // 400_000)])
            quantiles.append(np.interp(_LEVELS * (values.size - 1), np.arange(values.size), values))
            along = Texture.of(fields[:, block.cells], sample.cases, block)
            # Stations that share their weather are alike in any order, and have no smoothness.
            level = 0 if block.gridded else along.overall
            smooth.append(along.adjacent > level + _SMOOTH * (1 - level))
        return cls(np.array(quantiles), smooth)

    @property
    def rounds(self) -> int:
        """Ranks and levels disturb each other, and are set in turn."""
        return 1 if all(self.smooth) else 2

    def apply(self, offsets: Array, geometry: Geometry) -> None:
        """In place, on (cases, members, cells).

        Members keep their order in each cell, and take evenly spaced quantiles. In a smooth
        variable they are only moved, all alike, to the mean of those.
        """
        n = offsets.shape[1]
        for block, quantiles, smooth in zip(
            geometry.blocks, self.quantiles, self.smooth, strict=True
        ):
            values = offsets[..., block.cells]
            wanted = np.interp((np.arange(n) + 0.5) / n, _LEVELS, quantiles).astype(offsets.dtype)
            if smooth:
                values -= values.mean(axis=1, keepdims=True) - float(wanted.mean())
            else:
                replace_by_rank(values, wanted)
