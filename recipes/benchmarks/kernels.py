"""Each compiled loop against the array code, on the operands that real jobs give it."""

import os
from collections import defaultdict
from functools import partial
from unittest import mock

import dask

import xcpd
from recipes.benchmarks import data
from recipes.benchmarks.measure import best_time, section
from xcpd._numerics.engines import array_code, formula

SCORES = ("l2", "l1", "gaussian", "sobolev", "psd", "l2_spectral")


def kernels(bench):
    prediction, truth = data.pair(21, bench.sizes.grid)
    rain = [(side - 288).clip(0) for side in (prediction, truth)]
    jobs = [(prediction, truth, {"score": score}) for score in SCORES]
    jobs += [(*rain, {"score": score, "bounds": (0, None)}) for score in ("l2", "l1")]
    jobs += [(*rain, {"margins": "censored", "bounds": (0, None)})]
    seconds, run = defaultdict(lambda: [0.0, 0.0]), formula._run

    def timed(program, sweep, operands, outputs, xp):
        run(program, sweep, operands, outputs, xp)
        if loop := program.built.get("numba"):
            call = sweep, operands, [output.copy() for output in outputs]
            for i, engine in enumerate((partial(array_code.run, program), loop)):
                seconds[program.name][i] += best_time(partial(engine, *call), 2)

    with (
        mock.patch.object(formula, "_run", timed),
        mock.patch.dict(os.environ, XCPD_ENGINE="compiled"),
        dask.config.set(scheduler="synchronous"),
    ):
        for past, observed, options in jobs:
            xcpd.sample(past[20:], xcpd.calibrate(past[:20], observed, **options), 4).compute()
    rows = [[f"`{name}`", 1000 * a, 1000 * b, a / b] for name, (a, b) in sorted(seconds.items())]
    return section(
        "**Compiled loops**, on one thread, summed over their calls.",
        ["Loop", "Array code, ms", "numba, ms", "Gain"],
        rows,
    )
