from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xcpd

pytest.importorskip("matplotlib")


def load(name):
    if name not in ("operational", "projection", "repulsion", "__main__"):
        pytest.importorskip("torch")
    return import_module(f"recipes.{name}")


def run(name, folder, *options):
    load(name).main(["--scale", "smoke", "--output", str(folder), *options])
    assert list(folder.glob("*.png"))


def table(path):
    """The cells below a Markdown table's header."""
    lines = [line for line in path.read_text(encoding="utf-8").splitlines() if line[:2] == "| "]
    return [line[2:-2].split(" | ") for line in lines[1:]]


@pytest.mark.slow
def test_convergence(tmp_path):
    run("convergence", tmp_path)
    results = pd.read_csv(tmp_path / "results.csv")
    assert results.score.nunique() == 11
    assert (results[results.sampler == "auto, residuals"].converged == 1).all()


@pytest.mark.slow
def test_projection(tmp_path):
    run("projection", tmp_path)
    rows = {name: cells for name, *cells in table(tmp_path / "projection.md")}
    tuned, raw = (np.array(rows[name], float) for name in ("xcpd tune", "Raw model"))
    assert tuned[3] == pytest.approx(raw[3], abs=0.2)
    assert tuned[1] == pytest.approx(float(rows["Observed"][1]), rel=0.12)


@pytest.mark.slow
def test_repulsion(tmp_path):
    run("repulsion", tmp_path)
    assert min(map(float, table(tmp_path / "repulsion.md")[-1][1:])) > 1.2


@pytest.mark.slow
def test_scaling(tmp_path):
    run("scaling", tmp_path)
    assert len(table(tmp_path / "scaling.md")) == 8


@pytest.mark.slow
def test_bands(tmp_path):
    run("bands", tmp_path)
    for _, name, *cells in table(tmp_path / "bands.md"):
        # 0.9, less three standard errors of four runs with 30 calibration and 60 test cases.
        assert name == "Sample" or np.mean([float(cell.split(",")[0]) for cell in cells]) > 0.8


@pytest.mark.slow
def test_hurricanes(tmp_path):
    run("hurricanes", tmp_path)
    for _, _, *cells in table(tmp_path / "coverage.md")[2:]:
        covered = [float(cell.split()[0]) for cell in cells]
        np.testing.assert_allclose(covered, [0.5, 0.8, 0.9], atol=0.2)


@pytest.mark.slow
def test_operational_on_the_users_stores(tmp_path):
    run("operational", tmp_path)
    for _, _, ensemble, alone, _ in table(tmp_path / "brier.md"):
        assert float(ensemble) < float(alone)

    own = tmp_path / "own"
    stores = [f"--{name}={tmp_path / name}.zarr" for name in ("forecasts", "truth")]
    name = "total_precipitation_24hr"
    run("operational", own, *stores, "--start=2020-02-20", "--leads=72", f"--above={name}=0.001")
    members = xcpd.open_ensemble(own / "ensemble.zarr")[name].load()
    chance = xr.load_dataset(own / "exceedance.nc", decode_timedelta=True)[name]
    assert members.min() >= 0
    assert (chance.sizes["time"], chance.sizes["prediction_timedelta"]) == (10, 1)
    np.testing.assert_allclose(chance, (members.values > 0.001).mean(axis=0))


@pytest.mark.slow
def test_the_set_runs_and_says_what_it_skipped(tmp_path):
    main = load("__main__").main
    assert main(["repulsion", "--scale=smoke", f"--output={tmp_path}"]) == 0
    assert (tmp_path / "repulsion" / "repulsion.md").exists()
    main(["hurricanes", f"--output={tmp_path}", f"--data={tmp_path}"])
    assert table(tmp_path / "summary.md")[0][1].startswith("skipped")


def test_every_recipe_is_in_the_set_and_in_the_docs():
    root = Path(__file__).parents[2]
    scripts = (root / "recipes").glob("[a-z]*.py")
    names = {path.stem for path in scripts if "__main__" in path.read_text(encoding="utf-8")}
    page = (root / "docs" / "recipes.md").read_text(encoding="utf-8")
    assert {name for name in names if f"recipes.{name}" not in page} == set()
    assert names <= {*load("__main__").RECIPES, *load("__main__").MEASUREMENTS}


def test_windows_are_six_hourly_and_start_at_the_last_known_fix(tmp_path):
    storms = load("common.storms")
    tracks = xcpd.read_hurdat2(storms.write_synthetic_hurdat2(tmp_path / "storms.txt", 2))
    tracks["synoptic"][0, 3] = False
    windows = storms.make_windows(tracks)
    first, storm = windows.isel(window=0), tracks.isel(storm=0)
    # The window over the gap is left out; the next begins six usable fixes on.
    assert first.time == storm.time[7 + 23]
    assert (first.context[-1, :2] == 0).all()
    lat, lon = xcpd.from_local_km(
        *first.future.values.T, origin=(first.lat.item(), first.lon.item())
    )
    np.testing.assert_allclose([lat, lon], [storm.lat[31:43], storm.lon[31:43]])


def test_baseline_bands_take_the_least_factor_that_controls_risk():
    ratios = np.random.default_rng(0).exponential(size=(39, 25))
    factor = load("bands").least_factor(ratios, 0.1)

    def controlled(factor):
        return ((ratios > factor).mean(axis=1) <= 0.1).sum()

    assert (controlled(factor), controlled(factor - 1e-9)) == (36, 35)
    # Conformal risk control: one more case, wholly outside, brings the mean risk to α.
    outside = ratios > load("bands").least_factor(ratios, None)
    assert (outside.mean(axis=1).sum() + 1) / 40 == pytest.approx(0.1)


def test_spectral_entropy_counts_directions():
    cases = np.concatenate([np.eye(5, 8), -np.eye(5, 8)]) + 3
    assert load("convergence").spectral_entropy(cases) == pytest.approx(np.log(5))
