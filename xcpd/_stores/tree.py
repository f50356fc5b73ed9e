"""Writing a calibration's container: groups of small arrays, and banks of fields.

The root's zarr.json lists every file, and replacing it is the one step that turns the old
calibration into the new. Before that, new rows go into free slots and changed files into a
staging folder. After it, staged files take their places and what is no longer listed is deleted.
"""

from __future__ import annotations

import json
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from xcpd._stores import replace, skeleton
from xcpd._stores.bank_writer import BANKS, BankWriter, write_banks
from xcpd._stores.checksums import DamagedStoreError, summary
from xcpd._stores.chunking import shrink
from xcpd._stores.header import (
    CALIBRATION,
    COMPLETE,
    GROUPS,
    JOB,
    STATUS,
    VERSION,
    header,
    root_attrs,
    without_header,
)
from xcpd._stores.location import SCRATCH, Location, StoreLike, staging
from xcpd._stores.object_stores import locate
from xcpd._stores.row_reader import RowReader
from xcpd._stores.running import explained, require_space
from xcpd._stores.tree_reader import CONTENTS, ROOT, SEAL, TYPE, read_banks, seal

CHUNK_BYTES = 2**20
_NO_SPACE = "Free some space, or choose another disk."


def write_tree(
    store: StoreLike,
    groups: Mapping[str, xr.Dataset],
    *,
    banks: Mapping[str, Sequence[Any]] | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> dict[str, RowReader]:
    """Write datasets as the groups of one store, "" being its root, and return its banks.

    A bank is a list of pieces of a (case, cell) array: NumPy or dask arrays, or `RowReader`s.
    Rows that a reader takes from this very store are not written again.
    """
    if any(name.partition("/")[0] == BANKS for name in groups):
        raise ValueError(f"The group name {BANKS!r} is taken by the banks. Choose another.")
    place = locate(store, storage_options)
    sizes, replacing = _claim(place, overwrite)
    old = {}
    if replacing and root_attrs(place)[VERSION] > 1:
        # The new calibration must not depend on the health of the one that it replaces.
        with suppress(DamagedStoreError):
            old = read_banks(place, root_attrs(place))
    writers = {n: BankWriter(n, pieces, old.get(n), sizes) for n, pieces in (banks or {}).items()}
    files = _render({"": xr.Dataset(), **groups})
    needed = sum(bank.new_bytes for bank in writers.values()) + sum(map(len, files.values()))
    require_space(place, needed, _NO_SPACE)

    job = uuid.uuid4().hex
    with explained(place, _NO_SPACE):
        try:
            if not replacing:
                _begin(place, job, files, sizes)
            write_banks(place, list(writers.values()), progress)
            readers = {name: bank.reader(place, job) for name, bank in writers.items()}
            files = _with_banks(files, readers)
            root = _root(files.pop(ROOT), job, [*groups], files, readers, sizes)
            if replacing:
                stored = zip(files.items(), place.get_many(files), strict=True)
                place.put({staging(job, key): new for (key, new), held in stored if held != new})
            else:
                place.put(files)
            present = place.sizes()
            _check_arrived(place, readers, present)
            place.put({ROOT: root})
        except BaseException:
            with suppress(Exception):
                _abandon(place, job, sizes, replacing)
            raise
        wanted = {ROOT, *files}
        for bank in readers.values():
            wanted |= {f"{bank.array.path}/{ROOT}", *map(bank.array.key, set(bank.chunks_used))}
        # Only what `_claim` found to be xcpd's is deleted.
        place.delete(key for key in sizes.keys() - wanted if not key.startswith(SCRATCH))
        _unstage(place, job)
    return readers


def _claim(place: Location, overwrite: bool) -> tuple[dict[str, int], bool]:
    """The sizes of the files that may be replaced, and whether they are a whole calibration."""
    replace.recover(place)
    if not replace.is_occupied(place):
        return {}, False
    replace.check_replaceable(place, CALIBRATION)
    attrs = root_attrs(place)
    finished = attrs.get(STATUS) == COMPLETE
    if finished and not overwrite:
        raise replace.StoreExistsError(
            f"{place} already exists. Pass overwrite=True to replace it, or choose another path."
        )
    _unstage(place, str(attrs.get(JOB)))
    return replace.check_replaceable(place, CALIBRATION), finished


def _nodes(*keys: Any) -> set[str]:
    return {node for part in keys for key in part if (node := replace.node_of(key))}


def _begin(place: Location, job: str, files: Mapping[str, bytes], left: Mapping[str, int]) -> None:
    """Mark a new store as unfinished, with the nodes that a later write may clear away."""
    if not left:
        replace.clear(place)
    tables = [f"{BANKS}/{table}/{ROOT}" for table in ("slot", "checksum")]
    attrs = header(CALIBRATION, job, {BANKS, *_nodes(files, left, tables)}, finished=False)
    group = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
    place.put({ROOT: json.dumps(group).encode()})


def _check_arrived(place: Location, banks: Mapping[str, RowReader], sizes: dict[str, int]) -> None:
    try:
        for bank in banks.values():
            bank.check_present(sizes)
    except DamagedStoreError:
        raise OSError(
            f"Rows written to {place} are not there. Every worker needs the same file system or "
            "object store, and no other write may run at the same time."
        ) from None


def _abandon(place: Location, job: str, before: Mapping[str, int], replacing: bool) -> None:
    """Take away what a failed write added, unless it failed only after its root was written."""
    attrs = root_attrs(place)
    if attrs.get(JOB) == job and attrs.get(STATUS) == COMPLETE:
        return
    if replacing:
        place.delete(k for k in place.sizes().keys() - before.keys() if k.startswith(f"{BANKS}/"))
        place.child(SCRATCH).remove()
    elif attrs.get(JOB) == job:
        replace.check_replaceable(place)
        place.remove()


def _unstage(place: Location, job: str) -> None:
    """Put the staged files of a committed write in their places, and drop all others."""
    staged = place.child(staging(job))
    staged.copy(staged.sizes(), place)
    place.child(SCRATCH).remove()


def _render(groups: Mapping[str, xr.Dataset]) -> dict[str, bytes]:
    """The files of groups of small arrays."""
    datasets = {name: skeleton.cleaned(data).compute() for name, data in groups.items()}
    encodings: dict[str, dict[Any, Any]] = {name: {} for name in datasets}
    for group, dataset in datasets.items():
        for name, variable in dataset.variables.items():
            if not skeleton.is_numeric(variable):
                variable.attrs = {**variable.attrs, TYPE: _type_name(variable)}
                continue
            chunk = shrink(
                variable.shape, variable.dtype.itemsize, range(variable.ndim), CHUNK_BYTES
            )
            encodings[group][name] = {"compressors": (skeleton.blosc(3),), "chunks": chunk}
            if "_FillValue" not in variable.attrs:
                encodings[group][name]["_FillValue"] = None
    return skeleton.render(datasets, encodings, 3, consolidated=False)


def _type_name(variable: xr.Variable) -> str:
    if variable.dtype.kind == "O":
        return "cftime" if skeleton.holds_dates(variable) else "object"
    return "str" if variable.dtype.kind in "UT" else str(variable.dtype)


def _with_banks(files: dict[str, bytes], banks: Mapping[str, RowReader]) -> dict[str, bytes]:
    """Add the tables of the slot and the checksum of each row, one bank after another."""
    slots = np.concatenate([np.empty(0, np.int64), *(bank.slots for bank in banks.values())])
    sums = np.concatenate([np.empty(0, np.uint32), *(bank.checksums for bank in banks.values())])  # type: ignore[arg-type]
    tables = xr.Dataset({"slot": ("row", slots), "checksum": ("row", sums)})
    return {**_render({BANKS: tables}), **files}


def _root(
    rendered: bytes,
    job: str,
    groups: list[str],
    files: Mapping[str, bytes],
    banks: Mapping[str, RowReader],
    before: Mapping[str, int],
) -> bytes:
    """The root's zarr.json. Its nodes include the old ones, in case a kill leaves them behind."""
    document = json.loads(rendered)
    described = [
        {
            "name": name,
            "rows": len(bank),
            "path": bank.array.path,
            "dtype": bank.dtype.name,
            "cells": bank.array.cells,
            "chunk_rows": bank.array.chunk_rows,
            "filled": bank.array.filled,
        }
        for name, bank in banks.items()
    ]
    contents = {"files": {key: summary(files[key]) for key in sorted(files)}, "banks": described}
    attrs = {
        **header(CALIBRATION, job, _nodes(files, before), finished=True),
        **without_header(document["attributes"]),
        GROUPS: sorted({"", *groups}),
        CONTENTS: json.dumps(contents),
    }
    document["attributes"] = {**attrs, SEAL: seal(attrs)}
    nodes = {key[: -len(ROOT) - 1]: json.loads(files[key]) for key in files if key.endswith(ROOT)}
    listing = {"kind": "inline", "must_understand": False, "metadata": dict(sorted(nodes.items()))}
    return json.dumps({**document, "consolidated_metadata": listing}).encode()
