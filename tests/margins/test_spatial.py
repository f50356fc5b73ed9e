"""Margins that learn from the cells around each cell."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import xcpd
from tests.margins.build import temperature

SHAPE = (12, 16)


def gridded(values):
    coords = {"time": xr.date_range("2001", periods=len(values))}
    coords |= {name: np.arange(size) for name, size in zip("yx", SHAPE, strict=True)}
    return xr.DataArray(values, coords, name="field")


def smooth(rng, days, mode="reflect"):
    fields = gaussian_filter(rng.normal(size=(days, *SHAPE)), (0, 2, 2), mode=mode)
    return fields / fields.std()


def noisy(days=120, seed=0, mode="reflect"):
    rng = np.random.default_rng(seed)
    signal = smooth(rng, days, mode)
    return gridded(signal + 0.5 * rng.normal(size=signal.shape)), gridded(signal)


def members_of(prediction, truth, margins="spatial", **options):
    cal = prediction[:-40].cpd.calibrate(truth, margins=margins, **options)
    return prediction[-40:].cpd.sample(cal, 10).compute()


@pytest.mark.parametrize("mode", ["reflect", "wrap"])
def test_noise_at_fine_scales_is_removed_as_by_the_best_linear_filter(mode):
    prediction, truth = noisy(mode=mode)
    cells = np.eye(np.prod(SHAPE)).reshape(-1, *SHAPE)
    root = gaussian_filter(cells, (0, 2, 2), mode=mode).reshape(len(cells), -1)
    covariance = root.T @ root / (root**2).sum() * len(cells)
    best = np.linalg.solve(covariance + 0.25 * np.eye(len(cells)), covariance)
    least = (prediction.values.reshape(120, -1) @ best - truth.values.reshape(120, -1))[-40:].std()
    found, without = (
        (members_of(prediction, truth, kind).mean("sample") - truth).std()
        for kind in ("spatial", "location_scale")
    )
    assert found < 1.15 * least and without > 2 * least


def test_the_spread_follows_the_roughness_when_features_are_out_of_place():
    rng = np.random.default_rng(0)
    size = rng.lognormal(0, 0.6, (140, 1, 1))
    signal = size * smooth(rng, 140)
    moved = sum(rng.normal(size=(140, 1, 1)) * slope for slope in np.gradient(signal, axis=(1, 2)))
    spread = members_of(gridded(signal), gridded(signal + moved)).std("sample").mean(["y", "x"])
    assert np.polyfit(np.log(size[-40:, 0, 0]), np.log(spread), 1)[0] == pytest.approx(1, abs=0.25)


def test_masks_stations_and_stores_change_nothing(tmp_path):
    stations = temperature(120)
    prediction, truth = (
        xr.Dataset({"field": grid.where(grid.x + grid.y > 5), "tas": points})
        for grid, points in zip(noisy(), (stations[0].mean("member"), stations[1]), strict=True)
    )
    past, new = (prediction.isel(time=part) for part in (slice(100), slice(100, None)))
    cal = past.cpd.calibrate(truth, margins="spatial")
    members = new.cpd.sample(cal, 10).compute()
    assert (members.field.isnull() == new.field.isnull()).all()
    assert (members.field.mean("sample") - truth.field).std() < 0.25
    cal.to_zarr(tmp_path / "cal")
    again = new.chunk(time=3).cpd.sample(xcpd.open_calibration(tmp_path / "cal"), 10)
    xr.testing.assert_equal(again.compute(), members)
    xr.testing.assert_equal(new.isel(time=[7]).cpd.sample(cal, 10), members.isel(time=[7]))


def test_stations_alone_are_refused():
    prediction, truth, *_ = temperature(60)
    with pytest.raises(ValueError, match="no variable is on a grid"):
        prediction.cpd.calibrate(truth, margins="spatial")


@pytest.mark.slow
def test_tune_takes_it_where_it_helps(capsys):
    prediction, truth = noisy()
    assert "spatial" in prediction.cpd.tune(truth).trials.margins.values[0]
    assert "the cells around it" in " ".join("".join(capsys.readouterr()).split())


@pytest.mark.slow
def test_sets_cover():
    held = []
    for seed in range(50):
        prediction, truth = noisy(199, seed)
        cal = prediction[:99].cpd.calibrate(truth, margins="spatial")
        held.append(prediction[99:].cpd.contains(truth, cal, [0.1, 0.5]).mean("time"))
    np.testing.assert_array_less(abs(np.mean(held, axis=0) - [0.9, 0.5]), [0.025, 0.04])
