"""Object stores: fsspec's in-memory file system, and a local S3 server."""

import os
import uuid

import fsspec
import numpy as np
import pytest
import xarray as xr

from tests.stores.jobs import MADE, contents, failing, make_ensemble
from xcpd._stores import open_ensemble, read_tree, to_zarr, write_tree
from xcpd._stores.object_stores import Remote


@pytest.fixture(scope="module")
def s3_options():
    pytest.importorskip("s3fs")
    moto = pytest.importorskip("moto.server")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
        patch.setenv("no_proxy", "127.0.0.1")
        server = moto.ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
        server.start()
        yield {
            "key": "made-up",
            "secret": "made-up-secret",
            "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        }
        server.stop()


@pytest.fixture(params=["memory", pytest.param("s3", marks=pytest.mark.slow)])
def remote(request):
    """A URL in an empty bucket, its options, and a function that reads the whole bucket."""
    options = request.getfixturevalue("s3_options") if request.param == "s3" else {"key": "made-up"}
    system, bucket = fsspec.filesystem(request.param, **options), uuid.uuid4().hex
    system.mkdir(bucket)

    def held():
        system.invalidate_cache()
        return {
            path.partition(f"{bucket}/")[2].removeprefix("e.zarr/"): system.cat_file(path)
            for path in system.find(bucket)
        }

    return f"{request.param}://{bucket}/e.zarr", {"storage_options": options}, held


def small(seed=0):
    return make_ensemble(times=2, seed=seed)


def test_an_interrupted_write_resumes_to_the_same_bytes_as_on_disk(remote, store, monkeypatch):
    url, options, held = remote
    to_zarr(small(), store)
    with monkeypatch.context() as patch, pytest.raises(ConnectionError):
        failing(patch, "put", 14, ConnectionError(), Remote)
        to_zarr(small(), url, **options)
    with pytest.raises(ValueError, match="incomplete"):
        open_ensemble(url, **options)
    with pytest.raises(FileExistsError, match="different job"):
        to_zarr(small(1), url, **options)
    MADE.clear()
    to_zarr(small(), url, **options)
    assert len(MADE) == 1
    assert held() == contents(store)
    xr.testing.assert_identical(open_ensemble(url, **options), small())


def test_a_failed_overwrite_leaves_the_old_store_whole(remote, store, monkeypatch):
    url, options, held = remote
    to_zarr(small(1), url, **options)
    before = held()
    system = fsspec.core.url_to_fs(url, **options["storage_options"])[0]
    # While the old store is being set aside, then while the new one is being copied in.
    for copies in (3, len(before) + 3):
        with monkeypatch.context() as patch, pytest.raises(ConnectionError):
            failing(patch, "cp_file", copies, ConnectionError(), system)
            to_zarr(small(), url, overwrite=True, **options)
        assert {key: value for key, value in held().items() if ".xcpd-new" not in key} == before

    # The connection goes for good, so that there is no rolling back either.
    with monkeypatch.context() as patch, pytest.raises(ConnectionError):
        failing(patch, "move", 1, ConnectionError(), Remote)
        failing(patch, "move", 2, ConnectionError(), Remote)
        to_zarr(small(), url, overwrite=True, **options)
    xr.testing.assert_identical(open_ensemble(url, **options), small(1))

    to_zarr(small(), url, overwrite=True, **options)
    to_zarr(small(), store)
    assert held() == contents(store)


def test_a_calibration_is_read_by_rows(remote):
    url, options, _ = remote
    values = np.random.default_rng(0).normal(size=(3, 140_000))
    groups = {"layout": xr.Dataset({"a": 1})}
    write_tree(url, groups, banks={"residual": [values[:2]]}, **options)
    reader = read_tree(url, **options).banks["residual"]
    assert "made-up" not in repr(reader)
    pieces = [reader.select([1]), values[2:]]
    write_tree(url, groups, banks={"residual": pieces}, overwrite=True, **options)
    updated = read_tree(url, **options).banks["residual"]
    np.testing.assert_array_equal(updated.read([1, 0, 1]), values[[2, 1, 2]])
    with pytest.raises(OSError, match="replaced"):
        reader.read([0])


def test_a_whole_bucket_is_not_a_store(monkeypatch):
    monkeypatch.setattr(Remote, "_open", lambda _: pytest.fail("the bucket was contacted"))
    with pytest.raises(ValueError, match="whole bucket"):
        to_zarr(small(), "s3://bucket/")
