import json
import pickle
import shutil
import tarfile
import uuid
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from tests.helpers import no_compute
from tests.stores.jobs import HARMS, contents, killed_at
from xcpd._stores import read_tree, write_tree
from xcpd._stores.bank_writer import CHUNK_BYTES
from xcpd._stores.object_stores import locate

pytestmark = pytest.mark.filterwarnings("error")
#: Rows with a file each, and rows that share files by eights.
WIDE, NARROW = CHUNK_BYTES // 4, CHUNK_BYTES // 32


def bank(cases, cells, seed=0):
    return np.random.default_rng(seed).normal(size=(cases, cells)).astype("float32")


def write_bank(store, *pieces, day=0, **options):
    groups = {
        "": xr.Dataset({"score": ("case", np.arange(3.0) + day)}, attrs={"day": day}),
        f"margins/day_{day}": xr.Dataset({"slope": day}),
    }
    return write_tree(store, groups, banks={"residual": pieces}, **options)["residual"]


def stored(store):
    return read_tree(store).banks["residual"]


def bank_files(store):
    return {path: path.stat().st_ino for path in store.glob("banks/residual-*/c/*/0")}


@pytest.fixture
def released(tmp_path):
    """A calibration in format 1."""
    with tarfile.open(Path(__file__).parents[1] / "compatibility/format_1.tar.xz") as archive:
        members = [m for m in archive if "plain/calibration.zarr" in m.name]
        archive.extractall(tmp_path, members, filter="data")
    return tmp_path / "plain/calibration.zarr"


