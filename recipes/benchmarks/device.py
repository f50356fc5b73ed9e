"""How much of a job on CuPy arrays is left to the host, through the tests' stand-in for CuPy."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import dask

import xcpd
from recipes.benchmarks import data
from recipes.benchmarks.measure import section


def _jobs(gpu, sizes):
    prediction, truth = map(gpu.move, data.pair(33, sizes.grid))
    past, new = prediction[:32], prediction[32:]

    def sampling(cal):
        return xcpd.sample(new, cal, 32).compute()

    for name, value in (
        ("score", "l2"),
        ("score", "sobolev"),
        ("correction", "pattern"),
        ("margins", "location_scale"),
    ):
        calibrate = partial(xcpd.calibrate, past, truth, **{name: value})
        yield f'`calibrate`, `{name}="{value}"`', calibrate
        cal = calibrate()
        members = sampling(cal)
        yield "then `sample`", partial(sampling, cal)
    yield "`verify`", lambda: xcpd.verify(members, truth).compute()


def _rows(sizes):
    from tests.gpu import strict_cupy

    gpu, rows = strict_cupy.install(), []
    with dask.config.set(scheduler="synchronous"):
        for name, call in _jobs(gpu, sizes):
            gpu.reset()
            start = time.process_time()
            call()
            seconds = time.process_time() - start
            host = seconds - gpu.count["seconds"]
            moved = (gpu.count["h2d_bytes"] + gpu.count["d2h_bytes"]) / 1e6
            rows.append([name, host, 100 * host / seconds, moved, gpu.syncs])
    return rows


def host_share(bench):
    # xarray and dask look for CuPy once, so the stand-in needs a process of its own.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        rows = pool.submit(_rows, bench.sizes).result()
    return section(
        "**Host work**, with 32 cases and 32 members of {}×{} as CuPy arrays. A stand-in does "
        "CuPy's work on the CPU; the host's is the rest.".format(*bench.sizes.grid),
        ["Job", "Host, s", "Host, % of CPU time", "Moved, MB", "Waits"],
        rows,
    )
