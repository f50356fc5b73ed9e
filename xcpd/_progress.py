"""Progress bars for dask computations, on threads or on a cluster."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


def is_shown(enabled: bool | None) -> bool:
    """Whether to draw a bar: as asked, or by default only on a terminal."""
    if enabled is None:
        return sys.stderr is not None and sys.stderr.isatty()
    return bool(enabled)


def active_client() -> Any:
    """The `distributed.Client` that dask would compute on, if any."""
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def new_bar(label: str, total: int | None, **options: Any) -> Any:
    """A bar on standard error with the time taken and the time left."""
    from tqdm import tqdm

    options.setdefault("bar_format", "{l_bar}{bar}| {elapsed} taken, {remaining} left")
    return tqdm(desc=label, total=total, file=sys.stderr, dynamic_ncols=True, **options)


@contextmanager
def watch(started: Callable[[int], object], finished: Callable[[Any], object]) -> Iterator[None]:
    """Report each computation's number of tasks, then each task's key as it ends.

    A cluster reports only the tasks whose results were asked for.
    """
    import dask
    from dask.callbacks import Callback
    from dask.core import flatten

    client = active_client()
    if client is None:
        with Callback(
            start_state=lambda _, state: started(len(state["ready"]) + len(state["waiting"])),
            posttask=lambda key, *_: finished(key),
        ):
            yield
        return

    from distributed import as_completed

    def get(graph: Any, keys: Any, **options: Any) -> Any:
        futures = client.get(graph, keys, **{**options, "sync": False})
        flat = list(flatten([futures]))
        started(len(flat))
        try:
            for future in as_completed(flat, loop=client.loop):
                if future.status != "finished":
                    future.result()
                finished(future.key)
            return client.gather(futures)
        finally:
            for future in flat:
                future.release()

    # Code inside the context must still be able to find the cluster.
    get.__self__ = client  # type: ignore[attr-defined]
    with dask.config.set(scheduler=get):
        yield


@contextmanager
def progress_bar(label: str, enabled: bool | None = None) -> Iterator[None]:
    """Show one bar for the dask computations run inside this context.

    Parameters
    ----------
    label
        Printed before the bar.
    enabled
        None shows the bar only on a terminal.
    """
    if not is_shown(enabled):
        yield
        return
    bar: Any = None

    def started(tasks: int) -> None:
        nonlocal bar
        if bar is None:
            bar = new_bar(label, tasks)
        else:
            bar.total += tasks

    try:
        with watch(started, lambda _: bar.update()):
            yield
    finally:
        if bar is not None:
            bar.close()
