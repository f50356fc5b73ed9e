"""A stand-in ensemble whose every block is known and counted, and checks on stores."""

import os
from contextlib import contextmanager, suppress
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr

from xcpd._stores.location import Location
from xcpd._stores.object_stores import ObjectStore, Remote

#: The blocks made in this process.
MADE = []


def _make(members, times, shape, seed):
    MADE.append((int(members[0]), int(times[0])))
    # A file that, while it exists, makes the process that reaches this block die.
    fuse = os.environ.get("XCPD_TEST_FUSE")
    if fuse and (members[0], times[0]) == (2, 3) and os.path.exists(fuse):
        os.remove(fuse)
        os.kill(os.getpid(), 9)
    rows = [
        [np.random.default_rng([seed, m, t]).normal(size=2 * np.prod(shape) + 1) for t in times]
        for m in members
    ]
    return np.array(rows, dtype="float32")


def make_ensemble(members=4, times=6, shape=(5, 6), *, seed=0, block=(2, 1)):
    """Two variables and two lazy coordinates, all cut from one upstream task per block."""
    size = int(np.prod(shape))
    flat = da.blockwise(
        _make,
        "mtp",
        da.arange(members, chunks=block[0]),
        "m",
        da.arange(times, chunks=block[1]),
        "t",
        new_axes={"p": 2 * size + 1},
        meta=np.empty((0, 0, 0), "float32"),
        shape=shape,
        seed=seed,
    )

    def field(start):
        values = flat.map_blocks(
            lambda b: b[..., start : start + size].reshape(*b.shape[:2], *shape),
            new_axis=3,
            chunks=(*flat.chunks[:2], *shape),
            meta=np.empty((0,) * 4, "float32"),
            name=f"field-{start}-{flat.name}",
        )
        return ("sample", "time", "lat", "lon"), values

    level = flat[..., -1]
    ensemble = xr.Dataset(
        {"tas": field(0), "pr": field(size)},
        {
            "sample": np.arange(members),
            "time": xr.date_range("2000-01-01", periods=times),
            "lat": np.linspace(30, 60, shape[0]),
            "lon": np.linspace(0, 35, shape[1]),
            "cpd_alpha": (("sample", "time"), level.astype("float64")),
            "cpd_status": (("sample", "time"), (level > 1).astype("int8")),
        },
        {"cpd_score": "l2"},
    )
    ensemble["tas"] = (ensemble.tas + 288).where(ensemble.lat > 30).assign_attrs(units="K")
    return ensemble


def contents(folder):
    """Every file's bytes by its path in the folder."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def failing(monkeypatch, method, after, error, owner=Location):
    """Make a method of the storage layer raise on its call number `after`, counted from 0."""
    original = getattr(owner, method)
    calls = []

    def replacement(*args, **kwargs):
        calls.append(args)
        if len(calls) == after + 1:
            raise error
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, method, replacement)


class Killed(BaseException):
    """Stands for the death of the process."""


@contextmanager
def killed_at(moment):
    """Let this many files be changed, in any kind of place, and then none: not even to tidy up."""
    done = []

    def deadly(operation, whole):
        def run(self, items, *rest):
            for key in list(items):
                if len(done) >= moment:
                    raise Killed
                done.append(key)
                operation(self, {key: items[key]} if whole else [key], *rest)

        return run

    with pytest.MonkeyPatch.context() as patch, suppress(Killed):
        for owner in (Location, Remote):
            patch.setattr(owner, "put", deadly(owner.put, True))
            patch.setattr(owner, "delete", deadly(owner.delete, False))
        for owner in (Location, ObjectStore):
            patch.setattr(owner, "copy", deadly(owner.copy, False))
        remove = Location.remove
        patch.setattr(Location, "remove", lambda self: (self.delete(self.sizes()), remove(self)))
        yield done


def flip(path):
    """Change one bit in the middle of a file."""
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


HARMS = {
    "lost": Path.unlink,
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-3]),
    "flipped": flip,
}
