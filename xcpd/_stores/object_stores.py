"""Places that are not local folders, fsspec URLs and zarr `Store` objects, and choosing one."""

from __future__ import annotations

import asyncio
import base64
import json
import os
import re
import uuid
from collections.abc import Awaitable, Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from xcpd._optional import require
from xcpd._stores.location import CHECKSUMS, MARKERS, NEW, OLD, SCRATCH, Location, StoreLike

#: Requests in flight at a time.
_AT_ONCE = 32


def locate(store: StoreLike, storage_options: Mapping[str, Any] | None = None) -> Location:
    """Resolve a path, URL or `Store`, so that it means the same in any process."""
    if not isinstance(store, str | os.PathLike) or not os.fspath(store):
        place = _of_object(store)
    else:
        # Path objects of remote file systems give their URL only through str().
        text = str(store) if "://" in str(store) else os.fspath(store)
        text = text.removeprefix("file://").removeprefix("local://")
        if "://" in text:
            return Remote(text.rstrip("/"), dict(storage_options or {}))
        place = Location(os.path.realpath(os.path.expanduser(text)))
    if storage_options:
        kind = "a local path" if isinstance(store, str | os.PathLike) else "an open store"
        raise ValueError(
            f"storage_options applies only to URLs, but {str(place)!r} is {kind}. Leave it out."
        )
    return place


def _of_object(store: Any) -> Location:
    from zarr.abc.store import Store
    from zarr.storage import FsspecStore, LocalStore, StorePath

    store, inside = (store.store, store.path) if isinstance(store, StorePath) else (store, "")
    if not isinstance(store, Store):
        raise TypeError(
            "store must be a path, a URL such as 's3://bucket/name.zarr' or a zarr Store (of an "
            f"Icechunk session, its .store), got {store!r}. Credentials and endpoints go in "
            "storage_options."
        )
    if type(store) is LocalStore:
        return Location(os.path.realpath(store.root / inside), read_only=store.read_only)
    if type(store) is FsspecStore:
        # Its own connections belong to zarr's event loop.
        system = getattr(store.fs, "sync_fs", store.fs)
        options = {k: v for k, v in system.storage_options.items() if k != "asynchronous"}
        url = system.unstrip_protocol(f"{store.path}/{inside}".rstrip("/"))
        return Remote(url, options, store.read_only)
    return InStore(inside, read_only=store.read_only, store=store)


class ObjectStore(Location):
    """Keys with no folders to rename, where every request is slow and many can run at once."""

    SLAB = 64 * 2**20

    def get_many(self, keys: Iterable[str]) -> Iterable[bytes | None]:
        keys = list(keys)
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            for start in range(0, len(keys), 2 * _AT_ONCE):
                yield from pool.map(self.get, keys[start : start + 2 * _AT_ONCE])

    def _copy_one(self, key: str, target: Any) -> None:
        target.put({key: self.get(key)})

    def copy(self, keys: Iterable[str], target: Location) -> None:
        keys = set(keys)
        nodes = {key for key in keys if key.endswith("/zarr.json")}
        for batch in (nodes, keys - nodes - {*MARKERS}, keys & {*MARKERS}):
            # Leaving the pool waits for every copy, so none can land after a roll-back.
            with ThreadPoolExecutor(_AT_ONCE) as pool:
                list(pool.map(lambda key: self._copy_one(key, target), batch))

    def remove(self) -> None:
        keys = self.sizes().keys()
        self.delete(keys & MARKERS)
        self.delete(keys - MARKERS)

    def move(self, target: Location) -> None:
        self.copy(self.sizes(), target)
        self.remove()

    def free_bytes(self) -> int | None:
        return None


class Remote(ObjectStore):
    """A prefix in an object store, or any other fsspec URL."""

    @cached_property
    def _opened(self) -> tuple[Any, str]:
        from fsspec.core import url_to_fs

        if self.path.startswith(("s3://", "s3a://")):
            require("s3fs", extra="s3", purpose="A store on S3")
        return url_to_fs(self.path, **self.options)

    def __reduce__(self) -> tuple[Any, ...]:
        return Remote, (self.path, self.options, self.read_only)

    def _open(self) -> tuple[Any, str]:
        system, root = self._opened
        # Other processes write here too, so a remembered listing cannot be trusted.
        system.invalidate_cache()
        return system, root.rstrip("/")

    @property
    def _has_folders(self) -> bool:
        """As over SFTP, where a file needs its folder, and is seen while it is half-written."""
        system = self._open()[0]
        return not (system.async_impl or "memory" in system.protocol)

    @property
    def is_shared(self) -> bool:
        return not self.path.startswith("memory:")

    def is_bucket(self) -> bool:
        return bool(re.fullmatch(r"(?!memory:)\w+://[^/]*", self.path))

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
            if path.startswith(root + "/") and info["type"] == "file" and not path.endswith("/")
        }

    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        system, root = self._open()
        try:
            return system.cat_file(f"{root}/{key}", start=start, end=stop)
        except FileNotFoundError:
            return None

    def put(self, items: Mapping[str, Any]) -> None:
        system, root = self._open()
        values = {f"{root}/{key}": bytes(value) for key, value in items.items()}
        if self._has_folders:
            for path, value in values.items():
                draft = f"{root}/{SCRATCH}/{uuid.uuid4().hex}.partial"
                for name in (draft, path):
                    system.makedirs(name.rpartition("/")[0], exist_ok=True)
                system.pipe_file(draft, value)
                system.mv(draft, path)
        elif values:
            system.pipe(values)

    def _copy_one(self, key: str, target: Any) -> None:
        if self._has_folders:
            return super()._copy_one(key, target)
        system, root = self._open()
        system.cp_file(f"{root}/{key}", f"{target._open()[1]}/{key}")

    def delete(self, keys: Iterable[str]) -> None:
        system, root = self._open()
        if paths := [f"{root}/{key}" for key in keys]:
            system.rm(paths)

    def remove(self) -> None:
        super().remove()
        system, root = self._open()
        if self._has_folders and system.exists(root):
            system.rm(root, recursive=True)


