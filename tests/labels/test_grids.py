import numpy as np
import pytest
import xarray as xr

from tests.helpers import make_pair, no_compute
from tests.labels.build import assert_perfect, grid, members, paired
from xcpd._labels import Layout
from xcpd._labels.fields import indexing

LAT = [-60.0, 0.0, 60.0]


def test_names_case_order_scalars_and_a_single_level_change_nothing():
    prediction, truth = make_pair()
    clean = paired(prediction, truth)
    era5 = truth.rename(time="valid_time", lat="latitude", lon="longitude").rename("t2m")
    era5 = era5.assign_coords(number=0, expver="0001").expand_dims(pressure_level=[850.0], axis=1)
    model = prediction.rename(time="TIME", lat="LAT", lon="LON").assign_coords(height=2.0).T
    messy = paired(model, era5)
    np.testing.assert_array_equal(messy.prediction, clean.prediction)
    np.testing.assert_array_equal(messy.truth, clean.truth)
    ensemble = members(Layout.learn(model, era5), model)
    assert ensemble.dims == ("sample", "TIME", "pressure_level", "latitude", "longitude")
    assert ensemble.name == "t2m"


def test_axes_are_known_by_their_cf_attributes():
    truth = grid(LAT, [0, 10, 20])
    odd = truth.rename(lat="a", lon="b").transpose("b", "time", "a")
    odd.a.attrs["units"], odd.b.attrs["standard_name"] = "degrees_north", "longitude"
    assert_perfect(odd, truth)


@pytest.mark.parametrize(
    ("own", "other", "periodic"),
    [
        (np.arange(0, 360, 30), np.arange(-180, 180, 30), True),
        (np.arange(0, 361, 30), np.arange(-180, 180, 30), True),
        (np.arange(0, 360, 30), np.arange(-180, 181, 30), True),
        ([-20, -10, 0, 10], [0, 10, 340, 350], False),
        ([160, 170, 180, 190], [-180, -170, 160, 170], False),
        ([190, 180, 170, 160], [160, 170, 180, -170], False),
    ],
)
def test_latitudes_and_longitudes_are_matched_by_place(own, other, periodic):
    prediction, truth = grid(LAT, own), grid(LAT[::-1], other)
    layout = Layout.learn(prediction, truth)
    (block,) = layout.blocks
    assert (block.gridded, block.periodic) == (True, periodic)
    assert block.shape == (3, np.unique(np.mod(other, 360)).size)
    row = assert_perfect(prediction, truth).truth[0].reshape(block.shape)[1]
    assert np.ptp(np.diff(row) % 360) == 0, "neighbours in the block are neighbours on Earth"
    assert np.ptp(layout.weights.reshape(block.shape), axis=1).max() < 1e-12
    for source in (prediction, prediction.chunk(time=1)):
        restored = members(layout, source).isel(sample=0).drop_vars("cpd_status")
        xr.testing.assert_equal(restored, truth)


def test_float32_and_float64_coordinates_are_snapped():
    truth = grid(np.arange(40, 41, 0.1), np.arange(350, 351, 0.1))
    prediction = truth.assign_coords(lat=truth.lat.astype("f4"), lon=truth.lon.astype("f4"))
    assert (prediction - truth).size < truth.size / 4
    assert assert_perfect(prediction, truth).truth.shape == (4, 100)


@pytest.mark.parametrize("lat", [[-60.0, 0.0], [-59.0, 1.0, 61.0]])
def test_different_grids_are_shown_and_regrid_is_named(lat):
    truth = grid(LAT, [0, 10])
    with pytest.raises(ValueError, match=rf"from {lat[0]:g} to {lat[-1]:g}.*-60 to 60.*regrid"):
        Layout.learn(grid(lat, [0, 10]), truth)
    with pytest.raises(ValueError, match="grids differ"):
        Layout.learn(truth, truth).prediction(grid(lat, [0, 10]))


def test_polar_rows_have_the_area_of_their_caps():
    truth = grid(np.linspace(90, -90, 19, dtype="f4"), np.arange(0, 360, 90))
    weights = Layout.learn(truth, truth).weights.reshape(19, 4).sum(axis=1)
    assert weights[0] / weights.sum() == pytest.approx((1 - np.sin(np.deg2rad(85))) / 2)


