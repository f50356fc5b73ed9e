"""Refusing an output before the work that would be lost on it."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path, PurePosixPath

from xcpd._front.cli.inputs import Storage, for_url
from xcpd._labels.files.opening import expand
from xcpd._stores import replace
from xcpd._stores.object_stores import locate

_OTHER_FORMATS = (".nc", ".nc4", ".cdf", ".h5", ".grib", ".grib2", ".grb", ".grb2")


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
            f"-o {output}: xcpd writes zarr stores, not {path.suffix} files. Use a name such as "
            f"{path.stem}.zarr."
        )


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
