import numpy as np
import pytest
import xarray as xr

from tests.helpers import make_pair
from tests.labels.build import assert_perfect, cesm, dates, grid, members, paired, series
from xcpd._labels import Layout
from xcpd._stores.layout_format import dump_layout, load_layout

DAYS = dates("2000-01-01", 8, "D")


def constant(value, units, times=DAYS, **attrs):
    return xr.full_like(series(times, units=units, **attrs), value)


@pytest.mark.parametrize(
    ("value", "units", "same", "other"),
    [
        *[(300, "K", 26.85, name) for name in ("degC", "Celsius", "°C", "degrees_C", "deg C", "C")],
        *[(1e-5, rate, 0.864, "mm/day") for rate in ("Kg/m^2/s", "kg.m-2.s-1", "kg/m2/s")],
        *[(1e-5, "kg m-2 s-1", 0.864, daily) for daily in ("mm d-1", "mm", "kg m**-2")],
        (32, "degF", 273.15, "kelvin"),
        (0.002, "m", 2, "mm"),
        (2, "kg m-2", 0.002, "m of water equivalent"),
        (101325, "Pa", 1013.25, "hPa"),
        (1000, "mb", 1e5, "Pa"),
        *[(1e-8, "m/s", *same) for same in ((0.864, "mm/day"), (0.036, "mm/hr"))],
        *[(1.852, "m s**-1", *same) for same in ((6.6672, "km/h"), (3.6, "kt"))],
        (0.5, "(0 - 1)", 50, "%"),
        (0.004, "kg kg**-1", 4, "g/kg"),
        (3, "W/m2", 3, "W m-2"),
        (1, "widgets", 1, "Widgets"),
    ],
)
def test_units_are_converted_in_both_directions(value, units, same, other):
    assert_perfect(constant(value, units), constant(same, other))
    assert_perfect(constant(same, other), constant(value, units))


@pytest.mark.parametrize(
    ("units", "other", "times"),
    [
        ("m/s", "m", dates("2000-01-01", 8, "MS")),
        ("mm/day", "mm", dates("2000-01-01", 8, "MS")),
        ("kg m-2 s-1", "m", DAYS),
        ("K", "Pa", DAYS),
        ("m**2 s**-2", "m", DAYS),
        ("K", "no such unit!", DAYS),
    ],
)
def test_units_that_cannot_be_converted_are_both_named(units, other, times):
    with pytest.raises(ValueError, match=r"attrs\['units'\]") as error:
        Layout.learn(constant(1, units, times), constant(1, other, times))
    assert repr(units) in str(error.value) and repr(other) in str(error.value)


def test_anomalies_get_no_offset():
    assert_perfect(constant(2, "K", long_name="SST anomaly"), constant(2, "degC"))


def test_a_later_prediction_is_converted_from_its_own_units():
    layout = Layout.learn(constant(0, "degC"), constant(0, "K"))
    assert layout.prediction(constant(32, "degF"))[0] == pytest.approx(273.15)
    with pytest.warns(UserWarning, match="taken to be in 'degC'"):
        assert layout.prediction(constant(1, "degC").drop_attrs())[0] == pytest.approx(274.15)
    with pytest.raises(ValueError, match="'mm'"):
        layout.prediction(constant(1, "mm"))


def test_fill_values_survive_conversion_and_precision_is_kept():
    prediction = constant(1, "mm").astype("f4")
    prediction[0], prediction[1] = [1e20, 9.97e36], [np.nan, -np.inf]
    flat = Layout.learn(prediction, constant(1, "m")).prediction(prediction)[0]
    np.testing.assert_array_equal(flat[:2], prediction[:2])
    assert flat.dtype == np.float32


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_expver_prefers_final_values(order):
    values = [[280, np.nan], [281, 281.5], [np.nan, 282]]
    era5 = xr.DataArray(values, {"time": DAYS[:3], "expver": [1, 5]}).isel(expver=order)
    clean = xr.DataArray([280.0, 281, 282], {"time": DAYS[:3]})
    assert_perfect(clean, era5, 3)
    assert_perfect(era5.chunk(expver=1), clean, 3)
    assert members(Layout.learn(clean, era5), clean).dims == ("sample", "time")


def test_packing_is_decoded_and_never_inherited(tmp_path):
    truth = make_pair()[1].assign_attrs(valid_range=[270, 300])
    packing = {"dtype": "int16", "scale_factor": 5e-4, "add_offset": 288.0, "_FillValue": -32767}
    truth[0, 0, 0] = np.nan
    truth.to_netcdf(tmp_path / "packed.nc", encoding={"tas": packing})
    packed = xr.load_dataarray(tmp_path / "packed.nc")
    assert_perfect(xr.load_dataarray(tmp_path / "packed.nc", mask_and_scale=False), packed)
    ensemble = members(Layout.learn(packed, packed), packed.copy(data=np.full(packed.shape, 320.0)))
    assert "valid_range" not in ensemble.attrs
    ensemble.to_netcdf(tmp_path / "members.nc")
    assert (xr.load_dataarray(tmp_path / "members.nc") == 320).all()


