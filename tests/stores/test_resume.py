import builtins
import errno
import multiprocessing
import os
import signal

import dask
import pytest
import xarray as xr

from tests.stores.jobs import MADE, contents, failing, make_ensemble
from xcpd._stores import location, open_ensemble, to_zarr

BLOCKS = 12


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The bytes of an uninterrupted write, by zarr format."""
    folder = tmp_path_factory.mktemp("whole")
    for zarr_format in (2, 3):
        to_zarr(make_ensemble(), folder / str(zarr_format), zarr_format=zarr_format)
    return {zarr_format: contents(folder / str(zarr_format)) for zarr_format in (2, 3)}


def interrupt(monkeypatch, ensemble, store, after=18, **options):
    with monkeypatch.context() as patch, dask.config.set(scheduler="synchronous"):
        failing(patch, "put", after, KeyboardInterrupt())
        with pytest.raises(KeyboardInterrupt):
            to_zarr(ensemble, store, **options)
    MADE.clear()


def records(store):
    return len(list(store.glob(f"{location.SCRATCH}/0/*")))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_only_what_is_missing_is_computed(store, monkeypatch, whole, zarr_format):
    interrupt(monkeypatch, make_ensemble(), store, zarr_format=zarr_format)
    done = records(store)
    assert 0 < done < BLOCKS
    with pytest.raises(ValueError, match=r"incomplete.*same call"):
        open_ensemble(store)
    with pytest.warns(Warning, match="consolidated|not recognized"):
        half = xr.open_zarr(store)
    assert half.attrs["xcpd_status"].startswith("incomplete")
    assert (half.cpd_status == -1).all()
    assert half.pr.isnull().any()

    for _ in range(2):
        to_zarr(make_ensemble(), store, zarr_format=zarr_format)
        assert len(MADE) == BLOCKS - done
        assert contents(store) == whole[zarr_format]


def test_a_block_whose_chunk_or_record_was_lost_is_made_again(store, monkeypatch, whole):
    interrupt(monkeypatch, make_ensemble(), store, after=3 * BLOCKS + 3)
    assert records(store) == BLOCKS
    (store / "tas/c/0/0/0/0").unlink()
    (store / "pr/c/1/2/0/0").write_bytes(b"")
    (store / location.SCRATCH / "0/11").write_bytes(b"")
    to_zarr(make_ensemble(), store)
    assert sorted(MADE) == [(0, 0), (2, 2), (2, 5)]
    assert contents(store) == whole[3]


@pytest.mark.parametrize("finished", [False, True])
def test_a_different_job_is_refused(store, monkeypatch, finished):
    same = make_ensemble()
    to_zarr(same, store) if finished else interrupt(monkeypatch, same, store)
    before = contents(store.parent)
    for other, options in [
        (make_ensemble(seed=1), {}),
        (same.assign_coords(lon=same.lon + 1), {}),
        (same.assign_attrs(cpd_score="l1"), {}),
        (same[["tas"]], {}),
        (same, {"keepbits": 8}),
        (same, {"codec": "zstd"}),
        (same, {"chunks": {"sample": 1}}),
    ]:
        with pytest.raises(ValueError, match="overwrite=True"):
            to_zarr(other, store, **options)
    assert contents(store.parent) == before
    to_zarr(make_ensemble(seed=1), store, overwrite=True)
    xr.testing.assert_identical(open_ensemble(store), make_ensemble(seed=1))


def test_a_job_in_memory_is_known_by_its_values(store):
    ensemble = make_ensemble().compute()
    to_zarr(ensemble, store)
    to_zarr(ensemble.copy(deep=True), store)
    ensemble.pr[3, 5, 4, 5] += 1
    with pytest.raises(FileExistsError):
        to_zarr(ensemble, store)


def test_an_interrupted_overwrite_keeps_the_old_store_and_resumes(store, monkeypatch, whole):
    to_zarr(make_ensemble(seed=1), store)
    before = contents(store)
    interrupt(monkeypatch, make_ensemble(), store, overwrite=True)
    for step in (0, 1):
        with monkeypatch.context() as patch, pytest.raises(OSError, match="busy"):
            failing(patch, "move", step, OSError("busy"))
            to_zarr(make_ensemble(), store, overwrite=True)
        assert contents(store) == before
    to_zarr(make_ensemble(), store, overwrite=True)
    assert 0 < len(MADE) < BLOCKS
    assert contents(store) == whole[3]
    assert list(store.parent.iterdir()) == [store]


@pytest.mark.parametrize("share", [0, 0.2, 0.5, 0.95])
def test_a_full_disk(store, monkeypatch, whole, share):
    room = [int(share * sum(map(len, whole[3].values())))]

    class Filling:
        def __init__(self, file):
            self.file = file

        def __enter__(self):
            return self

        def __exit__(self, *details):
            self.file.close()

        def write(self, data):
            self.file.write(data[: max(0, room[0])])
            room[0] -= len(data)
            if room[0] < 0:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def opening(path, mode, **options):
        file = builtins.open(path, mode, **options)  # noqa: SIM115
        return Filling(file) if "w" in mode else file

    with monkeypatch.context() as patch:
        patch.setattr(location, "open", opening, raising=False)
        with pytest.raises(OSError, match=r"été 1.zarr: No space left.*resume"):
            to_zarr(make_ensemble(), store)
    to_zarr(make_ensemble(), store)
    assert contents(store) == whole[3]


def write_until_killed(store, moment, counter, options):
    """Die by SIGKILL just before the file operation of this number."""

    def deadly(operation):
        def run(*args, **kwargs):
            with counter.get_lock():
                counter.value += 1
                if counter.value == moment:
                    os.kill(os.getpid(), signal.SIGKILL)
            return operation(*args, **kwargs)

        return run

    for name in ("replace", "rename", "unlink", "remove"):
        setattr(os, name, deadly(getattr(os, name)))
    to_zarr(make_ensemble(), store, **options)


def run_child(store, moment, **options):
    """The number of file operations that a child reached."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["dask.array", "xarray", "zarr", "pytest"])
    counter = context.Value("i", 0)
    child = context.Process(target=write_until_killed, args=(store, moment, counter, options))
    child.start()
    child.join()
    assert child.exitcode == (-signal.SIGKILL if moment else 0)
    # The child may have died holding the lock.
    return counter.get_obj().value


