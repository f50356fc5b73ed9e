"""Made-up free runs and observations, whose true climates are known."""

import numpy as np
import xarray as xr
from scipy.signal import lfilter

#: Cases in a year, and the lag-1 autocorrelation of their weather.
_CADENCES = {"YS": (1, 0.1), "MS": (12, 0.2), "D": (365, 0.7)}


def weather(first, last, seed, freq="MS", calendar="standard", cells=4):
    """Standard normal, and alike at neighbouring times and stations."""
    time = xr.date_range(
        str(first),
        str(last + 1),
        freq=freq,
        calendar=calendar,
        inclusive="left",
        use_cftime=calendar != "standard",
    )
    rng, memory = np.random.default_rng(seed), _CADENCES[freq][1]
    noise = 0.6 * rng.normal(size=(time.size, 1)) + 0.8 * rng.normal(size=(time.size, cells))
    values = lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)
    return xr.DataArray(values, {"time": time, "station": np.arange(cells)})


def winter(field):
    """1 in mid-January and −1 in mid-July."""
    return np.cos(2 * np.pi * (field.time.dt.dayofyear - 15) / field.time.dt.days_in_year)


def temperature(noise, mean=283.0, cycle=8.0, spread=1.5):
    values = noise * spread * (1 + 0.3 * winter(noise)) + mean - cycle * winter(noise)
    return values.rename("tas").assign_attrs(units="K")


def rain(noise, dry=0.3, size=4.0, power=1.5):
    values = size * np.maximum(noise + 0.3 * winter(noise) - dry, 0) ** power
    return values.rename("pr").assign_attrs(units="mm/day")


def anomalies(field):
    months = field.groupby("time.month")
    return months - months.mean([dim for dim in field.dims if dim != "station"])


def like(field, values):
    return field.copy(data=values.transpose(*field.dims).values)