def test_what_lies_beside_the_data_is_not_data():
    history = cesm().assign(
        crs=((), 0, {"grid_mapping_name": "latitude_longitude"}),
        gw=("cell", [1.0, 2.0]),
        date=("time", np.arange(36)),
        co2vmr=("time", np.ones(36)),
    )
    history.TREFHT.attrs["grid_mapping"] = "crs"
    layout = Layout.learn(history, history)
    assert [block.name for block in layout.blocks] == ["TREFHT"]
    ensemble = members(layout, history)
    assert list(ensemble) == ["TREFHT"]
    assert ensemble[ensemble.TREFHT.grid_mapping].grid_mapping_name == "latitude_longitude"


def test_variables_are_matched_by_name_alias_or_standard_name():
    a, b, c = (series(DAYS) + 100 * k for k in range(3))
    marked = c.assign_attrs(standard_name="sea_ice_area_fraction")
    truth = xr.Dataset({"t2m": a, "q": b, "ci": marked, "unused": a})
    prediction = xr.Dataset({"siconc": marked, "Q": b, "TREFHT": a})
    assert_perfect(prediction, truth)
    assert Layout.learn(prediction, truth).positions(["TREFHT", "Q", "siconc"], "") == [0, 1, 2]
    with pytest.raises(ValueError, match=r"rename\({'x': 'q'}\)"):
        Layout.learn(prediction.rename(Q="x"), truth)
    with pytest.warns(UserWarning, match="have no truth"):
        Layout.learn(prediction, truth.t2m)
    with pytest.raises(ValueError, match=r"lacks \['Q'\]"):
        Layout.learn(prediction, truth).prediction(prediction.drop_vars("Q"))


def test_a_variable_can_name_its_truth():
    a, b = series(DAYS), series(DAYS) + 100
    crossed = {
        "tas": b.assign_attrs(xcpd_truth_name="pr"),
        "x": a.assign_attrs(xcpd_truth_name="tas"),
    }
    assert_perfect(xr.Dataset(crossed), xr.Dataset({"tas": a, "pr": b}))


def test_a_lone_variable_matches_whatever_its_name_unless_it_is_known_to_differ():
    layout = Layout.learn(series(DAYS, name="tas"), series(DAYS, name="observed"))
    assert members(layout, series(DAYS, name="forecast")).name == "observed"
    with pytest.raises(ValueError, match="lacks"):
        layout.prediction(series(DAYS, name="pr"))


def test_base_fields_are_put_in_the_truths_form():
    truth = grid([0.0, 10.0], [0, 10, 20])
    base = truth.rename(time="sample").drop_vars("sample")[:, ::-1].T
    layout = Layout.learn(truth, truth)
    np.testing.assert_array_equal(layout.field(base), paired(truth, truth).truth)
    with pytest.raises(ValueError, match="sample"):
        layout.field(truth)


def test_only_xarray_objects_of_numbers_are_accepted():
    with pytest.raises(TypeError, match="ndarray"):
        Layout.learn(np.zeros((3, 2)), series(DAYS))
    with pytest.raises(TypeError, match="complex"):
        Layout.learn(series(DAYS) * 1j, series(DAYS))


@pytest.mark.parametrize("kind", ["stations", "regridded"])
def test_a_layout_survives_zarr(kind, tmp_path):
    if kind == "stations":
        prediction, options = cesm().assign_coords(cell=["Évora", "Oslo"]), {"by": "time.season"}
        truth = prediction.assign_coords(opened=("cell", DAYS[:2]), height=2.0)
        truth.TREFHT.attrs["flags"] = np.arange(2)
    else:
        prediction = grid([0.0, 20.0], [-10, 30]).assign_attrs(units="degC")
        truth = grid([15.0, 5.0], [0, 10, 355]).assign_attrs(units="K")
        options = {"regrid": "bilinear"}
    layout = Layout.learn(prediction, truth, **options)
    groups = {}
    for name, dataset in dump_layout(layout).items():
        dataset.to_zarr(tmp_path / name, consolidated=False)
        groups[name] = xr.open_zarr(tmp_path / name, consolidated=False, chunks=None)
    loaded = load_layout(groups)
    assert (loaded.rules, loaded.notes) == (layout.rules, layout.notes)
    np.testing.assert_array_equal(loaded.weights, layout.weights)
    xr.testing.assert_identical(members(loaded, prediction), members(layout, prediction))
    names = {each.prediction(prediction.chunk())[0].name for each in (layout, loaded)}
    assert len(names) == 1
