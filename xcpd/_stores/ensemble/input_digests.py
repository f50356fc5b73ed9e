"""Tasks that digest what a dask graph reads from outside.

A dask name says how an array is read, not what was there: a store rewritten at the same URL keeps
its name. So the values are digested where they enter the graph, as they pass.
"""

from __future__ import annotations

import hashlib
import uuid
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from xcpd._numerics.device import to_host
from xcpd._stores.checksums import crc

#: xcpd names its own layers after every value that they depend on.
_OWN = "xcpd-"
_NOTHING_READ = "nothing read"


def digest_tasks(
    graph: Mapping[Any, Any], groups: Iterable[Sequence[Any]], known: dict[Any, Any]
) -> tuple[dict[Any, Any], list[Any]]:
    """New tasks, and for each group of keys the digest of its inputs: a new key, or the value.

    An object in the graph that reads dask arrays by itself lists them as `lazy_inputs`. They are
    digested at once, unless `known` from an earlier call.
    """
    from dask.core import get_dependencies, istask, toposort
    from dask.task_spec import DataNode

    graph, name = dict(graph), f"digest-{uuid.uuid4().hex}"
    needs = {key: get_dependencies(graph, key) - {key} for key in graph}
    tasks: dict[Any, Any] = {}
    digest_of: dict[Any, Any] = {}
    #: Open files, paths and the like, whose contents show only in the tasks that use them.
    handles, constants = set(), set()

    def add(*task: Any) -> Any:
        tasks[key := (name, len(tasks))] = task
        return key

    def join(keys: Iterable[Any]) -> Any:
        below = dict.fromkeys(digest_of[key] for key in sorted(keys, key=str) if key in digest_of)
        return add(joined, *below) if len(below) > 1 else next(iter(below), None)

    for key in toposort(graph, needs):
        own = str(key[0] if isinstance(key, tuple) else key).startswith(_OWN)
        if not needs[key] and not istask(graph[key]):
            constants.add(key)
            value = graph[key].value if isinstance(graph[key], DataNode) else graph[key]
            if not own and _is_handle(value):
                handles.add(key)
            elif arrays := getattr(value, "lazy_inputs", None):
                known[key] = known[key] if key in known else _digest_now(arrays)
                digest_of[key] = add(joined, known[key])
        enters = not needs[key] or (needs[key] <= constants and not handles.isdisjoint(needs[key]))
        if enters and not own and key not in handles:
            digest_of[key] = add(_digest, key)
        elif digest := join(needs[key]):
            digest_of[key] = digest
    return tasks, [join(keys) or _NOTHING_READ for keys in groups]


def _digest_now(arrays: Iterable[Any]) -> str | None:
    import dask

    blocks = (block for array in arrays for block in array.to_delayed().flat)
    return joined(*dask.compute(*map(dask.delayed(_digest), blocks)))


def _is_handle(value: Any) -> bool:
    """Whether it is neither numbers nor, as on a cluster, a future of them."""
    is_array = isinstance(value, np.ndarray) and not isinstance(value, np.memmap)
    return not (value.dtype.kind in "biufcmM" if is_array else hasattr(value, "result"))


def _digest(value: Any) -> str | None:
    """None for what is not an array, and so may stand for anything."""
    if not (hasattr(value, "shape") or np.isscalar(value)):
        return None
    values = np.ascontiguousarray(to_host(value))
    data = str(values.tolist()).encode() if values.dtype.kind in "OT" else values.view(np.uint8)
    return f"{values.dtype} {values.shape} {crc(data)}"


def joined(*digests: str | None) -> str | None:
    return None if None in digests else hashlib.sha256(str(digests).encode()).hexdigest()[:32]
