"""Archives whose errors persist or drift, and forecasts with leads."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

from tests.helpers import make_pair


def persistent(n, rho, shape=(4, 5), seed=0):
    """Errors of unit variance, of which the share `rho` lasts to the next day."""
    prediction, truth = make_pair(n, shape, seed=seed)
    errors = lfilter([np.sqrt(1 - rho**2)], [1, -rho], (truth - prediction).values, axis=0)
    return prediction, truth.copy(data=prediction.values + errors)


def with_leads(prediction, days=(1, 2)):
    steps = pd.Index(pd.to_timedelta(days, "D"), name="step")
    runs = xr.concat([prediction.shift(time=-day) for day in days], steps)
    return runs.transpose("time", ...)[: -max(days)]
