"""Runs a formula one array operation at a time, on NumPy or CuPy: the fallback, and the oracle."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from xcpd._numerics.device import Array, namespace
from xcpd._numerics.engines.operands import Operand, Sweep
from xcpd._numerics.engines.program import LOGIC, Program
from xcpd._numerics.portable import take_rows

#: Values whose temporaries stay in the cache, and values that keep a GPU busy.
TILE = 2**18
_GPU_TILE = 2**25


def run(
    program: Program, sweep: Sweep, operands: Sequence[Operand], outputs: Sequence[Array]
) -> None:
    xp = namespace(outputs[0])
    tile, steps = TILE if xp is np else _GPU_TILE, _plan(program, xp)
    for lines, width in _pieces(sweep, tile):
        values: dict[Any, Any] = {x: program.real.type(x) for x in program.constants}
        varying, step = [], max(1, tile // (len(lines) * width))
        for i, operand in enumerate(operands):
            if operand.access.kind == "number":
                values[f"x{i}"] = program.real.type(operand.array)
            elif len(operand.array) == 1:
                values[f"x{i}"] = _read(operand, slice(None), sweep, lines, width, program.real)
            else:
                varying.append((f"x{i}", operand))
        for first in range(0, sweep.fields, step):
            fields = slice(first, min(first + step, sweep.fields))
            for name, operand in varying:
                values[name] = _read(operand, fields, sweep, lines, width, program.real)
            results = list(zip(program.results, program.summed, outputs, strict=True))
            places = [
                (x, _cells(out[fields], sweep, lines, width)) for x, s, out in results if not s
            ]
            shape = (fields.stop - first, len(lines), width)
            _evaluate(steps, values, dict(places) if program.stored == program.real else {}, shape)
            for name, place in places:
                if values[name] is not place:
                    place[...] = values[name]
            for name, summed, output in results:
                if summed:
                    _add(output[fields], values[name], sweep, lines, width)


def _plan(program: Program, xp: Any) -> list[tuple]:
    """Each step's function and arguments, and the earlier steps that nothing later needs."""
    last = {x: step.name for step in program.steps for x in step.arguments}
    temporary = {step.name for step in program.steps} - set(program.results)
    plan = []
    for name, operation, arguments in program.steps:
        spent = [x for x in dict.fromkeys(arguments) if x in temporary and last[x] == name]
        takes_out = operation != "where" and operation not in LOGIC
        plan.append((name, getattr(xp, operation), arguments, spent, takes_out))
    return plan


def _evaluate(steps: list[tuple], values: dict, places: dict, shape: tuple[int, ...]) -> None:
    """Results go straight to their places, and others overwrite a spent value, to spare cache."""
    for name, function, arguments, spent, takes_out in steps:
        given, out = [values[x] for x in arguments], places.get(name)
        for x in spent:
            value = values.pop(x)
            if out is None and value.shape == shape and value.dtype.kind == "f":
                out = value
        values[name] = function(*given, out=out) if takes_out else function(*given)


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


def _cells(array: Array, sweep: Sweep, lines: range, width: int) -> Array:
    first = lines.start * sweep.width
    return array[:, first : first + len(lines) * width].reshape(-1, len(lines), width)


def _read(
    operand: Operand, fields: slice, sweep: Sweep, lines: range, width: int, real: np.dtype
) -> Array:
    """An operand's part of a piece, ready to broadcast to (fields, lines, columns)."""
    (kind, _, _, down, across, wraps), array, rows = operand
    array = array[fields] if rows is None else array
    if kind != "cell":
        part = (
            array[:, lines.start : lines.stop, None] if kind == "line" else array[:, None, :width]
        )
    elif down:
        own = np.arange(lines.start, lines.stop)
        source = own - own % sweep.height + (own + down) % sweep.height
        part = take_rows(array.reshape(len(array), -1, width).swapaxes(0, 1), source).swapaxes(0, 1)
    else:
        part = _cells(array, sweep, lines, width)
    if rows is not None:
        rows = rows[fields]
        same = rows[0] == rows[-1] and (rows.size <= 2 or (rows == rows[0]).all())
        part = take_rows(part, rows[:1] if same else rows)
    if across:
        edge = part[..., :1] if (across > 0) == wraps else part[..., -1:]
        parts = [part[..., 1:], edge] if across > 0 else [edge, part[..., :-1]]
        part = namespace(part).concatenate(parts, axis=2)
    return part.astype(real, copy=False)


def _add(sums: Array, terms: Array, sweep: Sweep, lines: range, width: int) -> None:
    """Add a piece's terms to the sums of their strips. NumPy adds the lines in order."""
    depth = min(len(lines), sweep.depth)
    strips = namespace(sums).ascontiguousarray(terms).reshape(len(terms), -1, depth, width)
    first = lines.start // sweep.depth
    sums[:, first : first + strips.shape[1], :width] += strips.sum(axis=2)
