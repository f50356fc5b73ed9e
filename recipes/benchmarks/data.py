"""Sizes, and synthetic archives of those sizes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from scipy import fft
from zarr.codecs import BloscCodec

from recipes.benchmarks.measure import flush, run_xcpd


@dataclass(frozen=True)
class Sizes:
    grid: tuple[int, int]
    #: Calibration cases on disk.
    cases: int
    #: Times and members of the ensemble that is written.
    times: int
    members: int
    #: The grid and the starts of whole jobs, and the days of an archive of small fields.
    coarse_grid: tuple[int, int]
    starts: int
    small_days: int
    storms: int
    #: Times of the longest ensemble.
    days: int
    kills: int
    repeats: int


FULL = Sizes((721, 1440), 500, 20, 50, (121, 240), 220, 7300, 200, 10_958, 10, 5)
SMOKE = Sizes((19, 36), 30, 2, 5, (7, 12), 40, 60, 10, 60, 1, 1)

#: The codec of the archives and of xcpd's output. Slower ones would flatter xcpd.
LZ4 = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")


def red_noise(rng, count, grid):
    """Fields of unit variance, with most of it at large scales, as in the atmosphere."""
    wavenumber = np.hypot(fft.fftfreq(grid[0])[:, None], fft.rfftfreq(grid[1]))
    damping = (1 / (wavenumber + 0.02)).astype("float32")
    fields = rng.standard_normal((count, *grid), dtype="float32")
    for field in fields:
        field[:] = fft.irfft2(fft.rfft2(field) * damping, grid)
        field /= field.std()
    return fields


def labelled(values, start="1990-01-01"):
    count, rows, columns = values.shape
    coords = {
        "time": xr.date_range(start, periods=count),
        "lat": ("lat", np.linspace(90, -90, rows), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(columns) * 360 / columns, {"units": "degrees_east"}),
    }
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "t2m", {"units": "K"})


def pair(count, grid):
    """A prediction and its truth, in memory."""
    rng = np.random.default_rng(0)
    prediction = 288 + 5 * red_noise(rng, count, grid)
    size = rng.lognormal(0, 0.2, (count, 1, 1)).astype("float32")
    return labelled(prediction), labelled(prediction + size * red_noise(rng, count, grid))


def lazy_pair(count, grid, start="1990-01-01"):
    """A long prediction and its truth, made cheaply by turning two fields round the globe."""
    weather, error = red_noise(np.random.default_rng(0), 2, grid)

    def field(days, wrong):
        day = int(days[0])
        values = 288 + 5 * np.roll(weather, 7 * day, axis=1)
        if wrong:
            size = float(np.random.default_rng(day).lognormal(0, 0.2))
            values += size * np.roll(error, (3 * day, 11 * day), axis=(0, 1))
        return values[None]

    days = da.arange(count, chunks=1)
    options = {"new_axis": (1, 2), "chunks": (1, *grid), "meta": np.empty((0, 0, 0), "float32")}
    return tuple(labelled(days.map_blocks(field, w, **options), start) for w in (False, True))


def tracks(count, points=12):
    """Predicted and true storm tracks, in kilometres."""
    rng = np.random.default_rng(0)
    prediction = np.cumsum(rng.normal((-90, 50), 20, (count, points, 2)), axis=1)
    truth = prediction + np.cumsum(rng.normal(0, 25, prediction.shape), axis=1)
    return tuple(
        xr.DataArray(values.astype("float32"), dims=("storm", "point", "xy"), name="track")
        for values in (prediction, truth)
    )


def save(array, path):
    encoding = {array.name: {"compressors": (LZ4,)}}
    array.to_dataset().to_zarr(path, encoding=encoding, consolidated=False)
    flush(path)
    return path


@dataclass
class Bench:
    """One run's settings, and the files that its sections share, made when first needed."""

    sizes: Sizes
    folder: Path
    scores: Sequence[str]
    jax: bool

    @cached_property
    def archives(self):
        """The stores of past predictions and truths."""
        arrays = lazy_pair(self.sizes.cases, self.sizes.grid)
        names = ("prediction.zarr", "truth.zarr")
        return [save(array, self.folder / name) for array, name in zip(arrays, names, strict=True)]

    @cached_property
    def calibration(self):
        """The store that ``xcpd calibrate`` makes of the archives, and what that run cost."""
        path = self.folder / "calibration.zarr"
        return path, run_xcpd("calibrate", *self.archives, output=path)

    def forecast(self, times):
        """The store of a new prediction."""
        path = self.folder / f"forecast-{times}.zarr"
        if not path.exists():
            save(lazy_pair(times, self.sizes.grid, "2030-01-01")[0], path)
        return path
