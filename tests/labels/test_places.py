"""Positions in radians, projections, and what restored fields keep of their cells."""

import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.gpu.strict_cupy import gpu  # noqa: F401
from tests.labels.build import assert_perfect, cesm, dates, grid, members, paired, series
from xcpd._labels import Layout
from xcpd._stores.layout_format import dump_layout, load_layout

NORTH, EAST = np.linspace(-80, 80, 17), np.linspace(10, 170, 17)
GLOBE = grid(np.arange(-90.0, 91, 10), np.arange(0.0, 360, 10))
FIELD = grid([0.0, 1, 2], [0.0, 1])


def mesh(lat, lon, convert=np.deg2rad, **attrs):
    points = GLOBE.sel(lat=xr.DataArray(NORTH, dims="cell"), lon=xr.DataArray(EAST, dims="cell"))
    said = [attrs and {"standard_name": name, **attrs} for name in ("latitude", "longitude")]
    places = {lat: ("cell", convert(NORTH), said[0]), lon: ("cell", convert(EAST), said[1])}
    return points.drop_vars(["lat", "lon"]).assign_coords(places)


@pytest.mark.parametrize(
    "truth", [mesh("clat", "clon", units="radian"), mesh("latCell", "lonCell")]
)
def test_radians_are_converted_but_members_keep_them(truth):
    assert_perfect(GLOBE, truth, regrid="bilinear")
    assert_perfect(mesh("lat", "lon", np.asarray)[:, ::-1], truth)
    layout = load_layout(dump_layout(Layout.learn(GLOBE, truth, regrid="nearest")))
    xr.testing.assert_equal(members(layout, GLOBE).drop_vars("cpd_status")[0], truth)


def test_axes_in_radians_give_the_areas_of_degrees():
    turned = {k: (k, np.deg2rad(GLOBE[k].values), {"units": "radians"}) for k in ("lat", "lon")}
    truth = GLOBE.assign_coords(turned)
    assert_perfect(GLOBE, truth)
    np.testing.assert_allclose(*(Layout.learn(x, x).weights for x in (GLOBE, truth)))


def test_positions_without_units_that_look_like_radians_are_doubted():
    with pytest.warns(UserWarning, match="look like radians"):
        paired(*[mesh("lat", "lon")] * 2)


def projected(axes=("rlat", "rlon"), **mapping):
    data = FIELD.rename(lat=axes[0], lon=axes[1]).assign_attrs(grid_mapping="crs")
    return data.to_dataset().assign(crs=((), 0, mapping))


def rotated(lat=39.25, lon=-162.0, **more):
    pole = {"grid_north_pole_latitude": lat, "grid_north_pole_longitude": lon}
    return projected(**more, grid_mapping_name="rotated_latitude_longitude", **pole)


def lambert(parallels):
    name = "lambert_conformal_conic"
    return projected("yx", grid_mapping_name=name, standard_parallel=parallels)


def utm(zone):
    return projected("yx", crs_wkt=f'PROJCRS["UTM",ID["EPSG",326{zone}]]')


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (rotated(), rotated(lat=42.5)),
        (rotated(axes=("lat", "lon")), rotated(lon=83.0, axes=("lat", "lon"))),
        (rotated().set_coords("crs")["tas"], rotated(lon=83.0).set_coords("crs")["tas"]),
        (rotated(), projected(("lat", "lon"), grid_mapping_name="latitude_longitude")),
        (lambert([30, 60]), lambert([25, 25])),
        (lambert([30, 60]), rotated(axes="yx")),
        (utm(32), utm(33)),
    ],
)
def test_equal_axes_on_other_projections_are_other_grids(first, second):
    with pytest.raises(ValueError, match="grids differ"):
        paired(first, second)
    with pytest.raises(ValueError, match="grids differ"):
        load_layout(dump_layout(Layout.learn(first, first))).prediction(second)


def test_one_projection_written_in_other_ways_is_the_same():
    assert_perfect(rotated(), rotated(np.float32(39.25), 198.0, earth_radius=6371229.0))
    assert_perfect(rotated()["tas"], rotated())
    assert_perfect(lambert([25, 25]), lambert(25.0))


def test_restored_datasets_keep_conventions_and_bounds():
    edges = np.stack([FIELD["lat"] - 0.5, FIELD["lat"] + 0.5], axis=-1)
    truth = FIELD.to_dataset().assign(lat_bnds=(("lat", "nv"), edges)).isel(lat=[2, 1, 0])
    truth["lat"].attrs["bounds"], truth.attrs["Conventions"] = "lat_bnds", "CF-1.8"
    layout = load_layout(dump_layout(Layout.learn(FIELD, truth)))
    ensemble = members(layout, FIELD.to_dataset())
    assert (ensemble.attrs["Conventions"], ensemble["lat"].bounds) == ("CF-1.8", "lat_bnds")
    np.testing.assert_array_equal(ensemble["lat_bnds"], edges[::-1])
    assert "bounds" not in members(layout, FIELD)["lat"].attrs

    model, observed = cesm(), series(dates("2000-01-01", 36, "MS"))
    ensemble = members(Layout.learn(model, observed), model.isel(time=[5, 6]))
    np.testing.assert_array_equal(ensemble[ensemble["time"].bounds], model["time_bnds"][5:7])
    assert not xcpd.verify(ensemble, observed)["rmse"].any()


def test_fields_weights_and_areas_on_a_gpu_stay_there_unchunked(gpu, monkeypatch):  # noqa: F811
    monkeypatch.setattr("xcpd._labels.fields.indexing.BLOCK_BYTES", 8)

    def moved(data):
        return data.copy(data=gpu.asarray(data.values))

    weights = FIELD[0].drop_vars("time") + 1
    prediction = xr.Dataset({"tas": moved(FIELD[:, ::-1].expand_dims(member=2))})
    prediction["index"] = moved(FIELD[:, 0, 0].drop_vars(["lat", "lon"]))
    truth = xr.Dataset({"tas": moved(FIELD), "cell_area": moved(weights)})
    for option in (moved(weights), moved(weights).chunk(), "area"):
        layout = Layout.learn(prediction, truth, weights=option, ensemble=True, predictors="index")
        np.testing.assert_array_equal(layout.weights, weights.values.ravel())
    pairs = layout.pair(prediction, truth.isel(time=[3, 1]))
    restored = layout.restore(pairs.truth, pairs.cases, like=truth)["tas"].data
    for array in (pairs.prediction, pairs.truth, pairs.predictors["index"], restored):
        assert isinstance(array, gpu.ndarray)
    np.testing.assert_array_equal(restored.get(), FIELD[[1, 3]])
    np.testing.assert_array_equal(pairs.prediction[:, 0].get(), pairs.truth.get())
