"""Running a function over cases: at once if they are in memory, as dask tasks if they are lazy."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from xcpd._labels.fields.indexing import is_lazy
from xcpd._model.stacks import batch_rows, each_span, spans_between
from xcpd._numerics.device import Array, namespace, to_device
from xcpd._workflow.graphs.lazy_stack import in_row_blocks
from xcpd._workflow.graphs.names import shared

#: Takes the rows of some cases and their (cases, values) fields; gives (cases, width).
Task = Callable[[np.ndarray, Mapping[str, Array]], np.ndarray]


def _lone_block(blocks: Any) -> Any:
    while isinstance(blocks, list):
        (blocks,) = blocks
    return blocks


def on_single_blocks(function: Callable[..., Any], *arguments: Any) -> Any:
    """Blockwise gives lists along the axes that a result lacks, or else copies to join them."""
    return function(*map(_lone_block, arguments))


def map_cases(
    task: Task, fields: Mapping[str, Any], width: int, token: Callable[[], str], device: str = "cpu"
) -> Any:
    """(cases, samples, width), from fields of (cases, values) or (cases, samples, values).

    The task sees each sample as a case of its own, with its fields on `device`.
    """
    arrays = [field if field.ndim == 3 else field[:, None] for field in fields.values()]
    work, rows = (task, tuple(fields), device), np.arange(arrays[0].shape[0])
    largest = max(arrays, key=lambda array: (is_lazy(array), array.size))
    if not is_lazy(largest):
        step = batch_rows(max(1, largest[0].nbytes), device)
        spans = spans_between([*range(0, rows.size, step), rows.size])
        return np.concatenate(
            each_span(device, lambda s: _run(work, rows[s], *(a[s] for a in arrays)), spans)
        )
    import dask.array as da

    lengths, name = largest.chunks[0], token()
    inputs: list[Any] = [in_row_blocks(rows, lengths), ("case",)]
    for i, array in enumerate(arrays):
        array = (
            array.rechunk({0: lengths, 2: -1}) if is_lazy(array) else in_row_blocks(array, lengths)
        )
        inputs += [array, ("case", "sample", f"values{i}")]
    return da.blockwise(
        partial(on_single_blocks, _run),
        ("case", "sample", "answer"),
        shared(work, f"xcpd-task-{name}"),
        None,
        *inputs,
        new_axes={"answer": width},
        name=f"xcpd-cases-{name}",
        meta=np.empty((0, 0, 0)),
    )


def _run(work: tuple[Task, tuple[str, ...], str], rows: np.ndarray, *blocks: Any) -> np.ndarray:
    (task, names, device), samples, fields = work, max(block.shape[1] for block in blocks), {}
    for name, block in zip(names, blocks, strict=True):
        block = to_device(block, device)
        block = namespace(block).broadcast_to(block, (rows.size, samples, block.shape[2]))
        fields[name] = block.reshape(rows.size * samples, -1)
    return task(np.repeat(rows, samples), fields).reshape(rows.size, samples, -1)
