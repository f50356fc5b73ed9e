"""The daily cycle with each kind of margins, on an ensemble with leads, a predictor and gaps."""

import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.daily.build import persistent, with_leads

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*(tune uses all the rest|the truth has no value at cells)"),
]
TUNED, LAST = 150, 156


def archive(bounded=False):
    """The predictor `hint` is half of the error."""
    rng = np.random.default_rng(2)
    prediction, truth = persistent(165, 0.7, (3, 4))
    hint = prediction.copy(data=rng.normal(size=prediction.shape))
    runs = with_leads(prediction).expand_dims(number=np.arange(4))
    runs = runs.copy(data=runs.values + rng.normal(0, 0.5, runs.shape)).transpose("time", ...)
    truth = (truth + hint).where(rng.random(truth.shape) > 0.15).assign_attrs(units="K")
    if bounded:
        runs, truth = runs.clip(287), truth.clip(287)
    return xr.Dataset({"tas": runs, "hint": with_leads(hint)}), truth


@pytest.mark.parametrize("margins", ["auto", "censored", "blend", "own"])
def test_a_store_that_is_updated_each_day_gives_what_backtest_does(margins, tmp_path):
    if margins in ("blend", "own"):
        ridge = pytest.importorskip("sklearn.linear_model").Ridge()
        margins = ["location_scale", ridge] if margins == "own" else margins
    runs, truth = archive(bounded := margins == "censored")
    runs = runs.isel(time=slice(LAST))
    options = {"margins": margins, "predictors": ["hint"], "score": "l2", "localize": None}
    options["bounds"] = (287, None) if bounded else None
    replayed = runs.cpd.backtest(truth, start=runs.time[TUNED + 2], n=6, window=140, **options)

    store = tmp_path / "cal.zarr"
    runs.isel(time=slice(TUNED)).cpd.tune(truth, **options).to_zarr(store)
    for day in range(TUNED + 2, LAST):
        known = runs.isel(time=slice(day - 4, day)), truth[:day]
        cal = xcpd.open_calibration(store).update(*known, learn=True, window=140)
        cal.to_zarr(store, overwrite=True)
        cal = xcpd.open_calibration(store)
        assert cal.update(*known)._state is cal._state
        members = runs.isel(time=[day - 1, day]).cpd.sample(cal, 6).isel(time=[1]).compute()
        assert members.tas.notnull().all()
        found = members.cpd.verify(truth).crps
        np.testing.assert_allclose(found, replayed.crps.sel(time=found.time), rtol=1e-4)


@pytest.mark.parametrize("margins", ["location_scale", "censored", "kernel"])
@pytest.mark.parametrize("fault", ["truth", "members", "one member", "predictor"])
def test_a_plainly_faulty_input_is_left_out(margins, fault):
    runs, truth = archive(bounded := margins == "censored")
    options = {"margins": margins, "predictors": ["hint"], "missing": "keep"}
    past, new = runs.isel(time=slice(TUNED)), runs.isel(time=[TUNED], step=[0])
    cal = past.cpd.calibrate(truth, bounds=(287, None) if bounded else None, **options)
    new = new.copy(deep=True)
    if fault == "truth":
        truth = truth.copy(data=truth.values - 273.15)
    elif fault == "members":
        new.tas.values -= 273.15
    elif fault == "one member":
        new.tas[{"number": 0}] = -999
    else:
        new.hint.values[:] = -999
    with pytest.warns(UserWarning, match="leaves out"):
        assert cal.update(new, truth, learn=True)._state.model is cal._state.model
