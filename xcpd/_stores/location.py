"""A folder of keyed bytes on a local disk, which is the model for every other place."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

if TYPE_CHECKING:
    from zarr.abc.store import Store
    from zarr.storage import StorePath

StoreLike: TypeAlias = "str | os.PathLike[str] | Store | StorePath"

#: The folder, inside a store that is being written, of temporary files and records.
SCRATCH = ".xcpd-unfinished"
#: The file of a finished ensemble's checksums.
CHECKSUMS = ".xcpd-checksums"
#: The suffixes of a store's replacement while it is built, and of the store while they swap.
NEW, OLD = ".xcpd-new", ".xcpd-old"
#: A folder is a zarr store only while it has one of these, so they come last and go first.
MARKERS = ("zarr.json", ".zgroup", ".zarray")


def staging(job: str, key: str = "") -> str:
    """Where a job's version of a file is kept while another's is in its place."""
    return f"{SCRATCH}/{job}/{key}".rstrip("/")


@dataclass(frozen=True)
class Location:
    """A local folder."""

    #: Bytes worth encoding before a `put`. So few stay in cache, and their buffers are reused.
    SLAB: ClassVar[int] = 4 * 2**20

    path: str
    #: Kept out of the repr because it may hold credentials.
    options: dict[str, Any] = field(default_factory=dict, repr=False)
    read_only: bool = False

    def __str__(self) -> str:
        return self.path

    @property
    def is_shared(self) -> bool:
        """Whether a cluster's workers can write here."""
        return True

    @property
    def only_zarr(self) -> bool:
        """Whether it holds nothing but zarr nodes, and chunks inside their arrays' shapes."""
        return False

    def sibling(self, suffix: str) -> Location:
        return replace(self, path=self.path + suffix)

    def child(self, name: str) -> Location:
        return replace(self, path=f"{self.path}/{name}")

    def is_file(self) -> bool:
        return os.path.isfile(self.path)

    def is_store(self) -> bool:
        return any(self.child(marker).is_file() for marker in MARKERS)

    def is_bucket(self) -> bool:
        return False

    def names(self) -> list[str]:
        """What is directly inside."""
        return os.listdir(self.path) if os.path.isdir(self.path) else []

    def sizes(self) -> dict[str, int]:
        """Bytes held under each key, at any depth."""
        found = {}
        for folder, _, names in os.walk(self.path):
            for path in (os.path.join(folder, name) for name in names):
                # A running write's temporary files come and go.
                with suppress(FileNotFoundError):
                    found[path[len(self.path) + 1 :].replace(os.sep, "/")] = os.stat(path).st_size
        return found

    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        """A value or a part of it, where a negative `start` counts from the end."""
        try:
            with open(f"{self.path}/{key}", "rb") as file:
                if start:
                    file.seek(start, os.SEEK_END if start < 0 else os.SEEK_SET)
                return file.read(-1 if stop is None else stop - (start or 0))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def get_many(self, keys: Iterable[str]) -> Iterable[bytes | None]:
        return map(self.get, keys)

    @contextmanager
    def _draft(self, key: str) -> Iterator[str]:
        """A temporary path, which becomes `key` if nothing goes wrong."""
        draft, target = f"{self.path}/{SCRATCH}/{uuid.uuid4().hex}.partial", f"{self.path}/{key}"
        os.makedirs(os.path.dirname(draft), exist_ok=True)
        try:
            yield draft
            os.makedirs(os.path.dirname(target), exist_ok=True)
            os.replace(draft, target)
        except BaseException:
            with suppress(OSError):
                os.remove(draft)
            raise

    def put(self, items: Mapping[str, Any]) -> None:
        """Write each value whole or not at all, in no promised order."""
        for key, value in items.items():
            with self._draft(key) as draft, open(draft, "wb") as file:
                file.write(value)

    def copy(self, keys: Iterable[str], target: Location) -> None:
        """Put these keys in `target` too. Files are never changed in place, so links will do."""
        for key in keys:
            with target._draft(key) as draft:
                try:
                    os.link(f"{self.path}/{key}", draft)
                except OSError:
                    shutil.copyfile(f"{self.path}/{key}", draft)

    def delete(self, keys: Iterable[str]) -> None:
        for key in keys:
            with suppress(FileNotFoundError):
                os.remove(f"{self.path}/{key}")
            with suppress(OSError):
                for folder in Path(key).parents[:-1]:
                    os.rmdir(self.path / folder)

    def remove(self) -> None:
        self.delete(MARKERS)
        if os.path.isdir(self.path):
            shutil.rmtree(self.path)

    def move(self, target: Location) -> None:
        """Move a store to a free place. One of the two is a whole store at every moment."""
        os.rename(self.path, target.path)

    def free_bytes(self) -> int | None:
        folder = Path(self.path)
        return shutil.disk_usage(next(p for p in (folder, *folder.parents) if p.exists())).free

    def current(self) -> Location:
        """The store, or its old self if a process died while swapping the two."""
        if self.is_store() or self.is_bucket():
            return self
        return old if (old := self.sibling(OLD)).is_store() else self
