import re
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xcpd


@pytest.fixture
def extra():
    pytest.importorskip("iris_sample_data")
    pytest.importorskip("matplotlib")


@pytest.mark.slow
def test_the_demo_is_calibrated_and_can_be_repeated(run, fails, extra):
    Path("out").mkdir()
    Path("out/notes.txt").write_text("mine")
    first = run("demo out")
    assert first.err == ""
    rows = re.findall(r"nominal (\d+)% +held-out coverage ([\d.]+)%", first.out)
    assert len(rows) == 3
    for nominal, covered in np.array(rows, float) / 100:
        # Two binomial standard errors, which is ample when every year is held out once.
        assert abs(covered - nominal) < 2 * np.sqrt(nominal * (1 - nominal) / 240)

    members = xr.open_zarr("out/demo-ensemble.zarr").air_temperature
    assert members.shape[:2] == (20, 80)
    assert np.isfinite(members).all()
    fitted = xcpd.open_calibration("out/demo-calibration.zarr").scores.case
    assert not set(fitted.values) & set(members.case.values)
    assert Path("out/demo.png").read_bytes().startswith(b"\x89PNG")

    assert run("demo out").out == first.out
    assert Path("out/notes.txt").read_text() == "mine"
    assert len(list(Path("out").iterdir())) == 5

    Path("out/demo-ensemble.zarr/notes.txt").write_text("mine too")
    assert "not as xcpd demo left it" in fails("demo out")
    assert Path("out/demo-ensemble.zarr/notes.txt").exists()


def test_a_users_file_of_the_same_name_is_kept(fails, extra):
    Path("demo.png").write_text("mine")
    assert "demo.png exists" in fails("demo .")
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]


def test_the_missing_extra_is_named(fails, monkeypatch):
    monkeypatch.setitem(sys.modules, "iris_sample_data", None)
    assert "pip install 'xcpd[demo]'" in fails("demo")
    assert not list(Path().iterdir())
