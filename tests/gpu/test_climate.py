"""A free run's members, kept in order, are the same on either device."""

import numpy as np
import pytest
import xarray as xr

from tests.climate.runs import rain, temperature, weather


@pytest.mark.slow
def test_climate_margins_and_order_on_the_device(gpu):
    def archive(seed):
        noise = [weather(2001, 2008, seed + i) for i in range(3)]
        low = temperature(noise[0])
        return xr.Dataset({"tasmin": low, "tasmax": low + abs(noise[1]), "pr": rain(noise[2])})

    run, options = archive(0), {"correction": "climate", "ordered": [("tasmin", "tasmax")]}
    cal = run.cpd.calibrate(archive(3), bounds={"pr": (0, None)}, **options)
    new = run.isel(time=slice(6))
    host, device = (new.cpd.sample(cal, 4, device=where).compute() for where in ("cpu", "gpu"))
    for name in host:
        np.testing.assert_allclose(device[name], host[name], rtol=1e-4, atol=1e-3)
