"""Work on arrays in memory, shared among threads. NumPy lets go of the GIL."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from xcpd._progress import one_pass

T = TypeVar("T")
_MOST_THREADS = 8
_busy = threading.Lock()


def in_threads(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Only one call at a time starts threads, so loops within loops do not multiply them."""
    if len(items) < 2:
        return [function(item) for item in items]
    with _all_cores() as count:
        if not count:
            return [function(item) for item in items]
        with ThreadPoolExecutor(count) as pool:
            return list(one_pass(pool.map(function, items), len(items)))


@contextmanager
def _all_cores() -> Iterator[int]:
    """How many threads to start; none if another call has them."""
    if not _busy.acquire(blocking=False):
        yield 0
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        # The threads of BLAS spin while they wait, and would take the cores from these.
        with _libraries().limit(limits=1, user_api="blas"):
            yield min(_MOST_THREADS, cores or 1)
    finally:
        _busy.release()


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
