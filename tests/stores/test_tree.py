import json
import pickle
import shutil

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.stores.jobs import contents
from xcpd._stores import RowReader, read_tree, write_tree

pytestmark = pytest.mark.filterwarnings("error")
BANK = ("case", "cell")


def bank(cases, cells):
    return np.random.default_rng(0).normal(size=(cases, cells)).astype("float32")


def write_bank(store, values, **options):
    write_tree(store, {"": xr.Dataset({"residual": (BANK, values)})}, **options)


def test_every_type_comes_back_as_it_went(store):
    root = xr.Dataset(
        {
            "residual": (BANK, da.from_array(bank(3, 4), chunks=((1, 2), 3))),
            "key": ("case", np.array([0, 2**63 + 1, 2**64 - 1], "uint64")),
            "label": ("case", ["", "é", "init=1961"]),
            "valid": ("cell", [True, False, True, True]),
            "hours": ("case", [1.0, np.nan, 3.0], {"units": "hours since 2000-01-01"}),
            "nothing": ("none", np.array([], "U1")),
            "name": "tas",
        },
        {
            "time": ("case", pd.to_datetime(["2000-01-01", None, "2262-01-01"])),
            "standard": ("case", xr.date_range("2000", periods=3, use_cftime=True)),
            "step": pd.to_timedelta([0, 90], "min"),
        },
        {"options": {"by": ["step"], "bounds": None}},
    )
    dates = xr.date_range("0001", periods=2, calendar="360_day")
    groups = {"": root, "layout/truth": xr.Dataset(coords={"time": dates}), "bare": xr.Dataset()}
    write_tree(store, groups)
    result = read_tree(store)
    assert result.keys() == groups.keys()
    for name, expected in groups.items():
        xr.testing.assert_identical(result[name], expected)
        assert all(result[name][key].dtype == v.dtype for key, v in expected.variables.items())
    assert result[""].residual.chunks is None
    np.testing.assert_array_equal(xr.open_zarr(store).residual, bank(3, 4))


def test_variables_that_share_tasks_are_written_in_one_pass(store):
    seen = []

    def note(block):
        seen.append(len(block))
        return block

    values = bank(100, 9000)
    truth = da.from_array(values, chunks=((7, 50, 43), -1)).map_blocks(note, meta=values[:0])
    write_tree(store, {"": xr.Dataset({"truth": (BANK, truth), "residual": (BANK, truth - 1)})})
    assert sorted(seen) == [7, 43, 50]
    np.testing.assert_array_equal(read_tree(store)[""].residual, values - 1)


@pytest.mark.parametrize("shape", [(5, 300_000), (70, 9000), (3, 2)])
def test_rows_come_in_the_order_asked(store, shape):
    values = bank(*shape)
    values[1] = np.nan
    write_bank(store, values)
    sent = pickle.dumps(RowReader(store, "residual"))
    assert len(sent) < 1000
    reader = pickle.loads(sent)
    assert (reader.shape, reader.dtype) == (shape, values.dtype)
    for rows in ([2, shape[0] - 1, 1, 2, 0], [], [[1, 0], [0, 2]]):
        np.testing.assert_array_equal(reader.read(rows), values[np.array(rows, int)])
    with pytest.raises(IndexError):
        reader.read([shape[0]])


def test_only_the_rows_asked_for_are_read(store):
    values = bank(3, 300_000)
    write_bank(store, values)
    (store / "residual/c/1/0").unlink()
    np.testing.assert_array_equal(RowReader(store, "residual").read([0, 2]), values[[0, 2]])


@pytest.mark.parametrize("cells", [300_000, 10])
@pytest.mark.parametrize("harm", ["missing", "cut short", "checksum", "removed", "replaced"])
def test_a_changed_store_is_never_read_as_data(store, cells, harm):
    write_bank(store, bank(2, cells))
    reader, chunk = RowReader(store, "residual"), store / "residual/c/0/0"
    {
        "missing": chunk.unlink,
        "cut short": lambda: chunk.write_bytes(chunk.read_bytes()[:-9]),
        "checksum": lambda: chunk.write_bytes(b"abcd" + chunk.read_bytes()[4:]),
        "removed": lambda: shutil.rmtree(store),
        "replaced": lambda: write_bank(store, -bank(2, cells), overwrite=True),
    }[harm]()
    with pytest.raises(OSError, match=harm):
        reader.read([0])


def test_overwriting_is_asked_for_and_safe(store):
    values = bank(4, 300_000)
    write_bank(store, values)
    before = contents(store.parent)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_bank(store, values)

    def fail(block):
        if block[0, 0] == values[2, 0]:
            raise RuntimeError("unreadable")
        return block

    broken = da.from_array(values, chunks=(1, -1)).map_blocks(fail, meta=values[:0])
    with pytest.raises(RuntimeError, match="unreadable"):
        write_bank(store, broken, overwrite=True)
    assert contents(store.parent) == before

    write_tree(store, {"": read_tree(store)[""].isel(case=[3, 0])}, overwrite=True)
    np.testing.assert_array_equal(read_tree(store)[""].residual, values[[3, 0]])
    assert list(store.parent.iterdir()) == [store]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"xcpd_format_version": 99}, "format version 99"),
        ({"xcpd_kind": "ensemble"}, "holds an xcpd ensemble, not the calibration"),
        ({"xcpd_status": "incomplete"}, "is incomplete"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(store, change, message):
    write_bank(store, bank(2, 2))
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"].update(change)
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(ValueError, match=message):
        read_tree(store)


def test_other_paths_are_told_apart(store):
    with pytest.raises(FileNotFoundError, match="no calibration at"):
        read_tree(store)
    xr.Dataset({"a": 1}).to_zarr(store, zarr_format=2)
    with pytest.raises(ValueError, match="not an xcpd calibration"):
        read_tree(store)
    with pytest.raises(ValueError, match="not a zarr store"):
        read_tree(store.parent)
