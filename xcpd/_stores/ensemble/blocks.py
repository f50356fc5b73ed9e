"""Computing the blocks of dask arrays that a store still lacks, in bounded memory."""

from __future__ import annotations

import itertools
import json
import uuid
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xcpd._progress import active_client, progress_bar
from xcpd._stores.checksums import chunks_of
from xcpd._stores.ensemble.input_digests import digest_tasks, joined
from xcpd._stores.ensemble.manifest import damaged_files
from xcpd._stores.ensemble.sink import Encoder, Piece, Record, Sink
from xcpd._stores.location import Location
from xcpd._stores.running import compute, readable

#: Blocks handed to dask at a time. Its bookkeeping takes tens of kilobytes for each.
BATCH = 2048


@dataclass(frozen=True)
class Source:
    """A dask array to be stored."""

    dims: tuple[Hashable, ...]
    array: Any
    #: Small enough to be kept in the records and stored as one chunk at the end.
    carried: bool = False
    keepbits: int | None = None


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
        self._metadata = {
            path: json.loads(text)
            for path, target in self.sink.targets.items()
            for text in (target.metadata or {}).values()
        }
        #: The size and checksum of each chunk that is done.
        self.files: dict[str, list[int]] = {}
        self._known: dict[Any, str | None] = {}
        self._inputs: dict[int, str | None] = {}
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

    def files_of(self, number: int) -> Iterator[str]:
        """The keys of the chunks that a task writes."""
        for (path, region), _ in self._blocks(number):
            if metadata := self._metadata.get(path):
                yield from (key for key, _ in chunks_of(path, metadata, region))

    def touching(self, dim: Hashable, positions: np.ndarray) -> list[int]:
        """The tasks that hold any of these positions along a dimension."""
        wanted = np.zeros(len(self._members), bool)
        for column, (path, source) in enumerate(self.sources.items()):
            if dim in source.dims:
                axis, flat = source.dims.index(dim), self._members[:, column]
                held = np.searchsorted(self._edges[path][axis], positions, side="right") - 1
                along = np.unravel_index(np.maximum(flat, 0), source.array.numblocks)[axis]
                wanted |= (flat >= 0) & np.isin(along, held)
        return np.flatnonzero(wanted).tolist()

    def _keep(self, number: int, record: Record) -> None:
        pieces = (piece for piece, _ in self._blocks(number) if piece[0] in self.carried)
        for (path, region), values in zip(pieces, record.carried(), strict=True):
            self.carried[path][region] = values.reshape([p.stop - p.start for p in region])
        self.files.update(record.files)
        self._inputs[number] = record.inputs

    def resume(self, progress: bool | None) -> None:
        """Strike off the blocks that an earlier run made from the same inputs, if still whole."""
        place, key, present = self.sink.place, self.sink.record_key, self.sink.place.sizes()
        numbers = [number for number in self.missing if key(number) in present]
        texts = place.get_many(map(key, numbers))
        found = zip(numbers, (Record.parse(text, self.sink.job) for text in texts), strict=True)
        records = {number: record for number, record in found if record and record.inputs}
        files = {key: made for record in records.values() for key, made in record.files.items()}
        damaged = damaged_files(place, files, progress)
        whole = [number for number, record in records.items() if damaged.isdisjoint(record.files)]
        for number, inputs in zip(whole, self._read_inputs(whole, progress), strict=True):
            if inputs == records[number].inputs:
                self._keep(number, records[number])
        self.missing = [number for number in self.missing if number not in self._inputs]

    def inputs(self, progress: bool | None) -> str | None:
        """A digest of all that the job reads, which is read now for blocks not yet made."""
        unread = [number for number in self.missing if number not in self._inputs]
        self._inputs.update(zip(unread, self._read_inputs(unread, progress), strict=True))
        return joined(*(digest for _, digest in sorted(self._inputs.items())))

    def _read_inputs(self, numbers: list[int], progress: bool | None) -> list[str | None]:
        digests: list[str | None] = []
        with progress_bar("Checking the inputs", progress if numbers else False):
            for start in range(0, len(numbers), BATCH):
                digests += self._compute(numbers[start : start + BATCH], write=False)
        return digests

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

    def run(self, progress: bool | None) -> None:
        """Compute and write every missing block."""
        self.sink.begin()
        sizes = self.task_bytes()
        with progress_bar(
            "Writing the ensemble",
            progress if self.missing else False,
            weigh=lambda key: int(sizes[key[1]]) if key[0] == self._name else 0,
            total=int(sizes[self.missing].sum()),
            unit="B",
            unit_scale=True,
            smoothing=0.05,
            bar_format="{l_bar}{bar}| {n_fmt}B of {total_fmt}B, {rate_fmt}, {remaining} left",
        ):
            for start in range(0, len(self.missing), BATCH):
                numbers = self.missing[start : start + BATCH]
                for number, record in zip(numbers, self._compute(numbers, write=True), strict=True):
                    self._keep(number, record)

    def _compute(self, numbers: list[int], *, write: bool) -> list[Any]:
        """Each task's record, or without writing only the digest of its inputs."""
        from dask.highlevelgraph import HighLevelGraph

        blocks = {number: list(zip(*self._blocks(number), strict=True)) for number in numbers}
        # The graphs are merged and not optimised: fusing each array's on its own could repeat
        # the task that makes a block of all of them.
        whole = HighLevelGraph.merge(*(source.array.dask for source in self.sources.values()))
        needed = whole.cull({key for _, keys in blocks.values() for key in keys})
        tasks, digests = digest_tasks(needed, [keys for _, keys in blocks.values()], self._known)
        if write:
            for (number, (pieces, keys)), digest in zip(blocks.items(), digests, strict=True):
                task = partial(self.sink.write, number, list(pieces))
                tasks[self._name, number] = (task, digest, *keys)
        graph = HighLevelGraph(
            {**needed.layers, self._name: tasks},
            {**needed.dependencies, self._name: set(needed.layers)},
        )
        if write:
            wanted = [(self._name, number) for number in numbers]
            return list(compute(graph, wanted, here=not self.sink.place.is_shared))
        # What reads nothing from outside needs no scheduler.
        keys = list({key for key in digests if key in tasks})
        found = dict(zip(keys, compute(graph.cull(set(keys)), keys) if keys else (), strict=True))
        return [found.get(key, key) for key in digests]


def _target(path: str, source: Source, skeleton: Mapping[str, bytes]) -> Encoder:
    if source.carried:
        return Encoder(None)
    keys = (key for key in ("zarr.json", ".zarray") if f"{path}/{key}" in skeleton)
    return Encoder({key: skeleton[f"{path}/{key}"] for key in keys}, source.keepbits)
