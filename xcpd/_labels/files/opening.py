"""Opening archives by name: lazily, in any common format, one file or many."""

from __future__ import annotations

import atexit
import glob
import gzip
import math
import os
import shutil
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels.fields.indexing import BLOCK_BYTES
from xcpd._labels.files.formats import identify
from xcpd._labels.files.joining import join_files
from xcpd._labels.tables import GRIB_PERIOD_TYPES
from xcpd._optional import require

Name = str | os.PathLike[str]
_REMOTE_READERS = {"s3": ("s3fs", "s3")}


def open_archive(
    names: Name | Sequence[Name],
    *,
    select: Callable[[xr.Dataset], xr.Dataset] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Files, zarr stores or their URLs, ZIPs and patterns, as one Dataset backed by dask.

    `select` is applied to each file before they are joined. Files that it leaves without data
    are skipped.
    """
    parts: dict[str, xr.Dataset] = {}
    listed = [names] if isinstance(names, str | os.PathLike) else names
    for name in (os.fspath(item) for item in listed):
        if "://" in name:
            parts[name] = _chunked(_open_remote(name, storage_options), name)
            continue
        for path in expand(name):
            for label, ds in _open_parts(path, str(path)).items():
                parts[label] = _chunked(ds, (label.replace(str(path), ""), _fingerprint(path)))
    if select is not None:
        parts = {label: select(ds) for label, ds in parts.items()}
    return join_files({label: ds for label, ds in parts.items() if ds.data_vars})


def open_file(path: Path) -> xr.Dataset:
    """One file, without dask, so that closing the result closes the file."""
    return join_files(_open_parts(path, str(path)))


def expand(name: str) -> list[Path]:
    """The paths that a name stands for. One that exists is never taken for a pattern."""
    name = os.path.expanduser(name)
    if os.path.exists(name):
        return [Path(name)]
    if not any(sign in name for sign in "*?["):
        raise FileNotFoundError(f"{name}: no such file or folder.")
    # Other programs leave GRIB index files beside the data.
    matches = sorted(m for m in glob.glob(name, recursive=True) if not m.endswith(".idx"))
    if not matches:
        raise FileNotFoundError(f"No file matches the pattern {name}.")
    return [Path(match) for match in matches]


def _open_parts(path: Path, label: str) -> dict[str, xr.Dataset]:
    """The datasets in one file, by a name that the user will recognise."""
    try:
        kind = identify(path)
    except ValueError as error:
        raise ValueError(str(error).replace(str(path), label)) from None
    if kind in ("zip", "gzip"):
        parts: dict[str, xr.Dataset] = {}
        for member in _unpack(path, kind, label):
            parts |= _open_parts(member, f"{member.name} in {label}")
        return parts
    if kind == "grib":
        return _open_grib(path, label)
    with _reading(label):
        return {label: _open_dataset(path, engine="zarr" if kind == "zarr" else "netcdf4")}


def _open_dataset(source: Name, **options: Any) -> xr.Dataset:
    try:
        ds = xr.open_dataset(source, **options)
    except (ValueError, OverflowError):
        # Xcpd reads dates that xarray cannot, such as "months since". Other faults recur here.
        return xr.open_dataset(source, decode_times=False, **options)
    # Time bounds are decoded when first read, and would warn then.
    for name in {v.attrs.get("bounds") for v in ds.coords.values()} & ds.variables.keys():
        ds.variables[name].load()
    return ds


@contextmanager
def _reading(label: str) -> Iterator[None]:
    """Name the file in whatever a reader raises, and quieten what users cannot act on."""
    with warnings.catch_warnings():
        for message in (
            "Unable to decode time axis into full numpy",
            "Failed to open Zarr store with consolidated",
            "variable .* has multiple fill values",
            "In a future version.* decode.*timedelta",
            r"Variable\(s\) referenced in",
        ):
            warnings.filterwarnings("ignore", message)
        try:
            yield
        except (ImportError, MemoryError, PermissionError):
            raise
        except Exception as error:
            raise ValueError(f"{label} could not be read: {error}") from error


def _open_remote(url: str, storage_options: Mapping[str, Any] | None) -> xr.Dataset:
    if reader := _REMOTE_READERS.get(url.partition("://")[0]):
        require(reader[0], extra=reader[1], purpose=f"Reading {url}")
    options = {"storage_options": dict(storage_options)} if storage_options else {}
    with _reading(f"The zarr store {url}"):
        return _open_dataset(url, engine="zarr", backend_kwargs=options)


def _open_grib(path: Path, label: str) -> dict[str, xr.Dataset]:
    try:
        cfgrib = require("cfgrib", extra="grib", purpose=f"Reading {label}, a GRIB file,")
    except RuntimeError as error:  # the Python package is there, but not its library
        raise ImportError(f"{error}. Install it with: pip install 'xcpd[grib]'") from error
    # No index file: the folder may be read-only, and it is not ours to write in.
    options = {"indexpath": "", "errors": "raise"}
    with _reading(label):
        by_month = {"time_dims": ("time", "forecastMonth")} if _holds_months(path) else {}
        try:
            return {
                label: xr.open_dataset(path, engine="cfgrib", backend_kwargs=options | by_month)
            }
        except cfgrib.DatasetBuildError:
            found = cfgrib.open_datasets(str(path), backend_kwargs={"indexpath": "", **by_month})
            return {f"{label} ({', '.join(ds.data_vars)})": ds for ds in found}


def _holds_months(path: Path) -> bool:
    """Whether GRIB data are a seasonal forecast's monthly values, whose steps vary in length."""
    from cfgrib.messages import FileStream

    _, first = next(iter(FileStream(str(path)).items()))
    return first.get("dataType") in GRIB_PERIOD_TYPES and bool(first.get("forecastMonth"))


def _unpack(path: Path, kind: str, label: str) -> list[Path]:
    """Unpack into a folder that lasts as long as the process, since data is read lazily."""
    folder = Path(tempfile.mkdtemp(prefix="xcpd-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    try:
        if kind == "gzip":
            with gzip.open(path) as packed, (folder / path.stem).open("wb") as plain:
                shutil.copyfileobj(packed, plain)
            return [folder / path.stem]
        with zipfile.ZipFile(path) as archive:
            needed = sum(member.file_size for member in archive.infolist())
            if needed > (free := shutil.disk_usage(folder).free):
                raise ValueError(
                    f"{label} is a ZIP of {needed:,} bytes, and {folder.parent} has {free:,} free. "
                    "Unpack it elsewhere, or set TMPDIR to a larger disk."
                )
            archive.extractall(folder)
    except (zipfile.BadZipFile, gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(
            f"{label} is a truncated or damaged {kind.upper()} file ({error}). "
            "Download or copy it again."
        ) from error
    members = list(_data_members(folder))
    if not members:
        raise ValueError(f"{label} is a ZIP with no netCDF, zarr or GRIB data in it.")
    return members


def _data_members(folder: Path) -> Iterator[Path]:
    if (folder / "zarr.json").exists() or (folder / ".zgroup").exists():
        yield folder
        return
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "__MACOSX")):
            continue
        if path.is_dir():
            yield from _data_members(path)
        elif path.suffix.lower().startswith((".nc", ".grib", ".grb", ".cdf")):
            yield path


def _fingerprint(path: Path) -> object:
    """Equal from run to run while the data is, so that an interrupted write can resume."""
    paths = [path, *sorted(path.glob("*")), *sorted(path.glob("*/c"))] if path.is_dir() else [path]
    return str(path.resolve()), [(p.stat().st_size, p.stat().st_mtime_ns) for p in paths]


def _chunked(ds: xr.Dataset, identity: object) -> xr.Dataset:
    """Data variables as dask arrays. Coordinates stay as they are: small, and read often."""
    lazy = {
        name: xr.Dataset({name: var.variable}).chunk(_blocks(var), token=repr(identity))[name]
        for name, var in ds.data_vars.items()
        if var.ndim and var.size and var.dtype.kind in "fiub"
    }
    return ds.assign({name: var.variable for name, var in lazy.items()})


def _blocks(var: xr.DataArray) -> dict[Any, int]:
    """Blocks of about 32 MB, made of whole stored chunks and filled from the last axis."""
    stored = var.encoding.get("preferred_chunks", {})
    sizes = {dim: min(int(np.max(stored.get(dim, 1))), n) for dim, n in var.sizes.items()}
    for dim in reversed(var.dims):
        room = max(1, BLOCK_BYTES // (math.prod(sizes.values()) * var.dtype.itemsize))
        sizes[dim] = min(var.sizes[dim], sizes[dim] * room)
    return sizes
