"""The built-in methods against SciPy, brute force and their own invariants."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from tests.regrid.grids import box, globe, noise, regrid, sheared
from xcpd._labels.grid.regrid import METHODS, HorizontalGrid, build_regridder


def test_bilinear_is_scipys_and_nan_outside():
    source = box([30, 33, 37, 42], [-10, -4, 0, 7, 9])
    values = noise(source)
    oracle = RegularGridInterpolator((source.lat, source.lon), values, bounds_error=False)
    stations = HorizontalGrid(("station",), [31, 41.5, 50], [-9, 8, 0])
    for target in (box(np.arange(28, 45.0), np.arange(-12, 12.0)), sheared(), stations):
        expected = oracle(np.stack(target.centres(), -1)).reshape(target.shape)
        assert np.isnan(expected).any()
        np.testing.assert_allclose(regrid("bilinear", source, target, values), expected, atol=1e-12)


def test_bilinear_gives_a_pole_one_value():
    source = globe(10)
    values = noise(source)
    out = regrid("bilinear", source, globe(2.5, poles=True), values)
    np.testing.assert_allclose(out[0], values[0].mean())
    np.testing.assert_allclose(out[-2, ::4], (values[-1] + values[-1].mean()) / 2)


def test_a_tropical_belt_is_not_stretched_to_the_poles():
    source, target = box(np.arange(-30, 31, 10), np.arange(0, 360, 10)), globe(10, poles=True)
    for method in METHODS:
        out = regrid(method, source, target, noise(source))
        np.testing.assert_array_equal(np.isfinite(out).all(axis=1), abs(target.lat) <= 30)
        assert np.isnan(out[abs(target.lat) > 30]).all()


def global_mean(grid, values):
    edges = np.concatenate([[-90], (grid.lat[1:] + grid.lat[:-1]) / 2, [90]])
    return np.average(values.mean(axis=-1), weights=np.diff(np.sin(np.radians(edges))))


GAUSSIAN = box(
    np.degrees(np.arcsin(np.polynomial.legendre.leggauss(24)[0])), np.arange(0, 360, 7.5)
)
GLOBES = [globe(4, poles=False), globe(9, poles=True, west=-180), GAUSSIAN]


@pytest.mark.parametrize("source", GLOBES)
@pytest.mark.parametrize("target", GLOBES)
def test_conservative_keeps_the_global_mean(source, target):
    values = noise(source)
    out = regrid("conservative", source, target, values)
    assert global_mean(target, out) == pytest.approx(global_mean(source, values), abs=1e-13)


def test_conservative_uses_the_files_bounds():
    lat = {"lat_bounds": [[10, 0]]}
    source = box([5], [0, 10], lon_bounds=[[359, 1], [1, 19]], **lat)
    target = box([5], [9], lon_bounds=[[-1, 19]], **lat)
    assert regrid("conservative", source, target, np.array([[10.0, 0]])) == pytest.approx(1)
    with pytest.raises(ValueError, match="needs the cells' sizes"):
        build_regridder("conservative", box([5], [0, 10]), target)


@pytest.mark.parametrize("source", [globe(15, west=3), sheared()], ids=["globe", "curvilinear"])
def test_nearest_is_nearest_on_the_sphere(source):
    rng = np.random.default_rng(1)
    lat, lon = ((-90, 90), (-180, 180)) if source.kind == "rectilinear" else ((33, 41), (-9, 7))
    target = HorizontalGrid(("cell",), rng.uniform(*lat, 2000), rng.uniform(*lon, 2000))
    values = noise(source)
    expected = values.ravel()[(target.points() @ source.points().T).argmax(axis=1)]
    np.testing.assert_array_equal(regrid("nearest", source, target, values), expected)


def test_nearest_does_not_reach_far_outside_any_kind_of_grid():
    target = HorizontalGrid(("station",), [36, 70, np.nan], [0, 0, 0])
    for source in (
        box(np.arange(30, 42), np.arange(-5, 5)),
        sheared(),
        HorizontalGrid(("ncol",), *sheared().centres()),
    ):
        out = regrid("nearest", source, target, noise(source))
        assert np.isfinite(out).tolist() == [True, False, False]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("lon", [np.arange(0, 360, 20), np.arange(-40, 41, 20), [160, 180, 200]])
def test_order_and_longitude_convention_do_not_matter(method, lon):
    # Half of the target's cells lie midway between two of the source's: ties for "nearest".
    source, target = box(np.arange(-60, 61, 20), lon), globe(10, poles=True)
    values = noise(source)
    expected = regrid(method, source, target, values)
    for turned in (source.lon % 360, (source.lon + 180) % 360 - 180):
        order = np.argsort(turned)
        other = box(source.lat[::-1], turned[order])
        rolled = box(target.lat[::-1], np.arange(-180, 180, 10))
        out = regrid(method, other, rolled, values[::-1, order])
        np.testing.assert_allclose(np.roll(out[::-1], 18, axis=1), expected, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_a_repeated_column_counts_once(method):
    source, target = globe(20), globe(15, west=-180)
    values = noise(source)
    repeated = box(source.lat, np.append(source.lon, 360))
    out = regrid(method, repeated, target, np.hstack([values, values[:, :1]]))
    np.testing.assert_allclose(out, regrid(method, source, target, values), atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_float32_coordinates_are_the_same_grid(method):
    source = box(40.1 + 0.1 * np.arange(6), 350.1 + 0.1 * np.arange(7))
    target = box(source.lat.astype("f4"), source.lon.astype("f4"))
    values = noise(source)
    values[2, 3] = np.nan
    np.testing.assert_allclose(regrid(method, source, target, values), values, atol=1e-12)


@pytest.mark.parametrize(
    ("how", "error", "message"),
    [
        ("cubic", ValueError, "'bilinear', 'conservative', 'nearest'.*got 'cubic'"),
        (True, TypeError, "got bool"),
        ("bilinear", ValueError, "No cell of the truth's grid"),
    ],
)
def test_bad_requests_are_refused(how, error, message):
    with pytest.raises(error, match=message):
        build_regridder(how, box([0, 1], [0, 1]), box([50, 51], [0, 1]))


def test_an_unstructured_source_is_offered_what_works():
    source = HorizontalGrid(("ncol",), *sheared().centres())
    with pytest.raises(ValueError, match=r"'nearest'.*weights file"):
        build_regridder("bilinear", source, globe(10))
