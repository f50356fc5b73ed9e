"""Progress bars for loops and for dask computations, on threads or on a cluster."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")

#: Seconds of work before a bar appears that nobody asked for.
DELAY = 2.0
_FORMAT = "{l_bar}{bar}| {elapsed} taken, {remaining} left"
#: Inside a bar, what its caller asked for, and whether it is a loop's.
_outer: ContextVar[tuple[bool | None, bool]] = ContextVar("outer", default=(None, False))
#: Inside `passes`, what starts its bar again and what moves it on.
_counter: ContextVar[Any] = ContextVar("counter", default=None)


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


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, as opposed to a log."""
    if type(sys.stderr).__module__.startswith(("ipykernel", "google.colab")):
        return True
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def _bar(label: str, enabled: bool | None, *, loop: bool, **options: Any) -> Iterator[Any]:
    """A tqdm bar, or None if there is to be none. Inside a loop that has one, there is none."""
    asked, in_loop = outer = _outer.get()
    enabled = asked if enabled is None else enabled
    shown = not in_loop and (_is_watched() if enabled is None else enabled)
    _outer.set((enabled, in_loop or loop))
    try:
        if not shown:
            yield None
            return
        from tqdm import tqdm

        # tqdm draws at once if it has no delay, and so even for work that turns out to be none.
        delay = max(DELAY if enabled is None else 0, 1e-9)
        options = {
            "bar_format": _FORMAT,
            "dynamic_ncols": True,
            "miniters": 1,
            "position": 0,
            **options,
        }
        with tqdm(desc=label, file=sys.stderr, delay=delay, **options) as bar:
            yield bar
            if bar.n and bar.format_dict["elapsed"] >= delay:
                bar.mininterval = bar.miniters = 0
                bar.update(0)
    finally:
        _outer.set(outer)


def steps(
    items: Iterable[T], label: str, enabled: bool | None = None, *, total: int | None = None
) -> Iterator[T]:
    """The items of a loop, with a bar.

    If `enabled` is None, it appears on a terminal or in a notebook after a couple of seconds.
    """
    total = len(items) if isinstance(items, Sized) else total
    with _bar(label, enabled, loop=True, total=total) as bar:
        for item in items:
            yield item
            if bar is not None:
                bar.update()


@contextmanager
def progress_bar(
    label: str,
    enabled: bool | None = None,
    *,
    weigh: Callable[[Any], int] | None = None,
    **options: Any,
) -> Iterator[None]:
    """One bar, shown as by `steps`, for the dask computations inside this context.

    It stands still during a loop with `steps`, which knows its own length.
    It counts tasks, unless `weigh` gives each key's share of a `total` among tqdm's `options`.
    """

    def started(tasks: int) -> None:
        bar.total += 0 if weigh or _outer.get()[1] else tasks

    def finished(key: Any) -> None:
        if not _outer.get()[1]:
            bar.update(weigh(key) if weigh else 1)

    with _bar(label, enabled, loop=False, **{"total": 0, **options}) as bar:
        if bar is None:
            yield
            return
        with _watch(started, finished):
            yield


@contextmanager
def passes(label: str, enabled: bool | None = None) -> Iterator[None]:
    """One bar, shown as by `steps`, for work that goes over its data an unknown number of times.

    It starts again for each `one_pass`, and for each dask computation outside of one.
    """
    if _counter.get():
        yield
        return
    numbers = itertools.count(1)

    def started(total: int) -> None:
        if _counting():
            bar.set_description_str(f"{label}, pass {next(numbers)}", refresh=False)
            bar.total, bar.n, bar.last_print_n = total, 0, 0

    style = "{l_bar}{bar}| {elapsed} taken"
    with _bar(label, enabled, loop=False, total=0, bar_format=style) as bar:
        if bar is None:
            yield
            return
        _counter.set((started, bar.update))
        try:
            with _watch(started, lambda _: _counting() and bar.update()):
                yield
        finally:
            _counter.set(None)


def _counting() -> bool:
    return _counter.get() is not None and not _outer.get()[1]


def one_pass(items: Iterable[T], total: int) -> Iterator[T]:
    """The items of a loop, counted on the bar of `passes` if there is one."""
    if not _counting():
        yield from items
        return
    (start, advance), outer = _counter.get(), _outer.get()
    start(total)
    _outer.set((outer[0], True))
    try:
        for item in items:
            yield item
            advance()
    finally:
        _outer.set(outer)
