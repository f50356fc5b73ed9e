import dask.array as da
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr

from tests.helpers import no_compute
from tests.stores.jobs import MADE, contents, make_ensemble
from xcpd._stores import open_ensemble, to_zarr
from xcpd._stores.ensemble import blocks
from xcpd._stores.ensemble.sink import round_bits
from xcpd._stores.location import Location

pytestmark = pytest.mark.filterwarnings("error")

FORMS = {
    "lazy": lambda ens: ens,
    "in memory": lambda ens: ens.compute(),
    "sliced": lambda ens: ens.isel(sample=slice(1, None), time=[4, 0, 1]),
    "rechunked": lambda ens: ens.chunk(sample=(1, 3), time=(1, 3, 2), lat=2),
    "transposed": lambda ens: ens.transpose("lat", "time", "lon", "sample"),
    "one member": lambda ens: ens.isel(sample=1, time=2),
    "one value": lambda ens: ens.isel(sample=1, time=2, lat=1, lon=1),
    "no times": lambda ens: ens.isel(time=slice(0, 0)),
    "array": lambda ens: ens.tas,
    "unnamed": lambda ens: ens.tas.rename(None),
    "exceedance": lambda ens: ens > 0,
    "strings": lambda ens: ens.assign_coords(sample=["a", "bb", "é", ""], model="CESM"),
}


@pytest.mark.parametrize("form", FORMS)
def test_round_trip_computes_each_block_once(store, form):
    ensemble = FORMS[form](make_ensemble())
    MADE.clear()
    to_zarr(ensemble, store)
    assert len(MADE) == len(set(MADE))
    assert bool(MADE) == (form not in ("in memory", "no times"))
    xr.testing.assert_identical(open_ensemble(store), ensemble)
    assert xr.open_zarr(store).load().attrs["xcpd_status"] == "complete"


def test_batches_repeat_nothing(store, monkeypatch):
    monkeypatch.setattr(blocks, "BATCH", 5)
    to_zarr(make_ensemble(), store)
    assert sorted(MADE) == [(m, t) for m in (0, 2) for t in range(6)]
    xr.testing.assert_identical(open_ensemble(store), make_ensemble())


@pytest.mark.parametrize(
    ("options", "chunks", "shards", "codec"),
    [
        ({}, (2, 1, 5, 6), None, "lz4"),
        ({"zarr_format": 2}, (2, 1, 5, 6), None, "lz4"),
        ({"chunks": {"sample": 3, "time": -1, "lon": 4}}, (3, 6, 5, 4), None, "lz4"),
        ({"chunks": {"sample": 1}, "shards": {"sample": -1}}, (1, 1, 5, 6), (4, 1, 5, 6), "lz4"),
        ({"shards": {"time": 4}, "chunks": {"time": 2}}, (2, 2, 5, 6), (2, 4, 5, 6), "lz4"),
        ({"codec": "zstd"}, (2, 1, 5, 6), None, "zstd"),
        ({"codec": None}, (2, 1, 5, 6), None, "()"),
        ({"codec": zarr.codecs.GzipCodec()}, (2, 1, 5, 6), None, "Gzip"),
        ({"codec": numcodecs.Zlib(), "zarr_format": 2}, (2, 1, 5, 6), None, "Zlib"),
    ],
)
def test_layout_options(store, monkeypatch, options, chunks, shards, codec):
    monkeypatch.setattr(Location, "SLAB", 200)
    to_zarr(make_ensemble(), store, **options)
    assert len(MADE) == 12
    group = zarr.open_group(store, mode="r")
    assert (group["tas"].chunks, group["tas"].shards) == (chunks, shards)
    assert codec in repr(group["tas"].compressors)
    assert group.metadata.zarr_format == options.get("zarr_format", 3)
    assert group["cpd_alpha"].nchunks == 1
    xr.testing.assert_equal(xr.open_zarr(store), make_ensemble())
    assert open_ensemble(store).cpd_status.dtype == "int8"


