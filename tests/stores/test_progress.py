import io
import sys

import dask.array as da
import pytest

from tests.stores.jobs import make_ensemble
from xcpd import _progress
from xcpd._progress import progress_bar, steps
from xcpd._stores import to_zarr


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def work(enabled=None):
    with progress_bar("Summing", enabled):
        da.ones(4, chunks=2).sum().compute()
        for _ in steps(range(3), "Looping"):
            assert list(steps("ab", "Inner")) == ["a", "b"]
    return sys.stderr.getvalue()


@pytest.mark.parametrize("screen", [Terminal, Notebook])
def test_only_long_work_gets_a_bar_unasked(monkeypatch, screen):
    monkeypatch.setattr(sys, "stderr", screen())
    monkeypatch.setattr(_progress, "DELAY", 3600)
    assert work() == ""
    monkeypatch.setattr(_progress, "DELAY", 0)
    assert work(False) == ""
    shown = work()
    assert "Summing: 100%" in shown
    assert "Looping: 100%" in shown
    assert "Inner" not in shown


def test_a_log_gets_a_bar_only_when_asked(store, monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    monkeypatch.setattr(_progress, "DELAY", 0)
    to_zarr(make_ensemble(), store)
    assert work() == ""
    to_zarr(make_ensemble(), store, overwrite=True, progress=True)
    assert all(text in work(True) for text in ("ensemble: 100%", "Looping: 100%", "00:00 left"))
