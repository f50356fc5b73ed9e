"""The work and the memory of a job follow its size. Work is counted, never timed."""

import io
import sys
import tempfile
import tracemalloc
from collections import Counter

import cloudpickle
import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import xcpd
from xcpd import _progress
from xcpd._labels.fields import indexing
from xcpd._model import stacks
from xcpd._model.margins import likelihood, regression
from xcpd._model.sampler import bases
from xcpd._numerics import pooled_ridge
from xcpd._stores.row_reader import RowReader
from xcpd._workflow.graphs import ensemble_graph, lazy_stack


def pair(n=60, rows=6, columns=8):
    rng = np.random.default_rng(0)
    coords = {
        "time": xr.date_range("2000-01-01", periods=n),
        "lat": np.linspace(35, 60, rows),
        "lon": np.linspace(0, 30, columns),
    }
    values = 288 + 3 * rng.normal(size=(n, rows, columns))
    errors = rng.normal(size=values.shape) * rng.uniform(0.6, 1.4, (n, 1, 1))
    return [xr.DataArray(v.astype("f4"), coords, name="tas") for v in (values, values + errors)]


@pytest.fixture
def small_blocks(monkeypatch):
    """Every archive counts as large, and every case of an ensemble is a task."""
    monkeypatch.setattr(lazy_stack, "SMALL_BYTES", 0)
    monkeypatch.setattr(ensemble_graph, "BLOCK_BYTES", 2000)


@pytest.mark.parametrize("kept_bytes", [0, 2**20])
def test_sampling_reads_a_lazy_archive_once(small_blocks, monkeypatch, kept_bytes):
    monkeypatch.setattr(bases, "_KEPT_BYTES", kept_bytes)
    (prediction, truth), reads = pair(), Counter()

    def counted(block, block_id):
        reads[block_id] += 1
        return block

    lazy = truth.copy(data=truth.chunk(time=7).data.map_blocks(counted, meta=truth.data))
    cal = xcpd.calibrate(prediction, lazy)
    reads.clear()
    members = xcpd.sample(prediction, cal, 10).compute()
    assert set(reads.values()) == {1}
    expected = xcpd.sample(prediction, xcpd.calibrate(prediction, truth), 10)
    np.testing.assert_array_equal(members, expected)
    sent = cloudpickle.loads(cloudpickle.dumps(cal))
    np.testing.assert_array_equal(xcpd.sample(prediction[:2], sent, 10), members[:, :2])


def test_a_lazy_archive_needs_no_temporary_folder(small_blocks, monkeypatch, tmp_path):
    prediction, truth = pair()
    expected = xcpd.sample(prediction[:3], xcpd.calibrate(prediction, truth), 10).values
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    cal = xcpd.calibrate(prediction, truth.chunk(time=20))
    np.testing.assert_array_equal(xcpd.sample(prediction[:3], cal, 10), expected)


def test_a_saved_bank_gives_only_the_fields_in_use_and_each_once(
    small_blocks, monkeypatch, tmp_path
):
    (prediction, truth), rows, read = pair(), [], RowReader.read
    xcpd.calibrate(prediction, truth).to_zarr(tmp_path / "cal")
    cal = xcpd.open_calibration(tmp_path / "cal")
    monkeypatch.setattr(RowReader, "read", lambda self, at: rows.extend(at) or read(self, at))
    xcpd.sample(prediction[:1], cal, 10).compute()
    assert len(rows) == 10
    xcpd.sample(prediction, cal, 10).compute(scheduler="synchronous")
    assert sorted(rows) == list(range(60))


def test_leads_that_share_a_truth_store_it_once(tmp_path):
    prediction, truth = pair(60, 40, 50)
    leads = xr.DataArray(np.arange(1, 6) * np.timedelta64(1, "D"), dims="lead_time")
    forecasts = prediction[:55].expand_dims(lead_time=leads, axis=1)
    xcpd.calibrate(forecasts, truth).to_zarr(tmp_path)
    stored = sum(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file())
    assert stored < forecasts.nbytes + 2 * truth.nbytes


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_the_memory_of_calibrating_follows_the_archive():
    prediction, truth = pair(3000, 8, 12)
    xcpd.calibrate(prediction[:50], truth[:50])
    peak = peak_bytes(lambda: xcpd.calibrate(prediction, truth))
    assert peak < 10 * (prediction.nbytes + truth.nbytes)


@pytest.mark.parametrize(
    ("times", "field_bytes", "device", "expected"),
    [
        (1, 4 * 721 * 1440, "gpu", (1, 1, 32)),
        (10, 4 * 121 * 240, "cpu", (3, 1, 64)),
        (10, 400, "cpu", (10, 6, 64)),
    ],
)
def test_a_block_holds_one_lead_unless_that_is_little_work(times, field_bytes, device, expected):
    groups = np.tile(list("abcdef"), (times, 1))
    assert ensemble_graph.block_shape(groups, 64, field_bytes, device, together=False) == expected


@pytest.mark.parametrize("lazy", [False, True])
def test_a_long_calibration_shows_its_passes(small_blocks, monkeypatch, lazy):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    sides = [side.chunk(time=20) if lazy else side for side in pair()]
    monkeypatch.setattr(stacks, "BATCH_BYTES", 4000)
    for delay in (3600, 0):
        assert delay or sys.stderr.getvalue() == ""
        monkeypatch.setattr(sys, "stderr", Terminal())
        monkeypatch.setattr(_progress, "DELAY", delay)
        xcpd.calibrate(*sides, correction="linear")
    last = sys.stderr.getvalue().split("\r")[-1]
    assert last.startswith("Calibrating, pass")
    assert "100%" in last


def test_saving_a_lazy_archive_holds_few_of_its_chunks(monkeypatch, tmp_path):
    monkeypatch.setattr(lazy_stack, "SMALL_BYTES", 0)
    monkeypatch.setattr(indexing, "BLOCK_BYTES", 8 * 96 * 96)
    paths = [tmp_path / name for name in ("prediction", "truth")]
    for side, path in zip(pair(60, 96, 96), paths, strict=True):
        side.chunk(time=1).to_dataset(name="x").to_zarr(path, consolidated=False)
    cal, held = xcpd.calibrate(*(xr.open_zarr(path, consolidated=False) for path in paths)), []

    def count(key, result, graph, state, worker):
        arrays = (a for a in state["cache"].values() if isinstance(a, np.ndarray))
        held.append(sum(a.size >= 96 * 96 for a in arrays))

    with dask.config.set(scheduler="synchronous"), Callback(posttask=count):
        cal.to_zarr(tmp_path / "cal")
    assert 0 < max(held) < 15


def test_margins_are_the_same_by_the_frugal_way_of_large_fields(monkeypatch):
    prediction, truth = pair()
    usual = xcpd.calibrate(prediction, truth, margins="location_scale")
    monkeypatch.setattr(regression, "_MANY_CELLS", 0)
    monkeypatch.setattr(regression, "_FEW_FOLDS", regression._FOLDS)
    monkeypatch.setattr(pooled_ridge, "_KEPT_BYTES", 0)
    monkeypatch.setattr(likelihood, "_SLAB", 7)
    frugal = xcpd.calibrate(prediction, truth, margins="location_scale")
    np.testing.assert_allclose(frugal.scores, usual.scores, rtol=1e-4)
    np.testing.assert_allclose(*(xcpd.sample(prediction[:2], c, 3) for c in (frugal, usual)), 1e-5)
