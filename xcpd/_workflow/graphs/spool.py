"""Rows of a dask array at random, for the price of computing each chunk once."""

from __future__ import annotations

import shutil
import tempfile
import threading
import weakref
from typing import IO, Any

import numpy as np

from xcpd._numerics.device import to_host


class Spool:
    """Keeps the chunks that it has computed in a nameless temporary file, while the disk has room.

    Every case draws its bases from anywhere in the bank, so each task would otherwise compute much
    of the archive again. Tasks cannot depend on the chunks, as dask would keep them all in memory.
    """

    def __init__(self, array: Any) -> None:
        self.array, self._edges = array, np.cumsum([0, *array.chunks[0]])
        self._row_bytes = array.shape[1] * array.dtype.itemsize
        #: Where each kept chunk starts in the file.
        self._places: dict[int, int] = {}
        self._computing: dict[int, threading.Lock] = {}
        self._seeking = threading.Lock()
        self._file: IO[bytes] | None = None

    def __reduce__(self) -> tuple:
        return Spool, (self.array,)

    def read(self, rows: np.ndarray) -> np.ndarray:
        result = np.empty((rows.size, self.array.shape[1]), self.array.dtype)
        owners = np.searchsorted(self._edges, rows, "right") - 1
        waiting = np.unique(owners).tolist()
        # A chunk that another thread is computing is left until last.
        for wait in (False, True):
            chunks, waiting = waiting, []
            for chunk in chunks:
                lock = self._computing.setdefault(chunk, threading.Lock())
                if not lock.acquire(blocking=wait):
                    waiting.append(chunk)
                    continue
                try:
                    at = np.flatnonzero(owners == chunk)
                    self._fill(result, at, chunk, rows[at] - self._edges[chunk])
                finally:
                    lock.release()
        return result

    def _fill(self, result: np.ndarray, at: np.ndarray, chunk: int, within: np.ndarray) -> None:
        if chunk not in self._places:
            values = to_host(self.array.blocks[chunk].compute(scheduler="synchronous"))
            result[at] = values[within]
            return self._keep(chunk, np.ascontiguousarray(values, result.dtype))
        file: Any = self._file
        with self._seeking:
            for i, row in zip(at.tolist(), within.tolist(), strict=True):
                file.seek(self._places[chunk] + row * self._row_bytes)
                file.readinto(result[i].data)

    def _keep(self, chunk: int, values: np.ndarray) -> None:
        with self._seeking:
            try:
                disk = shutil.disk_usage(tempfile.gettempdir())
                if disk.free < max(4 * values.nbytes, min(disk.total // 2, self.array.nbytes)):
                    return
                if self._file is None:
                    self._file = tempfile.TemporaryFile(prefix="xcpd-")  # noqa: SIM115
                    weakref.finalize(self, self._file.close)
                start = self._file.seek(0, 2)
                self._file.write(values.data)
                self._file.flush()
            except OSError:
                # The chunk can always be computed again.
                return
            self._places[chunk] = start
