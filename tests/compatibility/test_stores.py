"""Stores of every released format open whole."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.compatibility.write_stores import FITTED_SCORES, WITH_MARGINS, answers

VERSIONS = [1, 2]


def unpacked(version, folder):
    with tarfile.open(Path(__file__).with_name(f"format_{version}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module", params=VERSIONS)
def released(request, tmp_path_factory):
    return unpacked(request.param, tmp_path_factory.mktemp("released"))


@pytest.fixture(scope="module", params=VERSIONS[1:])
def released_with_margins(request, tmp_path_factory):
    return unpacked(request.param, tmp_path_factory.mktemp("released"))


def load(path):
    dataset = xr.load_dataset(path, decode_timedelta=True)
    return dataset if len(dataset) > 1 else next(iter(dataset.values()))


@pytest.mark.parametrize("name", ["plain", "leads", "tracks", "everything", *FITTED_SCORES])
def test_calibrations_give_the_answers_saved_with_them(released, name):
    place = released / name
    cal = xcpd.open_calibration(place / "calibration.zarr")
    prediction, truth = load(place / "prediction.nc"), load(place / "truth.nc")
    xr.testing.assert_equal(cal.scores, load(place / "scores.nc"))
    xr.testing.assert_allclose(answers(prediction, truth, cal), load(place / "answers.nc"))
    members = prediction.cpd.sample(cal, 3, base="responses").compute()
    np.testing.assert_allclose(prediction.cpd.score(members, cal), members.cpd_threshold, rtol=1e-4)


@pytest.mark.parametrize("name", ["plain", "everything"])
def test_ensembles_open_and_can_be_made_again(released, name):
    place, expected = released / name, load(released / name / "members.nc")
    xr.testing.assert_equal(xcpd.open_ensemble(place / "ensemble.zarr").compute(), expected)
    cal = xcpd.open_calibration(place / "calibration.zarr")
    xr.testing.assert_allclose(load(place / "prediction.nc").cpd.sample(cal, 3).compute(), expected)


def test_ensembles_take_new_times_and_notice_a_lost_chunk(released, tmp_path):
    place = released / "plain"
    store, damaged = (shutil.copytree(place / "ensemble.zarr", tmp_path / name) for name in "ab")
    old, prediction = load(place / "members.nc"), load(place / "prediction.nc")
    later = prediction.assign_coords(time=prediction.indexes["time"].shift(1000, "D"))
    new = later.cpd.sample(xcpd.open_calibration(place / "calibration.zarr"), 3)
    new.cpd.to_zarr(store, append=True)
    xr.testing.assert_equal(xcpd.open_ensemble(store), xr.concat([old, new], "time"))
    next(path for path in (damaged / old.name).rglob("*0") if path.is_file()).unlink()
    with pytest.raises(OSError, match="is missing"):
        xcpd.open_ensemble(damaged)


def test_bands_and_trials_are_kept(released):
    place = released / "everything"
    cal = xcpd.open_calibration(place / "calibration.zarr")
    bands = load(place / "prediction.nc").cpd.bands(cal).compute()
    xr.testing.assert_allclose(bands, load(place / "bands.nc"))
    assert cal.trials.correction.values[0] == "pattern"


@pytest.mark.parametrize("name", ["plain", "leads"])
@pytest.mark.slow
def test_calibrations_can_start_to_learn(released, name, tmp_path):
    cal = xcpd.open_calibration(released / name / "calibration.zarr")
    prediction, truth = (load(released / name / f"{side}.nc") for side in ("prediction", "truth"))
    cal.update(prediction, truth, learn=True).to_zarr(tmp_path / "cal.zarr")
    again = xcpd.open_calibration(tmp_path / "cal.zarr").update(prediction, truth)
    assert again.scores.count() == cal.scores.count() + prediction.cpd.score(truth, cal).count()


@pytest.mark.parametrize("name", WITH_MARGINS)
def test_margins_give_the_answers_and_members_saved_with_them(released_with_margins, name):
    place = released_with_margins / name
    cal = xcpd.open_calibration(place / "calibration.zarr")
    prediction, truth = load(place / "prediction.nc"), load(place / "truth.nc")
    xr.testing.assert_equal(cal.scores, load(place / "scores.nc"))
    found = answers(prediction, truth, cal)
    xr.testing.assert_allclose(found, load(place / "answers.nc"), rtol=1e-4)
    members, expected = (
        prediction.cpd.sample(cal, 5).compute(),
        xr.load_dataset(place / "members.nc"),
    )
    members = members if isinstance(members, xr.Dataset) else members.to_dataset()
    xr.testing.assert_allclose(members, expected, rtol=1e-5, atol=1e-3)


def test_an_ensemble_that_was_appended_to_opens_whole(released_with_margins):
    place = released_with_margins / "censored"
    opened = xcpd.open_ensemble(place / "ensemble.zarr").compute()
    xr.testing.assert_equal(opened, xr.load_dataset(place / "members.nc"))
