"""Computing the blocks of dask arrays that a store still lacks, in bounded memory."""

from __future__ import annotations

import errno
import itertools
import math
import uuid
from collections.abc import Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xcpd._progress import active_client, progress_bar
from xcpd._stores.location import Location
from xcpd._stores.sink import Encoder, Piece, Sink, read_record, unpack

#: Blocks handed to dask at a time. Its bookkeeping takes tens of kilobytes for each.
BATCH = 2048


class NoSpaceError(OSError, ValueError):
    """An output is larger than the free disk."""


@dataclass(frozen=True)
class Source:
    """A dask array to be stored."""

    dims: tuple[Hashable, ...]
    array: Any
    #: Small enough to be kept in the records and stored as one chunk at the end.
    carried: bool = False
    keepbits: int | None = None


def readable(size: float) -> str:
    """A number of bytes, for messages."""
    power = min(5, int(math.log10(max(size, 1)) // 3))
    return f"{size / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def require_space(place: Location, needed: int, fix: str) -> None:
    free = place.free_bytes()
    if free is not None and needed > free:
        raise NoSpaceError(
            f"{place} needs {readable(needed)} before compression, but its disk has only "
            f"{readable(free)} free. {fix}"
        )


@contextmanager
def explained(place: Location, advice: str) -> Iterator[None]:
    """Name the store, not a temporary file, when the disk is full or read-only."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        denied = error.errno in (errno.EROFS, errno.EACCES) and ".xcpd-" in str(error.filename)
        if not (full or denied):
            raise
        fix = advice if full else "Choose a folder that you can write to."
        raise OSError(error.errno, f"Cannot write {place}: {error.strerror}. {fix}") from error


class Blocks:
    """The blocks of one job. Those of different arrays that start together share a task."""

    def __init__(
        self,
        place: Location,
        job: str,
        sources: Mapping[str, Source],
        skeleton: Mapping[str, bytes],
    ) -> None:
        self.sources = sources
        # A cluster would skip a task whose name it remembers from an earlier write.
        self._name = f"write-{uuid.uuid4().hex}"
        self.sink = Sink(
            place, job, {path: _target(path, source, skeleton) for path, source in sources.items()}
        )
        #: The carried arrays, filled in as blocks are done.
        self.carried = {
            path: np.empty(source.array.shape, source.array.dtype)
            for path, source in sources.items()
            if source.carried
        }
        self._edges = {
            path: [[0, *itertools.accumulate(sizes)] for sizes in source.array.chunks]
            for path, source in sources.items()
        }
        self._members = self._group()
        self.missing = list(range(len(self._members)))

    def _group(self) -> np.ndarray:
        """For each task, the flat index of each array's block in it, or -1."""
        # Members come last, so that the tasks which share a prediction run together.
        every = dict.fromkeys(dim for source in self.sources.values() for dim in source.dims)
        dims = sorted(every, key=lambda dim: dim == "sample")
        corners = []
        for path, source in self.sources.items():
            corner = np.zeros((source.array.npartitions, len(dims) + 1), dtype=np.int64)
            starts = np.meshgrid(*(edges[:-1] for edges in self._edges[path]), indexing="ij")
            for dim, start in zip(source.dims, starts, strict=True):
                corner[:, dims.index(dim)] = start.ravel()
            corners.append(corner)
        if not corners:
            return np.empty((0, 0), dtype=np.int64)
        unique, task = np.unique(np.concatenate(corners), axis=0, return_inverse=True)
        members = np.full((len(unique), len(corners)), -1)
        splits = np.cumsum([len(corner) for corner in corners])[:-1]
        for column, rows in enumerate(np.split(task.ravel(), splits)):
            members[rows, column] = np.arange(len(rows))
        return members

    def _blocks(self, number: int) -> Iterator[tuple[Piece, tuple[Any, ...]]]:
        """Each piece of a task, with its dask key."""
        for (path, source), flat in zip(self.sources.items(), self._members[number], strict=True):
            if flat >= 0:
                index = [int(i) for i in np.unravel_index(flat, source.array.numblocks)]
                region = tuple(
                    slice(edges[i], edges[i + 1])
                    for edges, i in zip(self._edges[path], index, strict=True)
                )
                yield (path, region), (source.array.name, *index)

    def task_bytes(self) -> np.ndarray:
        """The uncompressed size of each task's output."""
        total = np.zeros(len(self._members), dtype=np.int64)
        for column, source in enumerate(self.sources.values()):
            sizes = np.array([source.array.dtype.itemsize])
            for lengths in source.array.chunks:
                sizes = np.outer(sizes, lengths).ravel()
            total += np.append(sizes, 0)[self._members[:, column]]
        return total

    def _keep(self, number: int, values: Sequence[bytes]) -> None:
        pieces = (piece for piece, _ in self._blocks(number) if piece[0] in self.carried)
        for (path, region), raw in zip(pieces, values, strict=True):
            shape = [part.stop - part.start for part in region]
            self.carried[path][region] = unpack(raw).reshape(shape)

    def is_begun(self) -> bool:
        return self.sink.place.get(self.sink.flag) is not None

    def resume(self) -> None:
        """Strike off the blocks that an earlier run finished."""
        place, key = self.sink.place, self.sink.record_key
        sizes = place.sizes()
        recorded = [number for number in self.missing if key(number) in sizes]
        done = set()
        for number, text in zip(recorded, place.get_many(map(key, recorded)), strict=True):
            if (values := read_record(text, sizes)) is not None:
                self._keep(number, values)
                done.add(number)
        self.missing = [number for number in self.missing if number not in done]

    def check_workers(self) -> None:
        """Refuse blocks that would kill one worker after another."""
        client = active_client()
        if client is None or not self.missing:
            return
        limits = [worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()]
        largest = int(self.task_bytes().max())
        if limits and all(limits) and 2 * largest > max(limits):
            raise ValueError(
                f"A block of {readable(largest)} needs at least twice that in memory, but a worker "
                f"has {readable(max(limits))}. Raise the workers' memory_limit, or use smaller "
                "chunks and shards."
            )

    def run(self, label: str, progress: bool | None) -> None:
        """Compute and write every missing block."""
        self.sink.place.put({self.sink.flag: b"begun"})
        sizes = self.task_bytes()
        with progress_bar(
            label,
            progress if self.missing else False,
            weigh=lambda key: int(sizes[key[1]]) if key[0] == self._name else 0,
            total=int(sizes.sum()),
            initial=int(sizes.sum() - sizes[self.missing].sum()),
            unit="B",
            unit_scale=True,
            smoothing=0.05,
            bar_format="{l_bar}{bar}| {n_fmt}B of {total_fmt}B, {rate_fmt}, {remaining} left",
        ):
            for start in range(0, len(self.missing), BATCH):
                self._run_batch(self.missing[start : start + BATCH])

    def _run_batch(self, numbers: list[int]) -> None:
        from dask.highlevelgraph import HighLevelGraph

        name = self._name
        tasks: dict[Any, Any] = {}
        for number in numbers:
            pieces, keys = zip(*self._blocks(number), strict=True)
            tasks[name, number] = (partial(self.sink.write, number, list(pieces)), *keys)
        # The graphs are merged and not optimised: fusing each array's on its own could repeat
        # the task that makes a block of all of them.
        whole = HighLevelGraph.merge(*(source.array.dask for source in self.sources.values()))
        needed = whole.cull({key for task in tasks.values() for key in task[1:]})
        graph = HighLevelGraph(
            {**needed.layers, name: tasks}, {**needed.dependencies, name: set(needed.layers)}
        )
        results = compute(graph, list(tasks), here=not self.sink.place.is_shared)
        for number, values in zip(numbers, results, strict=True):
            self._keep(number, values)


def compute(graph: Any, keys: list[Any], *, here: bool = False) -> Any:
    """Run tasks that write. If one fails, wait for this process's others, as dask would not.

    `here` keeps them in this process, even if there is a cluster.
    """
    import dask
    import dask.threaded

    scheduler = dask.base.get_scheduler() or dask.threaded.get
    if here and scheduler is not dask.get:
        scheduler = dask.threaded.get
    if scheduler is not dask.threaded.get:
        return scheduler(graph, keys)
    with ThreadPoolExecutor(dask.config.get("num_workers", dask.system.CPU_COUNT)) as pool:
        return scheduler(graph, keys, pool=pool)


def _target(path: str, source: Source, skeleton: Mapping[str, bytes]) -> Encoder:
    if source.carried:
        return Encoder(None)
    keys = (key for key in ("zarr.json", ".zarray") if f"{path}/{key}" in skeleton)
    return Encoder({key: skeleton[f"{path}/{key}"] for key in keys}, source.keepbits)
