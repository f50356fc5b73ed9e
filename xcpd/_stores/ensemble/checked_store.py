"""A zarr store that raises where zarr would answer with fill values or damaged ones."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Collection, Iterable
from typing import Any

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store

from xcpd._stores.checksums import (
    DamagedStoreError,
    chunks_of,
    consolidated,
    is_as_listed,
    is_cut_short,
    summary,
)
from xcpd._stores.ensemble.manifest import Manifest, is_intact, is_metadata
from xcpd._stores.header import INPUTS, JOB, NODES, root_attrs
from xcpd._stores.location import CHECKSUMS, Location, staging


class CheckedStore(Store):
    """A finished ensemble as it was when opened. The first release's have no checksums."""

    supports_writes = supports_deletes = supports_partial_writes = False
    supports_listing = True

    def __init__(self, place: Location, attrs: dict[str, Any]) -> None:
        super().__init__(read_only=True)
        self.place, self.job = place, str(attrs.get(JOB))
        self._identity = attrs.get(JOB), attrs.get(INPUTS)
        manifest = Manifest.read(place, self.job)
        if manifest is None and (NODES in attrs or place.get(CHECKSUMS) is not None):
            raise self._damaged(CHECKSUMS, "is missing or does not match")
        self.manifest = manifest or Manifest(self.job, None, self.job, {})
        present, folder = place.sizes(), f"{staging(self.job)}/"
        #: The files that an unfinished append has set aside.
        self.aside = {key.removeprefix(folder) for key in present if key.startswith(folder)}
        keys = [key for key in present if is_metadata(key) and not key.startswith(".xcpd-")]
        keys = sorted({*keys, *filter(is_metadata, self.manifest.files)})
        held = zip(keys, place.get_many(keys), strict=True)
        self._metadata = {key: self._checked(key, data) for key, data in held}
        #: Each array's metadata.
        self.nodes = consolidated(place, self._metadata.get)
        for path, node in self.nodes.items():
            key = f"{path}/{'zarr.json' if node['zarr_format'] == 3 else '.zarray'}"
            own = self._metadata.get(key, b"")
            if summary(own) != self.manifest.files.get(key) and not is_as_listed(own, node):
                raise self._damaged(key, "is missing or changed")
        ours = [path for path in self.nodes if path in attrs.get(NODES, self.nodes)]
        self._chunks = {key: path for path in ours for key, _ in chunks_of(path, self.nodes[path])}
        #: The chunks that are missing or have the wrong size.
        self.lost = sorted(key for key in self._chunks if not self._is_there(key, present))

    def _is_there(self, key: str, present: dict[str, int]) -> bool:
        sizes = [present.get(key), present.get(staging(self.job, key))]
        written = self.manifest.files.get(key)
        return written[0] in sizes if written else any(sizes)

    def check_whole(self, remade: Collection[str] = ()) -> None:
        if lost := [key for key in self.lost if key not in remade]:
            more = f", like {len(lost) - 1:,} more files" * (len(lost) > 1)
            raise self._damaged(lost[0], f"is missing or cut short{more}")

    def _damaged(self, key: str, problem: str) -> DamagedStoreError:
        return DamagedStoreError(
            f"The ensemble at {self.place} is damaged: {key} {problem}. Run the call that wrote "
            "that part again to mend it, or restore it from a copy. If another program changed it "
            "on purpose, open it with xarray.open_zarr."
        )

    def _manifest_now(self) -> Manifest:
        attrs = root_attrs(self.place)
        if (attrs.get(JOB), attrs.get(INPUTS)) == self._identity:
            return self.manifest
        now = Manifest.read(self.place, attrs.get(JOB))
        if now is None or now.lineage != self.manifest.lineage:
            raise DamagedStoreError(
                f"The ensemble at {self.place} has been removed or replaced since it was opened. "
                "Open it again."
            )
        return now

    def _checked(self, key: str, data: bytes | None) -> bytes:
        written = self.manifest.files.get(key)
        if data is not None and (written is None or summary(data) == written):
            return data
        # An append sets aside what it changes, until it is finished.
        aside = self.place.get(staging(self.job, key))
        for found in (aside, data):
            if found is not None and written and is_intact(key, found, written):
                return found
        now = self._manifest_now()
        if not is_metadata(key):
            # Times were added since, which leave the earlier ones in a chunk as they were.
            for found in (data, self.place.get(staging(now.job, key))):
                if found is not None and summary(found) == now.files.get(key):
                    return found
        raise self._damaged(key, "is missing" if data is None else "fails its checksum")

    def _read(self, key: str, part: Any) -> bytes | None:
        if is_metadata(key):
            return self._metadata.get(key)
        if key not in self._chunks:
            # Another program added this array.
            return self.place.get(key, *_span(part))
        if part is None:
            data = self._checked(key, self.place.get(key))
            if not self.manifest.files and is_cut_short(data, self.nodes[self._chunks[key]]):
                raise self._damaged(key, "is cut short")
            return data
        # The chunks inside a shard have checksums of their own.
        piece = self.place.get(staging(self.job, key), *_span(part)) if key in self.aside else None
        piece = piece or self.place.get(key, *_span(part))
        if piece is None or not isinstance(part, RangeByteRequest):
            self._manifest_now()
        if piece is None:
            raise self._damaged(key, "is missing")
        return piece

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        data = await asyncio.to_thread(self._read, key, byte_range)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> list[Any]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return key in self._metadata or key in self._chunks

    async def set(self, key: str, value: Any = None) -> None:
        raise PermissionError(f"{self.place} was opened for reading.")

    delete = set

    async def list_prefix(self, prefix: str = "") -> AsyncIterator[str]:
        for key in (*self._metadata, *self._chunks):
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        prefix = f"{prefix.rstrip('/')}/".lstrip("/")
        for name in {key[len(prefix) :].split("/")[0] async for key in self.list_prefix(prefix)}:
            yield name

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix()

    def __eq__(self, other: object) -> bool:
        return self is other

    def __dask_tokenize__(self) -> tuple[Any, ...]:
        return "CheckedStore", str(self.place), *self._identity


def _span(part: Any) -> tuple[int | None, int | None]:
    if part is None or isinstance(part, RangeByteRequest):
        return (part.start, part.end) if part else (None, None)
    return (part.offset if isinstance(part, OffsetByteRequest) else -part.suffix), None
