"""The CUDA kernels that real jobs use: run on the CPU, compiled by NVRTC, and reported on."""

import ctypes
import os
from importlib.metadata import PackageNotFoundError, files

import numpy as np
import pytest

from tests.numerics.problems import Backend, assert_arrived, make_problem
from xcpd._front.cli import main
from xcpd._numerics.engines import Formula, cuda
from xcpd._workflow import gpu_report


@pytest.fixture
def nvrtc():
    """A function that compiles CUDA source for an architecture, and returns the machine code."""
    try:
        paths = [f.locate() for f in files("nvidia-cuda-nvrtc") if f.name.startswith("libnvrtc")]
    except PackageNotFoundError:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs nvidia-cuda-nvrtc")
    # The compiler looks for its built-ins by name, so they are loaded first.
    _, library = (
        ctypes.CDLL(str(next(path for path in paths if path.name.startswith(name))))
        for name in ("libnvrtc-builtins.so", "libnvrtc.so")
    )

    def compile_for(source, architecture):
        program, size = ctypes.c_void_p(), ctypes.c_size_t()
        library.nvrtcCreateProgram(
            ctypes.byref(program), source.encode(), b"xcpd.cu", 0, None, None
        )
        flags = [flag.encode() for flag in (*cuda.OPTIONS, f"--gpu-architecture={architecture}")]
        failed = library.nvrtcCompileProgram(
            program, len(flags), (ctypes.c_char_p * len(flags))(*flags)
        )
        part = "ProgramLog" if failed else "CUBIN"
        getattr(library, f"nvrtcGet{part}Size")(program, ctypes.byref(size))
        result = ctypes.create_string_buffer(size.value)
        getattr(library, f"nvrtcGet{part}")(program, result)
        library.nvrtcDestroyProgram(ctypes.byref(program))
        assert not failed, result.value.decode()
        return result.raw

    return compile_for


@pytest.fixture
def one_job(monkeypatch):
    jobs = [job for job in gpu_report.jobs() if job[0] == "l2"]
    monkeypatch.setattr(gpu_report, "jobs", lambda: jobs)
    monkeypatch.setattr(gpu_report, "_TIMED_GRID", (8, 12))
    monkeypatch.setattr(gpu_report, "_TIMED_SCORES", ("l2",))


@pytest.mark.slow
def test_every_kernel_gives_the_cpus_results_and_compiles(emulated_cuda, nvrtc, monkeypatch):
    monkeypatch.setattr(gpu_report, "_TIMED_SCORES", ())
    text, passed = gpu_report.gpu_report()
    assert passed, text
    programs = [program for program in Formula.programs.values() if program.built.get("CUDA")]
    names = {program.name for program in programs}
    assert {"rescaled", "stretch_trial", "shut", "stencil", "roughness", "step"} <= names
    assert {"squares", "decoded"} <= names
    # One unit, as each start of the compiler costs more than a kernel does.
    source = "\n".join(
        f"namespace n{i} {{ {cuda.source(program).replace('xcpd_', f'xcpd_{i}_')} }}"
        for i, program in enumerate(programs)
    )
    for architecture in ("sm_80", "sm_90"):
        code = nvrtc(source, architecture)
        assert all(f"xcpd_{i}_{p.name}".encode() in code for i, p in enumerate(programs))


@pytest.mark.filterwarnings("error")
def test_many_thread_blocks_share_one_members_sums(emulated_cuda):
    p = make_problem("l2", shape=(300, 256), dtype="float32", uneven=False)
    p.prediction, p.index, p.thresholds = p.prediction[:1], p.index[:1, :1], p.thresholds[:1, :1]
    residual = emulated_cuda.asarray(p.bank[:1])
    p.score.value(residual, residual, p.geometry)
    emulated_cuda.reset()
    p.score.value(residual, residual, p.geometry)
    assert emulated_cuda.count["launches"] == 1 and emulated_cuda.count["most_blocks"] > 4
    members = Backend(emulated_cuda.asarray).flow(p, bounds=[(283, np.inf)])
    assert_arrived(p, members)
    expected = Backend(np.asarray).flow(p, bounds=[(283, np.inf)])
    np.testing.assert_allclose(members.fields, expected.fields, atol=1e-3, rtol=0)


def test_the_report_times_a_gpu_that_passes(gpu, one_job, capsys):
    assert not main(["info", "--gpu"])
    words = capsys.readouterr().out.split()
    assert {"ok", "CPU", "GPU"} <= set(words) and "FAILED" not in words


def test_the_report_names_a_wrong_kernel_that_the_array_code_replaced(gpu, one_job, monkeypatch):
    monkeypatch.setenv("XCPD_ENGINE", "auto")
    monkeypatch.setattr(Formula, "programs", {})
    monkeypatch.setattr(cuda, "build", lambda _: lambda sweep, operands, out: out[0].fill(1))
    text, passed = gpu_report.gpu_report()
    lines = [line.split() for line in text.splitlines()]
    assert not passed and lines[1][:2] == ["l2", "ok"]
    assert ["rescaled", "FAILED", "its", "results", "differ"] in [line[:5] for line in lines]


def test_the_report_fails_a_gpu_that_gives_other_members(gpu, one_job, monkeypatch):
    monkeypatch.setattr(gpu.cupy, "sqrt", lambda x: x**0.4, raising=False)
    text, passed = gpu_report.gpu_report()
    assert not passed and text.splitlines()[1].split()[:2] == ["l2", "FAILED"]
