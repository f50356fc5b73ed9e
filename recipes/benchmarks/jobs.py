"""Whole jobs as users run them, each as a multiple of copying its data in memory."""

from functools import partial

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import xcpd
from recipes.benchmarks import data
from recipes.benchmarks.measure import best_time, section

RAIN = {"bounds": (0, None)}


def _fields(rng, *shape):
    return 5 * gaussian_filter(rng.standard_normal(shape, "f4"), 1.5, axes=(-2, -1), mode="wrap")


def _grid(rows, columns):
    return {
        "latitude": ("latitude", np.linspace(-90, 90, rows), {"units": "degrees_north"}),
        "longitude": ("longitude", np.arange(columns) * 360 / columns, {"units": "degrees_east"}),
    }


def forecasts(starts, grid, new=10, leads=6):
    """Past and new predictions of two variables and their truth, laid out as in WeatherBench 2."""
    rng, count = np.random.default_rng(0), starts + new
    days, steps = xr.date_range("2020-01-01", periods=count + leads), np.arange(1, leads + 1)
    coords = {"time": days[:count], "prediction_timedelta": steps * np.timedelta64(1, "D")}
    prediction, truth = xr.Dataset(), xr.Dataset()
    for name in ("temperature", "geopotential"):
        observed = 280 + 3 * _fields(rng, days.size, *grid)
        truth[name] = xr.DataArray(observed, {"time": days, **_grid(*grid)})
        values = np.stack([observed[k : k + count] for k in steps], axis=1)
        values += _fields(rng, *values.shape)
        prediction[name] = xr.DataArray(values, {**coords, **_grid(*grid)})
    return prediction.isel(time=slice(starts)), prediction.isel(time=slice(starts, None)), truth


def daily(days, grid, new):
    """Past and new predictions of one variable without leads, and their truth."""
    rng = np.random.default_rng(0)
    coords = {"time": xr.date_range("1980-01-01", periods=days + new), **_grid(*grid)}
    prediction = xr.DataArray(280 + 3 * _fields(rng, days + new, *grid), coords, name="t2m")
    return prediction[:days], prediction[days:], prediction + _fields(rng, *prediction.shape)


def rain(days, grid, new):
    return [(side - 280).clip(0) for side in daily(days, grid, new)]


def _sampling(archive, n=50, store=None, **options):
    past, new, truth = archive
    cal = xcpd.calibrate(past, truth, **options)
    if store:
        cal.to_zarr(store)
        cal = xcpd.open_calibration(store)
    return lambda: xcpd.sample(new, cal, n).compute(), n * new.nbytes


def _fitting(archive, verb=xcpd.calibrate, **options):
    past, _, truth = archive
    return partial(verb, past, truth, **options), 2 * past.nbytes


def _verifying(archive):
    ensemble = _sampling(archive)[0]()
    return lambda: xcpd.verify(ensemble, archive[2]).compute(), ensemble.nbytes


def _jobs(bench):
    """Each job's archive and name, its call, and the bytes whose copy it is compared with."""
    sizes = bench.sizes
    grid, days = sizes.coarse_grid, sizes.cases
    archive = forecasts(sizes.starts, grid)
    yield "Forecasts", "`sample`", *_sampling(archive)
    yield "", "`sample`, saved calibration", *_sampling(archive, store=bench.folder / "jobs.zarr")
    local = {"correction": "pattern", "localize": True}
    yield "", '`sample`, `correction="pattern", localize=True`', *_sampling(archive, **local)
    yield "", '`sample`, `margins="location_scale"`', *_sampling(archive, margins="location_scale")
    yield "", "`calibrate`", *_fitting(archive)
    yield "", '`calibrate`, `correction="pattern"`', *_fitting(archive, correction="pattern")
    yield (
        "",
        '`calibrate`, `margins="location_scale"`',
        *_fitting(archive, margins="location_scale"),
    )
    yield "", "`tune`", *_fitting(archive, xcpd.tune)
    archive = rain(days, grid, days // 10)
    yield "Rain", "`sample`, `bounds=(0, None)`", *_sampling(archive, **RAIN)
    yield "", '`sample`, `margins="censored"`', *_sampling(archive, margins="censored", **RAIN)
    archive = daily(sizes.small_days, (20, 30), sizes.small_days // 2)
    yield "Small fields", "`sample`", *_sampling(archive)
    yield "Daily", "`verify`", *_verifying(daily(100, grid, sizes.times))
    prediction, truth = data.pair(21, sizes.grid)
    archive = prediction[:20], prediction[20:], truth
    for label, score in (("Global", "l2"), ("", "sobolev"), ("", "l2_spectral")):
        yield label, f'`sample`, `score="{score}"`', *_sampling(archive, 20, score=score)


def jobs(bench):
    block = np.ones(64 * np.prod(bench.sizes.grid), "float32")
    rows = []
    for archive, name, call, size in _jobs(bench):
        seconds = best_time(call, 3 * bench.sizes.repeats, budget=8)
        copying = best_time(block.copy, bench.sizes.repeats) * size / block.nbytes
        rows.append([archive, name, size / 1e6, seconds, seconds / copying])
    return section(
        "**Whole jobs**, in memory.", ["Archive", "Job", "MB", "Seconds", "× copy"], rows
    )
