"""Clocks, peak memory and tables."""

import os
import platform
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from dask.callbacks import Callback
from dask.system import CPU_COUNT

from recipes.common.running import markdown_table

XCPD = (sys.executable, "-m", "xcpd")

# A child inherits its parent's peak memory, so a small process has to stand between the two.
_METER = """
import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(os.waitstatus_to_exitcode(status))
"""


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int


def flush(folder):
    """Wait until the files in a folder are on the disk."""
    for parent, _, names in os.walk(folder):
        for name in names:
            with open(Path(parent, name), "rb") as file:
                os.fsync(file)


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
    return done.stdout


def run_measured(*command, output=None):
    """Run a command; the time includes flushing its `output` to the disk."""
    start = time.perf_counter()
    peak = int(run(sys.executable, "-c", _METER, *command))
    if output:
        flush(output)
    return Cost(time.perf_counter() - start, peak)


def run_xcpd(*arguments, output):
    return run_measured(*XCPD, *arguments, "-o", output, output=output)


def best_time(function, repeats, *, budget=4.0, at_least=2, before=None):
    """The shortest of `repeats` runs. After `at_least`, stop once `budget` seconds are spent."""
    times = []
    while len(times) < repeats and (len(times) < at_least or sum(times) < budget):
        if before:
            before()
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
        del result
    return min(times)


def compute_counted(ensemble):
    """The computed ensemble, and the number of tasks that dask ran for it."""
    keys = []
    with Callback(pretask=lambda key, *_: keys.append(key)):
        return ensemble.compute(), len(keys)


def figure(value):
    """Three significant digits, and never an exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def section(caption, header, rows):
    rows = [[figure(cell) if isinstance(cell, float) else cell for cell in row] for row in rows]
    return f"{caption}\n\n{markdown_table(header, rows)}"


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "xarray", "dask", "zarr"))
    return (
        f"Measured on {CPU_COUNT} cores of {next(names, platform.machine())} with "
        f"{memory:.0f} GiB; Python {platform.python_version()}, {packages}."
    )
