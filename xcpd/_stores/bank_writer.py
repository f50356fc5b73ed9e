"""Adding to a bank the rows that its store does not hold yet."""

from __future__ import annotations

import itertools
import json
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xcpd._labels.fields.indexing import BLOCK_BYTES, is_lazy
from xcpd._numerics.device import to_host
from xcpd._progress import progress_bar
from xcpd._stores.checksums import crc
from xcpd._stores.chunking import aligned, in_blocks
from xcpd._stores.location import Location
from xcpd._stores.row_reader import CRC_BYTES, BankArray, RowReader
from xcpd._stores.running import compute

BANKS = "banks"
#: Small rows share a file of this size: little to read for one row, or to write again to add one.
CHUNK_BYTES = 2**16


def array_metadata(array: BankArray) -> dict[str, Any]:
    """The zarr.json of a bank's array."""
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [array.filled, array.cells],
        "data_type": array.dtype.name,
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [array.chunk_rows, array.cells]},
        },
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": {"f": "NaN", "b": False}.get(array.dtype.kind, 0),
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}],
        "attributes": {},
        "dimension_names": ["slot", "cell"],
    }


class BankWriter:
    """Gives each row of a bank a slot: the one that it has in the store, or the next free one."""

    def __init__(
        self, name: str, pieces: Sequence[Any], old: RowReader | None, sizes: Mapping[str, int]
    ) -> None:
        widths = {piece.shape[1:] for piece in pieces}
        dtype = np.result_type(*(piece.dtype for piece in pieces)) if pieces else np.dtype(object)
        if [len(w) for w in widths] != [1] or (0,) in widths or dtype.kind not in "biuf":
            raise ValueError(
                f"The bank {name!r} needs pieces of real numbers on (case, cell), with the same "
                f"cells; got the shapes {[piece.shape for piece in pieces]} of {dtype}."
            )
        dtype, cells = dtype.newbyteorder("="), int(pieces[0].shape[1])
        found = [
            _held(piece, old if old and old.dtype == dtype else None, sizes) for piece in pieces
        ]
        self._slots = np.concatenate(found)
        kept = self._slots[self._slots >= 0]
        self._checksums: dict[int, int] = {}
        self._new: list[Any] = []
        if old is not None and _worth_keeping(kept, old.array.chunk_rows):
            array = old.array
            self._checksums = _checksums_by_chunk(old)
            last, begun = divmod(array.filled, array.chunk_rows)
            if kept.size == self._slots.size:
                pass
            elif begun and last in kept // array.chunk_rows:
                # The last chunk is filled up, in a way that leaves its readers right.
                (values,) = old.chunks_holding(np.flatnonzero(old.chunks_used == last)[:1])
                self._new.append(values[:begun])
            else:
                array = replace(array, filled=(last + bool(begun)) * array.chunk_rows)
        else:
            rows = max(1, CHUNK_BYTES // (cells * dtype.itemsize))
            array = BankArray(f"{BANKS}/{name}-{uuid.uuid4().hex}", dtype, cells, rows, 0)
            found = [np.full_like(slots, -1) for slots in found]
            self._slots[:] = -1
        for piece, slots in zip(pieces, found, strict=True):
            if (slots < 0).any():
                self._new.append(piece.select(slots < 0) if isinstance(piece, RowReader) else piece)
        count = int((self._slots < 0).sum())
        self._slots[self._slots < 0] = array.filled + np.arange(count)
        self._first_chunk = array.filled // array.chunk_rows
        self.array = replace(array, filled=array.filled + count)
        self.new_bytes = count * array.row_bytes
        self.is_lazy = any(map(is_lazy, self._new))

    def tasks(self, place: Location) -> tuple[Any, dict[Any, Any]]:
        """The dask graph of the new rows, and the tasks that write them."""
        import dask.array as da

        array, name = self.array, f"write-{uuid.uuid4().hex}"
        step = max(1, BLOCK_BYTES // 4 // array.file_bytes) * array.chunk_rows

        def lazy(piece: Any) -> Any:
            if isinstance(piece, RowReader):
                return piece.to_dask(step)
            if is_lazy(piece):
                return piece
            return in_blocks(to_host(piece), (step, array.cells), f"rows-{uuid.uuid4().hex}")

        rows = aligned(da.concatenate(list(map(lazy, self._new))), (array.chunk_rows, array.cells))
        starts = itertools.accumulate(rows.chunks[0], initial=0)
        tasks = {}
        for i, (start, count) in enumerate(zip(starts, rows.chunks[0], strict=False)):
            first = self._first_chunk + start // array.chunk_rows
            tasks[name, i] = (partial(_write, place, array, first, count), (rows.name, i, 0))
        return rows.dask, tasks

    def reader(self, place: Location, identity: str) -> RowReader:
        chunks = (self._slots // self.array.chunk_rows).tolist()
        checksums = np.array([self._checksums[chunk] for chunk in chunks], np.uint32)
        return RowReader(place, self.array, identity, self._slots, checksums)


def write_banks(place: Location, banks: Sequence[BankWriter], progress: bool | None) -> None:
    """Write the new rows of all banks in one pass, as lazy ones may share their tasks."""
    from dask.highlevelgraph import HighLevelGraph

    place.put(
        {f"{b.array.path}/zarr.json": json.dumps(array_metadata(b.array)).encode() for b in banks}
    )
    work = {bank: bank.tasks(place) for bank in banks if bank.new_bytes}
    if not work:
        return
    tasks = {key: task for _, own in work.values() for key, task in own.items()}
    rows = HighLevelGraph.merge(*(graph for graph, _ in work.values()))
    name, count = f"write-{uuid.uuid4().hex}", min(len(own) for _, own in work.values())
    # Left apart, dask may write one whole bank first, and hold what the other needs until then.
    abreast: dict[Any, list[Any]] = {(name, i): [] for i in range(count)}
    for _, own in work.values():
        for i, key in enumerate(own):
            abreast[name, i * count // len(own)].append(key)
    layer = tasks | {key: (list, keys) for key, keys in abreast.items()}
    graph = HighLevelGraph(
        {**rows.layers, name: layer}, {**rows.dependencies, name: {*rows.layers}}
    )
    here = not (place.is_shared and any(bank.is_lazy for bank in work))
    with progress_bar("Writing the calibration", progress):
        found = compute(graph, list(abreast), here=here)
    results = dict(zip(itertools.chain(*abreast.values()), itertools.chain(*found), strict=True))
    for bank, (_, own) in work.items():
        for key in own:
            bank._checksums.update(results[key])


def _checksums_by_chunk(bank: RowReader) -> dict[int, int]:
    assert bank.checksums is not None
    return dict(zip(bank.chunks_used.tolist(), bank.checksums.tolist(), strict=True))


def _held(piece: Any, old: RowReader | None, sizes: Mapping[str, int]) -> np.ndarray:
    """The slot of each row of a piece in the store's own bank, or -1."""
    readable = isinstance(piece, RowReader) and piece.checksums is not None
    if old is None or not readable or piece.array.path != old.array.path:
        return np.full(piece.shape[0], -1, np.int64)
    # A copy of the store may have gone its own way since, or have lost files.
    stored = _checksums_by_chunk(old)
    same = [
        chunk
        for chunk, checksum in _checksums_by_chunk(piece).items()
        if stored.get(chunk) == checksum and sizes.get(old.array.key(chunk)) == old.array.file_bytes
    ]
    return np.where(np.isin(piece.chunks_used, same), piece.slots, -1)


def _worth_keeping(slots: np.ndarray, chunk_rows: int) -> bool:
    """False if dropped rows have left the chunks of these less than half full, bar a few."""
    chunks = np.unique(slots // chunk_rows).size
    return bool(slots.size) and (chunks - 4) * chunk_rows <= 2 * slots.size


def _write(place: Location, array: BankArray, first: int, count: int, block: Any) -> dict[int, int]:
    """Write a block's chunks, and return the checksum of the filled slots of each."""
    values = np.ascontiguousarray(to_host(block), array.dtype)
    if values.shape != (count, array.cells):
        raise ValueError(
            f"A block of {array.path!r} has shape {values.shape}, but its dask array promised "
            f"{(count, array.cells)}."
        )
    checksums, files = {}, {}
    for chunk, start in enumerate(range(0, count, array.chunk_rows), first):
        raw = values[start : start + array.chunk_rows].view(np.uint8).ravel()
        file = np.zeros(array.file_bytes, np.uint8)
        file[: raw.size] = raw
        checksums[chunk] = whole = crc(raw)
        if raw.size + CRC_BYTES < file.size:
            whole = crc(file[:-CRC_BYTES])
        file[-CRC_BYTES:] = list(whole.to_bytes(CRC_BYTES, "little"))
        files[array.key(chunk)] = file
    place.put(files)
    return checksums
