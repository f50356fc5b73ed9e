"""Runs a formula as it is written, on NumPy or CuPy arrays: the fallback, and the oracle."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from xcpd._numerics.device import Array, namespace
from xcpd._numerics.engines.operands import Operand, Sweep
from xcpd._numerics.engines.program import Program
from xcpd._numerics.portable import take_rows

#: Values whose temporaries stay in a core's cache, and values that keep a GPU busy.
TILE = 2**16
_GPU_TILE = 2**25


def run(
    program: Program, sweep: Sweep, operands: Sequence[Operand], outputs: Sequence[Array]
) -> None:
    xp = namespace(outputs[0])
    tile = TILE if xp is np else _GPU_TILE
    step = max(1, tile // sweep.size)
    pieces = list(_pieces(sweep, tile))
    for first in range(0, sweep.fields, step):
        fields = slice(first, first + step)
        arrays = [_rows(operand, fields, program.real) for operand in operands]
        for lines, width in pieces:
            values = [
                _read(o, a, sweep, lines, width) for o, a in zip(operands, arrays, strict=True)
            ]
            results = program.evaluate(xp, values)
            for result, summed, output in zip(results, program.summed, outputs, strict=True):
                if summed:
                    _add(output[fields], result.term, sweep, lines, width)
                else:
                    _cells(output[fields], sweep, lines, width)[...] = result


def _pieces(sweep: Sweep, tile: int) -> Iterator[tuple[range, int]]:
    """Lines and their width: some whole strips at a time, the lines left over, and a short one."""
    lines, tail = divmod(sweep.size, sweep.width)
    whole = lines - lines % sweep.depth
    step = sweep.depth * max(1, tile // (sweep.depth * sweep.width))
    for first in range(0, whole, step):
        yield range(first, min(first + step, whole)), sweep.width
    if lines > whole:
        yield range(whole, lines), sweep.width
    if tail:
        yield range(lines, lines + 1), tail


def _rows(operand: Operand, fields: slice, real: np.dtype) -> Any:
    access, array, rows = operand
    if access.kind == "number":
        return real.type(array)
    if rows is not None:
        array = take_rows(array, rows[fields])
    elif array.shape[0] > 1:
        array = array[fields]
    return array.astype(real, copy=False)


def _cells(array: Array, sweep: Sweep, lines: range, width: int) -> Array:
    first = lines.start * sweep.width
    return array[:, first : first + len(lines) * width].reshape(-1, len(lines), width)


def _read(operand: Operand, array: Any, sweep: Sweep, lines: range, width: int) -> Any:
    """An operand's part of a piece, ready to broadcast to (fields, lines, columns)."""
    kind, _, _, down, across, wraps = operand.access
    if kind == "number":
        return array
    if kind != "cell":
        if kind == "line":
            return array[:, lines.start : lines.stop, None]
        return array[:, None, :width]
    if down:
        own = np.arange(lines.start, lines.stop)
        source = own - own % sweep.height + (own + down) % sweep.height
        grid = array.reshape(array.shape[0], -1, width)
        consecutive = (source == own + down).all()
        part = grid[:, source[0] : source[-1] + 1] if consecutive else grid.take(source, axis=1)
    else:
        part = _cells(array, sweep, lines, width)
    if not across:
        return part
    edge = part[..., :1] if (across > 0) == wraps else part[..., -1:]
    parts = [part[..., 1:], edge] if across > 0 else [edge, part[..., :-1]]
    return namespace(part).concatenate(parts, axis=2)


def _add(sums: Array, terms: Array, sweep: Sweep, lines: range, width: int) -> None:
    """Add a piece's terms to the sums of their strips. NumPy adds the lines in order."""
    depth = min(len(lines), sweep.depth)
    strips = terms.reshape(terms.shape[0], -1, depth, width).sum(axis=2)
    first = lines.start // sweep.depth
    sums[:, first : first + strips.shape[1], :width] += strips
