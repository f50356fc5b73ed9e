"""Options together: in memory and streamed, before and after saving."""

import itertools
import pickle
import shutil

import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.helpers import make_pair, no_compute
from xcpd._workflow.graphs import lazy_stack

SCORES = [
    "l2",
    "l1",
    "huber",
    "knn",
    "gaussian",
    "student_t",
    "sobolev",
    "psd",
    "wavelet",
    "sobolev_psd",
    "l2_spectral",
]
OPTIONS = ["groups", "leads", "localize", "correction", "bounds", "mask", "regrid", "variables"]


def archives(on):
    """Temperature and rain, with the options that `on` names."""
    rng = np.random.default_rng(0)
    time = xr.date_range("2001-01-03", periods=62)
    grid = {"lat": np.linspace(60, 38, 12), "lon": np.linspace(-14, 16, 16)}
    smooth = np.cumsum(np.cumsum(rng.standard_normal((2, 62, 12, 16)), axis=2), axis=3) / 6
    truth = xr.Dataset(
        {
            "tas": (("time", *grid), 285 + smooth[0], {"units": "K"}),
            "pr": (("time", *grid), 2e-5 * np.maximum(smooth[1] + 0.8, 0), {"units": "kg m-2 s-1"}),
        },
        {"time": time, **grid},
    ).astype("float32")
    prediction = truth.isel(time=slice(57))
    if "leads" in on:
        steps = xr.DataArray(np.array([24, 48], "m8[h]").astype("m8[ns]"), dims="step")
        later = [truth.shift(time=-day).isel(time=slice(57)) for day in (1, 2)]
        prediction = xr.concat(later, steps.rename("step"))
    for name, field in prediction.items():
        size = 0.5 if name == "tas" else 5e-6
        noisy = np.maximum(field.values + size * rng.standard_normal(field.shape), 0)
        prediction[name] = field.copy(data=noisy.astype("float32"))
    options = {}
    if "regrid" in on:
        prediction = prediction.isel(lat=[0, 3, 5, 8, 11], lon=slice(None, None, 3))
        options["regrid"] = "bilinear"
    if "mask" in on:
        truth = truth.where((truth.lat < 55) | (truth.lon > -5))
    if "variables" not in on:
        name = "pr" if "bounds" in on else "tas"
        prediction, truth = prediction[name], truth[name]
    if "bounds" in on:
        options["bounds"] = {"pr": (0, None)}
    options.update({"by": "time.month"} if "groups" in on else {})
    options.update({"localize": True} if "localize" in on else {})
    options.update({"correction": "pattern"} if "correction" in on else {})
    held_out = prediction.isel(time=[10, 40])
    return prediction.drop_isel(time=[10, 40]), truth, held_out, options


def values(members):
    return members.to_dataarray() if isinstance(members, xr.Dataset) else members


def check(score, on, path, monkeypatch):
    past, truth, new, options = archives(on)
    cal = past.cpd.calibrate(truth, score=score, **options)
    members = new.cpd.sample(cal, 5).compute()
    assert not members.cpd_status.any()
    reached = new.cpd.score(members, cal)
    np.testing.assert_allclose(reached, members.cpd_threshold.transpose(*reached.dims), rtol=1e-4)
    assert (values(members).isnull() == values(truth).isel(time=0, drop=True).isnull()).all()
    assert "bounds" not in on or not (values(members) < 0).any()

    cal.to_zarr(path)
    opened = xcpd.open_calibration(path)
    assert repr(opened) == repr(cal)
    xr.testing.assert_identical(opened.scores, cal.scores)
    with no_compute():
        lazy = new.chunk(time=1, lat=3).cpd.sample(opened, 5)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(lazy)).compute(), members)

    monkeypatch.setattr(lazy_stack, "SMALL_BYTES", 0)
    streamed = past.chunk(time=20).cpd.calibrate(truth.chunk(time=25), score=score, **options)
    assert isinstance(streamed._state.model.bank.residuals, lazy_stack.LazyStack)
    np.testing.assert_allclose(streamed.scores, cal.scores, rtol=2e-3)
    assert not new.cpd.sample(streamed, 2).cpd_status.any()


@pytest.mark.parametrize("score", ["l2", "gaussian", "sobolev_psd"])
def test_all_options_at_once(score, tmp_path, monkeypatch):
    check(score, OPTIONS, tmp_path / "cal.zarr", monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize(("score", "mix"), list(itertools.product(SCORES, range(4))))
def test_every_score_with_mixes_of_options(score, mix, tmp_path, monkeypatch):
    """Each score meets every option, both on and off, in two random halvings."""
    half = np.random.default_rng([SCORES.index(score), mix // 2]).random(len(OPTIONS)) < 0.5
    on = [option for option, chosen in zip(OPTIONS, half, strict=True) if chosen == mix % 2]
    check(score, on, tmp_path / "cal.zarr", monkeypatch)


def test_tuning_bands_adaptation_and_covariates_survive_saving(tmp_path):
    prediction, truth = make_pair(90)
    localizer = xcpd.Localizer(covariates=prediction.isel(lat=slice(3)), shift=0.5)
    cal = prediction[:40].cpd.tune(truth, score="l2", localize=localizer)
    cal = cal.update(prediction[40:60], truth, adapt=0.05, window=50)
    cal = cal.with_bands(prediction[60:85], truth, delta=0.2, symmetric=False)
    cal.to_zarr(tmp_path / "cal.zarr")
    opened, new = xcpd.open_calibration(tmp_path / "cal.zarr"), prediction[85:]
    xr.testing.assert_identical(opened.trials, cal.trials)
    # Lazy arrays with one name count as identical without being computed.
    xr.testing.assert_identical(*(new.cpd.bands(c).compute() for c in (opened, cal)))
    xr.testing.assert_identical(*(new.cpd.sample(c, 4).compute() for c in (opened, cal)))
    with pytest.warns(UserWarning, match="bands"):
        later = [c.update(new, truth).threshold([0.2, 0.5]) for c in (opened, cal)]
    xr.testing.assert_identical(*later)


def test_a_store_can_be_updated_in_place(tmp_path):
    prediction, truth = make_pair()
    path = tmp_path / "cal.zarr"
    prediction[:30].cpd.calibrate(truth).to_zarr(path)
    cal = xcpd.open_calibration(path).update(prediction[30:], truth)
    with pytest.raises(ValueError, match="overwrite=True"):
        cal.to_zarr(path)
    cal.to_zarr(path, overwrite=True)
    whole = prediction.cpd.sample(prediction.cpd.calibrate(truth), 3)
    again = prediction.cpd.sample(xcpd.open_calibration(path), 3)
    xr.testing.assert_equal(again.compute(), whole.compute())


def test_the_graph_of_a_saved_calibration_holds_no_fields(tmp_path):
    prediction, truth = make_pair(20, shape=(100, 200))
    prediction.cpd.calibrate(truth, correction="linear").to_zarr(tmp_path / "cal.zarr")
    new = prediction.chunk(time=1).copy(data=xr.zeros_like(prediction.chunk(time=1)).data)
    members = new.cpd.sample(xcpd.open_calibration(tmp_path / "cal.zarr"), 50)
    assert len(pickle.dumps(members.data.dask)) < prediction[0].nbytes / 4
    shutil.rmtree(tmp_path / "cal.zarr")
    with pytest.raises(ValueError, match="removed"):
        members[0, 0].compute()
