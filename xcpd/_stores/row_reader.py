"""Reading chosen rows of a stored bank of fields."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from xcpd._labels.fields.indexing import BLOCK_BYTES
from xcpd._stores.checksums import DamagedStoreError, crc
from xcpd._stores.location import Location

CRC_BYTES = 4


@dataclass(frozen=True)
class BankArray:
    """A zarr array of (slot, cell), whose files are whole rows and a CRC-32C, uncompressed."""

    path: str
    dtype: np.dtype
    cells: int
    chunk_rows: int
    #: The slots that have been given out. Each is written once, and may later be deleted.
    filled: int

    @property
    def row_bytes(self) -> int:
        return self.cells * self.dtype.itemsize

    @property
    def file_bytes(self) -> int:
        return self.chunk_rows * self.row_bytes + CRC_BYTES

    def key(self, chunk: int) -> str:
        return f"{self.path}/c/{chunk}/0"


@dataclass(frozen=True, eq=False)
class RowReader:
    """A (case, cell) array in a store. Small, so tasks can carry it.

    It reads the files itself, because zarr answers for a missing one with fill values.
    """

    place: Location
    array: BankArray
    #: Differs between any two writes, even of the same values.
    identity: str
    #: Where each row is in the array.
    slots: np.ndarray = field(repr=False)
    #: For each row, the checksum of the filled slots of its chunk. Format 1 has none.
    checksums: np.ndarray | None = field(repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.slots.size, self.array.cells

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def chunks_used(self) -> np.ndarray:
        """The chunk of each row."""
        return self.slots // self.array.chunk_rows

    def __len__(self) -> int:
        return self.slots.size

    def __dask_tokenize__(self) -> tuple[str, ...]:
        rows = hashlib.sha256(self.slots.tobytes()).hexdigest()
        return "RowReader", str(self.place), self.identity, self.array.path, rows

    def select(self, rows: ArrayLike | slice) -> RowReader:
        """A reader of some rows, given as positions, a mask or a slice. Nothing is read."""
        index = rows if isinstance(rows, slice) else np.atleast_1d(rows)
        index = index if isinstance(index, slice) or index.size else slice(0)
        checksums = None if self.checksums is None else self.checksums[index]
        return replace(self, slots=self.slots[index], checksums=checksums)

    def to_dask(self, rows_per_block: int | None = None) -> Any:
        """A dask array with whole rows."""
        import dask.array as da
        from dask.base import tokenize

        step = rows_per_block or max(1, BLOCK_BYTES // max(1, self.array.row_bytes))
        parts = [self.select(slice(i, i + step)) for i in range(0, max(1, len(self)), step)]
        name = "xcpd-bank-" + tokenize(self, step)
        graph: Any = {(name, i, 0): (part.read,) for i, part in enumerate(parts)}
        chunks = (tuple(map(len, parts)), (self.array.cells,))
        return da.Array(graph, name, chunks, meta=np.empty((0, 0), self.dtype))

    def read(self, rows: ArrayLike | None = None, out: np.ndarray | None = None) -> np.ndarray:
        """These rows, or all, in the order given; they may repeat.

        `out` is a C-contiguous array of the result's size and type to read into.
        """
        rows = np.arange(len(self)) if rows is None else np.asarray(rows, dtype=np.intp)
        flat, shape = rows.ravel(), (*rows.shape, self.array.cells)
        if flat.size and not 0 <= flat.min() <= flat.max() < len(self):
            raise IndexError(f"Rows {flat.min()} to {flat.max()} reach outside the {len(self)}.")
        if out is None:
            out = np.empty(shape, self.dtype)
        elif out.dtype != self.dtype or not out.flags.c_contiguous:
            raise ValueError(f"out must be a C-contiguous array of {self.dtype}.")
        result = out.reshape(flat.size, self.array.cells)
        chunks, within = np.divmod(self.slots[flat], self.array.chunk_rows)
        order = np.argsort(chunks, kind="stable")
        starts = np.flatnonzero(np.diff(chunks[order], prepend=-1))
        places = np.split(order, starts[1:]) if flat.size else []
        firsts = flat[order[starts]]
        if self.array.chunk_rows == 1 and type(self.place) is Location:
            for row, at in zip(firsts, places, strict=True):
                self._read_into(row, result[at[0]])
                for repeat in at[1:]:
                    result[repeat] = result[at[0]]
        else:
            for values, at in zip(self.chunks_holding(firsts), places, strict=True):
                result[at] = values[within[at]]
        if self.checksums is None and (change := self._change()):
            # Format 1 used the same keys for every write.
            raise self._error(change)
        return result.reshape(shape)

    def chunks_holding(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """For each row, every slot of its chunk."""
        keys = map(self.array.key, self.slots[rows] // self.array.chunk_rows)
        for row, data in zip(rows, self.place.get_many(keys), strict=True):
            raw = np.frombuffer(data or b"", np.uint8)
            self._verify(row, raw[:-CRC_BYTES], raw[-CRC_BYTES:].tobytes())
            yield raw[:-CRC_BYTES].view(self.dtype).reshape(self.array.chunk_rows, -1)

    def _read_into(self, row: int, values: np.ndarray) -> None:
        raw = values.view(np.uint8)
        try:
            with open(f"{self.place}/{self.array.key(self.slots[row])}", "rb") as file:
                count, trailer = file.readinto(raw.data), file.read(CRC_BYTES + 1)
        except FileNotFoundError:
            count, trailer = 0, b""
        self._verify(row, raw[:count], trailer)

    def _verify(self, row: int, raw: np.ndarray, trailer: bytes) -> None:
        array = self.array
        chunk = int(self.slots[row]) // array.chunk_rows
        if raw.size + len(trailer) != array.file_bytes:
            raise self._damaged(chunk, "is missing or cut short")
        whole = found = crc(raw)
        used = (array.filled - chunk * array.chunk_rows) * array.row_bytes
        if used < raw.size:
            # Later writes fill the rest of the last chunk.
            found = crc(raw[:used])
        expected = found if self.checksums is None else self.checksums[row]
        if whole != int.from_bytes(trailer, "little") or found != expected:
            raise self._damaged(chunk, "fails its checksum")

    def check_present(self, sizes: Mapping[str, int]) -> None:
        """Refuse a bank that lacks a file, given the size of each file of its store."""
        for chunk in np.unique(self.chunks_used).tolist():
            if sizes.get(self.array.key(chunk)) != self.array.file_bytes:
                raise self._damaged(chunk, "is missing or cut short")

    def _change(self) -> str | None:
        root = self.place.get("zarr.json")
        if root is None:
            return "has been removed since it was opened, or is out of reach"
        return None if self.identity.encode() in root else "has been replaced since it was opened"

    def _damaged(self, chunk: int, problem: str) -> DamagedStoreError:
        if change := self._change():
            return self._error(change)
        return damaged(self.place, self.array.key(chunk), problem)

    def _error(self, change: str) -> DamagedStoreError:
        return DamagedStoreError(f"The calibration at {self.place} {change}. Open it again.")


def damaged(place: Location, key: str, problem: str) -> DamagedStoreError:
    return DamagedStoreError(
        f"The calibration at {place} is damaged: {key} {problem}. Restore it from a copy, or "
        "calibrate again."
    )
