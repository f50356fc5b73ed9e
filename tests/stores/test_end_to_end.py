"""The stores under real ensembles, through the public API."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.helpers import make_pair, no_compute
from tests.stores.jobs import contents


def test_a_reopened_calibration_names_the_same_job(store):
    prediction, truth = make_pair()
    saved = store.with_name("calibration.zarr")
    xcpd.calibrate(prediction[:30], truth[:30]).to_zarr(saved)

    def ensemble(seed=0, shift=0):
        return xcpd.sample(prediction[30:] + shift, xcpd.open_calibration(saved), 5, seed=seed)

    same, others = ensemble(), [ensemble(seed=1), ensemble(shift=1)]
    xcpd.to_zarr(ensemble(), store)
    xr.testing.assert_identical(xcpd.open_ensemble(store), same)
    before = contents(store)
    with no_compute():
        xcpd.to_zarr(same, store)
        for other in others:
            with pytest.raises(FileExistsError):
                xcpd.to_zarr(other, store)
    assert contents(store) == before


def test_bit_rounding_moves_the_score_as_documented(store):
    prediction, truth = make_pair(21, (100, 200), dtype="float32")
    cal = xcpd.calibrate(prediction[:20], truth[:20], weights=None)
    xcpd.to_zarr(xcpd.sample(prediction[20:], cal, 20), store, keepbits=10)
    rounded = xcpd.open_ensemble(store).load()
    score = np.sqrt(((rounded - prediction[20:]).astype(float) ** 2).mean(["lat", "lon"]))
    # The mean's own error is 0.072 / sqrt(400,000), a twentieth of what is expected.
    assert (score / rounded.cpd_threshold - 1).mean() == pytest.approx(0.25**2 / 24, rel=0.2)


@pytest.mark.slow
def test_the_benchmarks_run(tmp_path):
    sections = [
        "jobs",
        "scores",
        "growth",
        "kernels",
        "device",
        "graph",
        "throughput",
        "memory",
        "recovery",
    ]
    options = ["--smoke", "--scratch", tmp_path]
    command = [sys.executable, "-m", "recipes.benchmarks", *sections, *options]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(text in done.stdout for text in ("`tune`", "`trajectory`", "`xcpd sample`", "| yes"))
    assert "**no**" not in done.stdout
    assert not list(tmp_path.iterdir())
