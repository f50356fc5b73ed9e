import uuid

import fsspec
import pytest
import zarr
from fsspec.implementations.local import LocalFileSystem

from tests.stores.jobs import MADE


@pytest.fixture
def store(tmp_path):
    MADE.clear()
    return tmp_path / "été 1.zarr"


def _icechunk(folder):
    icechunk = pytest.importorskip("icechunk")
    return icechunk.Repository.create(icechunk.in_memory_storage()).writable_session("main").store


def _obstore(folder):
    local = pytest.importorskip("obstore.store").LocalStore(folder, mkdir=True)
    return zarr.storage.ObjectStore(local)


class Folders(LocalFileSystem):
    """A file system with real folders, as over SFTP, that xcpd does not know to be local."""

    protocol = "folders"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(str(path).removeprefix("folders://"))


fsspec.register_implementation("folders", Folders, clobber=True)
PLACES = {
    "path": lambda folder: folder,
    "object store": lambda folder: f"memory://{uuid.uuid4().hex}/s.zarr",
    "folders": lambda folder: f"folders://{folder}",
    "MemoryStore": lambda folder: zarr.storage.MemoryStore(),
    "obstore": _obstore,
    "icechunk": _icechunk,
}


_SLOW = ("folders", "MemoryStore", "obstore")


@pytest.fixture(
    params=[pytest.param(name, marks=[pytest.mark.slow] * (name in _SLOW)) for name in PLACES]
)
def anywhere(request, store):
    """An empty place of each kind."""
    return PLACES[request.param](store)
