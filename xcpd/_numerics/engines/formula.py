"""A loop over cells, and the choice of the engine that runs it."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, ClassVar

import numpy as np

from xcpd._messages import warn
from xcpd._numerics.device import Array, namespace
from xcpd._numerics.engines import array_code, compiled, cuda
from xcpd._numerics.engines.checking import check
from xcpd._numerics.engines.operands import Operand, Sweep, as_operand
from xcpd._numerics.engines.program import Program

_ENGINES = ("auto", "arrays", "compiled")
#: On fewer values than this, a call's time goes on Python whatever the engine.
_FEWEST_VALUES = 2**14
#: Operations on values that take the array code about half as long as loading numba does, and
#: then one loop from its cache. Each is paid only after that much work, so short jobs never wait.
_NUMBA_WORK, _LOOP_WORK = 2**30, 2**24
_building = threading.Lock()


class Formula:
    """Makes a function of one cell's values into a loop over (fields, cells) arrays.

    The function takes `xp` and its operands, and returns a value, a `Sum`, or a tuple of these.
    It may use + − × ÷, comparisons, & and |, and xp.sqrt, abs, minimum, maximum, where, exp,
    expm1, log, log1p and power. Only the first argument of minimum and maximum may be NaN. It must
    not write to an operand.

    An operand is a (fields, cells) array, with one row or column where all are the same; one
    number for each field; a plain number; or made by `picked`, `by_line`, `by_column` or
    `neighbour`. None and bools arrive as they are, and the function may branch on them.

    Every engine on a CPU gives the same bits, so results do not depend on which one ran. That
    keeps numba from a formula with exp, log or power, where it would also lose NumPy's SIMD code.

    Examples
    --------
    >>> @Formula
    ... def stretch(xp, field, factor):
    ...     return xp.maximum(field * factor, 0)
    >>> stretch(np.array([[1.0, -2.0]]), 3.0)
    array([[3., 0.]])
    """

    #: Every formula's programs so far.
    programs: ClassVar[dict[tuple, Program]] = {}

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(
        self,
        *arguments: Any,
        out: Array | None = None,
        dtype: Any = None,
        grid: tuple[int, int] | None = None,
    ) -> Any:
        """The results: (fields, cells) arrays, and float64 (fields,) for sums.

        The arithmetic is in `dtype`, by default the first operand's. The first array result goes
        into `out`, which must be contiguous and overlap no operand. `grid` is (rows, columns).
        """
        given = [a if a is None or isinstance(a, bool) else as_operand(a) for a in arguments]
        operands = [a for a in given if isinstance(a, Operand)]
        arrays = [operand for operand in operands if operand.access.kind != "number"]
        xp, real = namespace(arrays[0].array), np.dtype(dtype or arrays[0].array.dtype)
        signature = tuple(a.access if isinstance(a, Operand) else a for a in given)
        key = (self._function, signature, real.char, (real if out is None else out.dtype).char)
        program = self.programs.get(key) or self.programs.setdefault(key, Program(*key))
        sweep = _sweep(program, arrays, out, grid)
        outputs = program.outputs(sweep, xp, () if out is None else (out,))
        if sweep.fields:
            _run(program, sweep, operands, outputs, xp)
        shape = (sweep.fields, sweep.strips * sweep.width)
        results = [
            output.reshape(shape).astype(np.float64, copy=False).sum(axis=1) if summed else output
            for output, summed in zip(outputs, program.summed, strict=True)
        ]
        return results[0] if len(results) == 1 else tuple(results)


def _sweep(
    program: Program, arrays: list[Operand], out: Array | None, grid: tuple[int, int] | None
) -> Sweep:
    """The extent of a call. Compiled loops check no index, so every shape is checked here."""
    counts = {len(a.array if a.rows is None else a.rows) for a in arrays}
    sizes = {a.array.shape[1] for a in arrays if a.access.kind == "cell"}
    if out is not None:
        counts.add(out.shape[0])
        sizes.add(out.shape[1])
    fields, size = max(counts - {1}, default=1), max(sizes, default=1)
    sweep = Sweep.of(fields, size, grid, any(program.summed))
    widths = {"cell": size, "line": size / sweep.width, "column": sweep.width, "field": 1}
    fits = counts <= {1, fields} and size % (grid[0] * grid[1] if grid else 1) == 0
    fits &= out is None or (out.shape == (fields, size) and out.flags.c_contiguous)
    for access, array, rows in arrays:
        fits &= array.shape[1:] == (widths[access.kind],)
        fits &= grid is not None or not (access.down or access.across)
        if rows is not None and fields:
            fits &= len(rows) == fields and rows.min() >= 0 and rows.max() < len(array)
    if not fits:
        shapes = [a.array.shape for a in arrays] + ([] if out is None else [out.shape])
        raise ValueError(f"The arrays of {program.name}, {shapes}, do not fit on the grid {grid}.")
    return sweep


def _run(
    program: Program, sweep: Sweep, operands: list[Operand], outputs: list[Array], xp: Any
) -> None:
    choice = os.environ.get("XCPD_ENGINE") or "auto"
    if choice not in _ENGINES:
        raise ValueError(f"XCPD_ENGINE={choice!r} is not known. Use one of {', '.join(_ENGINES)}.")
    large = sweep.fields * sweep.size >= _FEWEST_VALUES
    engine = "numba" if xp is np else "CUDA"
    if choice != "arrays" and engine not in program.built and (program.exact or xp is not np):
        eager = xp is not np or choice == "compiled"
        # While one thread loads numba, the others go on with the array code.
        if (eager or (large and _repays(program))) and _building.acquire(blocking=eager):
            try:
                if engine not in program.built:
                    program.built[engine] = _build(program, engine, xp, choice)
            finally:
                _building.release()
    loop = None if choice == "arrays" else program.built.get(engine)
    if loop is not None:
        return loop(sweep, operands, outputs)
    array_code.run(program, sweep, operands, outputs)
    program.work += (
        large * program.exact * sweep.fields * sweep.size * (len(program.steps) + len(outputs))
    )


def _repays(program: Program) -> bool:
    total = sum(other.work for other in list(Formula.programs.values()))
    return program.work > _LOOP_WORK and (total > _NUMBA_WORK or "numba" in sys.modules)


def _build(program: Program, engine: str, xp: Any, choice: str) -> Callable[..., None] | None:
    if engine == "numba" and choice == "auto" and find_spec("numba") is None:
        return None
    try:
        loop = (compiled if xp is np else cuda).build(program)
        check(program, loop, xp)
    # Compilers and drivers raise errors of their own, and the array code always works.
    except Exception as error:
        program.failure = str(error)
        if not any(p.built.get(engine, True) is None for p in list(Formula.programs.values())):
            warn(
                f"The {engine} kernel {program.name!r} cannot be used ({error}). The slower array "
                "code takes its place, and that of any other that fails. To use only the array "
                "code, set the environment variable XCPD_ENGINE=arrays."
            )
        return None
    return loop