def test_default_chunks_are_whole_fields(store):
    values = da.zeros((3, 1, 721, 1440), chunks=-1, dtype="float32")
    to_zarr(xr.DataArray(values, dims=("sample", "time", "lat", "lon"), name="t"), store)
    assert zarr.open_array(store / "t").chunks == (1, 1, 721, 1440)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chunks": {"member": 1}}, "'member', but the dimensions"),
        ({"chunks": {"time": 0}}, "positive integer"),
        ({"chunks": (1, 1)}, "must map dimensions"),
        ({"chunks": {"time": 2}, "shards": {"time": 3}}, "multiple of the chunk"),
        ({"shards": {"time": 2}, "zarr_format": 2}, "no shards"),
        ({"zarr_format": 1}, "2 or 3"),
        ({"codec": "lz5"}, "'lz5'"),
        ({"keepbits": 0}, "from 1 to 52"),
        ({"keepbits": {"psl": 8}}, "psl"),
        ({"storage_options": {"anon": True}}, "local path"),
    ],
)
def test_bad_options_are_refused_before_any_work(store, options, message):
    with no_compute(), pytest.raises((ValueError, TypeError), match=message):
        to_zarr(make_ensemble(), store, **options)
    assert not store.exists()


def test_an_output_larger_than_the_disk_is_refused_with_the_sizes(store):
    huge = da.zeros((1000, 10**6, 10**6), chunks=(100, -1, -1), dtype="float32")
    with no_compute(), pytest.raises(ValueError, match=r"needs 4 PB .* only .*B free"):
        to_zarr(xr.DataArray(huge, dims=("sample", "y", "x")), store)
    assert not store.exists()


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_inherited_encodings_are_dropped(store, zarr_format):
    ensemble = make_ensemble().compute()
    ensemble.tas[0] = 320.0
    packing = {"dtype": "int16", "scale_factor": 1e-4, "add_offset": 288.0, "chunks": (3, 3, 3, 3)}
    ensemble.tas.encoding = {**packing, "compressor": numcodecs.Zlib(), "_FillValue": -32767}
    ensemble.time.encoding = {"units": "days since 1999-12-31 12:00", "dtype": "int8"}
    edges = np.stack([ensemble.time - np.timedelta64(12, "h"), ensemble.time], axis=1)
    ensemble.coords["time_bnds"] = ("time", "nv"), edges
    ensemble.time.attrs["bounds"] = "time_bnds"
    to_zarr(ensemble, store, zarr_format=zarr_format)
    xr.testing.assert_identical(open_ensemble(store), ensemble)
    assert ensemble.tas.encoding["dtype"] == "int16"
    assert ensemble.tas.chunks is None


def test_bit_rounding_touches_only_the_data_named(store):
    exact = make_ensemble().compute()
    to_zarr(make_ensemble(), store, keepbits={"tas": 12})
    result = open_ensemble(store)
    assert result.tas.attrs["xcpd_keepbits"] == 12
    # Between 256 and 512, 12 bits leave steps of 1/16.
    np.testing.assert_array_equal(result.tas, np.round(exact.tas * 16) / 16)
    xr.testing.assert_identical(result.pr, exact.pr)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_bit_rounding_agrees_with_numcodecs(dtype):
    values = np.random.default_rng(0).standard_cauchy(1000).astype(dtype)
    oracle = numcodecs.BitRound(7)
    np.testing.assert_array_equal(round_bits(values, 7), oracle.decode(oracle.encode(values)))
    edge = np.array([np.nan, np.inf, -np.inf, 0, np.finfo(dtype).max], dtype)
    np.testing.assert_array_equal(round_bits(edge, 7), edge)


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_store_can_be_rewritten_from_itself(store, chunks):
    to_zarr(make_ensemble(), store)
    to_zarr(xr.open_zarr(store, chunks=chunks), store, overwrite=True, zarr_format=2)
    xr.testing.assert_identical(open_ensemble(store), make_ensemble())


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_an_unknown_version_is_refused_by_name(store, zarr_format):
    to_zarr(make_ensemble(), store, zarr_format=zarr_format)
    zarr.open_group(store, use_consolidated=False).attrs["xcpd_format_version"] = 7
    with pytest.raises(ValueError, match="format version 7"):
        open_ensemble(store)


def test_only_zarr_data_is_ever_deleted(store):
    to_zarr(make_ensemble(), store)
    (store / "notes.txt").write_text("mine")
    before = contents(store.parent)
    for path in (store, store.parent, store / "notes.txt"):
        with pytest.raises(FileExistsError, match=r"not (a )?zarr"):
            to_zarr(make_ensemble(seed=1), path, overwrite=True)
    assert contents(store.parent) == before


def test_an_empty_folder_or_a_link_will_do(store):
    store.mkdir()
    link = store.with_name("link")
    link.symlink_to(store)
    to_zarr(make_ensemble(), link)
    to_zarr(make_ensemble(seed=1), link, overwrite=True)
    assert link.is_symlink()
    xr.testing.assert_identical(open_ensemble(store), make_ensemble(seed=1))
