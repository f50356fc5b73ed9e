"""The reference job from zarr to zarr: time against the disk's, and peak memory."""

import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import xarray as xr
import zarr
from dask.system import CPU_COUNT

import xcpd
from recipes.benchmarks.measure import best_time, figure, run_measured, run_xcpd, section

STREAMED = (
    {"score": "knn"},
    {"score": "gaussian", "correction": "linear"},
    {"score": "l2_spectral", "localize": True},
    {"correction": "pattern"},
    {"margins": "location_scale"},
)


def _open(path):
    return xr.open_zarr(path, consolidated=False).t2m


def _read(paths):
    """Read and decode every chunk, and keep none."""
    arrays = [_open(path).data for path in paths]
    dask.compute([a.map_blocks(lambda b: b[:1, :1, :1].copy(), chunks=(1, 1, 1)) for a in arrays])


def _on_threads(function, count):
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        list(pool.map(function, range(count)))


def throughput(bench):
    sizes, output = bench.sizes, bench.folder / "output.zarr"
    cal = xcpd.open_calibration(bench.calibration[0])
    forecast = bench.forecast(sizes.times)

    def clear():
        shutil.rmtree(output, ignore_errors=True)

    def timed(function):
        return best_time(function, min(2, sizes.repeats), before=clear)

    def calibrate():
        return xcpd.calibrate(*map(_open, bench.archives))

    reading = timed(lambda: _read(bench.archives))
    calibrating = timed(calibrate)
    saving = timed(lambda: calibrate().to_zarr(output))
    sampling = timed(lambda: xcpd.to_zarr(xcpd.sample(_open(forecast), cal, sizes.members), output))

    written = zarr.open_array(output / "t2m")
    layout = {"shape": written.shape, "chunks": written.chunks, "compressors": written.compressors}
    members = written[:, 0]
    bank = zarr.open_array(next(bench.calibration[0].glob("banks/residual-*")))
    fields = sizes.members * sizes.times
    rows = np.random.default_rng(0).integers(sizes.cases, size=fields)

    def write():
        array = zarr.create_array(output, dtype="float32", **layout)
        array = array.with_config({"write_empty_chunks": True})
        step = array.chunks[1]

        def store(block):
            times = slice(block * step, (block + 1) * step)
            count = len(range(sizes.times)[times])
            array[:, times] = np.broadcast_to(members[:, None], (len(members), count, *sizes.grid))

        _on_threads(store, -(-sizes.times // step))

    writing = timed(write)
    fetching = timed(lambda: _on_threads(lambda i: bank[rows[i]].size, fields))
    clear()

    def row(job, seconds, baseline, against):
        return [job, seconds, baseline, against, seconds / against]

    parts = f"writing from memory ({figure(writing)} s) and reading the base fields, with zarr"
    return section(
        f"**From zarr to zarr.** {sizes.cases} cases of {sizes.grid[0]}×{sizes.grid[1]}, `l2`, "
        "Blosc lz4 throughout. Inputs are in the page cache, and writes are not flushed.",
        ["Job", "xcpd, s", "Baseline", "Baseline, s", "Ratio"],
        [
            row("`calibrate`", calibrating, "reading both archives", reading),
            row("`calibrate`, then `to_zarr`", saving, "reading both archives", reading),
            row(
                f"`sample` {sizes.times} times × {sizes.members} members, then `to_zarr`",
                *(sampling, parts, writing + fetching),
            ),
        ],
    )


def memory(bench):
    sizes, output = bench.sizes, bench.folder / "output.zarr"
    field = 4 * sizes.grid[0] * sizes.grid[1] / 1e9

    def row(command, gigabytes, cost):
        peak = cost.peak_bytes / 1e9
        speed = cost.seconds / gigabytes
        return [command, gigabytes, cost.seconds, speed, peak]

    cal, cost = bench.calibration
    rows = [row(f"`xcpd calibrate`, {sizes.cases} cases", 2 * sizes.cases * field, cost)]
    for times in (sizes.times, 10 * sizes.times):
        command, size = f"`xcpd sample`, {times} times", times * sizes.members * field
        if 1.1e9 * size > shutil.disk_usage(bench.folder).free:
            rows.append([command, size, "not run: too little disk", "", ""])
            continue
        cost = run_xcpd("sample", cal, bench.forecast(times), "-n", sizes.members, output=output)
        shutil.rmtree(output)
        rows.append(row(command, size, cost))
    return section(
        f"**Memory.** The command line, with {sizes.members} members. Times include starting "
        "Python and flushing the output to the disk.",
        ["Command", "Output, GB", "Time, s", "s per GB", "Peak resident, GB"],
        rows,
    )


def calibrate_and_sample(archives, options):
    prediction, truth = map(_open, archives)
    xcpd.sample(prediction[:1], xcpd.calibrate(prediction, truth, **options), 4).compute()


def _in_a_process(function, *arguments):
    call = f"from {__name__} import *; {function.__name__}(*{arguments!r})"
    return run_measured(sys.executable, "-c", call)


def streaming(bench):
    rows = []
    for options in STREAMED:
        cost = _in_a_process(calibrate_and_sample, list(map(str, bench.archives)), options)
        peak = cost.peak_bytes / 1e9
        call = ", ".join(f"{name}={value!r}" for name, value in options.items())
        rows.append([f"`{call}`", cost.seconds, peak])
    return section(
        f"**Options that fit something.** `calibrate` on {bench.sizes.cases} cases from zarr, "
        "then 4 members of one time.",
        ["Options", "Time, s", "Peak resident, GB"],
        rows,
    )
