"""Writes a formula as a CUDA kernel, and launches it through CuPy."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from xcpd._numerics.device import Array, cupy_module
from xcpd._numerics.engines.operands import Operand, Sweep
from xcpd._numerics.engines.program import Program

#: A fused multiply-add would round differently from the array code.
OPTIONS = ("--std=c++17", "--fmad=false")
_THREADS = 256
_TYPES = {"float32": "float", "float64": "double", "int64": "long long", "bool": "bool"}

# A thread takes one column of one strip. Neighbouring threads read neighbouring cells, a field
# is shared among many blocks, and no sum needs an atomic or a barrier.
_KERNEL = """
typedef {real} real;

extern "C" __global__ void xcpd_{name}({parameters}) {{
  const long long lane = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  if (lane >= fields * strips * width) return;
  const long long column = lane % width, field = lane / width / strips;
  const long long first = lane / width % strips * depth;
  {before}
  for (long long line = first; line < first + depth && line * width + column < size; ++line) {{
    {body}
  }}
  {after}
}}
"""


def source(program: Program) -> str:
    forms = {
        "value": "const {} {}",
        "in": "const {}* __restrict__ {}",
        "out": "{}* __restrict__ {}",
    }
    parameters = [
        forms[role].format(_TYPES[t.name], name) for name, t, role in program.parameters()
    ]
    before, after = [], []
    body = [f"const real x{i} = a{i}[{position}];" for i, position, _ in program.positions()]
    body += [f"const auto {step.name} = {step.source('{} ? {} : {}')};" for step in program.steps]
    for i, (name, summed) in enumerate(zip(program.results, program.summed, strict=True)):
        if summed:
            before.append(f"real sum{i} = 0;")
            body.append(f"sum{i} += {name};")
            after.append(f"out{i}[lane] = sum{i};")
        else:
            body.append(f"out{i}[field * size + line * width + column] = {name};")
    return _KERNEL.format(
        real=_TYPES[program.real.name],
        name=program.name,
        parameters=", ".join(parameters),
        before="\n  ".join(before),
        body="\n    ".join(body),
        after="\n  ".join(after),
    )


def build(program: Program) -> Callable[..., None]:
    kernel = cupy_module().RawKernel(source(program), f"xcpd_{program.name}", options=OPTIONS)

    def run(sweep: Sweep, operands: Sequence[Operand], outputs: Sequence[Array]) -> None:
        blocks = -(-sweep.fields * sweep.strips * sweep.width // _THREADS)
        kernel((blocks,), (_THREADS,), tuple(program.arguments(sweep, operands, outputs)))

    return run
