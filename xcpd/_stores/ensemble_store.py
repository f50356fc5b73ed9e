"""Writing an ensemble so that the write can be resumed, and opening it again."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr

from xcpd._labels.fields.indexing import BLOCK_BYTES
from xcpd._stores import replace, skeleton
from xcpd._stores.blocks import Blocks, Source, explained, require_space
from xcpd._stores.chunking import aligned, as_dask, shrink
from xcpd._stores.header import (
    COMPLETE,
    ENSEMBLE,
    FORMAT_VERSIONS,
    JOB,
    STATUS,
    VERSION,
    header,
    open_checked,
    root_attrs,
    without_header,
)
from xcpd._stores.location import NEW, SCRATCH, Location, StoreLike
from xcpd._stores.object_stores import locate
from xcpd._stores.options import Options, split_order

_KIND = "ensemble"
#: The root attribute that names the variable of a store written from a DataArray.
_DATA_ARRAY = "xcpd_data_array"
#: What xarray calls an unnamed DataArray in a store.
_UNNAMED = "__xarray_dataarray_variable__"
_PROVENANCE = ("cpd_", "xcpd_version", "history")


def to_zarr(
    ensemble: xr.Dataset | xr.DataArray,
    store: StoreLike,
    *,
    overwrite: bool = False,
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
    cluster. Run the same call again and only what is missing is computed.

    Parameters
    ----------
    ensemble
        Lazy or in memory. Its encodings are ignored.
    store
        A path, or an fsspec URL such as ``"s3://bucket/name.zarr"``.
    overwrite
        Replace a store that is there. It stays whole until the new one is finished.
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
        Show a bar with the time left. By default, only on a terminal.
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
    place = locate(store, storage_options)
    dataset = skeleton.cleaned(_as_dataset(ensemble))
    options = Options(chunks, shards, codec, zarr_format, keepbits)
    options.check(dataset)
    encodings, sources = _prepare(dataset, options)

    def render(job: str, carried: Mapping[str, np.ndarray], finished: bool) -> dict[str, bytes]:
        root = dataset.copy()
        root.attrs = {**header(_KIND, job, root.variables, finished=finished), **dataset.attrs}
        for name, values in carried.items():
            root.variables[name].data = values
        return skeleton.render({"": root}, {"": encodings}, zarr_format, consolidated=finished)

    blank = {name: _blank(source.array) for name, source in sources.items() if source.carried}
    job = _fingerprint(render("", blank, False), sources)
    with explained(place, "Free some space and run the same call again to resume."):
        target = _claim(place, job, overwrite)
        if target is None:
            return
        if not _is_finished(target, job):
            first = render(job, blank, False)
            blocks = Blocks(target, job, sources, first)
            if begun := blocks.is_begun():
                blocks.resume()
            blocks.check_workers()
            if check_space:
                require_space(
                    target,
                    int(blocks.task_bytes()[blocks.missing].sum()),
                    "Free some space or write fewer members. If it will compress to fit, pass "
                    "check_space=False.",
                )
            if not begun:
                skeleton.lay_down(target, first, finished=False)
            blocks.run("Writing the ensemble", progress)
            skeleton.lay_down(target, render(job, blocks.carried, True), finished=True)
        target.child(SCRATCH).remove()
        if target != place:
            replace.swap_in(place)


def open_ensemble(
    store: StoreLike, *, storage_options: Mapping[str, Any] | None = None
) -> xr.Dataset | xr.DataArray:
    """Open an ensemble that `to_zarr` wrote, lazily.

    Unlike `xarray.open_zarr`, this refuses a half-written store and an unknown format version.

    Parameters
    ----------
    store
        A path or an fsspec URL.
    storage_options
        Passed to the fsspec file system of a URL.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        Whichever was written.
    """
    place, attrs = open_checked(locate(store, storage_options), _KIND)
    dataset = xr.open_zarr(place.path, storage_options=place.options or None)
    dataset.attrs = without_header(dataset.attrs)
    if _DATA_ARRAY not in attrs:
        return dataset
    array = dataset[attrs[_DATA_ARRAY]]
    array.name = None if array.name == _UNNAMED else array.name
    return array


def _as_dataset(ensemble: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(ensemble, xr.Dataset):
        dataset = ensemble.copy()
        dataset.attrs = without_header(dataset.attrs)
        dataset.attrs.pop(_DATA_ARRAY, None)
        return dataset
    if not isinstance(ensemble, xr.DataArray):
        raise TypeError(f"ensemble must be a Dataset or DataArray, got {type(ensemble).__name__}.")
    name = _UNNAMED if ensemble.name is None else ensemble.name
    made = {key: value for key, value in ensemble.attrs.items() if str(key).startswith(_PROVENANCE)}
    return ensemble.to_dataset(name=name).assign_attrs({**made, _DATA_ARRAY: name})


def _prepare(dataset: xr.Dataset, options: Options) -> tuple[dict[Any, Any], dict[str, Source]]:
    """The encodings and the arrays to stream, which become dask arrays in `dataset`."""
    counted = dataset["cpd_status"].dims if "cpd_status" in dataset.variables else ()
    encodings: dict[Any, Any] = {}
    sources = {}
    for name in sorted(map(str, dataset.variables)):
        variable = dataset.variables[name]
        if not skeleton.is_numeric(variable) or name in dataset.xindexes:
            continue
        itemsize = variable.dtype.itemsize
        encoding = encodings[name] = {"compressors": options.compressors()}
        if options.zarr_format == 3 and variable.dtype.kind == "f":
            encoding["fill_value"] = np.nan  # type: ignore[assignment]
        if not variable.size or (name in dataset.coords and variable.nbytes <= BLOCK_BYTES):
            # A chunk for each block would make thousands of tiny files of the members' levels.
            encoding["chunks"] = tuple(max(1, size) for size in variable.shape)
            if not variable.size:
                variable.data = np.empty(variable.shape, variable.dtype)
            elif variable.chunks is None:
                variable.load()
            else:
                variable.data = aligned(variable.data, (1,) * variable.ndim)
                sources[name] = Source(variable.dims, variable.data, carried=True)
            continue
        outer, _ = split_order(variable, counted)
        array = as_dask(variable, shrink(variable.shape, itemsize, outer, BLOCK_BYTES))
        chunk, shard = options.shapes(variable, array.chunksize, counted)
        encoding.update({"chunks": chunk} if shard is None else {"chunks": chunk, "shards": shard})
        bits = options.bits(name, variable.dtype) if name in dataset.data_vars else None
        variable.attrs = dict(variable.attrs, **({"xcpd_keepbits": bits} if bits else {}))
        variable.data = aligned(array, shard or chunk)
        sources[name] = Source(variable.dims, variable.data, keepbits=bits)
    return encodings, _follow(sources)


def _follow(sources: dict[str, Source]) -> dict[str, Source]:
    """Give carried arrays the blocks of the data, so that one record covers both."""
    blocks = {
        dim: sizes
        for source in sources.values()
        if not source.carried
        for dim, sizes in zip(source.dims, source.array.chunks, strict=True)
    }
    for name, source in sources.items():
        own = source.array.chunks
        wanted = tuple(blocks.get(dim, sizes) for dim, sizes in zip(source.dims, own, strict=True))
        if source.carried and wanted != own:
            sources[name] = Source(source.dims, source.array.rechunk(wanted, method="tasks"), True)
    return sources


def _blank(array: Any) -> np.ndarray:
    """What a carried array holds until the end. A status of 0 would claim success."""
    value = {"f": np.nan, "i": -1}.get(array.dtype.kind, 0)
    return np.full(array.shape, value, array.dtype)


def _fingerprint(items: Mapping[str, bytes], sources: Mapping[str, Source]) -> str:
    """Names a job: its coordinates, attributes, layout and the recipe of every value."""
    digest = hashlib.sha256()
    for key in sorted(items):
        digest.update(f"{key} {len(items[key])} ".encode() + items[key])
    for name, source in sources.items():
        digest.update(f"{name} {source.array.name} {source.array.chunks}".encode())
    return digest.hexdigest()[:32]


def _is_job(place: Location, job: str) -> bool:
    attrs = root_attrs(place)
    return (
        attrs.get(JOB) == job
        and attrs.get(VERSION) == FORMAT_VERSIONS[ENSEMBLE]
        and place.is_store()
    )


def _is_finished(place: Location, job: str) -> bool:
    return _is_job(place, job) and root_attrs(place).get(STATUS) == COMPLETE


def _claim(place: Location, job: str, overwrite: bool) -> Location | None:
    """Where to write the job; None if it is already there."""
    replace.recover(place)
    if not replace.is_occupied(place):
        replace.clear(place)
        return place
    if _is_job(place, job) and not _is_finished(place, job):
        return place
    if overwrite:
        replace.check_replaceable(place, ENSEMBLE)
        staged = place.sibling(NEW)
        if not _is_job(staged, job):
            staged.remove()
        return staged
    if _is_finished(place, job):
        place.child(SCRATCH).remove()
        return None
    attrs = root_attrs(place)
    if attrs.get(STATUS, COMPLETE) == COMPLETE:
        raise replace.StoreExistsError(
            f"{place} already exists and holds something else. Pass overwrite=True to replace it, "
            "or choose another path."
        )
    raise replace.StoreExistsError(
        f"{place} holds an incomplete write of a different job. To resume it, use the same "
        "calibration, prediction, seed, chunks and options. Otherwise pass overwrite=True, or "
        "choose another path."
    )
