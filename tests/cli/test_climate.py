"""A projection from a shell, with the run in two files and the ensemble made in two jobs."""

import pytest
import xarray as xr

import xcpd
from tests.climate.runs import like, temperature, weather


@pytest.mark.slow
@pytest.mark.parametrize("how", ["--tune", "--correction climate"])
def test_a_projection_in_pieces(run, how):
    model = temperature(weather(1981, 2060, 1, calendar="noleap"), 286)
    model = like(model, model + 0.05 * (model.time.dt.year - 2000))
    observed = temperature(weather(1981, 2019, 0))
    model[:408].to_netcdf("tas_historical.nc")
    model[408:].to_netcdf("tas_ssp.nc")
    observed.to_netcdf("obs.nc")
    said = run(f"calibrate 'tas_*.nc' obs.nc {how} -o cal.zarr")
    assert ("free run" in said.err) == (how == "--tune")
    run("sample cal.zarr tas_ssp.nc -n 5 --start 2041 --end 2058 -o parts.zarr")
    run("sample cal.zarr tas_ssp.nc -n 5 --start 2059 -o parts.zarr --append")
    run("sample cal.zarr 'tas_*.nc' -n 5 --start 2041 -o whole.zarr")
    parts, whole = (xcpd.open_ensemble(f"{name}.zarr").compute() for name in ("parts", "whole"))
    xr.testing.assert_equal(parts, whole)
    assert float(whole.tas.mean() - observed.mean()) == pytest.approx(2.5, abs=0.3)
