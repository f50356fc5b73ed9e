"""A sparse matrix of weights, and how it is applied and saved."""

from __future__ import annotations

import hashlib
import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcpd._numerics.missing import LARGEST_VALUE

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A target cell needs half of its weight from valid source cells; exactly half is common.
ENOUGH = 0.5 - 1e-3
_BATCH_VALUES = 2**20
_BLOCK_BYTES = 32 * 2**20


def sparse_matrix(
    rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, shape: tuple[int, int]
) -> csr_array:
    """A matrix without zero entries, and without the NaN by which xESMF marks unmapped cells."""
    from scipy.sparse import csr_array

    keep = np.isfinite(weights) & (weights != 0)
    kind = np.int32 if max(shape) < 2**31 else np.int64
    where = rows[keep].astype(kind), columns[keep].astype(kind)
    return csr_array((weights[keep].astype(np.float64), where), shape=shape)


class Regridder:
    """Weighted means of the valid source cells, by a (target cells, source cells) matrix."""

    def __init__(
        self,
        matrix: csr_array,
        source_shape: tuple[int, ...],
        target_shape: tuple[int, ...],
        description: str,
    ) -> None:
        matrix.sum_duplicates()
        self.matrix = matrix
        self.source_shape = tuple(int(n) for n in source_shape)
        self.target_shape = tuple(int(n) for n in target_shape)
        self.description = description
        self.coverage = matrix @ np.ones(matrix.shape[1])

    def __repr__(self) -> str:
        return f"<Regridder: {self.description}>"

    @cached_property
    def _token(self) -> str:
        digest = hashlib.sha256(repr((self.source_shape, self.target_shape)).encode())
        for part in (self.matrix.indptr, self.matrix.indices):
            digest.update(part.astype("<i8").tobytes())
        digest.update(self.matrix.data.tobytes())
        return digest.hexdigest()[:32]

    def __dask_tokenize__(self) -> str:
        return self._token

    def apply(self, array: Any) -> Any:
        """Regrid a NumPy, CuPy or dask array of shape (..., *source_shape)."""
        if tuple(array.shape[-len(self.source_shape) :]) != self.source_shape:
            raise ValueError(
                f"Regridding ({self.description}) takes fields of shape {self.source_shape}, but "
                f"got an array of shape {array.shape}. Pass data on the grid that was calibrated."
            )
        if hasattr(array, "__dask_graph__"):
            return self._apply_lazily(array)
        if hasattr(array, "__cuda_array_interface__"):
            import cupy

            return cupy.asarray(self._apply_on_host(cupy.asnumpy(array)))
        return self._apply_on_host(np.asarray(array))

    def _apply_on_host(self, array: np.ndarray) -> np.ndarray:
        n_target, n_source = self.matrix.shape
        fields = array.reshape(-1, n_source)
        out = np.empty((len(fields), n_target), _float_type(array.dtype))
        step = max(1, _BATCH_VALUES // max(n_source, n_target))
        for start in range(0, len(fields), step):
            values = np.array(fields[start : start + step].T, dtype=np.float64, order="C")
            weight = self.coverage[:, None]
            if not -LARGEST_VALUE < values.min() <= values.max() < LARGEST_VALUE:
                gaps = np.isnan(values)
                # Diluted by a small weight, a fill value would pass for data.
                values[np.abs(values) >= LARGEST_VALUE] = np.inf
                values[gaps] = 0
                weight = self.matrix @ (~gaps).astype(np.float64)
            weight = np.where(weight >= ENOUGH, weight, np.nan)
            out[start : start + step] = ((self.matrix @ values) / weight).T
        return out.reshape(*array.shape[: -len(self.source_shape)], *self.target_shape)

    def _apply_lazily(self, array: Any) -> Any:
        import dask
        import dask.array as da

        n_leading = array.ndim - len(self.source_shape)
        dtype = _float_type(array.dtype)
        # Blocks are sized by the larger grid: a coarse block can grow a hundredfold.
        room = max(1, _BLOCK_BYTES // (max(self.matrix.shape) * dtype.itemsize))
        chunks: dict[int, Any] = dict.fromkeys(range(n_leading, array.ndim), -1)
        for axis in reversed(range(n_leading)):
            chunks[axis] = _split(array.chunks[axis], room)
            room = max(1, room // max(1, *chunks[axis]))
        array = array.rechunk(chunks)

        leading = tuple(f"case{i}" for i in range(n_leading))
        old = tuple(f"old{i}" for i in range(len(self.source_shape)))
        new = {f"new{i}": n for i, n in enumerate(self.target_shape)}
        # As a key of its own, the matrix stands in the graph once and not in every task.
        weights = dask.delayed(self, name=f"regrid-weights-{self._token}", traverse=False)
        return da.blockwise(
            _regrid_block,
            (*leading, *new),
            *(array, (*leading, *old)),
            *(weights, None),
            new_axes=new,
            concatenate=True,
            name=f"regrid-{dask.base.tokenize(array.name, self._token)}",
            meta=np.empty((0,) * (n_leading + len(new)), dtype),
        )

    def dump(self) -> xr.Dataset:
        """The matrix in compressed sparse rows, as plain arrays."""
        return xr.Dataset(
            {
                "weight": ("entry", self.matrix.data),
                "column": ("entry", self.matrix.indices),
                "row_start": ("row_edge", self.matrix.indptr),
            },
            attrs={
                "source_shape": list(self.source_shape),
                "target_shape": list(self.target_shape),
                "description": self.description,
            },
        )

    @classmethod
    def load(cls, ds: xr.Dataset) -> Regridder:
        """The inverse of `dump`."""
        from scipy.sparse import csr_array

        source, target = (
            tuple(np.atleast_1d(ds.attrs[name]).tolist())
            for name in ("source_shape", "target_shape")
        )
        parts = tuple(np.array(ds[name].values) for name in ("weight", "column", "row_start"))
        matrix = csr_array(parts, shape=(math.prod(target), math.prod(source)))
        # SciPy's products trust the indices, and a damaged store must not crash the process.
        matrix.check_format(full_check=True)
        return cls(matrix, source, target, str(ds.attrs["description"]))


def _regrid_block(block: Any, regridder: Regridder) -> Any:
    return regridder.apply(block)


def _float_type(dtype: np.dtype) -> np.dtype:
    return dtype.newbyteorder("=") if dtype.kind == "f" else np.dtype(np.float64)


def _split(chunks: tuple[int, ...], most: int) -> tuple[int, ...]:
    return tuple(min(most, n - start) for n in chunks for start in range(0, n, most)) or (0,)
