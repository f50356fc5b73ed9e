"""Writing an ensemble so that the write can be resumed, and the store mended or extended."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr

from xcpd._stores import replace, skeleton
from xcpd._stores.checksums import DamagedStoreError, summary
from xcpd._stores.ensemble import appending
from xcpd._stores.ensemble.blocks import Blocks
from xcpd._stores.ensemble.job import Job
from xcpd._stores.ensemble.manifest import Manifest, damaged_files, is_metadata
from xcpd._stores.ensemble.options import Options
from xcpd._stores.ensemble.stored_form import stored
from xcpd._stores.header import (
    COMPLETE,
    ENSEMBLE,
    GROWS,
    INCOMPLETE,
    INPUTS,
    JOB,
    KIND,
    STATUS,
    root_attrs,
)
from xcpd._stores.location import CHECKSUMS, NEW, SCRATCH, Location, StoreLike, staging
from xcpd._stores.object_stores import locate
from xcpd._stores.replace import StoreExistsError
from xcpd._stores.running import explained, require_space


def to_zarr(
    ensemble: xr.Dataset | xr.DataArray,
    store: StoreLike,
    *,
    overwrite: bool = False,
    append: bool = False,
    chunks: Mapping[str, int] | None = None,
    shards: Mapping[str, int] | None = None,
    codec: Any = "lz4",
    zarr_format: Literal[2, 3] = 3,
    keepbits: int | Mapping[str, int] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    check_space: bool = True,
) -> None:
    """Write an ensemble to a zarr store, or resume an interrupted write of the same one.

    Blocks are computed and written one after another, on dask's threads or on the active
    cluster. Run the same call again and only what is missing or damaged is computed.

    Parameters
    ----------
    ensemble
        An ensemble or a product of one, lazy or in memory. Its encodings are ignored.
    store
        A path, an fsspec URL such as ``"s3://bucket/name.zarr"``, or a zarr `Store`.
    overwrite
        Replace an ensemble that xcpd wrote there. It stays whole until the new one is finished.
    append
        Add the times that the store lacks, and create it if there is none. Times that it has are
        kept, or replaced with `overwrite`. The store keeps its chunks, codec, format and bits.
    chunks
        Chunk size by dimension, -1 for all of it. By default a chunk holds whole fields, up to
        8 MiB of them.
    shards
        Shard size by dimension, in zarr format 3. One task holds a whole shard in memory.
    codec
        ``"lz4"`` or ``"zstd"`` (Blosc with shuffling), None, or a compressor from `zarr.codecs`
        (from `numcodecs` in format 2).
    zarr_format
        2 or 3.
    keepbits
        Round values to this many bits of mantissa, for all variables or by name. Each moves by at
        most ``2 ** -(keepbits + 1)`` of itself, which can take a member off its level set by more
        than the solver's tolerance.
    storage_options
        Passed to the fsspec file system of a URL.
    progress
        Show a bar with the time left. By default, on a terminal or in a notebook.
    check_space
        Refuse an output that, uncompressed, is larger than the free disk.

    Raises
    ------
    FileExistsError
        If the path holds another job and `overwrite` is false, or is not a zarr store. It is a
        `ValueError` too.

    See Also
    --------
    open_ensemble
    """
    place, dataset = locate(store, storage_options), stored(ensemble)
    options = Options(chunks, shards, codec, zarr_format, keepbits)
    if append:
        dataset, dim = appending.along_time(dataset)
        options = dataclasses.replace(options, grows=dim)
    options.check(dataset)
    with explained(place, "Free some space and run the same call again to resume."):
        replace.recover(place)
        writer = _Writer(place, progress, check_space)
        if append:
            writer.append(dataset, options, overwrite)
        else:
            writer.write(Job(dataset, options), overwrite)


def _array_metadata(job: Job) -> dict[str, bytes]:
    """Icechunk takes no chunk before its array is there, and long enough."""
    return {key: data for key, data in job.unfinished.items() if key.endswith("/zarr.json")}


@dataclasses.dataclass(frozen=True)
class _Writer:
    place: Location
    progress: bool | None
    check_space: bool

    def write(self, job: Job, overwrite: bool) -> None:
        place, attrs = self.place, root_attrs(self.place)
        if self._holds_finished(job) and not (overwrite and KIND in attrs):
            if not self._mend(job):
                raise StoreExistsError(
                    f"{place} was made in the same way, but from inputs that have changed since, "
                    "or that cannot be compared. Pass overwrite=True to replace it."
                )
        elif not replace.is_occupied(place):
            replace.clear(place)
            self._fill(job)
        elif (attrs.get(JOB), attrs.get(STATUS)) == (job.name, INCOMPLETE):
            self._fill(job)
        elif overwrite:
            replace.check_replaceable(place, ENSEMBLE)
            beside = dataclasses.replace(self, place=place.sibling(NEW))
            if not (beside._holds_finished(job) and beside._mend(job)):
                left = root_attrs(beside.place)
                if (left.get(JOB), left.get(STATUS)) != (job.name, INCOMPLETE):
                    replace.discard(beside.place)
                beside._fill(job)
            replace.swap_in(place)
        elif attrs.get(STATUS, COMPLETE) == COMPLETE:
            replace.check_replaceable(place, ENSEMBLE)
            raise StoreExistsError(
                f"{place} already exists and holds something else. Pass overwrite=True to replace "
                "it or append=True to add times to it, or choose another path."
            )
        else:
            raise StoreExistsError(
                f"{place} holds an incomplete write of a different job. To resume it, use the "
                "same calibration, prediction, seed, chunks and options. Otherwise pass "
                "overwrite=True, or choose another path."
            )

    def _holds_finished(self, job: Job) -> bool:
        """The root and the manifest both say so, in case one of them is damaged."""
        attrs = root_attrs(self.place)
        if attrs.get(STATUS) == INCOMPLETE:
            return False
        if attrs.get(JOB) == job.name:
            return True
        manifest = Manifest.read(self.place)
        return manifest is not None and manifest.job == job.name

    def _check_room(self, blocks: Blocks) -> None:
        blocks.check_workers()
        if self.check_space:
            require_space(
                self.place,
                int(blocks.task_bytes()[blocks.missing].sum()),
                "Free some space or write fewer members. If it will compress to fit, pass "
                "check_space=False.",
            )

    def _fill(self, job: Job) -> None:
        """Write a new store, or the rest of an unfinished one."""
        blocks = job.blocks(self.place)
        blocks.resume(self.progress)
        self._check_room(blocks)
        if not blocks.sink.is_begun():
            skeleton.lay_down(self.place, job.unfinished, finished=False)
        blocks.run(self.progress)
        inputs = blocks.inputs(self.progress)
        files = job.render(blocks.carried, inputs)
        self._commit(blocks, files | job.manifest(files, blocks.files, inputs))

    def _commit(self, blocks: Blocks, files: Mapping[str, bytes]) -> None:
        blocks.sink.check_begun()
        skeleton.lay_down(self.place, files, finished=True)
        self.place.child(SCRATCH).remove()

    def _mend(self, job: Job) -> bool:
        """Make again what is damaged in this job's finished store; False if its inputs differ."""
        place, manifest = self.place, Manifest.read(self.place, job.name)
        inputs = manifest.inputs if manifest else root_attrs(place).get(INPUTS)
        blocks = job.blocks(place)
        if inputs is None or blocks.inputs(self.progress) != inputs:
            return False
        written = manifest.files if manifest else {}
        damaged = damaged_files(place, written, self.progress) if manifest else {*job.render({})}
        if not damaged:
            place.child(SCRATCH).remove()
            return True
        # A small array has a part in every block.
        if manifest and not any(
            key.partition("/")[0] in blocks.carried and not is_metadata(key) for key in damaged
        ):
            blocks.missing = [
                n for n in blocks.missing if not damaged.isdisjoint(blocks.files_of(n))
            ]
        place.put({key: data for key, data in _array_metadata(job).items() if key in damaged})
        blocks.run(self.progress)
        mended = {k: v for k, v in job.render(blocks.carried, inputs).items() if k in damaged}
        self._commit(blocks, mended | job.manifest(mended, written | blocks.files, inputs))
        return True

    def append(self, new: xr.Dataset, options: Options, overwrite: bool) -> None:
        attrs = root_attrs(self.place)
        if KIND not in attrs or attrs.get(STATUS) == INCOMPLETE:
            # A first append that was cut short gives way to the next, as any later one does.
            self.write(Job(new, options), overwrite or GROWS in attrs)
            return
        try:
            plan = appending.plan(self.place, new, options, overwrite, self.progress)
        except DamagedStoreError:
            if self._holds_finished(job := Job(new, options)) and self._mend(job):
                return
            raise
        if plan is None:
            return
        job = Job(plan.whole, plan.options)
        if plan.in_place:
            self._extend(job, plan)
        else:
            self.write(job, overwrite=True)

    def _extend(self, job: Job, plan: appending.Plan) -> None:
        """Write in place, having set aside each file that changes for the old store's readers."""
        place, old = self.place, plan.manifest
        if root_attrs(place).get(JOB) != old.job:
            raise OSError(f"Another write changed {place} meanwhile. Run the same call again.")
        aside = place.child(staging(old.job))
        # Undo an append that was cut short.
        aside.copy(kept := aside.sizes(), place)
        blocks = job.blocks(place)
        for name, values in blocks.carried.items():
            before = plan.old.variables[name].values
            values[tuple(map(slice, before.shape))] = before
        blocks.missing = blocks.touching(job.options.grows, plan.changed)
        changing = {CHECKSUMS, *(key for n in blocks.missing for key in blocks.files_of(n))}
        blocks.resume(self.progress)
        self._check_room(blocks)

        def set_aside(keys: Any) -> None:
            there = (key for key in keys if key in old.files or key == CHECKSUMS)
            place.copy({*there} - {*kept, *plan.damaged}, aside)

        set_aside(changing)
        if place.only_zarr:
            shapes = _array_metadata(job)
            set_aside(shapes)
            kept.update(aside.sizes())
            place.put(shapes)
        blocks.run(self.progress)
        inputs = blocks.inputs(self.progress)
        files = job.render(blocks.carried, inputs)
        only_added = np.min(plan.changed) >= plan.old.sizes[job.options.grows]
        lineage = old.lineage if only_added else None
        manifest = job.manifest(files, old.files | blocks.files, inputs, lineage)
        changed = {k: v for k, v in files.items() if summary(v) != old.files.get(k)}
        set_aside(changed)
        self._commit(blocks, changed | manifest)
