"""Reading chosen rows of a stored bank of fields."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from xcpd._stores.header import JOB, open_checked
from xcpd._stores.location import Remote, StoreLike, locate

_CHECKSUM_BYTES = 4


class DamagedStoreError(OSError, ValueError):
    """A store no longer holds what it held when it was opened."""


class RowReader:
    """Rows of a 2-D root variable that `write_tree` wrote. Tiny, so tasks can carry it.

    It reads the chunks itself, because zarr answers for a missing one with fill values.
    """

    def __init__(
        self,
        store: StoreLike,
        name: str,
        *,
        kind: str = "calibration",
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._place, attrs = open_checked(locate(store, storage_options), kind)
        self._name = name
        #: Differs between any two writes, even of the same values.
        self.identity: str = attrs[JOB]
        try:
            node = json.loads(self._place.get(f"{name}/zarr.json") or b"")
            cases, cells = node["shape"]
            self._rows, width = node["chunk_grid"]["configuration"]["chunk_shape"]
            codecs = [codec["name"] for codec in node["codecs"]]
            order = node["codecs"][0].get("configuration", {}).get("endian", "little")
            self.dtype = np.dtype(node["data_type"])
        except (ValueError, KeyError, TypeError) as error:
            raise self._damaged("has no such 2-D array") from error
        if codecs != ["bytes", "crc32c"] or width < cells or order != "little":
            raise self._damaged("has been rewritten by another program")
        self.shape: tuple[int, int] = (cases, cells)

    def __dask_tokenize__(self) -> tuple[str, ...]:
        return ("RowReader", self.identity, self._name)

    def __repr__(self) -> str:
        return f"RowReader({str(self._place)!r}, {self._name!r})"

    def read(self, rows: ArrayLike) -> np.ndarray:
        """A new array of these rows, in the order given; they may repeat."""
        rows = np.asarray(rows, dtype=np.intp)
        flat = rows.ravel()
        if flat.size and not 0 <= flat.min() <= flat.max() < self.shape[0]:
            raise IndexError(
                f"Rows {flat.min()} to {flat.max()} reach outside the {self.shape[0]} of {self}."
            )
        result = np.empty((flat.size, self.shape[1]), self.dtype)
        order = np.argsort(flat, kind="stable")
        chunks, starts = np.unique(flat[order] // self._rows, return_index=True)
        places = np.split(order, starts[1:]) if flat.size else []
        try:
            if self._rows == 1 and not isinstance(self._place, Remote):
                for chunk, at in zip(chunks, places, strict=True):
                    self._read_into(chunk, result[at[0]])
                    for repeat in at[1:]:
                        result[repeat] = result[at[0]]
            else:
                for values, at in zip(self._read_chunks(chunks), places, strict=True):
                    result[at] = values[flat[at] % self._rows]
        finally:
            # Checked last, so that a store replaced during the read is caught too.
            self._check_identity()
        return result.reshape(*rows.shape, self.shape[1])

    def _key(self, chunk: int) -> str:
        return f"{self._name}/c/{chunk}/0"

    def _read_into(self, chunk: int, row: np.ndarray) -> None:
        raw = row.view(np.uint8)
        try:
            with open(f"{self._place}/{self._key(chunk)}", "rb") as file:
                count, checksum = file.readinto(raw.data), file.read(_CHECKSUM_BYTES + 1)
        except FileNotFoundError:
            count, checksum = 0, b""
        self._verify(chunk, raw[:count], checksum)

    def _read_chunks(self, chunks: np.ndarray) -> Iterator[np.ndarray]:
        for chunk, data in zip(chunks, self._place.get_many(map(self._key, chunks)), strict=True):
            raw = np.frombuffer(data or b"", np.uint8)
            self._verify(chunk, raw[:-_CHECKSUM_BYTES], raw[-_CHECKSUM_BYTES:].tobytes())
            yield raw[:-_CHECKSUM_BYTES].view(self.dtype).reshape(self._rows, -1)

    def _verify(self, chunk: int, raw: np.ndarray, checksum: bytes) -> None:
        from numcodecs.checksum32 import CRC32C

        if raw.size != self._rows * self.shape[1] * self.dtype.itemsize:
            raise self._damaged(f"is damaged: {self._key(chunk)} is missing or cut short")
        if CRC32C.checksum(raw).to_bytes(_CHECKSUM_BYTES, "little") != checksum:
            raise self._damaged(f"is damaged: {self._key(chunk)} fails its checksum")

    def _check_identity(self) -> None:
        root = self._place.get("zarr.json")
        if root is None:
            raise self._damaged("has been removed since it was opened, or is out of reach")
        if self.identity.encode() not in root:
            raise self._damaged("has been replaced since it was opened")

    def _damaged(self, problem: str) -> DamagedStoreError:
        return DamagedStoreError(
            f"Cannot read {self._name!r}: the store {self._place} {problem}. "
            "Open it again, or make it again."
        )
