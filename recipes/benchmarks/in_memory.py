"""Sampling with everything in memory, and the size of a very long ensemble's graph."""

import time
from functools import partial
from importlib.util import find_spec

import cloudpickle
import dask
import numpy as np
import xarray as xr

import xcpd
from recipes.benchmarks import data
from recipes.benchmarks.measure import best_time, compute_counted, figure, section

SCORES = (
    *("l2", "l1", "huber", "knn", "gaussian", "student_t"),
    *("sobolev", "psd", "wavelet", "sobolev_psd", "l2_spectral", "trajectory"),
)
BANK = MEMBERS = 20
#: On a CPU the baseline takes minutes for all members, so it makes this many and is scaled up.
JAX_MEMBERS = 2


def devices():
    if find_spec("cupy"):
        import cupy

        if cupy.cuda.is_available():
            return ["cpu", "gpu"]
    return ["cpu"]


def _copy_seconds(ensemble, repeats):
    # The result may be a flipped view, whose slower copy would flatter xcpd.
    return best_time(np.ascontiguousarray(ensemble.values).copy, repeats)


def _jax_seconds(bench, name, prediction, truth, members, device):
    """The baseline's time for this many members, less compiling; None if it cannot run."""
    if not (bench.jax and find_spec("jax")):
        return None
    import jax

    from recipes.benchmarks import jax_baseline

    if device == "gpu" and jax.default_backend() != "gpu":
        return None
    made = JAX_MEMBERS if device == "cpu" and name != "trajectory" else members
    residuals = (truth - prediction).values
    run = jax_baseline.prepare(name, residuals, prediction.values, made, device)
    return best_time(run, bench.sizes.repeats, budget=1) * members / made


def _score_row(bench, name, prediction, truth, forecast, device):
    options = {"dim": "storm"} if name == "trajectory" else {}
    cal = xcpd.calibrate(prediction, truth, score=name, **options)
    sample = partial(xcpd.sample, forecast, cal, MEMBERS, device=device)
    ensemble, tasks = compute_counted(sample())
    if ensemble.cpd_status.any():
        raise RuntimeError(f"Some {name} members are off their level sets.")
    seconds = best_time(lambda: sample().compute(), 2 * bench.sizes.repeats, budget=2)
    copies = seconds / _copy_seconds(ensemble, 2 * bench.sizes.repeats)
    baseline = _jax_seconds(bench, name, prediction, truth, ensemble.cpd_status.size, device)
    return [
        f"`{name}`" + (" (GPU)" if device == "gpu" else ""),
        1000 * seconds,
        copies,
        "not run" if baseline is None else 1000 * baseline,
        "" if baseline is None else baseline / seconds,
        tasks,
    ]


def scores(bench):
    grid, storms = bench.sizes.grid, bench.sizes.storms
    prediction, truth = data.pair(BANK + 1, grid)
    fields = prediction[:BANK], truth[:BANK], prediction[BANK:]
    predicted, observed = data.tracks(storms + 100)
    tracks = predicted[:100], observed[:100], predicted[100:]
    rows = [
        _score_row(bench, name, *(tracks if name == "trajectory" else fields), device)
        for device in devices()
        for name in bench.scores
    ]
    return section(
        f"**Every score.** `sample(cal, {MEMBERS}).compute()` on one {grid[0]}×{grid[1]} float32 "
        f"field, with {BANK} cases in memory (`trajectory`: {storms} tracks of 12 points), against "
        "`ndarray.copy` of the output and the paper's algorithm in jitted JAX. JAX's time leaves "
        f"out compiling, and for fields on a CPU is that of {JAX_MEMBERS} members, scaled up.",
        ["Score", "xcpd, ms", "× copy", "JAX, ms", "JAX ÷ xcpd", "Tasks"],
        rows,
    )


def empty_forecast(path, days, grid):
    """A long prediction that takes no room: a store with no chunks written."""
    values = dask.array.zeros((days, *grid), chunks=(1, *grid), dtype="float32")
    data.labelled(values, "2030-01-01").to_dataset().to_zarr(
        path, compute=False, consolidated=False
    )
    return xr.open_zarr(path, consolidated=False).t2m


def graph(bench):
    sizes = bench.sizes
    cal = xcpd.open_calibration(bench.calibration[0])
    forecast = empty_forecast(bench.folder / "long.zarr", sizes.days, sizes.grid)
    start = time.perf_counter()
    ensemble = xcpd.sample(forecast, cal, sizes.members)
    seconds = time.perf_counter() - start
    pickled = len(cloudpickle.dumps(ensemble.data.dask))
    return section(
        f"**A long ensemble.** `sample` for {sizes.days:,} daily fields × {sizes.members} members "
        f"({figure(ensemble.nbytes / 1e9)} GB), from a saved calibration with a bank of "
        f"{figure(sizes.cases * forecast[0].nbytes / 1e6)} MB. One field is "
        f"{figure(forecast[0].nbytes / 1e6)} MB.",
        ["Building, s", "Blocks", "Pickled graph, MB"],
        [[seconds, f"{ensemble.data.npartitions:,}", pickled / 1e6]],
    )
