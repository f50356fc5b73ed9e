"""One write of an ensemble: its name, the files that hold no blocks, and how the rest is cut."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels.fields.indexing import BLOCK_BYTES
from xcpd._stores import skeleton
from xcpd._stores.checksums import summary
from xcpd._stores.chunking import aligned, as_dask, shrink
from xcpd._stores.ensemble.blocks import Blocks, Source
from xcpd._stores.ensemble.manifest import Manifest, packed
from xcpd._stores.ensemble.options import Options, split_order
from xcpd._stores.ensemble.stored_form import without_fill
from xcpd._stores.header import ENSEMBLE, GROWS, INPUTS, header
from xcpd._stores.location import CHECKSUMS, Location

#: Times in a chunk of a growing store's coordinates, which an append writes again.
_COORDINATE_TIMES = 512
_UNNAMED_JOB = "<the name of this job>"


class Job:
    """`dataset` is in its stored form."""

    def __init__(self, dataset: xr.Dataset, options: Options) -> None:
        self.dataset, self.options = dataset.copy(), options
        self._encodings: dict[Any, dict[str, Any]] = {name: {} for name in dataset.variables}
        for name in without_fill(dataset):
            self._encodings[name]["_FillValue"] = None
        sources = {name: self._prepare(name) for name in sorted(map(str, dataset.variables))}
        self.sources = _follow({name: source for name, source in sources.items() if source})
        self._blank = {n: _blank(s.array) for n, s in self.sources.items() if s.carried}
        self.name = _UNNAMED_JOB
        files = self.render()
        self.name = _fingerprint(files, self.sources)
        #: The files of the store before any block is written.
        self.unfinished = {
            key: data.replace(_UNNAMED_JOB.encode(), self.name.encode()) if "/" not in key else data
            for key, data in files.items()
        }

    def _prepare(self, name: str) -> Source | None:
        """Choose a variable's encoding. If it is to be streamed, it becomes a dask array."""
        dataset, options = self.dataset, self.options
        variable, encoding = dataset.variables[name], self._encodings[name]
        grows = options.grows in variable.dims
        small = tuple(
            _COORDINATE_TIMES if dim == options.grows else max(1, size)
            for dim, size in variable.sizes.items()
        )
        if not skeleton.is_numeric(variable) or name in dataset.xindexes:
            if grows:
                encoding.update(chunks=small, **_lasting_units(variable))
            return None
        kept = options.stored.get(name)
        encoding["compressors"] = kept["compressors"] if kept else options.compressors()
        if options.zarr_format == 3 and variable.dtype.kind == "f":
            encoding["fill_value"] = np.nan
        if not variable.size or (
            name in dataset.coords and (grows or variable.nbytes <= BLOCK_BYTES)
        ):
            # A chunk for each block would make thousands of tiny files of the members' levels.
            encoding["chunks"] = small
            if not variable.size:
                variable.data = np.empty(variable.shape, variable.dtype)
            if variable.chunks is None:
                variable.load()
                return None
            variable.data = aligned(variable.data, (1,) * variable.ndim)
            return Source(variable.dims, variable.data, carried=True)
        counted = dataset["cpd_status"].dims if "cpd_status" in dataset.variables else ()
        outer, _ = split_order(variable, counted)
        block = shrink(variable.shape, variable.dtype.itemsize, outer, BLOCK_BYTES)
        array = as_dask(variable, block)
        encoding.update(options.encoding(name, variable, array.chunksize, counted))
        bits = options.bits(name, variable.dtype) if name in dataset.data_vars else None
        variable.attrs = dict(variable.attrs, **({"xcpd_keepbits": bits} if bits else {}))
        variable.data = aligned(array, encoding.get("shards") or encoding["chunks"])
        return Source(variable.dims, variable.data, keepbits=bits)

    def render(
        self, carried: Mapping[str, np.ndarray] | None = None, inputs: str | None = None
    ) -> dict[str, bytes]:
        """Every file but the streamed chunks: of the unfinished store, unless given `carried`."""
        root, finished = self.dataset.copy(), carried is not None
        ours = header(ENSEMBLE, self.name, root.variables, finished=finished)
        known = {k: v for k, v in {GROWS: self.options.grows, INPUTS: inputs}.items() if v}
        root.attrs = {**ours, **known, **root.attrs}
        for name, values in {**self._blank, **(carried or {})}.items():
            root.variables[name].data = values
        zarr_format = self.options.zarr_format
        return skeleton.render(
            {"": root}, {"": self._encodings}, zarr_format, consolidated=finished
        )

    def manifest(
        self,
        files: Mapping[str, bytes],
        chunks: Mapping[str, list[int]],
        inputs: str | None,
        lineage: str | None = None,
    ) -> dict[str, bytes]:
        """The file of checksums, for rendered `files` and the summaries of all others."""
        sums = {**chunks, **{key: summary(data) for key, data in files.items()}}
        lineage = lineage or f"{self.name} {inputs}"
        return {CHECKSUMS: packed(vars(Manifest(self.name, inputs, lineage, sums)))}

    def blocks(self, place: Location) -> Blocks:
        return Blocks(place, self.name, self.sources, self.unfinished)


def _lasting_units(variable: xr.Variable) -> dict[str, Any]:
    """Units that suit later times too. xarray would count whole days from a first at midnight."""
    if skeleton.holds_dates(variable):
        return {"units": "seconds since 1970-01-01", "dtype": "int64"}
    return {"units": "seconds", "dtype": "int64"} if variable.dtype.kind == "m" else {}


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
