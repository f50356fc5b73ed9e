"""Write the fixtures of a new store format: python -m tests.compatibility.write_stores VERSION

The archive holds synthetic inputs, the stores made from them, and what each must yield.
"""

import shutil
import sys
import tempfile
from itertools import chain
from pathlib import Path

import numpy as np
import xarray as xr

import xcpd
from tests.climate.runs import rain, temperature, weather
from tests.daily.test_margins import archive
from tests.helpers import make_pair
from tests.margins.build import labelled
from tests.workflow.oracles import forecasts

FITTED_SCORES = ["huber", "knn", "gaussian", "student_t", "sobolev_psd", "wavelet", "l2_spectral"]
WITH_MARGINS = [
    "censored",
    "learning",
    "learners",
    "estimator",
    "patterned",
    "neighboured",
    "climate",
]


def answers(prediction, truth, cal):
    cpd = prediction.cpd
    return xr.merge([cpd.score(truth, cal), cpd.pvalue(truth, cal), cpd.threshold(cal, [0.2, 0.5])])


def calibrations():
    """Name, calibration, a new prediction and its truth."""
    prediction, truth = make_pair(30, shape=(8, 8), dtype="float32")
    yield "plain", prediction[:28].cpd.calibrate(truth), prediction[28:], truth[28:]
    for score in FITTED_SCORES:
        cal = prediction[:28].cpd.calibrate(truth, score=score)
        yield score, cal, prediction[28:], truth[28:]

    tracks = np.random.default_rng(0).normal(size=(2, 30, 5, 2)).cumsum(axis=2)
    prediction, truth = (xr.DataArray(t, dims=("storm", "point", "xy"), name="km") for t in tracks)
    localizer = xcpd.Localizer(features="track", bandwidth=5)
    cal = prediction[:28].cpd.calibrate(
        truth[:28], dim="storm", score="trajectory", localize=localizer
    )
    yield "tracks", cal, prediction[28:], truth[28:]

    prediction, truth = forecasts(62, leads=2)
    cal = prediction[:50].cpd.calibrate(truth, by="time.month")
    yield "leads", cal.update(prediction[50:57], truth, adapt=0.05), prediction[57:59], truth

    prediction, truth = make_pair(62, shape=(5, 5), freq="MS", error=0.3)
    truth = (
        truth
        + np.cos(truth.time.dt.month / 2)
        + 2 * (prediction[:, 0, 0].drop_vars(["lat", "lon"]) - 288)
    )
    truth = xr.Dataset(
        {"tas": truth.assign_attrs(units="K"), "wind": abs(truth - 288).drop_attrs()}
    )
    truth = truth.where((truth.lat < 55) | (truth.lon > 5))
    prediction = xr.Dataset(
        {
            "tas": (prediction - 273.15).assign_attrs(units="degC"),
            "wind": abs(prediction - 288).drop_attrs(),
        }
    )
    prediction = prediction.isel(lat=slice(None, None, -2)).convert_calendar("noleap")
    localizer = xcpd.Localizer(
        features=["prediction", "season"], covariates=prediction.wind, shift=0.5
    )
    cal = prediction.isel(time=slice(48)).cpd.tune(
        truth,
        score="l2",
        correction="pattern",
        localize=localizer,
        regrid="bilinear",
        bounds={"wind": (0, None)},
    )
    cal = cal.with_bands(prediction.isel(time=slice(48, 60)), truth, alpha=0.2)
    yield "everything", cal, prediction.isel(time=[60, 61]), truth.isel(time=[60, 61])


def calibrations_with_margins():
    """As `calibrations`, for what came with format 2."""
    from sklearn.linear_model import Ridge

    runs, truth = archive(bounded=True)
    past, new = (runs.isel(time=part) for part in (slice(150), slice(156, 158)))
    options = {"predictors": "hint", "bounds": (287, None), "missing": "keep"}
    cal = past.cpd.calibrate(truth, margins="censored", **options)
    yield "censored", cal, new, truth
    yield "learning", cal.update(runs.isel(time=slice(150, 155)), truth, learn=True), new, truth

    prediction, truth = make_pair(42, shape=(6, 6), dtype="float32")
    for name, margins in (("learners", ["blend", "spatial"]), ("estimator", Ridge())):
        cal = prediction[:40].cpd.calibrate(truth, margins=margins)
        yield name, cal, prediction[40:], truth[40:]

    signal, noise = np.random.default_rng(0).normal(size=(2, 203, 3))
    prediction = labelled(np.logaddexp(0, signal + 1) ** 2, "pr")
    truth = labelled(np.maximum(np.roll(signal, 1, axis=1) + 0.2 * noise, 0) ** 2, "pr")
    cal = prediction[:200].cpd.calibrate(truth, margins="kernel", bounds=(0, None))
    yield "patterned", cal, prediction[200:], truth[200:]

    truth = labelled(signal + np.roll(signal, 1, axis=0) + 0.3 * noise, "x")
    prediction = labelled(signal, "x")
    cal = prediction[:200].cpd.tune(truth, score="l2", localize=None)
    yield "neighboured", cal, prediction[200:], truth[200:]

    run, observed = (
        xr.Dataset({"low": temperature(w), "high": temperature(w) + 3 + w, "pr": rain(w)})
        for w in (weather(1991, 2030, seed, cells=2) for seed in (1, 0))
    )
    known = observed.sel(time=slice("2020"))
    cal = run.cpd.calibrate(known, correction="climate", ordered=[("low", "high")])
    yield "climate", cal, run.isel(time=[-2, -1]), observed.isel(time=[-2, -1])


def write(folder):
    for name, cal, prediction, truth in chain(calibrations(), calibrations_with_margins()):
        place = folder / name
        place.mkdir()
        cal.to_zarr(place / "calibration.zarr")
        saved = {"prediction": prediction, "truth": truth, "scores": cal.scores}
        saved["answers"] = answers(prediction, truth, cal)
        if name in ("plain", "everything"):
            saved["members"] = prediction.cpd.sample(cal, 3)
            zarr_format = 2 if name == "plain" else 3
            saved["members"].cpd.to_zarr(place / "ensemble.zarr", zarr_format=zarr_format)
        if name in WITH_MARGINS:
            saved["members"] = prediction.cpd.sample(cal, 5).compute()
        if name == "censored":
            for time in range(2):
                saved["members"].isel(time=[time]).cpd.to_zarr(place / "ensemble.zarr", append=True)
        if name == "everything":
            saved["bands"] = prediction.cpd.bands(cal)
        for part, values in saved.items():
            values.to_netcdf(place / f"{part}.nc")


if __name__ == "__main__":
    target = Path(__file__).with_name(f"format_{int(sys.argv[1])}.tar.xz")
    if target.exists():
        sys.exit(f"{target} exists. The fixtures of a released format are never written again.")
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch))
        shutil.make_archive(str(target).removesuffix(".tar.xz"), "xztar", scratch)
