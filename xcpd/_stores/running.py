"""Running the tasks of a write, and explaining a disk that cannot take it."""

from __future__ import annotations

import errno
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from xcpd._stores.location import Location


class NoSpaceError(OSError, ValueError):
    """An output is larger than the free disk."""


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
