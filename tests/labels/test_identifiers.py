"""Dates and names that lie beside a dimension decide the pairing, in every verb."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xcpd
from tests.labels.build import assert_perfect, dates, members, mostly_slow, paired, series
from xcpd._labels import Layout
from xcpd._stores.layout_format import dump_layout, load_layout

TRUTH = series(dates("2000-01-01", 12, "6h"))
NAMES = np.array(["Åre", "Bex", "Cobh"])
SHUFFLE = [2, 0, 1]


def beside(data, name, form=lambda index: index.values, dim="Time", **attrs):
    """A Dataset whose dates are a data variable along a dimension without labels."""
    stamps = (dim, form(data.indexes["time"]), attrs)
    return data.drop_vars("time").rename(time=dim).to_dataset().assign({name: stamps})


def text(index):
    return np.array(index.strftime("%Y-%m-%d_%H:%M:%S"), dtype="S64")


def as_letters(data, name):
    """Text as netCDF stores it, with a dimension of characters."""
    own = data[name].variable
    letters = own.values[:, None].view("S1")
    return data.assign({name: ((*own.dims, "length"), letters, own.attrs)})


def ioapi(data):
    index = data.indexes["time"]
    flags = np.stack([index.year * 1000 + index.day_of_year, index.hour * 10000], axis=-1)
    flags = ("TSTEP", "VAR", "DATE-TIME"), flags[:, None]
    return data.drop_vars("time").rename(time="TSTEP").to_dataset().assign(TFLAG=flags)


def graphcast(truth):
    leads = pd.to_timedelta([6, 12], unit="h")
    values = np.stack([truth.values[1:-1], truth.values[2:]], axis=1)
    valid = ("batch", "time"), truth["time"].values[:-2, None] + leads.values
    coords = {"time": leads, "datetime": valid, "cell": truth["cell"]}
    return xr.DataArray(values, coords, ("batch", "time", "cell"), name="tas")


DATED = {
    "XTIME": lambda data: beside(data, "XTIME").set_coords("XTIME")["tas"],
    "XTIME as data": lambda data: beside(data, "XTIME"),
    "Times": lambda data: beside(data, "Times", text),
    "MPAS": lambda data: beside(data, "xtime", text),
    "any name": lambda data: beside(data, "when", dim="record").set_coords("when"),
    "ROMS": lambda data: beside(data, "ocean_time", dim="t"),
    "beside a count": lambda data: beside(data, "XTIME").assign_coords(Time=range(len(data))),
    "undecoded": lambda data: beside(
        data,
        "XTIME",
        lambda index: (index - TRUTH.indexes["time"][0]).total_seconds().values / 60,
        units="minutes since 2000-01-01 00:00:00",
    ),
    "CMAQ": ioapi,
    "letters": lambda data: as_letters(beside(data, "Times", text), "Times"),
}


@pytest.mark.parametrize("form", DATED)
def test_dates_beside_a_dimension_pair_the_cases(form):
    early, late = TRUTH[:8], TRUTH[4:]
    for prediction, truth in ((DATED[form](early), late), (early, DATED[form](late))):
        assert_perfect(prediction, truth, 4)
    assert_perfect(DATED[form](early), DATED[form](late), 4)


@pytest.mark.parametrize("form", mostly_slow(DATED))
@pytest.mark.parametrize("both", [False, True])
def test_members_are_verified_by_the_dates_that_they_were_calibrated_by(form, both):
    as_truth = DATED[form] if both else lambda data: data
    layout = Layout.learn(DATED[form](TRUTH), as_truth(TRUTH))
    ensemble = members(layout, DATED[form](TRUTH[:8]))
    errors = xcpd.verify(ensemble, as_truth(TRUTH[4:]))["rmse"]
    np.testing.assert_array_equal(errors, np.zeros(4))


def test_graphcast_output_is_paired_at_its_datetime_and_per_lead():
    forecasts = graphcast(TRUTH)
    assert set(assert_perfect(forecasts, TRUTH, 20).cases.lead) == {6, 12}
    assert_perfect(forecasts[:6], forecasts[3:9], 6, dim="batch")
    layout = Layout.learn(forecasts, TRUTH)
    for part in (forecasts[2], forecasts[2:3], forecasts[:, 1], forecasts[2, 1]):
        pairs = layout.pair(part, TRUTH)
        np.testing.assert_array_equal(pairs.prediction, pairs.truth)
    assert not xcpd.verify(members(layout, forecasts[2:5]), TRUTH)["rmse"].any()


def test_counted_cases_whose_dates_differ_are_refused():
    cases = beside(TRUTH, "date", dim="case").set_coords("date")
    assert_perfect(cases, cases, dim="case")
    with pytest.raises(ValueError, match="'date' differs"):
        paired(cases.isel(case=slice(8)), cases.isel(case=slice(4, None)), dim="case")


def stations(name, labels, **attrs):
    values = np.arange(36.0).reshape(12, 3)
    data = xr.DataArray(values, {"time": TRUTH["time"]}, ("time", "station"), name="tas")
    return data.to_dataset().assign({name: ("station", labels, attrs)})


NAMED = {
    "cf_role": stations("code", NAMES, cf_role="timeseries_id"),
    "numbers": stations("code", [7, 3, 5], cf_role="timeseries_id"),
    "characters": stations("station_name", np.char.encode(np.char.ljust(NAMES, 8))),
    "platform": stations("wigos", NAMES, standard_name="platform_id"),
    "any text": stations("town", NAMES).set_coords("town"),
    "any text as data": stations("town", NAMES.astype(object)),
    "letters": as_letters(stations("code", np.char.encode(NAMES), cf_role="timeseries_id"), "code"),
    "repeated": xr.concat(
        [stations("stid", NAMES).isel(time=rows) for rows in (slice(6), slice(6, None))],
        "time",
        data_vars="all",
    ),
    "beside a count": stations("station_id", NAMES).assign_coords(station=[1, 2, 3]),
}


def shuffled(data):
    moved = data.isel(station=SHUFFLE)
    return moved.assign_coords(station=data["station"].values) if "station" in data else moved


@pytest.mark.parametrize("form", NAMED)
def test_stations_are_matched_by_names_beside_their_dimension(form):
    truth = NAMED[form]
    assert_perfect(shuffled(truth), truth)
    layout = load_layout(dump_layout(Layout.learn(truth, truth)))
    np.testing.assert_array_equal(layout.prediction(shuffled(truth))[0], truth["tas"])
    assert not xcpd.verify(members(layout, truth), shuffled(truth))["rmse"].any()


@pytest.mark.parametrize("form", ["cf_role", "characters"])
def test_names_beside_one_side_meet_the_others_index(form):
    indexed = stations("station", NAMES)
    assert_perfect(shuffled(NAMED[form]), indexed)
    assert_perfect(indexed.isel(station=SHUFFLE), NAMED[form])


def test_other_stations_are_refused_by_name():
    other = stations("code", ["Åre", "Bex", "Dax"], cf_role="timeseries_id")
    with pytest.raises(ValueError, match=r"code .*Dax.*Cobh"):
        paired(other, NAMED["cf_role"])


def test_cases_and_weights_are_matched_by_their_identifiers():
    truth = NAMED["cf_role"].set_coords("code")["tas"]
    storms = truth.rename(time="point").drop_vars("point")
    assert_perfect(storms.isel(station=[2, 0]), storms, 2, dim="station")
    weights = truth[0].drop_vars("time")[SHUFFLE] + 1
    np.testing.assert_array_equal(Layout.learn(truth, truth, weights=weights).weights, [1, 2, 3])


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(np.dtypes, "StringDType"), reason="needs NumPy 2")
@pytest.mark.parametrize("name", ["station", "station_id"])
@pytest.mark.parametrize("options", [{}, {"by": "station"}], ids=["cells", "groups"])
def test_variable_length_text_labels_are_aligned_and_saved(tmp_path, name, options):
    truth = stations(name, NAMES.astype(np.dtypes.StringDType())).set_coords(name)["tas"]
    prediction = (truth + np.sin(truth)).isel(station=SHUFFLE)
    xcpd.calibrate(prediction, truth, **options).to_zarr(tmp_path / "cal.zarr")
    ensemble = xcpd.sample(prediction, xcpd.open_calibration(tmp_path / "cal.zarr"), 2, alpha=0.5)
    assert sorted(ensemble[name].values) == sorted(NAMES)
    assert float(xcpd.verify(ensemble, truth)["rmse"].max()) < 3


def test_layouts_that_recorded_variable_length_text_still_open():
    truth = stations("station", NAMES)
    groups = dump_layout(Layout.learn(truth, truth))
    attrs = groups["layout"].attrs
    assert '"<U4"' in attrs["layout"]
    attrs["layout"] = attrs["layout"].replace('"<U4"', '"StringDType()"')
    values, _ = load_layout(groups).prediction(truth.isel(station=SHUFFLE))
    np.testing.assert_array_equal(values, truth["tas"])
