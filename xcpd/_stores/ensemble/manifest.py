"""The size and checksum of every file of a finished ensemble."""

from __future__ import annotations

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from xcpd._progress import steps
from xcpd._stores.checksums import parsed, summary
from xcpd._stores.location import CHECKSUMS, Location, staging

_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")


@dataclass(frozen=True)
class Manifest:
    job: str
    #: The digest of what the job read, if that can be known.
    inputs: str | None
    #: Stays the same while times are only added, so that readers can carry on.
    lineage: str
    files: dict[str, list[int]]

    @classmethod
    def read(cls, place: Location, job: str | None = None) -> Manifest | None:
        """That of `job`, which an unfinished append may have set aside, or else of any job."""
        for key in (CHECKSUMS, staging(job, CHECKSUMS)) if job else (CHECKSUMS,):
            if (fields := unpacked(place.get(key))) and job in (None, fields["job"]):
                return cls(**fields)
        return None


def packed(fields: Mapping[str, Any]) -> bytes:
    """JSON in zlib, which has a checksum of its own."""
    return zlib.compress(json.dumps(fields, sort_keys=True).encode())


def unpacked(data: bytes | None) -> dict[str, Any]:
    try:
        return parsed(zlib.decompress(data or b""))
    except zlib.error:
        return {}


def is_metadata(key: str) -> bool:
    return key.endswith(_METADATA)


def is_intact(key: str, data: bytes | None, written: list[int]) -> bool:
    """Sound metadata of another length has had its attributes edited, which is no damage."""
    if data is None:
        return False
    return summary(data) == written or (
        is_metadata(key) and len(data) != written[0] and bool(parsed(data))
    )


def damaged_files(
    place: Location, files: Mapping[str, list[int]], progress: bool | None
) -> set[str]:
    """Read these files, and name those that are not as they were written."""
    held = steps(place.get_many(files), "Checking the store", progress, total=len(files))
    return {
        key for data, key in zip(held, files, strict=True) if not is_intact(key, data, files[key])
    }