def test_gaussian_rows_have_nearly_their_quadrature_weights():
    nodes, expected = np.polynomial.legendre.leggauss(48)
    truth = grid(np.rad2deg(np.arcsin(nodes)), [0, 120, 240])
    weights = Layout.learn(truth, truth).weights.reshape(48, 3)[:, 0]
    np.testing.assert_allclose(2 * weights / weights.sum(), expected, rtol=0.06, atol=1e-5)


def curvilinear():
    plain = grid(np.arange(20.0, 70, 2), np.arange(0.0, 12, 2))
    lat, lon = xr.broadcast(plain.lat, plain.lon)
    places = {"TLAT": (("nlat", "nlon"), lat.values), "TLONG": (("nlat", "nlon"), lon.values)}
    return plain.drop_vars(["lat", "lon"]).rename(lat="nlat", lon="nlon").assign_coords(places)


def test_a_curvilinear_grid_is_matched_by_its_places():
    truth = curvilinear()
    assert_perfect(truth.isel(nlat=slice(None, None, -1)).T, truth)
    assert_perfect(truth.roll(nlon=2, roll_coords=True), truth)
    with pytest.raises(ValueError, match="regrid"):
        Layout.learn(truth.assign_coords(TLAT=truth.TLAT + 1), truth)


def test_areas_come_from_the_file_or_else_from_the_places():
    truth = curvilinear()
    ratio = Layout.learn(truth, truth).weights / np.cos(np.deg2rad(truth.TLAT.values.ravel()))
    assert np.ptp(ratio) / ratio.mean() < 1e-3
    areas = np.random.default_rng(0).uniform(1, 2, truth.shape[1:])
    for holder in (
        truth.assign_coords(TAREA=(("nlat", "nlon"), areas)),
        truth.assign_attrs(cell_measures="area: A")
        .to_dataset()
        .assign(A=(("nlon", "nlat"), areas.T)),
    ):
        np.testing.assert_array_equal(Layout.learn(truth, holder).weights, areas.ravel())


def test_places_repeated_along_time_are_not_data():
    truth = curvilinear()
    merged = truth.to_dataset().reset_coords()
    merged = xr.concat([merged.isel(time=[i]) for i in range(4)], "time", data_vars="all")
    assert [block.name for block in Layout.learn(merged, merged).blocks] == ["tas"]
    assert_perfect(merged.isel(nlat=slice(None, None, -1)), truth)


def test_stations_and_unstructured_cells_are_matched_in_any_order():
    cells = grid(LAT, [0, 10, 350]).stack(ncol=("lat", "lon"))
    shuffle = np.random.default_rng(0).permutation(9)
    assert_perfect(cells.isel(ncol=shuffle), cells)
    plain = cells.reset_index("ncol")
    assert_perfect(plain.isel(ncol=shuffle).to_dataset().reset_coords(), plain)
    stations = plain.drop_vars(["lat", "lon"]).assign_coords(ncol=list("abcdefghi"))
    assert_perfect(stations.isel(ncol=shuffle), stations)
    assert not Layout.learn(plain, plain).blocks[0].gridded


@pytest.mark.parametrize(("shape", "gridded"), [((), False), ((5,), False), ((7, 2), True)])
def test_plain_arrays_need_no_coordinates(shape, gridded):
    values = np.random.default_rng(0).normal(size=(6, *shape))
    array = xr.DataArray(values, dims=("storm", "point", "xy")[: values.ndim])
    layout = Layout.learn(array, array, dim="storm")
    assert layout.blocks[0].gridded == gridded
    assert np.all(layout.weights == 1)
    for source in (array, array.chunk()):
        flat, cases = layout.prediction(source)
        xr.testing.assert_identical(layout.restore(flat, cases, like=array).compute(), array)


def test_a_prediction_without_labels_is_refused_if_the_first_was_reordered():
    truth = grid(LAT, [0, 10])
    flipped = truth.isel(lat=slice(None, None, -1))
    with pytest.raises(ValueError, match="no coordinates"):
        Layout.learn(flipped, truth).prediction(flipped.drop_vars("lat"))
    layout = Layout.learn(truth, truth.drop_vars(["lat", "lon"]))
    np.testing.assert_array_equal(layout.prediction(flipped)[0], layout.prediction(truth)[0])


