"""Probabilities, quantiles and area means."""

import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.helpers import make_pair, no_compute
from tests.verify import builders
from tests.verify.builders import gridded

PRODUCTS = {
    "probability": lambda x: x.cpd.probability(above=[287, 289]),
    "quantile": lambda x: x.cpd.quantile([0.1, 0.5]),
    "area_mean": lambda x: x.cpd.area_mean({"lat": (20, 60)}),
}


@pytest.fixture
def land():
    ensemble = gridded()[0].assign_attrs(standard_name="air_temperature", cell_methods="time: mean")
    return ensemble.where(ensemble.lon > -5).astype("f4")


def by_cosine(field):
    return field.weighted(np.cos(np.deg2rad(field.lat))).mean(["lat", "lon"])


def test_probabilities_keep_the_mask_and_describe_themselves(land):
    land = land.round()
    sea = land.isnull().any("sample")
    for event, hits in (
        ({"above": 288}, land > 288),
        ({"below": 288}, land < 288),
        ({"above": 286, "below": 290}, (land > 286) & (land < 290)),
    ):
        found = land.cpd.probability(**event)
        xr.testing.assert_allclose(found, hits.mean("sample").where(~sea))
    assert found.dtype == np.float32
    assert found.attrs == {
        "long_name": "probability of air_temperature above 286 K and below 290 K",
        "units": "1",
        "cell_methods": "time: mean realization: mean",
        "xcpd_product": "probability above 286 K and below 290 K",
    }


def test_thresholds_as_a_list_a_field_or_by_variable(land):
    several = land.cpd.probability(above=[287, 289])
    assert several.threshold.units == "K"
    xr.testing.assert_equal(several.sel(threshold=289, drop=True), land.cpd.probability(above=289))
    usual = land.mean(["sample", "time"]).where(land.lat < 70)
    expected = (land > usual).mean("sample").where(usual.notnull())
    xr.testing.assert_allclose(land.cpd.probability(above=usual[::-1]), expected)
    stored = usual.assign_coords(lat=usual.lat.astype("f4")).assign_attrs(units="kelvin")
    xr.testing.assert_allclose(land.cpd.probability(above=stored), expected)
    both = xr.Dataset({"tas": land, "tasmax": land + 5})
    assert list(both.cpd.probability(above={"tasmax": 293})) == ["tasmax"]


def test_quantiles_are_numpy_s_and_a_gap_in_one_member_is_a_gap(land):
    land[2, 0, 3, 7] = 1e20
    found = land.rename(sample="number").cpd.quantile([0, 0.3, 1])
    expected = np.quantile(land.where(land < 1e19), [0, 0.3, 1], axis=0)
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert (found.units, found.standard_name) == ("K", "air_temperature")
    median = land.cpd.quantile(0.5)
    assert (median.dims, median.cell_methods) == (land.dims[1:], "time: mean realization: median")


def test_area_means_leave_out_the_sea_and_keep_the_members(land):
    found = land.cpd.area_mean()
    xr.testing.assert_allclose(found, by_cosine(land), rtol=1e-6)
    assert (found.units, found.cell_methods) == ("K", "time: mean area: mean")
    assert land.cpd.area_mean({"lon": (-20, -10)}).isnull().all()


def test_boxes_in_any_longitudes_and_masks_in_any_order(land):
    expected = by_cosine(land.sel(lat=slice(20, 60), lon=slice(-4, 12)))
    turned = land.assign_coords(lon=land.lon % 360).sortby("lon").sortby("lat", ascending=False)
    inside = (land.lat >= 20) & (land.lat <= 60) & (land.lon >= -4) & (land.lon <= 12)
    for region in (
        {"lat": (20, 60), "lon": (-4, 12)},
        {"latitude": slice(60, 20), "longitude": (356, 12)},
        inside.T,
    ):
        for field in (land, turned):
            xr.testing.assert_allclose(field.cpd.area_mean(region), expected, rtol=1e-6)
    regions = xr.concat([~inside, inside], "region").assign_coords(region=["rest", "box"])
    found = land.cpd.area_mean(regions).sel(region="box", drop=True)
    xr.testing.assert_allclose(found, expected, rtol=1e-6)


def test_stations_count_equally():
    stations = builders.unstructured(gridded()[0]).rename(ncol="station")
    expected = stations.where(stations.lat > 40).mean("station")
    xr.testing.assert_allclose(stations.cpd.area_mean({"lat": (40, None)}), expected)


@pytest.mark.parametrize("name", PRODUCTS)
def test_products_are_lazy_and_can_be_saved(name, land, tmp_path):
    with no_compute():
        lazy = PRODUCTS[name](land.chunk(sample=4, time=2, lon=5).to_dataset())
    assert lazy.tas.chunks
    lazy.to_netcdf(tmp_path / "product.nc")
    saved = xr.load_dataarray(tmp_path / "product.nc")
    xr.testing.assert_allclose(saved, PRODUCTS[name](land))
    assert saved.attrs == PRODUCTS[name](land).attrs


@pytest.mark.parametrize("name", PRODUCTS)
def test_products_of_members_that_are_never_stored(name):
    prediction, truth = make_pair()
    ensemble = prediction[35:].cpd.sample(prediction[:35].cpd.calibrate(truth), 5)
    with no_compute():
        lazy = PRODUCTS[name](ensemble)
    expected = PRODUCTS[name](ensemble.compute().reset_coords(drop=True))
    xr.testing.assert_allclose(lazy.reset_coords(drop=True), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.cpd.probability(), "above=, below="),
        (lambda x: x.cpd.probability(above=3, below=1), "No value is above"),
        (lambda x: x.cpd.probability(above=[1, 5], below=[2, 4]), "No value is above"),
        (lambda x: x.cpd.probability(above="3 K"), "must be a number"),
        (lambda x: x.cpd.probability(above={"pr": 1}), "variables are"),
        (lambda x: x.cpd.probability(above=x[0, 0, 1:]), "lacks some"),
        (lambda x: x.cpd.probability(above=x[0, 0].assign_attrs(units="degC")), "Convert"),
        (lambda x: x.cpd.probability(above=x[0, 0].rename(lat="latitude")), "Rename"),
        (lambda x: x[0].cpd.quantile(0.5), "needs members"),
        (lambda x: x.cpd.quantile(90), "from 0 to 1"),
        (lambda x: x.cpd.area_mean({"lat": (-50, -40)}), "no cell"),
        (lambda x: x.cpd.area_mean({"level": (0, 1)}), "horizontal coordinates"),
        (lambda x: x.cpd.area_mean(x[0, 0]), "shares from 0 to 1"),
        (lambda x: x.cpd.area_mean(x[0, 0, :4] > 0), "not on the ensemble's grid"),
        (lambda x: x.cpd.area_mean("Europe"), "a mask"),
        (lambda x: xcpd.area_mean(x.isel(lat=0, lon=0)), "horizontal"),
    ],
)
def test_bad_input_names_the_fix(call, message, land):
    with pytest.raises((TypeError, ValueError), match=message):
        call(land)
