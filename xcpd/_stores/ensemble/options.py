"""The options of an ensemble store, and the chunks and codecs that they lead to."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xcpd._stores.chunking import shrink
from xcpd._stores.skeleton import blosc

CHUNK_BYTES = 8 * 2**20
#: A single field is split only above this size.
FIELD_BYTES = 128 * 2**20
_BLOSC_LEVELS = {"lz4": 5, "zstd": 3}


def _is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


@dataclass(frozen=True)
class Options:
    """See `to_zarr`."""

    chunks: Mapping[Any, int] | None
    shards: Mapping[Any, int] | None
    codec: Any
    zarr_format: int
    keepbits: int | Mapping[Any, int] | None
    #: The dimension along which times will be appended.
    grows: str | None = None
    #: The encodings of a store that is appended to, by variable.
    stored: Mapping[Any, dict[str, Any]] = field(default_factory=dict)

    def check(self, dataset: xr.Dataset) -> None:
        if self.zarr_format not in (2, 3):
            raise ValueError(f"zarr_format must be 2 or 3, got {self.zarr_format!r}.")
        if self.shards is not None and self.zarr_format == 2:
            raise ValueError("Zarr format 2 has no shards. Leave out shards or zarr_format=2.")
        for option, sizes in (("chunks", self.chunks), ("shards", self.shards)):
            if sizes is not None and not isinstance(sizes, Mapping):
                raise TypeError(
                    f"{option} must map dimensions to sizes, as in {{'sample': 10}}; got {sizes!r}."
                )
            for dim, size in (sizes or {}).items():
                if dim not in dataset.dims:
                    raise ValueError(
                        f"{option} names {dim!r}, but the dimensions are {list(dataset.dims)}."
                    )
                if not _is_integer(size) or (size < 1 and size != -1):
                    raise ValueError(
                        f"{option}[{dim!r}] must be a positive integer, or -1 for the whole "
                        f"dimension; got {size!r}."
                    )
        floats = [name for name, data in dataset.data_vars.items() if data.dtype.kind == "f"]
        given = self.keepbits
        if isinstance(given, Mapping) and (unknown := [n for n in given if n not in floats]):
            raise ValueError(f"keepbits names {unknown}, but the float variables are {floats}.")
        for bits in given.values() if isinstance(given, Mapping) else [given]:
            if bits is not None and not (_is_integer(bits) and 1 <= bits <= 52):
                raise ValueError(f"keepbits must be an integer from 1 to 52, got {bits!r}.")
        self.compressors()

    def bits(self, name: Hashable, dtype: np.dtype) -> int | None:
        """The mantissa bits that a data variable keeps, unless it keeps all."""
        bits = self.keepbits.get(name) if isinstance(self.keepbits, Mapping) else self.keepbits
        if bits is None or dtype.kind != "f" or bits >= np.finfo(dtype).nmant:
            return None
        return int(bits)

    def compressors(self) -> tuple[Any, ...] | None:
        from numcodecs.abc import Codec
        from zarr.abc.codec import BytesBytesCodec

        if self.codec is None or self.codec == "none":
            return None
        if isinstance(self.codec, str) and self.codec in _BLOSC_LEVELS:
            return (blosc(self.zarr_format, self.codec, _BLOSC_LEVELS[self.codec]),)
        if isinstance(self.codec, Codec if self.zarr_format == 2 else BytesBytesCodec):
            return (self.codec,)
        home = "numcodecs" if self.zarr_format == 2 else "zarr.codecs"
        raise ValueError(
            f"codec must be 'lz4', 'zstd', None or, for zarr format {self.zarr_format}, a "
            f"compressor from {home}; got {self.codec!r}."
        )

    def encoding(
        self, name: str, variable: xr.Variable, block: tuple[int, ...], counted: Collection[Any]
    ) -> dict[str, Any]:
        """The chunks and shards of a variable that is computed in blocks of shape `block`."""
        if name in self.stored:
            return self.stored[name]
        chunk, shard = self._shapes(variable, block, counted)
        if shard is None:
            return {"chunks": chunk}
        from zarr.codecs import Crc32cCodec

        # A shard is read in parts, which the checksum of its file cannot vouch for.
        checked = (*(self.compressors() or ()), Crc32cCodec())
        return {"chunks": chunk, "shards": shard, "compressors": checked}

    def _shapes(
        self, variable: xr.Variable, block: tuple[int, ...], counted: Collection[Hashable]
    ) -> tuple[tuple[int, ...], tuple[int, ...] | None]:
        def by_axis(sizes: Mapping[Any, int]) -> dict[int, int]:
            found = {}
            for axis, (dim, length) in enumerate(variable.sizes.items()):
                if dim in sizes:
                    size = length if sizes[dim] == -1 else int(sizes[dim])
                    found[axis] = size if dim == self.grows else min(size, length)
            return found

        # With one time in a chunk, an append writes none of them again.
        chunks = by_axis({self.grows: 1, **(self.chunks or {})})
        shards = by_axis(self.shards or {})
        start = [chunks.get(axis, shards.get(axis, size)) for axis, size in enumerate(block)]
        outer, inner = split_order(variable, counted)
        itemsize = variable.dtype.itemsize
        free = [axis for axis in outer if axis not in chunks]
        chunk = shrink(start, itemsize, free, CHUNK_BYTES, divide=True)
        chunk = shrink(chunk, itemsize, (a for a in inner if a not in chunks), FIELD_BYTES)
        if self.shards is None or not variable.ndim:
            return chunk, None
        shard = list(chunk)
        for axis, size in shards.items():
            if size % chunk[axis] and size < variable.shape[axis]:
                raise ValueError(
                    f"shards[{variable.dims[axis]!r}] = {size} must be a multiple of the chunk "
                    f"size there, {chunk[axis]}. Change shards or chunks."
                )
            shard[axis] = -(-size // chunk[axis]) * chunk[axis]
        return chunk, tuple(shard)


def split_order(
    variable: xr.Variable, counted: Collection[Hashable]
) -> tuple[list[int], list[int]]:
    """The axes of cases and then members, which are split first, and the axes of the field."""
    dims = variable.dims
    outer = [dim for dim in dims if dim in (counted or (*dims[:-2], "sample"))]
    outer.sort(key=lambda dim: dim == "sample")
    return [dims.index(dim) for dim in outer], [i for i, d in enumerate(dims) if d not in outer]
