"""The task that writes one block: whole chunks first, then the record that it is done."""

from __future__ import annotations

import base64
import itertools
import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcpd._numerics.device import to_host
from xcpd._stores.checksums import summary
from xcpd._stores.chunking import shrink
from xcpd._stores.ensemble.manifest import packed, unpacked
from xcpd._stores.location import SCRATCH, Location

#: One array's part of a block: the array's path and the region that it covers.
Piece = tuple[str, tuple[slice, ...]]
#: Names the job that is being written, from when its skeleton is whole until it is finished.
_BEGUN = f"{SCRATCH}/begun"


@dataclass(frozen=True)
class Encoder:
    """How one array is written."""

    #: Its zarr metadata by key. None for a small array that travels in the records instead.
    metadata: dict[str, bytes] | None
    keepbits: int | None = None


def round_bits(values: np.ndarray, keepbits: int) -> np.ndarray:
    """Round to `keepbits` bits of mantissa, ties to even."""
    dropped = np.finfo(values.dtype).nmant - keepbits
    if dropped <= 0:
        return values
    bits = np.atleast_1d(values).view(f"u{values.itemsize}")
    result = bits >> dropped
    result &= 1
    result += bits
    result += (1 << (dropped - 1)) - 1
    result >>= dropped
    result <<= dropped
    rounded = result.view(values.dtype).reshape(values.shape)
    # The carry would turn the largest numbers into infinity, and some NaNs into zero.
    np.copyto(rounded, values, where=~(np.isfinite(rounded) & np.isfinite(values)))
    return rounded


@dataclass(frozen=True)
class Record:
    """What is known of a block that is done."""

    job: str
    #: The digest of what it was made from, if that can be known.
    inputs: str | None
    #: The size and checksum of each of its chunks.
    files: dict[str, list[int]]
    #: Its part of each small array, with the dtype, which need not be the one that dask declared.
    values: list[tuple[str, str]]

    def carried(self) -> list[np.ndarray]:
        return [np.frombuffer(base64.b64decode(text), dtype) for dtype, text in self.values]

    @classmethod
    def parse(cls, data: bytes | None, job: str) -> Record | None:
        fields = unpacked(data)
        return cls(**fields) if fields and fields["job"] == job else None


class Sink:
    """Writes the blocks of one job. Small, and sent to workers with each task."""

    def __init__(self, place: Location, job: str, targets: dict[str, Encoder]) -> None:
        self.place, self.job, self.targets = place, job, targets
        self._local = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return Sink, (self.place, self.job, self.targets)

    def record_key(self, number: int) -> str:
        return f"{SCRATCH}/{number // 1000}/{number}"

    def begin(self) -> None:
        self.place.put({_BEGUN: self.job.encode()})

    def is_begun(self) -> bool:
        return self.place.get(_BEGUN) == self.job.encode()

    def check_begun(self) -> None:
        if not self.is_begun():
            raise FileNotFoundError(
                f"The unfinished store {self.place} has been removed or taken over, or this worker "
                "cannot see it. Every worker needs the same file system or object store."
            )

    def write(self, number: int, pieces: list[Piece], inputs: str | None, *blocks: Any) -> Record:
        self.check_begun()
        files = {}
        carried = []
        for (path, region), block in zip(pieces, blocks, strict=True):
            values = np.asarray(to_host(block))
            expected = tuple(part.stop - part.start for part in region)
            if values.shape != expected:
                raise ValueError(
                    f"A block of {path!r} has shape {values.shape}, but its dask array promised "
                    f"{expected}. Check the chunks given to map_blocks."
                )
            if self.targets[path].metadata is None:
                carried.append((values.dtype.str, base64.b64encode(values.tobytes()).decode()))
                continue
            for chunks in self._encode(path, region, values):
                self.place.put(chunks)
                files.update({key: summary(value) for key, value in chunks.items()})
        record = Record(self.job, inputs, files, carried)
        self.place.put({self.record_key(number): packed(vars(record))})
        return record

    def _encode(
        self, path: str, region: tuple[slice, ...], values: np.ndarray
    ) -> Iterator[dict[str, Any]]:
        """Have zarr encode into memory, so that every write to the store is ours to order."""
        array, held = self._open(path)
        keepbits, unit = self.targets[path].keepbits, array.shards or array.chunks
        counts = [-(-length // size) for length, size in zip(values.shape, unit, strict=True)]
        slab = shrink(counts, math.prod(unit) * values.itemsize, range(len(unit)), self.place.SLAB)
        steps = [count * size for count, size in zip(slab, unit, strict=True)]
        for corner in itertools.product(*map(range, [0] * len(steps), values.shape, steps)):
            inside = tuple(slice(i, i + n) for i, n in zip(corner, steps, strict=True))
            part = np.asarray(values[inside])
            if keepbits is not None:
                part = round_bits(part.astype(array.dtype, copy=False), keepbits)
            edges = zip(region, corner, part.shape, strict=True)
            held.clear()
            array[tuple(slice(at.start + i, at.start + i + n) for at, i, n in edges)] = part
            chunks = {f"{path}/{key}": value.as_numpy_array() for key, value in held.items()}
            held.clear()
            yield chunks

    def _open(self, path: str) -> tuple[Any, dict[str, Any]]:
        """This thread's zarr array for `path`, and the dictionary that receives its chunks."""
        import zarr
        from zarr.buffer.cpu import Buffer

        opened = vars(self._local)
        if path not in opened:
            metadata = self.targets[path].metadata or {}
            held: Any = {key: Buffer.from_bytes(text) for key, text in metadata.items()}
            plain: Any = zarr.open_array(zarr.storage.MemoryStore(held), mode="r+")
            # All-NaN chunks are written too, so that a missing chunk always means damage.
            array = zarr.AsyncArray(plain.metadata, plain.store_path, {"write_empty_chunks": True})
            opened[path] = zarr.Array(array), held
        return opened[path]
