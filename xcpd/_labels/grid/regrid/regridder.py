"""A sparse matrix of weights, and how it is applied and saved."""

from __future__ import annotations

import hashlib
import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcpd._numerics.device import namespace, to_host
from xcpd._numerics.missing import usable

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A target cell needs half of its weight from valid source cells; exactly half is common.
ENOUGH = 0.5 - 1e-3
_BATCH_VALUES = 2**20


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
        """Regrid a NumPy or CuPy array of shape (..., *source_shape)."""
        if tuple(array.shape[-len(self.source_shape) :]) != self.source_shape:
            raise ValueError(
                f"Regridding ({self.description}) takes fields of shape {self.source_shape}, but "
                f"got an array of shape {array.shape}. Pass data on the grid that was calibrated."
            )
        n_target, n_source = self.matrix.shape
        fields = to_host(array).reshape(-1, n_source)
        dtype = array.dtype.newbyteorder("=") if array.dtype.kind == "f" else np.float64
        out = np.empty((len(fields), n_target), dtype)
        step = max(1, _BATCH_VALUES // max(n_source, n_target))
        for start in range(0, len(fields), step):
            values = np.array(fields[start : start + step].T, dtype=np.float64, order="C")
            weight = self.coverage[:, None]
            if (data := usable(values)) is not None:
                gaps = np.isnan(values)
                # Diluted by a small weight, a fill value would pass for data.
                values[~data] = np.inf
                values[gaps] = 0
                weight = self.matrix @ (~gaps).astype(np.float64)
            weight = np.where(weight >= ENOUGH, weight, np.nan)
            out[start : start + step] = ((self.matrix @ values) / weight).T
        shape = (*array.shape[: -len(self.source_shape)], *self.target_shape)
        return namespace(array).asarray(out.reshape(shape))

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
