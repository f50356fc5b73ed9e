"""A group is known by its label's value and type."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xcpd
from tests.labels.build import dates, paired, series
from xcpd._labels import Layout
from xcpd._stores.layout_format import dump_layout, load_layout

LABELS = [
    [72503015.0, 72503016.0],
    ["03772", "06260"],
    ["a, b=c", '"d"'],
    ["2000-01-01", "True"],
    [False, True],
    [3, 4],
]
#: On a dimension these would be leads, times or duplicates.
ALONG_CASES = [
    pd.to_timedelta([6, 36], unit="h").values,
    dates("2000-01-01", 2, "36h").values,
    [0.123456781, 0.123456782],
]


def calibrated(labels, along):
    """The second label's errors are a hundred times the first's."""
    coords = {"time": dates("2000-01-01", 60, "D"), "station": [0, 1]}
    errors = xr.DataArray(np.random.default_rng(0).normal(size=(60, 2)), coords, name="x")
    # Beside valid times, a timedelta along the cases is no lead axis.
    errors["valid_time"] = errors.time + np.timedelta64(2, "D")
    which = errors.station if along == "station" else errors.time.dt.day % 2
    name = "station" if along == "station" else "kind"
    truth = (errors * (1 + 99 * which)).assign_coords({name: (along, np.asarray(labels)[which])})
    return xcpd.calibrate(0 * truth, truth, by=name), name


@pytest.mark.parametrize(
    ("labels", "along"),
    [(labels, along) for labels in LABELS for along in ("station", "time")]
    + [(labels, "time") for labels in ALONG_CASES],
)
def test_groups_keep_their_labels(labels, along):
    cal, name = calibrated(labels, along)
    first, second = (float(cal.threshold(0.1).sel({name: label})) for label in labels)
    assert second > 30 * first


def test_equal_values_of_other_dtypes_are_one_group():
    data = series(dates("2000-01-01", 2, "D"))
    for forms in (
        [np.array([72503015, 3], dtype) for dtype in ("i8", "f8")],
        [np.array([0.1, 1 / 3], dtype) for dtype in ("f8", "f4")],
        [np.array([6, 12], "m8[h]").astype(dtype) for dtype in ("m8[s]", "m8[ns]")],
    ):
        first, second = (data.assign_coords(kind=("time", form)) for form in forms)
        layout = Layout.learn(first, data, by="kind")
        names = [list(layout.prediction(p)[1].table.group) for p in (first, second)]
        assert names[0] == names[1] and len(set(names[0])) == 2


def test_groups_of_format_1_keep_their_names():
    data = series(dates("2000-01-01", 2, "D"))
    data = data.assign_coords(code=("time", ["01", "02"]), size=("time", [1e8, 0.5]))
    tree = dump_layout(Layout.learn(data, data, by=["code", "size"]))
    stored = json.loads(tree["layout"].attrs["layout"])
    del stored["scheme"]["digits"]
    tree["layout"].attrs["layout"] = json.dumps(stored)
    groups = load_layout(tree).prediction(data)[1].table.group
    assert list(groups) == ["code=01, size=1e+08", "code=02, size=0.5"]


def test_a_prediction_without_a_time_is_told_so():
    data = series(dates("2000-01-01", 9, "D"))
    with pytest.raises(ValueError, match="no time"):
        Layout.learn(data, data).pair(data.isel(time=0, drop=True), data)
    assert len(paired(data.isel(time=0), data).rows) == 1
