"""Simulated forecasts whose true predictive distributions are known."""

import numpy as np
import pytest
import xarray as xr
from scipy import special

KINDS = ["location_scale", "kernel", "forest", "blend"]


def needs(kind):
    if kind in ("forest", "blend"):
        pytest.importorskip("sklearn")
    return kind


def labelled(values, name, **attrs):
    coords = {
        "time": xr.date_range("2001-01-01", periods=len(values)),
        "station": np.arange(values.shape[-1]),
    }
    dims = ("time", "member", "station") if values.ndim == 3 else ("time", "station")
    return xr.DataArray(values, coords, dims, name=name, attrs=attrs)


def shared_noise(rng, days, stations):
    """Standard normal, with half of its variance common to all stations."""
    return (rng.normal(size=(days, 1)) + rng.normal(size=(days, stations))) / np.sqrt(2)


def temperature(days=400, stations=4, seed=0):
    """A biased ensemble whose spread tells its error; the truth; and that one's mean and spread."""
    rng = np.random.default_rng(seed)
    signal = 3 * shared_noise(rng, days, stations)
    spread = rng.lognormal(0, 0.5, (days, stations))
    draws = rng.normal(size=(days, 8, stations))
    draws = (draws - draws.mean(1, keepdims=True)) / draws.std(1, ddof=1, keepdims=True)
    members = 285 + signal[:, None] + 0.5 * spread[:, None] * draws
    mean = 283 + np.arange(stations) + 0.7 * signal
    truth = mean + spread * shared_noise(rng, days, stations)
    return labelled(members, "tas", units="K"), labelled(truth, "tas", units="K"), mean, spread


def rain(days=500, stations=4, seed=0):
    """A prediction that drizzles, the truth, and its true chance of being dry."""
    rng = np.random.default_rng(seed)
    signal = shared_noise(rng, days, stations)
    truth = np.maximum(1.5 * signal + 0.8 * shared_noise(rng, days, stations) - 0.2, 0) ** 2
    prediction = np.logaddexp(0, 1.5 * signal) ** 2
    sides = (labelled(side, "pr", units="mm/day") for side in (prediction, truth))
    return *sides, special.ndtr((0.2 - 1.5 * signal) / 0.8)


def crps(members, truth):
    """From its definition."""
    apart = abs(members - members.rename(sample="other")).mean(["sample", "other"])
    return float((abs(members - truth).mean("sample") - apart / 2).mean())
