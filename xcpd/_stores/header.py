"""The root attributes that say what a store is and whether it is finished."""

from __future__ import annotations

import json
from typing import Any

from xcpd._stores.location import Location
from xcpd._stores.replace import current
from xcpd._version import __version__

FORMAT_VERSION = 1
KIND, VERSION, STATUS, JOB = "xcpd_kind", "xcpd_format_version", "xcpd_status", "xcpd_job"
COMPLETE = "complete"
INCOMPLETE = "incomplete: this store is half-written, and values that are missing read as NaN"


class StoreNotFoundError(FileNotFoundError, ValueError):
    """There is no store at the path given."""


def header(kind: str, job: str, *, finished: bool) -> dict[str, Any]:
    status = COMPLETE if finished else INCOMPLETE
    return {STATUS: status, KIND: kind, VERSION: FORMAT_VERSION, JOB: job}


def without_header(attrs: dict[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in attrs.items() if key not in (KIND, VERSION, STATUS, JOB)}


def root_attrs(place: Location) -> dict[str, Any]:
    """The attributes of a store of either zarr format; empty if they cannot be read."""
    try:
        if (text := place.get("zarr.json")) is not None:
            return dict(json.loads(text)["attributes"])
        return dict(json.loads(place.get(".zattrs") or b"{}"))
    except (ValueError, KeyError, TypeError):
        return {}


def open_checked(place: Location, kind: str) -> tuple[Location, dict[str, Any]]:
    """Where a finished store of this kind can be read, and its root attributes."""
    place = current(place)
    if not place.is_store():
        if place.is_file() or place.names():
            raise ValueError(f"{place} is not a zarr store. Pass the store of an xcpd {kind}.")
        raise StoreNotFoundError(f"There is no {kind} at {place}. Check the path.")
    attrs = root_attrs(place)
    if KIND not in attrs:
        raise ValueError(
            f"{place} is not an xcpd {kind}: it has no readable {KIND} attribute. "
            "Open other zarr stores with xarray.open_zarr."
        )
    if attrs[KIND] != kind:
        raise ValueError(
            f"{place} holds an xcpd {attrs[KIND]}, not the {kind} that is needed here. "
            "Check the order of the arguments."
        )
    if attrs.get(VERSION) != FORMAT_VERSION:
        raise ValueError(
            f"{place} has format version {attrs.get(VERSION)!r}, but xcpd {__version__} reads "
            f"only version {FORMAT_VERSION}. Upgrade xcpd."
        )
    if attrs.get(STATUS) != COMPLETE:
        fix = "Run the same call again to resume." if kind == "ensemble" else "Write it again."
        raise ValueError(
            f"The {kind} at {place} is incomplete: its write was interrupted or is still "
            f"running. {fix}"
        )
    return place, attrs
