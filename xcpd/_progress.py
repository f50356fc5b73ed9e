"""Progress bars for loops and for dask computations, on threads or on a cluster."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


def active_client() -> Any:
    """The `distributed.Client` that dask would compute on, if any."""
    from dask.base import get_scheduler

    scheduler = get_scheduler()
    if isinstance(scheduler, _Reporting):
        return scheduler.client
    owner = getattr(scheduler, "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


@dataclass(frozen=True)
class _Reporting:
    """A cluster's scheduler that reports the tasks whose results were asked for."""

    client: Any
    started: Callable[[int], object]
    finished: Callable[[Any], object]

    def __call__(self, graph: Any, keys: Any, **options: Any) -> Any:
        from dask.core import flatten
        from distributed import as_completed

        futures = self.client.get(graph, keys, **{**options, "sync": False})
        flat = list(flatten([futures]))
        self.started(len(flat))
        try:
            for future in as_completed(flat, loop=self.client.loop):
                if future.status != "finished":
                    future.result()
                self.finished(future.key)
            return self.client.gather(futures)
        finally:
            for future in flat:
                future.release()


def _watch(started: Callable[[int], object], finished: Callable[[Any], object]) -> Any:
    """A context that reports each computation's number of tasks, then each task's key."""
    import dask
    from dask.callbacks import Callback

    if (client := active_client()) is not None:
        return dask.config.set(scheduler=_Reporting(client, started, finished))
    return Callback(
        start_state=lambda _, state: started(len(state["ready"]) + len(state["waiting"])),
        posttask=lambda key, *_: finished(key),
    )


@contextmanager
def progress_bar(
    label: str,
    enabled: bool | None = None,
    *,
    weigh: Callable[[Any], int] | None = None,
    **options: Any,
) -> Iterator[None]:
    """One bar for the dask computations inside this context; by default only on a terminal.

    It counts tasks, unless `weigh` gives each key's share of a `total` among tqdm's `options`.
    """
    from tqdm import tqdm

    if not (sys.stderr is not None and sys.stderr.isatty() if enabled is None else enabled):
        yield
        return

    def started(tasks: int) -> None:
        bar.total += 0 if weigh else tasks

    options = {
        "total": 0,
        "bar_format": "{l_bar}{bar}| {elapsed} taken, {remaining} left",
    } | options
    with (
        tqdm(desc=label, file=sys.stderr, dynamic_ncols=True, **options) as bar,
        _watch(started, lambda key: bar.update(weigh(key) if weigh else 1)),
    ):
        yield
