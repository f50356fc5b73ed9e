"""Small jobs run on a GPU and on the CPU, for whoever has a GPU to check and time it."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from xcpd._numerics.device import check_device, to_device, to_host
from xcpd._numerics.engines import Formula
from xcpd._numerics.flow import Repulsion
from xcpd._numerics.scores import score_names
from xcpd._workflow.calibrate import calibrate
from xcpd._workflow.sample import sample
from xcpd._workflow.verify import verify

#: Just large enough to be worked on in float32, and large enough to time.
_CHECKED_GRID, _TIMED_GRID = (61, 72), (361, 720)
_TIMED_SCORES, _TIMED_MEMBERS = ("l2", "sobolev", "l2_spectral"), 20
#: The devices round differently. Results may differ by this share of their size.
_AGREEMENT = 0.01


def gpu_report() -> tuple[str, bool]:
    """A report to print, and whether every check passed. Raises ValueError if there is no GPU."""
    check_device("gpu")
    lines, passed = ["Difference from the CPU's results"], True
    with warnings.catch_warnings():
        # A kernel that fails is listed below.
        warnings.simplefilter("ignore")
        for name, (prediction, truth), fitting, drawing in jobs():
            try:
                difference = _difference(prediction, truth, fitting, drawing)
                agrees, found = difference <= _AGREEMENT, f"{difference:.0e}"
            # CuPy and the driver raise errors of their own, and the other checks may yet pass.
            except Exception as error:
                agrees, found = False, f"{type(error).__name__}: {error}"
            lines.append(f"  {name:24}{'ok' if agrees else 'FAILED':8}{found}")
            passed &= agrees
        timings = list(_timings()) if passed else []
    tried = [program for program in Formula.programs.values() if "CUDA" in program.built]
    failed = [program for program in tried if program.built["CUDA"] is None]
    lines.append(f"CUDA kernels: {len(tried) - len(failed)} of {len(tried)} passed their checks")
    lines += sorted({f"  {program.name:24}FAILED  {program.failure}" for program in failed})
    return "\n".join(lines + timings), passed and not failed


def jobs() -> Iterator[tuple[str, tuple[xr.DataArray, ...], dict[str, Any], dict[str, Any]]]:
    """Between them these use every kind of kernel: a name, a pair, and options to fit and draw."""
    fields = _pair(40, _CHECKED_GRID)
    rain = tuple((side - 288).clip(min=0) for side in fields)
    tracks = tuple(xr.DataArray(x.values[:, :12, :2], dims=("time", "point", "xy")) for x in fields)
    for score in sorted(score_names()):
        yield score, tracks if score == "trajectory" else fields, {"score": score}, {}
    yield "bounds", rain, {"bounds": (0, None)}, {}
    yield "l1 with bounds", rain, {"score": "l1", "bounds": (0, None)}, {}
    yield "repulsion", fields, {}, {"repulsion": Repulsion(steps=2)}
    yield "location_scale", fields, {"margins": "location_scale"}, {}
    yield "censored", rain, {"margins": "censored", "bounds": (0, None)}, {}


def _pair(days: int, grid: tuple[int, int]) -> tuple[xr.DataArray, ...]:
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((2, days, *grid), dtype=np.float32)
    weather, error = noise + np.roll(noise, 1, axis=2) + np.roll(noise, 1, axis=3)
    error *= rng.lognormal(0, 0.2, (days, 1, 1))
    coords = {
        "time": xr.date_range("2000-01-01", periods=days),
        "lat": np.linspace(-90, 90, grid[0]),
        "lon": np.arange(grid[1]) * 360 / grid[1],
    }
    return tuple(xr.DataArray(288 + x, coords) for x in (3 * weather, 3 * weather + error))


def _difference(prediction: Any, truth: Any, fitting: dict, drawing: dict) -> float:
    """The larger of the differences in members, against their spread, and in their CRPS."""
    members, crps = [], []
    for device in ("cpu", "gpu"):
        cal = calibrate(prediction[:-2], truth[:-2], device=device, **fitting)
        ensemble: Any = sample(prediction[-2:], cal, 4, device=device, **drawing).compute()
        members.append(to_host(ensemble.data))
        scores = verify(ensemble.copy(data=to_device(ensemble.data, device)), truth[-2:]).compute()
        crps.append(to_host(scores["crps"].data).mean())
    spread = members[0].std(axis=ensemble.get_axis_num("sample")).mean()
    moved = np.sqrt(np.mean((members[1] - members[0]) ** 2))
    return float(np.max([moved / spread, abs(crps[1] / crps[0] - 1)]))


def _timings() -> Iterator[str]:
    prediction, truth = _pair(21, _TIMED_GRID)
    rows, columns = _TIMED_GRID
    yield f"Milliseconds for {_TIMED_MEMBERS} members of {rows} by {columns}, back on the host"
    for score in _TIMED_SCORES:
        cal, line = calibrate(prediction[:-1], truth[:-1], score=score), f"  {score:24}"
        for device in ("cpu", "gpu"):
            seconds = []
            for _ in range(3):
                start = time.perf_counter()
                sample(prediction[-1:], cal, _TIMED_MEMBERS, device=device).compute()
                seconds.append(time.perf_counter() - start)
            line += f"{device.upper()} {1000 * min(seconds):<8.0f}"
        yield line.rstrip()
