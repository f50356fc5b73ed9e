import dask.array as da
import pytest
import xarray as xr

from tests.stores.jobs import contents, make_ensemble
from xcpd._progress import progress_bar
from xcpd._stores import to_zarr

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


def start_cluster(**options):
    return distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        memory_limit="2GB",
        **options,
    )


def test_a_killed_worker_changes_nothing(tmp_path, capsys):
    to_zarr(make_ensemble(), tmp_path / "threads")
    fuse = tmp_path / "fuse"
    fuse.touch()
    with start_cluster(env={"XCPD_TEST_FUSE": str(fuse)}) as cluster, distributed.Client(cluster):
        to_zarr(make_ensemble(), tmp_path / "killed")
        assert not fuse.exists()
        to_zarr(make_ensemble(), tmp_path / "shown", progress=True)
        with progress_bar("Summing", True):
            assert da.ones(4, chunks=2).sum().compute() == 4

        large = da.zeros((2, 20_000, 20_000), chunks=(1, -1, -1), dtype="float32")
        with pytest.raises(ValueError, match=r"block of 1\.6 GB .* worker has 2 GB"):
            to_zarr(xr.DataArray(large, dims=("sample", "y", "x")), tmp_path / "large")
    shown = capsys.readouterr().err
    assert "ensemble: 100%" in shown
    assert "Summing: 100%" in shown
    assert contents(tmp_path / "killed") == contents(tmp_path / "threads")
    assert contents(tmp_path / "shown") == contents(tmp_path / "threads")