@pytest.mark.slow
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_sigkill_at_ten_moments(tmp_path, whole, zarr_format):
    total = run_child(tmp_path / "count", 0, zarr_format=zarr_format)
    # The last operations remove the records; just before them the root is marked complete.
    commit, opens = total - BLOCKS - 4, []
    for moment in (
        1,
        2,
        8,
        total // 3,
        total // 2,
        commit - 12,
        commit - 1,
        commit,
        commit + 1,
        total,
    ):
        store = tmp_path / str(moment)
        run_child(store, moment, zarr_format=zarr_format)
        try:
            opened = open_ensemble(store)
        except ValueError:
            opens.append(False)
        else:
            opens.append(True)
            xr.testing.assert_identical(opened, make_ensemble())
        to_zarr(make_ensemble(), store, zarr_format=zarr_format)
        assert contents(store) == whole[zarr_format]
    assert opens == sorted(opens)
    assert set(opens) == {False, True}


@pytest.mark.slow
def test_sigkill_during_an_overwrite(tmp_path, whole):
    old, new = make_ensemble(seed=1).compute(), make_ensemble().compute()
    to_zarr(old, tmp_path / "count")
    files = len(contents(tmp_path / "count"))
    total = run_child(tmp_path / "count", 0, overwrite=True)
    seen = []
    for moment in (total // 3, *range(total - files - 4, total - files + 1), total):
        store = tmp_path / str(moment) / "store"
        to_zarr(old, store)
        run_child(store, moment, overwrite=True)
        seen.append("new" if open_ensemble(store).identical(new) else "old")
        assert open_ensemble(store).identical({"new": new, "old": old}[seen[-1]])
        to_zarr(make_ensemble(), store, overwrite=True)
        assert contents(store) == whole[3]
        assert list(store.parent.iterdir()) == [store]
    assert set(seen) == {"old", "new"}
