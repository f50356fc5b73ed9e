"""Small summaries of large fields."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcpd._numerics.device import Array, namespace, to_host
from xcpd._numerics.geometry import Block, Geometry
from xcpd._numerics.resident import resident

#: Bins a variable in the pooled field from which patterns and similarity are taken.
SKETCH_BINS = 1024
#: A call to scipy costs as much as transposing this many values.
_CALL_CELLS = 2048


def _bins(block: Block, count: int, square: bool) -> np.ndarray:
    """The bin of each value: boxes on a grid, runs otherwise."""
    layers = math.prod(block.shape[:-2])
    if not block.gridded or (layers > count and not square):
        return np.arange(block.size) * min(count, block.size) // block.size
    height, width = block.shape[-2:]
    if square:
        rows, columns = min(height, math.isqrt(count)), min(width, math.isqrt(count))
    else:
        per_layer = count // layers
        rows = int(np.clip(round(math.sqrt(per_layer * height / width)), 1, min(height, per_layer)))
        columns = min(width, per_layer // rows)
        if height * width <= per_layer:
            rows, columns = height, width
    box = (np.arange(height) * rows // height)[:, None] * columns
    box = box + np.arange(width) * columns // width
    return (np.arange(layers)[:, None] * rows * columns + box.ravel()).ravel()


@dataclass(frozen=True, eq=False)
class Pooling:
    """Weighted means over at most `count` bins a variable (a layer, if `square`)."""

    matrix: Any
    #: The weight of each bin, and the variable that it belongs to.
    weights: np.ndarray
    variable: np.ndarray

    @classmethod
    def build(
        cls, geometry: Geometry, count: int = SKETCH_BINS, *, square: bool = False
    ) -> Pooling:
        from scipy.sparse import csr_array

        cells = np.flatnonzero(geometry.weights > 0)
        stride = geometry.size
        labels = np.concatenate(
            [i * stride + _bins(block, count, square) for i, block in enumerate(geometry.blocks)]
        )
        used, bins = np.unique(labels[cells], return_inverse=True)
        weights = np.bincount(bins, geometry.weights[cells])
        entries = geometry.weights[cells] / weights[bins]
        matrix = csr_array((entries, (bins, cells)), shape=(used.size, geometry.size))
        return cls(matrix, weights, used // stride)

    @classmethod
    def of(cls, geometry: Geometry) -> Pooling:
        """The usual pooling, built once for each geometry."""
        if cls not in geometry._cache:
            geometry._cache[cls] = cls.build(geometry)
        return geometry._cache[cls]

    def means(self, fields: Array) -> np.ndarray:
        """(cases, bins), on the host. Masked cells are never read."""
        xp, matrix = namespace(fields), self.matrix
        if xp is np and fields.shape[1] < _CALL_CELLS:
            return np.ascontiguousarray((matrix @ fields.T).T)
        if xp is np:
            return np.stack([matrix @ field for field in fields])
        terms = fields[:, resident(matrix.indices, fields)] * resident(matrix.data, fields)
        # The cells of a bin are consecutive here, and CuPy has no quicker sum over uneven runs.
        sums = xp.cumsum(terms, axis=1)[:, xp.asarray(matrix.indptr[1:] - 1)]
        return np.diff(to_host(sums), axis=1, prepend=0)


@dataclass(frozen=True, eq=False)
class Components:
    """The leading principal components of a set of rows."""

    centre: np.ndarray
    axes: np.ndarray
    variance: np.ndarray

    @classmethod
    def fit(cls, rows: np.ndarray, count: int) -> Components:
        centre = rows.mean(axis=0)
        anomalies = rows - centre
        wide = len(rows) < rows.shape[1]
        power, vectors = np.linalg.eigh(
            anomalies @ anomalies.T if wide else anomalies.T @ anomalies
        )
        power, vectors = power[::-1][:count], vectors[:, ::-1][:, :count]
        # What lies below this is the rounding of float32 inputs, not a pattern.
        real = power > max(1e-9 * power[0], 1e-13 * len(rows) * (centre @ centre))
        power, vectors = power[real], vectors[:, real]
        axes = anomalies.T @ vectors / np.sqrt(power) if wide else vectors
        return cls(centre, np.ascontiguousarray(axes.T), power / len(rows))

    def dump(self) -> dict[str, np.ndarray]:
        return {"centre": self.centre, "axes": self.axes, "variance": self.variance}

    @classmethod
    def load(cls, stored: dict[str, np.ndarray]) -> Components:
        return cls(stored["centre"], stored["axes"], stored["variance"])

    def project(self, rows: np.ndarray) -> np.ndarray:
        return rowwise_product(rows - self.centre, self.axes.T)


def rowwise_product(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`rows @ matrix`, rounded alike for a row whatever other rows come with it."""
    # NumPy does not hand an outer product to BLAS, and takes ten times as long over it.
    return rows * matrix if len(matrix) == 1 else (rows[:, None, :] @ matrix)[:, 0]


def thin(geometry: Geometry, limit: int) -> tuple[Geometry, np.ndarray]:
    """A field of about `limit` valid values at most, and the cells that it keeps."""
    if geometry.valid.sum() <= limit:
        return geometry, np.arange(geometry.size)
    blocks, kept, start = [], [], 0
    for block in geometry.blocks:
        valid = geometry.weights[block.cells] > 0
        excess = valid.sum() * len(geometry.blocks) / limit
        cells = np.arange(block.size).reshape(block.shape)
        step = math.ceil(math.sqrt(excess))
        if block.gridded and valid[cells[..., ::step, ::step]].any():
            cells = cells[..., ::step, ::step]
            latitude = None if block.latitude is None else block.latitude[::step]
            blocks.append(Block(block.name, start, cells.shape, True, block.periodic, latitude))
        else:
            cells = np.flatnonzero(valid)[:: math.ceil(excess)]
            blocks.append(Block(block.name, start, cells.shape))
        kept.append(block.start + cells.ravel())
        start += cells.size
    index = np.concatenate(kept)
    return Geometry.build(tuple(blocks), geometry.weights[index], geometry.valid[index]), index
