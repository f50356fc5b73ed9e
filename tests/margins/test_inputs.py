"""Archives as they come: with gaps, in float32, lazy, and saved."""

import dask
import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.helpers import no_compute
from tests.margins.build import KINDS, crps, labelled, needs, rain, temperature
from tests.workflow.oracles import forecasts

KEEP = {"margins": "location_scale", "missing": "keep"}


def test_a_network_with_gaps_gets_members_wherever_there_is_history():
    prediction, truth, *_ = temperature(500, 12)
    gappy = truth.where(np.random.default_rng(0).random(truth.shape) > 0.27)
    gappy[:, 0], gappy[5:, 1] = np.nan, np.nan
    whole, kept = (
        prediction[200:].cpd.sample(prediction[:200].cpd.calibrate(t, **KEEP), 10).compute()
        for t in (truth, gappy)
    )
    assert kept[..., 0].isnull().all() and kept[..., 1:].notnull().all()
    scores = [crps(m[..., 2:].reset_coords(drop=True), truth[200:]) for m in (kept, whole)]
    assert scores[0] < 1.03 * scores[1]
    # A station with five values is neither sure of itself nor widens the others.
    widths = kept.std("sample").mean("time") / whole.std("sample").mean("time")
    assert widths[1] > 0.7 and widths[2:].mean() < 1.08


def test_a_missing_forecast_leaves_the_others_as_they_were():
    prediction, truth, *_ = temperature(63)
    cal = prediction[:60].cpd.calibrate(truth, **KEEP)
    new = prediction[60:]
    members = new.where(new.time != new.time[1]).cpd.sample(cal, 6).compute()
    assert members[:, 1].isnull().all()
    meanings = members.cpd_status.flag_meanings.split()
    assert {meanings[status] for status in members.cpd_status.values[:, 1]} == {"no_prediction"}
    xr.testing.assert_allclose(members[:, ::2], new.cpd.sample(cal, 6)[:, ::2])


def test_a_gap_in_a_predictor_widens_that_cell():
    rng = np.random.default_rng(0)
    signal, cloud, noise = rng.normal(size=(3, 202, 3))
    prediction = xr.Dataset({"x": labelled(signal, "x"), "cloud": labelled(cloud, "cloud")})
    truth = labelled(signal + 2 * cloud + 0.5 * noise, "x").to_dataset()
    prediction.cloud[::20, 0] = np.nan
    cal = prediction.isel(time=slice(200)).cpd.calibrate(truth, predictors="cloud", **KEEP)
    spread = prediction.isel(time=[200]).cpd.sample(cal, 20).x.std("sample").values[0]
    assert spread[0] > 1.5 and (spread[1:] < 0.8).all()


def test_a_fill_value_in_a_predictor_is_warned_of(tmp_path):
    signal, cloud, noise = np.random.default_rng(0).normal(size=(3, 41, 3))
    prediction = xr.Dataset({"x": labelled(signal, "x"), "cloud": labelled(cloud, "cloud")})
    truth = labelled(signal + cloud + 0.5 * noise, "x").to_dataset()
    prediction.cloud[40, 1] = -999
    prediction.isel(time=slice(40)).cpd.calibrate(truth, predictors="cloud").to_zarr(tmp_path)
    with pytest.warns(UserWarning, match="predictor cloud for 2001-02-10 is far outside"):
        prediction.cpd.sample(xcpd.open_calibration(tmp_path), 4)


def test_ragged_last_leads_do_not_stop_the_rest():
    prediction, truth = forecasts(62, leads=3)
    lead = prediction.dims[1]
    prediction[::3, -1] = np.nan
    cal = prediction[:59].cpd.calibrate(truth, **KEEP)
    members = prediction[59:].cpd.sample(cal, 4).compute()
    xr.testing.assert_equal(
        members.isnull().any("sample").variable, prediction[59:].isnull().variable
    )
    assert members.isel({lead: -1}).isnull().any()


