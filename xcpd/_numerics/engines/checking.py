"""The test that a compiled loop must pass before it is trusted."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from xcpd._numerics.device import to_host
from xcpd._numerics.engines import array_code
from xcpd._numerics.engines.operands import Operand, Sweep
from xcpd._numerics.engines.program import Program

_FIELDS, _LAYERS, _HEIGHT, _WIDTH = 3, 2, 37, 67


def check(program: Program, run: Callable[..., None], xp: Any) -> None:
    """Raise unless `run` agrees with the array code on NumPy, on random operands.

    They fill more than one strip and thread block, and end in a short line if the formula allows.
    A CPU must agree exactly. A GPU flushes the tiniest numbers to 0 and has its own exp and log,
    so it gets some slack.
    """
    rng, lines = np.random.default_rng(0), _LAYERS * _HEIGHT
    on_grid = any(a.kind in ("line", "column") or a.down or a.across for a in program.reads)
    size = lines * _WIDTH - (0 if on_grid else 5)
    sweep = Sweep.of(_FIELDS, size, (_HEIGHT, _WIDTH), any(program.summed))
    widths = {"cell": size, "line": lines, "column": _WIDTH, "field": 1, "number": 1}
    operands, moved = [], []
    for access in program.reads:
        # Mostly positive, so that roots are real and yet both sides of each test are taken.
        values = rng.uniform(-0.5, 2, (_FIELDS, widths[access.kind]))
        array = values > 0 if access.dtype == "?" else values.astype(access.dtype)
        rows = np.array([2, 0, 2]) if access.picked else None
        number = access.kind == "number"
        operands.append(Operand(access, abs(array.item(0)) if number else array, rows))
        moved.append(operands[-1] if number else Operand(access, xp.asarray(array), rows))
    expected, found = program.outputs(sweep, np), program.outputs(sweep, xp)
    with np.errstate(all="ignore"):
        array_code.run(program, sweep, operands, expected)
    run(sweep, moved, found)
    together = to_host(xp.concatenate([part.ravel() for part in found]))
    bit = float(max(np.finfo(program.stored).eps, np.finfo(program.real).eps))
    slack = 0.0 if xp is np else 16 * bit if program.exact else bit**0.5
    wanted = np.concatenate([part.ravel() for part in expected])
    if not np.allclose(together, wanted, rtol=slack, atol=slack, equal_nan=True):
        raise ArithmeticError("its results differ from the array code's")
