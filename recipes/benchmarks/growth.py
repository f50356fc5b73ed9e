"""Time and memory at ten times the cases, the cells or the members."""

import tracemalloc
from functools import partial

import xcpd
from recipes.benchmarks.jobs import daily
from recipes.benchmarks.measure import best_time, figure, section

OPTIONS = ({}, {"correction": "pattern", "localize": True}, {"margins": "location_scale"})


def _cost(call, repeats):
    seconds = best_time(call, repeats, budget=2)
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def _costs(options, days, grid, members, repeats):
    past, new, truth = daily(days, grid, days // 10)
    calibrate = partial(xcpd.calibrate, past, truth, **options)
    cal = calibrate()
    return _cost(calibrate, repeats), _cost(
        lambda: xcpd.sample(new, cal, members).compute(), repeats
    )


def growth(bench):
    days, repeats = 2 * bench.sizes.cases, bench.sizes.repeats
    height, width = (max(4, side // 4) for side in bench.sizes.coarse_grid)
    sizes = [(days, (height, width), 10), (10 * days, (height, width), 10)]
    sizes += [(days, (2 * height, 5 * width), 10), (days, (height, width), 100)]
    rows = []
    for options in OPTIONS:
        name = ", ".join(f"`{key}={value!r}`" for key, value in options.items()) or "Defaults"
        found = zip(*(_costs(options, *size, repeats) for size in sizes), strict=True)
        for verb, ((seconds, peak), *larger) in zip(("calibrate", "sample"), found, strict=True):
            factors = [f"{figure(s / seconds)}, {figure(p / peak)}" for s, p in larger]
            rows.append([name, f"`{verb}`", seconds, peak / 1e6, *factors])
    return section(
        f"**Growth** from {days} past and {days // 10} new cases of {height}×{width}, with 10 "
        "members. The last columns have the factors by which time and peak allocations grow.",
        ["Options", "Verb", "Seconds", "MB", "10 × cases", "10 × cells", "10 × members"],
        rows,
    )
