"""Raw archives through the public API."""

import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xcpd
from xcpd._labels.files.opening import open_archive

pytestmark = pytest.mark.filterwarnings("ignore:Unable to decode time axis")


def rms(error, weights):
    return np.sqrt((error.astype(float) ** 2).weighted(weights).mean(weights.dims))


def cosine(field, lat="lat", lon="lon"):
    return np.cos(np.deg2rad(field[lat].astype(float))) * xr.ones_like(field[lon], float)


@pytest.mark.parametrize("form", ["datasets", "arrays", "dask"])
def test_raw_cesm_against_raw_era5_scores_like_the_prepared_pair(real_data, form):
    load = (
        (lambda path: xr.open_dataset(path, chunks={"time": 100}))
        if form == "dask"
        else xr.load_dataset
    )
    cesm = load(real_data / "cesm/cesm1_lme_TREFHT_alps_1600-2005.nc")
    era5 = load(real_data / "era5/era5_old_monthly_alps_t2m.nc")
    if form == "arrays":
        cesm, era5 = cesm.TREFHT, era5.t2m
    cal = cesm.cpd.calibrate(era5, regrid="bilinear")
    pair = xr.load_dataset(real_data / "pairs/alps_t2m_cesm_vs_era5.nc")
    assert cal.scores.size == 324
    assert "324 cases paired" in repr(cal)
    np.testing.assert_allclose(
        cal.scores, pair.prediction.cpd.calibrate(pair.truth).scores, rtol=1e-4
    )
    np.testing.assert_allclose(
        cal.scores, rms(pair.truth - pair.prediction, cosine(pair)), rtol=1e-4
    )


def test_cesm_members_are_verified_against_the_right_months(real_data, tmp_path):
    cesm = xr.load_dataset(real_data / "cesm/cesm1_lme_TREFHT_alps_1600-2005.nc")
    era5 = xr.load_dataset(real_data / "era5/era5_old_monthly_alps_t2m.nc")
    cal = cesm.isel(time=slice(-24)).cpd.calibrate(era5, regrid="bilinear", by="time.season")
    new = cesm.TREFHT.isel(time=slice(-18, -6))
    new.cpd.sample(cal, 4).cpd.to_zarr(tmp_path / "members.zarr")
    ensemble = xr.open_zarr(tmp_path / "members.zarr").load()
    np.testing.assert_array_equal(ensemble.time, new.time)
    right = era5.sel(time=slice("2004-07", "2005-06"))
    np.testing.assert_allclose(
        ensemble.cpd.verify(era5).crps,
        ensemble.assign_coords(time=right.time.values).cpd.verify(right).crps,
    )


def test_ipsl_against_old_era5_then_applied_to_a_scenario(real_data, tmp_path):
    past, future = map(xr.load_dataset, sorted((real_data / "cmip").glob("*.nc")))
    era5 = xr.load_dataset(real_data / "era5/era5_old_expver_monthly_france_1979-2022.nc")
    past.cpd.calibrate(era5, regrid="bilinear").to_zarr(tmp_path / "cal.zarr")
    cal = xcpd.open_calibration(tmp_path / "cal.zarr")
    pair = xr.load_dataset(real_data / "pairs/france_t2m_ipsl_vs_era5.nc")
    np.testing.assert_allclose(
        cal.scores, rms(pair.truth - pair.prediction, cosine(pair)), rtol=1e-4
    )

    ensemble = future.cpd.sample(cal, 3).t2m.compute()
    assert ensemble.dims == ("sample", "time", "latitude", "longitude")
    np.testing.assert_array_equal(ensemble.time, future.time)
    np.testing.assert_array_equal(ensemble.latitude, era5.latitude)
    centre = future.tas.interp(lat=ensemble.latitude, lon=ensemble.longitude)
    assert (ensemble.isnull() == centre.isnull()).all()
    radius = rms(ensemble - centre, cosine(ensemble, "latitude", "longitude"))
    np.testing.assert_allclose(radius, ensemble.cpd_threshold, rtol=2e-4)


