"""A folder of keyed bytes, on a local disk or behind an fsspec URL."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

from xcpd._optional import require

StoreLike = str | os.PathLike[str]

#: The folder, inside an unfinished store, of temporary files and records of finished blocks.
SCRATCH = ".xcpd-unfinished"
#: A folder is a zarr store only while it has one of these, so they come last and go first.
MARKERS = ("zarr.json", ".zgroup", ".zarray")


def locate(store: StoreLike, storage_options: Mapping[str, Any] | None = None) -> Location:
    """Resolve a path or URL, so that it means the same in any process."""
    if not isinstance(store, str | os.PathLike) or not os.fspath(store):
        raise TypeError(
            f"store must be a path or a URL such as 's3://bucket/name.zarr', got {store!r}. "
            "Credentials and endpoints go in storage_options."
        )
    # Path objects of remote file systems give their URL only through str().
    text = str(store) if "://" in str(store) else os.fspath(store)
    text = text.removeprefix("file://")
    if "://" in text:
        return Remote(text.rstrip("/"), dict(storage_options or {}))
    if storage_options:
        raise ValueError(
            f"storage_options applies only to URLs, but {text!r} is a local path. Leave it out."
        )
    return Location(os.path.realpath(os.path.expanduser(text)))


@dataclass(frozen=True)
class Location:
    """A local folder."""

    #: Bytes worth encoding before a `put`. So few stay in cache, and their buffers are reused.
    SLAB: ClassVar[int] = 4 * 2**20

    path: str
    #: Kept out of the repr because it may hold credentials.
    options: dict[str, Any] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        return self.path

    def sibling(self, suffix: str) -> Location:
        return replace(self, path=self.path + suffix)

    def child(self, name: str) -> Location:
        return replace(self, path=f"{self.path}/{name}")

    def is_file(self) -> bool:
        return os.path.isfile(self.path)

    def is_store(self) -> bool:
        return any(self.child(marker).is_file() for marker in MARKERS)

    def names(self) -> list[str]:
        """What is directly inside."""
        return os.listdir(self.path) if os.path.isdir(self.path) else []

    def sizes(self) -> dict[str, int]:
        """Bytes held under each key, at any depth."""
        return {
            Path(folder, name).relative_to(self.path).as_posix(): Path(folder, name).stat().st_size
            for folder, _, names in os.walk(self.path)
            for name in names
        }

    def get(self, key: str) -> bytes | None:
        try:
            with open(f"{self.path}/{key}", "rb", buffering=0) as file:
                return file.readall()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def get_many(self, keys: Iterable[str]) -> Iterable[bytes | None]:
        return map(self.get, keys)

    def put(self, items: Mapping[str, Any]) -> None:
        """Write each value whole or not at all, in no promised order."""
        os.makedirs(f"{self.path}/{SCRATCH}", exist_ok=True)
        for key, value in items.items():
            temporary = f"{self.path}/{SCRATCH}/{uuid.uuid4().hex}.partial"
            target = f"{self.path}/{key}"
            try:
                with open(temporary, "wb") as file:
                    file.write(value)
                os.makedirs(os.path.dirname(target), exist_ok=True)
                os.replace(temporary, target)
            except BaseException:
                with suppress(OSError):
                    os.remove(temporary)
                raise

    def remove(self) -> None:
        for marker in MARKERS:
            with suppress(FileNotFoundError):
                os.remove(f"{self.path}/{marker}")
        if os.path.isdir(self.path):
            shutil.rmtree(self.path)

    def move(self, target: Location) -> None:
        """Move a store to a free place. One of the two is a whole store at every moment."""
        os.rename(self.path, target.path)

    def free_bytes(self) -> int | None:
        folder = Path(self.path)
        return shutil.disk_usage(next(p for p in (folder, *folder.parents) if p.exists())).free


class Remote(Location):
    """A prefix in an object store, or any other fsspec URL."""

    # The keys of one `put` are sent at the same time.
    SLAB = 64 * 2**20

    def _open(self) -> tuple[Any, str]:
        from fsspec.core import url_to_fs

        if self.path.startswith(("s3://", "s3a://")):
            require("s3fs", extra="s3", purpose="A store on S3")
        system, root = url_to_fs(self.path, **self.options)
        # Other processes write here too, so a remembered listing cannot be trusted.
        system.invalidate_cache()
        return system, root.rstrip("/")

    def is_file(self) -> bool:
        system, root = self._open()
        return bool(system.isfile(root))

    def names(self) -> list[str]:
        system, root = self._open()
        try:
            paths = [path.rstrip("/") for path in system.ls(root, detail=False)]
        except FileNotFoundError:
            return []
        return [path.rpartition("/")[2] for path in paths if path != root]

    def sizes(self) -> dict[str, int]:
        system, root = self._open()
        return {
            path[len(root) + 1 :]: info["size"]
            for path, info in system.find(root, detail=True).items()
            if path.startswith(root + "/") and info["type"] == "file"
        }

    def get(self, key: str) -> bytes | None:
        system, root = self._open()
        try:
            return system.cat_file(f"{root}/{key}")
        except FileNotFoundError:
            return None

    def get_many(self, keys: Iterable[str]) -> Iterable[bytes | None]:
        keys = list(keys)
        with ThreadPoolExecutor(32) as pool:
            for start in range(0, len(keys), 64):
                yield from pool.map(self.get, keys[start : start + 64])

    def put(self, items: Mapping[str, Any]) -> None:
        system, root = self._open()
        if items:
            system.pipe({f"{root}/{key}": bytes(value) for key, value in items.items()})

    def remove(self) -> None:
        system, root = self._open()
        keys = self.sizes()
        for marker in keys.keys() & MARKERS:
            system.rm_file(f"{root}/{marker}")
        if rest := [f"{root}/{key}" for key in keys if key not in MARKERS]:
            system.rm(rest)

    def move(self, target: Location) -> None:
        system, root = self._open()
        assert isinstance(target, Remote)
        other = target._open()[1]
        keys = self.sizes()

        def copy(key: str) -> None:
            system.cp_file(f"{root}/{key}", f"{other}/{key}")

        # Leaving the pool waits for every copy, so none can land after a roll-back.
        with ThreadPoolExecutor(16) as pool:
            list(pool.map(copy, keys.keys() - MARKERS))
        for marker in keys.keys() & MARKERS:
            copy(marker)
        self.remove()

    def free_bytes(self) -> int | None:
        return None