def test_every_type_comes_back_as_it_went(store):
    root = xr.Dataset(
        {
            "axes": (("case", "cell"), da.from_array(bank(3, 4), chunks=((1, 2), 3))),
            "forest": ("node", np.arange(600_000, dtype="int32")),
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
    result = read_tree(store).groups
    assert result.keys() == groups.keys()
    for name, expected in groups.items():
        xr.testing.assert_identical(result[name], expected)
        assert all(result[name][key].dtype == v.dtype for key, v in expected.variables.items())
    np.testing.assert_array_equal(xr.open_zarr(store).axes, bank(3, 4))


def test_banks_that_share_tasks_are_written_in_one_pass(store):
    seen = []

    def note(block):
        seen.append(len(block))
        return block

    values = bank(100, NARROW)
    truth = da.from_array(values, chunks=((7, 50, 43), 900)).rechunk({1: -1})
    truth = truth.map_blocks(note, meta=values[:0])
    write_tree(store, {}, banks={"truth": [truth], "residual": [values[:3], truth - 1]})
    assert sorted(seen) == [7, 43, 50]
    np.testing.assert_array_equal(stored(store).read(), np.r_[values[:3], values - 1])


@pytest.mark.parametrize("shape", [(5, WIDE), (70, NARROW), (3, 2)])
def test_rows_come_in_the_order_asked(store, shape):
    values = bank(*shape)
    values[1] = np.nan
    write_bank(store, values)
    reader = pickle.loads(pickle.dumps(stored(store)))
    assert (reader.shape, reader.dtype) == (shape, values.dtype)
    with no_compute():
        for rows in ([2, shape[0] - 1, 1, 2, 0], [], [[1, 0], [0, 2]]):
            np.testing.assert_array_equal(reader.read(rows), values[np.array(rows, int)])
    for rows in ([2, 0], slice(1, None), values[:, 0] > 0, []):
        np.testing.assert_array_equal(reader.select(rows).to_dask(2), values[rows])
    out = np.empty((2, shape[1]), "float32")
    reader.read([2, 0], out)
    np.testing.assert_array_equal(out, values[[2, 0]])
    np.testing.assert_array_equal(zarr.open_array(store / reader.array.path)[:], values)
    with pytest.raises(IndexError):
        reader.read([shape[0]])


def test_a_daily_update_works_anywhere(anywhere):
    values = bank(30, NARROW)
    first = write_bank(anywhere, values[:20])
    write_bank(anywhere, first.select(slice(9, None)), values[20:], day=1, overwrite=True)
    tree = read_tree(anywhere)
    assert (tree.format_version, [*tree.groups]) == (2, ["", "margins/day_1"])
    np.testing.assert_array_equal(tree.groups[""].score, [1, 2, 3])
    np.testing.assert_array_equal(tree.banks["residual"].read(), values[9:])
    assert tree.banks["residual"].array.path == first.array.path
    assert not [key for key in locate(anywhere).sizes() if "day_0" in key or ".xcpd" in key]


@pytest.mark.parametrize("cells", [WIDE, NARROW])
def test_a_window_writes_only_new_rows_and_frees_old_ones(store, cells):
    values = bank(40, cells)
    first = write_bank(store, values[:20])
    for day in range(20, 40, 2):
        before = bank_files(store)
        kept = stored(store).select(slice(2, None))
        write_bank(store, kept, values[day : day + 2], overwrite=True)
        assert len(bank_files(store).items() - before.items()) <= 2
        np.testing.assert_array_equal(kept.read(), values[day - 18 : day])
    np.testing.assert_array_equal(stored(store).read(), values[20:])
    assert len(bank_files(store)) == (20 if cells == WIDE else 3)
    with pytest.raises(OSError, match="replaced since it was opened"):
        first.read([0])


def test_chunks_left_nearly_empty_are_packed_again(store):
    values = bank(160, NARROW)
    write_bank(store, write_bank(store, values).select(slice(0, None, 8)), overwrite=True)
    np.testing.assert_array_equal(stored(store).read(), values[::8])
    assert len(bank_files(store)) == 3


@pytest.mark.parametrize("cells", [WIDE, NARROW])
def test_copies_that_went_their_own_ways_are_not_confused(store, cells):
    values, other = bank(12, cells), store.with_name("copy")
    write_bank(store, values[:10])
    shutil.copytree(store, other)
    mine = write_bank(store, stored(store), values[10:11], overwrite=True)
    write_bank(other, stored(other), values[11:], overwrite=True)
    shutil.copytree(other, store.with_name("backup"))
    write_bank(other, mine, overwrite=True)
    np.testing.assert_array_equal(stored(other).read(), values[:11])
    shutil.rmtree(store)
    store.with_name("backup").rename(store)
    with pytest.raises(OSError, match="replaced"):
        mine.read([10])


@pytest.mark.parametrize("remote", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_kill_at_any_moment_leaves_the_old_calibration_or_the_new(tmp_path, remote):
    values, days = bank(22, NARROW), []
    for moment in range(100):
        store = f"memory://{uuid.uuid4().hex}" if remote else tmp_path / str(moment)
        kept = write_bank(store, values[:12]).select(slice(8, None))
        with killed_at(moment) as done:
            write_bank(store, kept, values[12:], day=1, overwrite=True)
        tree = read_tree(store)
        days.append(day := tree.groups[""].attrs["day"])
        assert tree.groups[""].score[0] == tree.groups[f"margins/day_{day}"].slope == day
        expected = values[8:] if day else values[:12]
        np.testing.assert_array_equal(tree.banks["residual"].read(), expected)
        if moment % 4 == 0:
            write_bank(store, tree.banks["residual"], -values[:1], day=2, overwrite=True)
            np.testing.assert_array_equal(stored(store).read(), np.r_[expected, -values[:1]])
            assert len(locate(store).sizes()) == 15
        if len(done) < moment:
            break
    assert days == sorted(days)
    assert set(days) == {0, 1}


def test_a_first_write_that_was_killed_is_simply_made_again(tmp_path):
    for moment in (1, 3, 9):
        with killed_at(moment):
            write_bank(tmp_path / str(moment), bank(9, NARROW))
        with pytest.raises(ValueError, match="incomplete"):
            read_tree(tmp_path / str(moment))
        write_bank(tmp_path / str(moment), bank(9, NARROW, 1), day=1)
        assert len(contents(tmp_path / str(moment))) == 15


@pytest.mark.parametrize("harm", HARMS)
def test_harm_to_any_file_is_noticed(store, harm):
    write_bank(store, bank(9, NARROW))
    for key, data in contents(store).items():
        if (key, harm) == ("zarr.json", "flipped"):
            (store / key).write_bytes(data.replace(b'"day": 0', b'"day": 1'))
        else:
            HARMS[harm](store / key)
        with pytest.raises(ValueError, match=r"damaged|missing"):
            stored(store).read()
        (store / key).write_bytes(data)


@pytest.mark.parametrize("harm", ["lost", "cut"])
def test_harm_to_any_file_of_format_1_is_noticed(released, harm):
    for key, data in contents(released).items():
        HARMS[harm](released / key)
        with pytest.raises(ValueError, match=r"damaged|missing"):
            read_tree(released)
        (released / key).write_bytes(data)


def test_format_1_is_replaced_from_its_own_rows(released):
    old, values = read_tree(released), xr.open_zarr(released).residual.values
    assert (old.format_version, sorted(old.banks)) == (1, ["residual", "truth"])
    write_tree(released, old.groups, banks={"residual": [old.banks["residual"]]}, overwrite=True)
    new = read_tree(released)
    xr.testing.assert_identical(new.groups[""], old.groups[""])
    np.testing.assert_array_equal(new.banks["residual"].read(), values)
    assert not (released / "truth").exists()
    with pytest.raises(OSError, match="replaced"):
        old.banks["truth"].read([0])


def test_a_removed_store_is_never_read_as_data(store):
    reader = write_bank(store, bank(2, 2))
    shutil.rmtree(store)
    with pytest.raises(OSError, match="removed"):
        reader.read([0])


def test_overwriting_is_asked_for_and_a_failed_one_changes_nothing(store):
    values = bank(4, WIDE)
    write_bank(store, values)
    before = contents(store.parent)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_bank(store, values)

    def fail(block):
        if block[0, 0] == values[2, 0]:
            raise RuntimeError("unreadable")
        return block

    broken = da.from_array(values, chunks=(1, -1)).map_blocks(fail, meta=values[:0])
    for path in (store, store.with_name("new")):
        with pytest.raises(RuntimeError, match="unreadable"):
            write_bank(path, broken, overwrite=True)
    with pytest.raises(ValueError, match="same cells"):
        write_bank(store, values, values[:, 1:], overwrite=True)
    assert contents(store.parent) == before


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