def test_a_precipitation_rate_against_daily_totals(real_data):
    ncep = xr.load_dataset(real_data / "iberia/NCEP_Iberia_pr.nc").pr
    eobs = xr.load_dataset(real_data / "iberia/EOBS_Iberia_pr.nc").pr
    with pytest.raises(ValueError, match="missing="):
        ncep.cpd.calibrate(eobs, regrid="bilinear")
    cal = ncep.cpd.calibrate(eobs, regrid="bilinear", missing="mask", bounds=(0, None))
    error = eobs - 86400 * ncep.interp(lat=eobs.lat, lon=eobs.lon)
    expected = rms(error.where(error.notnull().all("time")), cosine(eobs))
    np.testing.assert_allclose(cal.scores, expected, rtol=1e-4, atol=1e-6)
    ensemble = ncep[-5:].cpd.sample(cal, 4).compute()
    assert ensemble.units == "mm"
    assert ensemble.min() >= 0


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_decadal_forecasts_are_calibrated_per_lead(real_data):
    forecasts = xr.load_dataset(real_data / "cesm/CESM-DP-LE.SST.eastern_pacific.nc").SST
    fosi = xr.load_dataset(real_data / "cesm/FOSI.SST.eastern_pacific.nc").SST
    fosi = fosi - fosi.sel(time=slice(1964, 2014)).mean("time")
    cal = forecasts.cpd.calibrate(fosi)
    assert cal.scores.count("init").values.tolist() == list(range(61, 51, -1))
    thresholds = cal.threshold(0.1).values.ravel()
    for column, lead in enumerate(range(1, 11)):
        part = forecasts.sel(lead=lead, init=slice(None, 2015 - lead))
        error = part - fosi.sel(time=part.init + lead).drop_vars("time")
        expected = np.sort(rms(error, fosi.TAREA.fillna(0)))
        rank = -(-9 * (expected.size + 1) // 10)
        assert thresholds[column] == pytest.approx(expected[rank - 1], rel=1e-5)
    ensemble = forecasts.sel(init=2017).cpd.sample(cal, 5).compute()
    assert ensemble.dims == ("sample", "lead", "nlat", "nlon")
    radius = rms(ensemble - forecasts.sel(init=2017), fosi.TAREA.fillna(0))
    np.testing.assert_allclose(radius, ensemble.cpd_threshold, rtol=2e-4)


def test_a_weights_file_is_applied_in_the_order_it_was_made_for(real_data, tmp_path):
    cordex = xr.load_dataset(real_data / "iberia/CORDEX_Iberia_tas.nc").tas[:30]
    eobs = xr.load_dataset(real_data / "iberia/EOBS_Iberia_tas.nc").tas
    weights = real_data / "regrid/cordex_to_eobs_bilinear_weights.nc"
    expected = xr.load_dataset(real_data / "regrid/cordex_to_eobs_bilinear_expected.nc").tas
    cordex.cpd.calibrate(eobs, regrid=weights).to_zarr(tmp_path / "cal.zarr")
    cal = xcpd.open_calibration(tmp_path / "cal.zarr")
    scores = cordex[:3, ::-1].T.cpd.score(eobs, cal)
    np.testing.assert_allclose(scores, rms(eobs - expected, cosine(eobs)), rtol=1e-5)


def test_an_unstructured_mesh_works_and_a_grid_score_says_that_it_cannot(real_data):
    field = xr.load_dataset(real_data / "other/camse_unstructured_ncol.nc")
    truth = xr.concat([field] * 20, "time", data_vars="all")
    prediction = truth.assign(T850=truth.T850 + xr.DataArray(np.arange(20.0), dims="time"))
    np.testing.assert_allclose(prediction.cpd.calibrate(truth).scores, np.arange(20), atol=1e-4)
    with pytest.raises(ValueError, match="grid"):
        prediction.cpd.calibrate(truth, score="sobolev")


def test_a_member_keeps_its_level_and_base_case_across_leads():
    starts, steps = xr.date_range("2000-01-01", periods=30), np.array([1, 2], "m8[D]")
    truth = xr.DataArray(
        np.zeros((32, 5)), {"time": xr.date_range(starts[0], periods=32)}, ("time", "cell")
    )
    errors = np.random.default_rng(0).normal(size=(30, 1, 5)) * [[1], [3]]
    forecasts = xr.DataArray(errors, {"init": starts, "step": steps}, ("init", "step", "cell"))
    cal = forecasts.cpd.calibrate(truth)
    new = xr.zeros_like(forecasts[-2:])
    ensemble = new.cpd.sample(cal, 6).compute()
    np.testing.assert_allclose(ensemble.isel(step=1), 3 * ensemble.isel(step=0))
    xr.testing.assert_identical(new[1, 1].cpd.sample(cal, 6).compute(), ensemble[:, 1, 1])


#: Files that are not archives of cases, and words that their error must have.
NOT_ARCHIVES = {
    "camse_unstructured_ncol.nc": "dim=",
    "cesm2_cldhgh_to_5deg_expected.nc": "xr.concat",
    "CAM_f09_to_T62_bilinear.nc": "regrid=",
    "T62.nc": "regrid=",
    "cordex_to_eobs_bilinear_weights.nc": "regrid=",
    "hurdat2-atlantic-1851-2024.txt.gz": "read_hurdat2",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "folder", ["cesm", "cmip", "era5", "hurdat2", "iberia", "other", "pairs", "regrid"]
)
def test_every_real_file_works_or_says_what_to_do(real_data, folder):
    paths = sorted((real_data / folder).iterdir())
    assert paths
    for path in paths:
        if path.suffix == ".grib":
            pytest.importorskip("cfgrib")
        if path.name in NOT_ARCHIVES:
            with pytest.raises(ValueError, match=NOT_ARCHIVES[path.name]):
                xcpd.calibrate(open_archive(path), open_archive(path))
            continue
        truth = open_archive(path)
        dim = next(name for name in ("time", "valid_time", "init") if name in truth.dims)
        truth = truth.isel({dim: slice(-24, None)}).load()
        rng = np.random.default_rng(0)
        prediction = truth.copy()
        for name, field in truth.items():
            if field.dtype.kind == "f" and dim in field.dims and field.ndim > 2:
                prediction[name] = field.copy(data=field * rng.uniform(0.99, 1.01, field.shape))
        with warnings.catch_warnings(action="ignore"):
            cal = prediction.cpd.calibrate(truth, missing="mask")
            new = prediction.isel({dim: [-1]})
            ensemble = new.cpd.sample(cal, 2).compute()
        scores = new.cpd.score(ensemble, cal).broadcast_like(ensemble.cpd_threshold)
        xr.testing.assert_allclose(
            scores.variable, ensemble.cpd_threshold.variable, rtol=2e-4, check_dim_order=False
        )


def clean_pair(freq):
    rng = np.random.default_rng(0)
    coords = {
        "time": xr.date_range("2001-01-01", periods=28, freq=freq),
        "lat": np.linspace(-90, 90, 8),
        "lon": np.arange(0.1, 360, 45),
    }
    prediction = 288 + 3 * rng.standard_normal((28, 8, 8))
    values = prediction, prediction + rng.standard_normal((28, 8, 8))
    return [xr.DataArray(each, coords, name="tas", attrs={"units": "K"}) for each in values]


DISGUISES = st.fixed_dictionaries(
    {
        "names": st.sampled_from(
            [
                ("time", "lat", "lon"),
                ("valid_time", "latitude", "longitude"),
                ("TIME", "LAT", "LON"),
            ]
        ),
        "variable": st.sampled_from(["tas", "t2m", "anything"]),
        "order": st.permutations(["time", "lat", "lon"]),
        "flip": st.sets(st.sampled_from(["time", "lat", "lon"])),
        "roll": st.integers(0, 7),
        "signed": st.booleans(),
        "units": st.sampled_from(["K", "degC", "Celsius"]),
        "calendar": st.sampled_from(["standard", "noleap", "360_day", "julian"]),
        "chunks": st.none()
        | st.dictionaries(st.sampled_from(["time", "lat", "lon"]), st.integers(3, 9)),
    }
)


def disguised(array, how):
    if how["units"] != "K":
        array = (array - 273.15).assign_attrs(units=how["units"])
    if how["calendar"] != "standard":
        array = array.convert_calendar(how["calendar"], align_on="date")
    if how["signed"]:
        array = array.assign_coords(lon=(array.lon + 180) % 360 - 180)
    array = array.roll(lon=how["roll"], roll_coords=True).transpose(*how["order"])
    array = array.isel(dict.fromkeys(how["flip"], slice(None, None, -1)))
    array = array if how["chunks"] is None else array.chunk(how["chunks"])
    names = dict(zip(("time", "lat", "lon"), how["names"], strict=True))
    return array.rename({old: new for old, new in names.items() if old != new}).rename(
        how["variable"]
    )


@settings(max_examples=40)
@given(
    past=DISGUISES,
    truth=DISGUISES,
    new=DISGUISES,
    freq=st.sampled_from(["D", "MS"]),
    score=st.sampled_from(["l2", "sobolev", "wavelet"]),
    base=st.sampled_from(["residuals", "gaussian"]),
)
def test_no_disguise_changes_scores_or_members(past, truth, new, freq, score, base):
    prediction, observed = clean_pair(freq)
    clean = prediction[:24].cpd.calibrate(observed, score=score)
    cal = disguised(prediction[:24], past).cpd.calibrate(disguised(observed, truth), score=score)
    np.testing.assert_allclose(cal.scores, clean.scores, rtol=1e-9)

    members = disguised(prediction[24:], new).cpd.sample(cal, 3, base=base, seed=1).compute()
    assert (members.name, members.units) == (truth["variable"], truth["units"])
    time, (_, lat, lon) = new["names"][0], truth["names"]
    members = members.assign_coords({lon: members[lon] % 360}).sortby([time, lat, lon])
    values = members.transpose("sample", time, lat, lon).values
    expected = prediction[24:].cpd.sample(clean, 3, base=base, seed=1)
    np.testing.assert_allclose(
        values + 273.15 * (truth["units"] != "K"), expected, atol=1e-6, rtol=0
    )
