"""Runs the CUDA kernels' own source on the CPU, one thread after another."""

import ctypes
import re
import shutil
import subprocess

import numpy as np
import pytest

from tests.gpu import strict_cupy
from xcpd._numerics.engines import Formula

_SHIM = """
// <math.h> would take longer to read than the kernel does to compile.
#define BOTH(F) float F(float x) { return __builtin_##F##f(x); } \\
                double F(double x) { return __builtin_##F(x); }
namespace {
BOTH(sqrt) BOTH(fabs) BOTH(exp) BOTH(expm1) BOTH(log) BOTH(log1p)
float pow(float x, float y) { return __builtin_powf(x, y); }
double pow(double x, double y) { return __builtin_pow(x, y); }
}
#define __global__
static thread_local struct { unsigned x; } blockIdx, blockDim, threadIdx;
%s
extern "C" void launch(unsigned blocks, unsigned threads, void** arguments) {
  blockDim.x = threads;
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
    for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) %s(%s);
}
"""
_LIBRARIES = {}


def _compile(code, name, folder):
    """As CUDA does, `launch` takes a pointer to each argument, and believes the kernel's types."""
    parameters = re.search(rf"{name}\((.*?)\)", code)[1].split(", ")
    types = [parameter.rpartition(" ")[0] for parameter in parameters]
    values = ", ".join(f"*({kind}*)arguments[{i}]" for i, kind in enumerate(types))
    library = folder / f"{len(_LIBRARIES)}.so"
    command = ["c++", "-shared", "-fPIC", "-ffp-contract=off", "-x", "c++", "-", "-o", library]
    subprocess.run(command, input=_SHIM % (code, name, values), text=True, check=True)
    return ctypes.CDLL(str(library))


def _packed(argument):
    if isinstance(argument, strict_cupy.ndarray):
        return np.array(argument._a.ctypes.data, np.uintp)
    if not isinstance(argument, np.generic):
        raise TypeError(f"Unsupported type {type(argument)}")
    return np.array(argument)


@pytest.fixture
def emulated_cuda(gpu, monkeypatch, tmp_path):
    """The stand-in for CuPy, with a `RawKernel` that works, and no kernel built yet."""
    if shutil.which("c++") is None:
        pytest.skip("no C++ compiler")

    def raw_kernel(code, name, options):
        if code not in _LIBRARIES:
            _LIBRARIES[code] = _compile(code, name, tmp_path)

        def launch(grid, block, arguments):
            packed = [_packed(argument) for argument in arguments]
            pointers = (ctypes.c_void_p * len(packed))(*(x.ctypes.data for x in packed))
            gpu.count["launches"] += 1
            gpu.count["most_blocks"] = max(gpu.count["most_blocks"], *grid)
            _LIBRARIES[code].launch(*grid, *block, pointers)

        return launch

    monkeypatch.setattr(gpu.cupy, "RawKernel", raw_kernel, raising=False)
    monkeypatch.setattr(Formula, "programs", {})
    monkeypatch.setenv("XCPD_ENGINE", "auto")
    return gpu