def test_float32_does_as_well_as_float64():
    prediction, truth, *_ = temperature(103)
    double, single = (
        p[100:].cpd.sample(p[:100].cpd.calibrate(t, margins="location_scale"), 10).compute()
        for p, t in ((prediction, truth), (prediction.astype("f4"), truth.astype("f4")))
    )
    assert single.dtype == "f4" and not single.cpd_status.any()
    np.testing.assert_allclose(single, double, atol=0.02)


def jobs(kind):
    prediction, truth, *_ = rain(86) if kind == "censored" else temperature(86)
    options = {"margins": needs(kind), "bounds": (0, None) if kind == "censored" else None}
    return prediction[:80], truth, prediction[80:], options


@pytest.mark.parametrize("kind", [*KINDS, "censored"])
def test_members_depend_on_no_chunk_store_or_other_case(kind, tmp_path):
    past, truth, new, options = jobs(kind)
    cal = past.cpd.calibrate(truth, **options)
    expected = new.cpd.sample(cal, 8).compute()
    cal.to_zarr(tmp_path / "cal.zarr")
    opened = xcpd.open_calibration(tmp_path / "cal.zarr")
    with no_compute():
        lazy = new.chunk(time=2, station=3).cpd.sample(opened, 8)
    with dask.config.set(scheduler="threads", num_workers=3):
        xr.testing.assert_equal(lazy.compute(), expected)
    xr.testing.assert_equal(new[[4]].cpd.sample(cal, 8).compute(), expected[:, [4]])


@pytest.mark.parametrize("kind", ["location_scale", "censored"])
def test_a_lazy_archive_gives_the_same_calibration(kind):
    past, truth, _, options = jobs(kind)
    lazy = past.chunk(time=30).cpd.calibrate(truth.chunk(time=50), **options)
    xr.testing.assert_allclose(lazy.scores, past.cpd.calibrate(truth, **options).scores, rtol=1e-3)


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("linear_model", "Ridge"),
        ("tree", "DecisionTreeRegressor"),
        ("ensemble", "RandomForestRegressor"),
        ("ensemble", "ExtraTreesRegressor"),
    ],
)
def test_an_estimator_as_arrays_predicts_what_it_did(module, name):
    from xcpd._model.learners.frozen import frozen, thawed

    rng = np.random.default_rng(0)
    table, new = rng.normal(size=(2, 60, 3)).astype("f4")
    model = getattr(pytest.importorskip(f"sklearn.{module}"), name)().fit(table, table[:, 0] ** 3)
    stored = thawed(frozen(model, table).dump_arrays())
    np.testing.assert_allclose(stored.predict(new).ravel(), model.predict(new), atol=1e-5)


def test_an_estimator_that_is_not_arrays_samples_but_is_not_saved(tmp_path):
    past, truth, new, _ = jobs("location_scale")
    cal = past.cpd.calibrate(truth, margins=pytest.importorskip("sklearn.svm").SVR())
    assert new.cpd.sample(cal, 4).notnull().all()
    with pytest.raises(TypeError, match=r"SVR.*cannot be saved"):
        cal.to_zarr(tmp_path / "cal.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"margins": "emos"}, "must be one of 'location_scale'|must be one of .*'censored'"),
        ({"margins": "censored"}, r"bounds=\(0, None\)"),
        ({"margins": "location_scale", "correction": "bias"}, "Give only one"),
        ({"predictors": "cloud"}, "cloud|Dataset"),
    ],
)
def test_mistakes_are_named(options, words):
    past, truth, *_ = jobs("location_scale")
    with pytest.raises((ValueError, TypeError), match=words):
        past.cpd.calibrate(truth, **options)


def test_a_gap_in_a_prediction_of_rain_is_not_filled_with_negative_rain():
    rng = np.random.default_rng(0)
    # The more it rains at the first three stations, the less it does at the others.
    prediction = labelled(5 + rng.uniform(-5, 5, (200, 1)) * np.repeat([1, -1], 3), "pr")
    truth = prediction * rng.lognormal(0, 0.02, prediction.shape)
    cal = prediction.cpd.calibrate(truth, bounds=(0, None), missing="keep")
    new = prediction[:1].copy(data=[[12, 12, 12, 0, 0, np.nan]])
    members = new.cpd.sample(cal, 20).compute()
    assert not members.cpd_status.any() and members.min() >= 0
