"""Writes a formula as a loop for numba, which gives the array code's results bit for bit."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.engines.operands import Operand, Sweep
from xcpd._numerics.engines.program import Program

# The first and last columns go apart where their neighbours lie elsewhere. Unsigned indices
# spare the test for negative ones, which would keep the inner loop from being vectorised.
_LOOP = """
def loop({parameters}):
    for field in range(fields):
        for line in range((size + width - 1) // width):
            end = min(width, size - line * width)
            cuts = {cuts}
            for part in range(len(cuts) - 1):
                column = cuts[part]
                cell = index(field * size + line * width + column)
                lane = index((field * strips + line // depth) * width + column)
                {before}
                for j in range(index(cuts[part + 1] - column)):
                    {body}
"""


def source(program: Program) -> str:
    before, body = [], []
    for i, position, moves in program.positions():
        if moves:
            before.append(f"at{i} = index({position})")
            body.append(f"x{i} = real(a{i}[at{i} + j])")
        else:
            before.append(f"x{i} = real(a{i}[{position}])")
    body += [f"{step.name} = {step.source('{1} if {0} else {2}')}" for step in program.steps]
    for i, (name, summed) in enumerate(zip(program.results, program.summed, strict=True)):
        body.append(f"out{i}[lane + j] += {name}" if summed else f"out{i}[cell + j] = {name}")
    edges = any(access.across for access in program.reads)
    return _LOOP.format(
        parameters=", ".join(name for name, _, _ in program.parameters()),
        cuts="(0, 1, max(1, end - 1), end)" if edges else "(0, end)",
        before=("\n" + " " * 16).join(before),
        body=("\n" + " " * 20).join(body),
    )


def build(program: Program) -> Callable[..., None]:
    import numba

    types = []
    for _, dtype, role in program.parameters():
        kind = numba.from_dtype(dtype)
        types.append(kind if role == "value" else numba.types.Array(kind, 1, "C", role == "in"))
    text = source(program)
    scope: dict[str, Any] = {"__name__": __name__, "real": program.real.type, "index": np.uint64}
    scope |= {"sqrt": np.sqrt, "fabs": np.abs}
    # numba caches a function under its name, beside the file that it claims to come from.
    exec(compile(text, __file__, "exec"), scope)
    digest = hashlib.sha256(f"{text}{types}{program.real}".encode()).hexdigest()[:16]
    function = scope["loop"]
    function.__name__ = function.__qualname__ = f"{program.name}_{digest}"
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        loop = numba.njit(numba.void(*types), cache=True, **options)(function)
    except (RuntimeError, OSError):
        # There is nowhere to write the cache.
        loop = numba.njit(numba.void(*types), **options)(function)

    def run(sweep: Sweep, operands: Sequence[Operand], outputs: Sequence[Array]) -> None:
        loop(*program.arguments(sweep, operands, outputs))

    return run