def test_levels_are_matched_across_units_and_sampled_with_the_surface():
    surface = grid(LAT, [0, 10])
    level = xr.DataArray([850.0, 500.0], dims="level", attrs={"units": "hPa"})
    truth = xr.Dataset({"ta": surface + level.assign_coords(level=level), "tas": surface})
    model = truth.rename(level="plev").isel(plev=[1, 0])
    model["plev"] = ("plev", [50000.0, 85000.0], {"units": "Pa"})
    assert assert_perfect(model, truth).truth.shape == (4, 18)
    layout = Layout.learn(model, truth)
    assert layout.locate(7) == "ta at level=850, lat=-60, lon=10"
    assert layout.locate(12) == "tas at lat=-60, lon=0"
    xr.testing.assert_equal(members(layout, model).isel(sample=0).drop_vars("cpd_status"), truth)
    with pytest.raises(ValueError, match="differ along 'level'"):
        Layout.learn(model.assign_coords(plev=model.plev.copy(data=[5e4, 7e4])), truth)
    with pytest.warns(UserWarning, match=r"500 hPa.*850 hPa"):
        paired(model.ta.isel(plev=0), truth.ta.isel(level=0))


def test_an_ensemble_dimension_in_the_prediction_alone():
    truth = grid(LAT, [0, 10])
    prediction = truth.expand_dims(number=[0, 1, 2])
    with pytest.raises(ValueError, match=r"mean\('number'\).*dim=\['time', 'number'\]"):
        Layout.learn(prediction, truth)
    table = assert_perfect(prediction, truth, 12, dim=["number", "time"]).cases.table
    assert (np.unique(table.key).size, np.unique(table.series).size) == (12, 3)


@pytest.mark.parametrize("chunks", [{"lat": 2, "lon": 3}, {"time": 1}, {"time": (3, 30, 7)}])
def test_chunks_change_nothing_and_nothing_is_computed(chunks, monkeypatch):
    monkeypatch.setattr(indexing, "BLOCK_BYTES", 4000)
    prediction, truth = make_pair()
    clean = paired(prediction[5:], truth)
    with no_compute():
        lazy = paired(prediction.chunk(chunks)[:4:-1], truth)
    assert lazy.prediction.chunks == lazy.truth.chunks == ((10, 10, 10, 5), (48,))
    np.testing.assert_array_equal(lazy.prediction, clean.prediction)
    np.testing.assert_array_equal(lazy.truth, clean.truth)


def test_a_large_file_opened_without_dask_is_chunked_under_a_stable_name(tmp_path, monkeypatch):
    monkeypatch.setattr(indexing, "BLOCK_BYTES", 1000)
    prediction, truth = make_pair()
    layout = Layout.learn(prediction, truth)
    xr.concat([prediction, truth], "run").to_netcdf(tmp_path / "runs.nc")
    names = []
    for run in (0, 0, 1):
        with xr.open_dataarray(tmp_path / "runs.nc") as runs:
            flat = layout.prediction(runs.isel(run=run))[0]
            np.testing.assert_array_equal(flat, (prediction, truth)[run].values.reshape(40, -1))
            names.append(flat.name)
    assert names[0] == names[1] != names[2]


def test_a_clean_prediction_is_not_copied():
    prediction, truth = make_pair()
    layout = Layout.learn(prediction, truth)
    flat, cases = layout.prediction(prediction)
    assert np.shares_memory(layout.restore(flat, cases, like=prediction).values, prediction.values)


def test_given_weights_are_aligned_and_checked():
    truth = grid([90.0, 0.0, -30.0], [0, 10])
    cosine = np.cos(np.deg2rad(truth.lat.astype("f4"))).rename(lat="latitude")
    weights = Layout.learn(truth, truth, weights=cosine).weights
    np.testing.assert_allclose(weights, np.repeat([np.sqrt(0.75), 1, 0], 2), rtol=1e-6)
    assert np.all(Layout.learn(truth, truth, weights=None).weights == 1)
    for bad in (-cosine, cosine[:2], truth, "cos"):
        with pytest.raises(ValueError, match="weights"):
            Layout.learn(truth, truth, weights=bad)
