"""Ensembles with lost or damaged files, and inputs that change under the same name."""

import shutil
import uuid

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

from tests.helpers import make_pair
from tests.stores.jobs import HARMS, MADE, contents, killed_at, make_ensemble
from xcpd._stores import open_ensemble, to_zarr


def small(seed=0):
    return make_ensemble(2, 2, (2, 3), seed=seed)[["tas"]]


SOME = ["tas/c/0/1/0/0", "cpd_status/c/0/0", "time/zarr.json", "zarr.json", ".xcpd-checksums"]


@pytest.mark.parametrize(
    ("options", "files"),
    [
        ({}, SOME),
        pytest.param(
            {"zarr_format": 2},
            ["tas/0.1.0.0", "lat/.zattrs", ".zmetadata", ".zgroup"],
            marks=pytest.mark.slow,
        ),
        pytest.param({"append": True}, SOME[1:], marks=pytest.mark.slow),
    ],
)
def test_damage_to_any_kind_of_file_is_noticed_and_mended(tmp_path, options, files):
    to_zarr(small(), tmp_path / "whole", **options)
    whole = contents(tmp_path / "whole")
    for i, key in enumerate(files):
        store = shutil.copytree(tmp_path / "whole", tmp_path / str(i))
        list(HARMS.values())[i % 3](store / key)
        with pytest.raises(ValueError, match=r"damaged|missing"):
            open_ensemble(store).load()
        MADE.clear()
        to_zarr(small(), store, **options)
        assert contents(store) == whole
        assert key != SOME[0] or MADE == [(0, 1)]


def test_part_of_a_shard_is_checked_too(store):
    to_zarr(small(), store, chunks={"sample": 1}, shards={"sample": 2}, codec=None)
    shard = store / "tas/c/0/0/0/0"
    shard.write_bytes(b"?" + shard.read_bytes()[1:])
    with pytest.raises(ValueError, match="checksum"):
        open_ensemble(store).tas[0, 0].load()
    opened = open_ensemble(store)
    to_zarr(small(1), store, chunks={"sample": 1}, shards={"sample": 2}, codec=None, overwrite=True)
    with pytest.raises(OSError, match="replaced since"):
        opened.tas[0, 1].load()


def test_an_open_ensemble_notices_that_its_store_was_replaced(anywhere):
    to_zarr(small(), anywhere)
    opened = open_ensemble(anywhere)
    xr.testing.assert_identical(opened.compute(), small())
    to_zarr(small(1), anywhere, overwrite=True)
    xr.testing.assert_identical(open_ensemble(anywhere), small(1))
    with pytest.raises(OSError, match="replaced since"):
        opened.load()


def test_an_edited_attribute_is_no_damage(store):
    to_zarr(small(), store)
    zarr.open_group(store).attrs["title"] = "Mine"
    to_zarr(small(), store)
    assert open_ensemble(store).attrs["title"] == "Mine"


@pytest.mark.parametrize("role", ["prediction", "base", "afterwards", "delayed"])
def test_an_input_rewritten_under_the_same_name_is_another_job(store, role):
    prediction, truth = make_pair(32)
    cal, url = prediction[:30].cpd.calibrate(truth), f"memory://{uuid.uuid4().hex}"
    new = prediction[30:]

    def ensemble():
        read = xr.open_zarr(url, consolidated=False).tas
        if role == "base":
            return new.cpd.sample(cal, 2, base=read.rename(time="sample").drop_vars("sample"))
        if role == "delayed":
            values = dask.delayed(zarr.load, pure=True)(f"{url}/tas")
            read = new.copy(data=da.from_delayed(values, new.shape, new.dtype))
        return new.cpd.sample(cal, 2) - read if role == "afterwards" else read.cpd.sample(cal, 2)

    truth[30:].to_zarr(url, consolidated=False)
    for _ in range(2):
        to_zarr(ensemble(), store)
    zarr.open_array(f"{url}/tas")[1, 0, 0] += 1
    with pytest.raises(FileExistsError, match="inputs that have changed"):
        to_zarr(ensemble(), store)


def test_a_resumed_write_keeps_only_blocks_whose_inputs_are_the_same(store):
    source = zarr.create_array(f"memory://{uuid.uuid4().hex}", data=np.arange(3.0), chunks=(1,))
    made = []

    def double(block):
        made.append(block[0])
        return 2 * block

    def field():
        read = da.from_array(source, chunks=1, name="same")
        return xr.DataArray(read.map_blocks(double, name="double", meta=np.empty(0)), dims="x")

    with dask.config.set(scheduler="synchronous"), killed_at(9):
        to_zarr(field(), store)
    assert sorted(made) == [0, 1, 2]
    made.clear()
    source[1] = 7
    to_zarr(field(), store)
    assert made == [7]
    np.testing.assert_array_equal(open_ensemble(store), [0, 14, 4])


def test_what_cannot_be_compared_is_not_assumed(store):
    held = dask.delayed(dict, pure=True)(values=[1.0, 2.0])
    field = xr.DataArray(
        da.from_delayed(dask.delayed(np.array, pure=True)(held["values"]), (2,), float)
    )
    to_zarr(field, store)
    with pytest.raises(FileExistsError, match="cannot be compared"):
        to_zarr(field, store)


@pytest.mark.parametrize("where", ["", ".xcpd-new", ".xcpd-old"])
@pytest.mark.parametrize("mine", ["notes.txt", "observed/zarr.json"])
def test_an_overwrite_spares_what_was_put_in_an_unfinished_store_or_beside_it(store, where, mine):
    with killed_at(12):
        to_zarr(small(), store)
    folder = store.with_name(store.name + where)
    if where:
        shutil.copytree(store, folder)
    (folder / mine).parent.mkdir(exist_ok=True)
    (folder / mine).write_text("{}")
    with pytest.raises(FileExistsError, match=mine):
        to_zarr(small(1), store, overwrite=True)
    assert (folder / mine).exists()