def _group(**attributes: str) -> bytes:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()


#: Stands for a deleted root where deleting that would take everything under it too.
_NO_ROOT = _group(xcpd_status="removed")
_NOT_ZARR = re.compile(rf"(.*/)?({re.escape(SCRATCH)}/.*|{re.escape(CHECKSUMS)})")


def _wait(function: Callable[[Any], Awaitable[Any]], items: Iterable[Any]) -> list[Any]:
    """`function(item)` for each item, on an event loop of its own, as Jupyter's is busy."""
    from fsspec.asyn import get_loop, sync

    async def every(batch: list[Any]) -> list[Any]:
        return await asyncio.gather(*map(function, batch), return_exceptions=True)

    items, results = list(items), []
    for start in range(0, len(items), _AT_ONCE):
        for result in sync(get_loop(), every, items[start : start + _AT_ONCE]):
            if isinstance(result, BaseException):
                raise result
            results.append(result)
    return results


@dataclass(frozen=True)
class InStore(ObjectStore):
    """A path inside a zarr `Store`. The siblings of its root are hidden inside it.

    Icechunk holds only zarr nodes, so there each file of xcpd's own is a group's attribute.
    """

    store: Any = field(default=None, repr=False)

    def __str__(self) -> str:
        return f"<{type(self.store).__name__}>/{self.path}".rstrip("/")

    @property
    def is_shared(self) -> bool:
        from zarr.storage import ObjectStore

        remote = isinstance(self.store, ObjectStore)
        return remote and type(self.store.store).__name__ != "MemoryStore"

    @property
    def only_zarr(self) -> bool:
        return not self.store.supports_consolidated_metadata

    def _key(self, key: str) -> tuple[str, bool]:
        """The store's own key, and whether the value is wrapped in a group."""
        full = f"{self.path}/{key}".strip("/")
        wrapped = self.only_zarr and bool(_NOT_ZARR.fullmatch(full))
        return full + "/zarr.json" * wrapped, wrapped

    def _keys(self) -> list[str]:
        async def listed(prefix: str) -> list[str]:
            keys = self.store.list() if self.only_zarr else self.store.list_prefix(prefix)
            return [key async for key in keys]

        prefix = f"{self.path}/".lstrip("/")
        (keys,) = _wait(listed, [prefix])
        if self.only_zarr:
            keys = [k.removesuffix("/zarr.json") if k.count(SCRATCH) else k for k in keys]
            keys = [k.replace(f"{CHECKSUMS}/zarr.json", CHECKSUMS) for k in keys]
        keys = [key.removeprefix(prefix) for key in keys if key.startswith(prefix)]
        keys = [key for key in keys if not key.startswith((f"{NEW}/", f"{OLD}/"))]
        return [key for key in keys if key != "zarr.json" or self.get(key) is not None]

    def is_file(self) -> bool:
        return bool(self.path) and self.get("") is not None

    def names(self) -> list[str]:
        return sorted({key.partition("/")[0] for key in self._keys()})

    def sizes(self) -> dict[str, int]:
        keys = self._keys()
        sizes = _wait(self.store.getsize, (self._key(key)[0] for key in keys))
        return dict(zip(keys, sizes, strict=True))

    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        from zarr.abc.store import OffsetByteRequest, RangeByteRequest, SuffixByteRequest
        from zarr.buffer.cpu import buffer_prototype

        part: Any = None
        if stop is not None:
            part = RangeByteRequest(start or 0, stop)
        elif start:
            part = SuffixByteRequest(-start) if start < 0 else OffsetByteRequest(start)
        full, wrapped = self._key(key)
        if self.only_zarr and not re.search(r"(^|/)(zarr\.json|c(/\d+)*)$", full):
            return None
        try:
            (value,) = _wait(lambda key: self.store.get(key, buffer_prototype, part), [full])
        except Exception as error:
            # Icechunk's answer for a chunk of an array that is not there.
            if not (self.only_zarr and "node not found" in str(error)):
                raise
            return None
        if value is None or (value := value.to_bytes()) == _NO_ROOT:
            return None
        return base64.b64decode(json.loads(value)["attributes"]["bytes"]) if wrapped else value

    def put(self, items: Mapping[str, Any]) -> None:
        from zarr.buffer.cpu import Buffer

        async def put_one(key: str) -> None:
            (full, wrapped), value = self._key(key), bytes(items[key])
            value = _group(bytes=base64.b64encode(value).decode()) if wrapped else value
            await self.store.set(full, Buffer.from_bytes(value))

        _wait(put_one, (key for key in items if key.endswith("zarr.json")))
        _wait(put_one, (key for key in items if not key.endswith("zarr.json")))

    def delete(self, keys: Iterable[str]) -> None:
        async def delete_one(key: str) -> None:
            # Icechunk deletes an array's chunks along with its metadata.
            with suppress(KeyError):
                await self.store.delete(key)

        doomed = {self._key(key)[0] for key in keys}
        if self.only_zarr and "zarr.json" in doomed:
            doomed.remove("zarr.json")
            self.put({"zarr.json": _NO_ROOT})
        _wait(delete_one, doomed)
