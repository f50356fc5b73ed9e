"""Noticing files that are lost or damaged, for which zarr would answer with fill values."""

from __future__ import annotations

import itertools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from xcpd._stores.location import Location


class DamagedStoreError(OSError, ValueError):
    """A store no longer holds what was written to it."""


def crc(data: Any) -> int:
    """The CRC-32C of contiguous bytes."""
    import numpy as np
    from numcodecs.checksum32 import CRC32C

    return int(CRC32C.checksum(np.frombuffer(data, np.uint8)))


def summary(data: Any) -> list[int]:
    """What is remembered of a file: its size and its checksum."""
    view = memoryview(data).cast("B")
    # Taken whole, all files that end in their own CRC-32C would have the same one.
    return [view.nbytes, crc(view[:-4]) << 32 | int.from_bytes(view[-4:], "little")]


def parsed(text: bytes | None) -> dict[str, Any]:
    """A JSON document, or nothing if it is missing or damaged."""
    try:
        return dict(json.loads(text or b""))
    except (ValueError, TypeError):
        return {}


def is_as_listed(text: bytes | None, listed: Mapping[str, Any]) -> bool:
    """Whether a node's own metadata is what the root says that it is."""
    own, other = ({**part, "consolidated_metadata": 0} for part in (parsed(text), listed))
    return json.dumps(own, sort_keys=True) == json.dumps(other, sort_keys=True)


def is_cut_short(data: bytes, node: Mapping[str, Any]) -> bool:
    """For a chunk with no checksum. Blosc trusts the length in its header, and would read on."""
    last = node["codecs"][-1]["name"] if "codecs" in node else (node["compressor"] or {}).get("id")
    return not data or (last == "blosc" and int.from_bytes(data[12:16], "little") != len(data))


def consolidated(place: Location, get: Callable[[str], Any]) -> dict[str, Any]:
    """Each array's and group's metadata by path, as the root lists it in either zarr format."""
    try:
        if (text := get("zarr.json")) is not None:
            return dict(json.loads(text)["consolidated_metadata"]["metadata"])
        listed = json.loads(get(".zmetadata"))["metadata"]
        return {key[: -len("/.zarray")]: v for key, v in listed.items() if key.endswith(".zarray")}
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedStoreError(
            f"The store {place} is damaged: its root no longer lists its arrays. Restore it from a "
            "copy, or write it again."
        ) from error


def chunk_shape(node: Mapping[str, Any]) -> list[int]:
    """The shape of what one file of an array holds: a chunk, or a shard if there are shards."""
    return (
        node["chunks"] if "chunks" in node else node["chunk_grid"]["configuration"]["chunk_shape"]
    )


def chunks_of(
    path: str, node: Mapping[str, Any], within: Sequence[slice] | None = None
) -> Iterator[tuple[str, tuple[slice, ...]]]:
    """The key and the region of each file of an array's values. xcpd writes every one."""
    if "shape" not in node:
        return
    region = within or [slice(0, length) for length in node["shape"]]
    spans = [
        [
            (str(i // n), slice(i, min(i + n, part.stop)))
            for i in range(part.start, part.stop, n or 1)
        ]
        for part, n in zip(region, chunk_shape(node), strict=True)
    ]
    for parts in itertools.product(*spans):
        index = [number for number, _ in parts]
        name = "/".join(["c", *index]) if node["zarr_format"] == 3 else ".".join(index) or "0"
        yield f"{path}/{name}", tuple(span for _, span in parts)
