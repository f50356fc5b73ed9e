"""Refusing an output before the work that would be lost on it."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Collection
from pathlib import Path, PurePosixPath

from xcpd._front.cli.inputs import Storage, for_url
from xcpd._labels.files.opening import expand
from xcpd._stores import replace
from xcpd._stores.object_stores import locate

_NETCDF = (".nc", ".nc4", ".cdf")
_OTHER_FORMATS = (*_NETCDF, ".h5", ".grib", ".grib2", ".grb", ".grb2")


def check_place(output: str, inputs: list[str]) -> None:
    """The output must be writable, and apart from every input even with --overwrite."""
    if not output:
        raise ValueError("-o is empty; give the path to write.")
    if "://" in output:
        clashes = [name for name in inputs if name.rstrip("/") == output.rstrip("/")]
    else:
        target = Path(output).expanduser().resolve()
        paths = [path for name in inputs if "://" not in name for path in expand(name)]
        clashes = [
            str(path)
            for path in paths
            if target.is_relative_to(path.resolve()) or path.resolve().is_relative_to(target)
        ]
    if clashes:
        raise ValueError(
            f"-o {output} would write over the input {clashes[0]}. Choose another path."
        )
    if "://" not in output:
        check_writable(target.parent)


def check_writable(folder: Path) -> None:
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    try:
        # Permission bits say nothing of read-only mounts, quotas or ACLs.
        with tempfile.TemporaryFile(dir=existing, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise OSError(
            f"Cannot write in {existing}: {error.strerror}. Choose another place."
        ) from error


def check_store_name(output: str) -> None:
    """A folder of zarr under a netCDF name would fail in whatever program reads it next."""
    path = PurePosixPath(output)
    if path.suffix.lower() in _OTHER_FORMATS:
        raise ValueError(
            f"-o {output}: this is written as a zarr store, not a {path.suffix} file. Use a "
            f"name such as {path.stem}.zarr."
        )


def is_netcdf(output: str, store_flags: Collection[str]) -> bool:
    """Whether an ensemble goes to a netCDF file, which takes none of a store's flags."""
    if not output.lower().endswith(_NETCDF):
        check_store_name(output)
        return False
    if store_flags:
        flag = min(store_flags).replace("check_", "no_check_").replace("_", "-")
        raise ValueError(
            f"--{flag} is for zarr stores, but -o {output} is a netCDF file. Leave it out, or use "
            f"a name such as {PurePosixPath(output).stem}.zarr."
        )
    return True


def check_new_scores(output: str, overwrite: bool) -> None:
    if not output.lower().endswith((".html", *_NETCDF)):
        raise ValueError(f"-o must end in .html, for a report, or .nc, for scores; got {output}.")
    check_new_report(output, overwrite)


def check_new_store(output: str, overwrite: bool, storage_options: Storage) -> None:
    place = locate(output, for_url(output, storage_options))
    if replace.is_occupied(place):
        replace.check_replaceable(place)
        if not overwrite:
            raise _exists(output)


def check_new_report(output: str, overwrite: bool) -> None:
    if "://" in output or os.path.isdir(output):
        raise ValueError(f"-o must name a local file, such as report.html; got {output}.")
    if os.path.lexists(output) and not overwrite:
        raise _exists(output)


def _exists(output: str) -> FileExistsError:
    return FileExistsError(
        f"{output} already exists. Pass --overwrite to replace it, or choose another path."
    )
