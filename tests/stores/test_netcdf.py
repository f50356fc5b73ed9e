import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xcpd
from tests.helpers import make_pair
from tests.stores.jobs import MADE, make_ensemble

STEPS = pd.to_timedelta([24, 48], "h").rename("step")


def forecasts():
    """Members of three starts and two leads."""
    parts = [make_ensemble(2, 3, (2, 3), seed=seed)[["tas"]] for seed in range(2)]
    return xr.concat(parts, STEPS, coords=["cpd_alpha", "cpd_status"])


def stations():
    flat = make_ensemble(2, 3, (2, 3))[["tas"]].stack(station=["lat", "lon"])
    return flat.reset_index("station")


FORMS = {
    "times": lambda: make_ensemble(2, 3, (2, 3)).transpose("lon", "sample", "lat", "time"),
    "one time": lambda: make_ensemble(2, 3, (2, 3)).isel(time=1),
    "forecasts": forecasts,
    "one start": lambda: forecasts().isel(time=1),
    "one lead": lambda: forecasts().isel(step=1),
    "one forecast": lambda: forecasts().isel(step=1, time=0),
    "360 days": lambda: forecasts().assign_coords(
        time=xr.date_range("2001-02-28", periods=3, calendar="360_day")
    ),
    "stations": stations,
    "a height": lambda: make_ensemble(2, 3, (2, 3)).assign_coords(
        height=((), 2.0, {"units": "m", "axis": "Z", "positive": "up"})
    ),
}


@pytest.mark.skipif(not shutil.which("cdo"), reason="needs cdo")
@pytest.mark.parametrize("form", FORMS)
def test_cdo_reads_each_value_at_its_valid_time(tmp_path, form):
    ensemble = FORMS[form]()
    ensemble.cpd.to_netcdf(tmp_path / "e.nc")
    command = ["cdo", "-s", "outputtab,date,lev,lat,lon,value,nohead", "-selname,tas", "e.nc"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    rows = [line.split() for line in done.stdout.splitlines()]
    found = sorted((d, *map(float, numbers)) for d, *numbers in rows if numbers[-1] != "nan")
    table = ensemble.tas.to_dataframe().reset_index().dropna()
    valid = (
        time + step
        for time, step in zip(
            table.time, table.get("step", STEPS[:1].repeat(len(table)) * 0), strict=True
        )
    )
    dates = [time.strftime("%Y-%m-%d") for time in valid]
    expected = sorted(zip(dates, table["sample"], table.lat, table.lon, table.tas, strict=True))
    assert [row[0] for row in found] == [row[0] for row in expected]
    np.testing.assert_allclose([row[1:] for row in found], [row[1:] for row in expected], rtol=1e-6)


def test_forecasts_are_listed_along_time_and_each_block_is_made_once(tmp_path):
    MADE.clear()
    forecasts().cpd.to_netcdf(tmp_path / "e.nc")
    assert len(MADE) == 6
    written = xr.load_dataset(tmp_path / "e.nc", decode_timedelta=True)
    assert written.tas.dims == ("time", "sample", "lat", "lon")
    assert (written.valid_time == written.forecast_reference_time + written.step).all()
    chosen = forecasts().sel(
        time=written.forecast_reference_time.variable, step=written.step.variable
    )
    for name in ("tas", "cpd_alpha"):
        np.testing.assert_array_equal(written[name], chosen[name].transpose("time", ...))


@pytest.mark.parametrize(
    ("starts", "unit", "valid"),
    [
        ([1990, 1991], "years", ["1991-01-01", "1992-01-01", "1992-01-01", "1993-01-01"]),
        (
            ["2001-01-01", "2001-12-31"],
            "months",
            ["2001-02", "2001-03", "2002-01-28", "2002-02-28"],
        ),
    ],
)
def test_leads_of_months_and_years(tmp_path, starts, unit, valid):
    times = starts if unit == "years" else np.array(starts, "M8[s]")
    leads = ("step", [1, 2], {"units": unit})
    forecasts().isel(time=[0, 1]).assign_coords(time=times, step=leads).cpd.to_netcdf(
        tmp_path / "e"
    )
    written = xr.load_dataset(tmp_path / "e", engine="netcdf4")
    np.testing.assert_array_equal(written.valid_time, np.array(valid, "M8[s]"))


def test_listed_forecasts_can_be_verified(tmp_path):
    members = forecasts().tas.fillna(280)
    truth = make_ensemble(1, 6, (2, 3), seed=2).tas[0].reset_coords(drop=True).fillna(280)
    members.cpd.to_netcdf(tmp_path / "e.nc")
    scores = xr.load_dataset(tmp_path / "e.nc", decode_timedelta=True).tas.cpd.verify(truth)
    cases = {"time": scores.forecast_reference_time.variable, "step": scores.step.variable}
    assert scores.crps.size == 6
    np.testing.assert_allclose(scores.crps, members.cpd.verify(truth).crps.sel(cases))


def test_only_a_whole_file_of_our_own_is_replaced(tmp_path):
    path, ensemble = tmp_path / "e.nc", make_ensemble()
    ensemble.cpd.to_netcdf(path)
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        ensemble.cpd.to_netcdf(path)
    failing = ensemble.tas.copy(data=ensemble.tas.data.map_blocks(lambda _: 1 / 0, dtype="f4"))
    with pytest.raises(ZeroDivisionError):
        failing.cpd.to_netcdf(path, overwrite=True)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]
    ensemble.to_netcdf(path)
    with pytest.raises(FileExistsError, match="not a file that xcpd wrote"):
        ensemble.cpd.to_netcdf(path, overwrite=True)


def test_members_on_levels_are_written_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="cdo will skip 'tas'"):
        make_ensemble().tas.expand_dims(level=[500, 850]).cpd.to_netcdf(tmp_path / "e.nc")


@pytest.mark.parametrize(("name", "options"), [("e.nc", {}), ("3", {}), ("2", {"zarr_format": 2})])
def test_outputs_follow_cf(tmp_path, name, options):
    prediction, truth = (side.to_dataset() for side in make_pair(32))
    truth["lat_bnds"] = ("lat", "nv"), np.c_[truth.lat - 1, truth.lat + 1]
    truth["lat"].attrs["bounds"], truth.attrs["Conventions"] = "lat_bnds", "CF-1.8"
    members = prediction.isel(time=[31]).cpd.sample(prediction.cpd.calibrate(truth), 2)
    (xcpd.to_netcdf if "." in name else xcpd.to_zarr)(members, tmp_path / name, **options)
    raw = xr.load_dataset(tmp_path / name, decode_cf=False, engine=None if "." in name else "zarr")
    assert raw.attrs["Conventions"] == "CF-1.8"
    np.testing.assert_array_equal(raw[raw.lat.attrs["bounds"]], truth.lat_bnds)
    assert [name for name in raw.variables if "_FillValue" in raw[name].attrs] == ["tas"]
