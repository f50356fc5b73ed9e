"""The root attributes that say what a store is and whether it is finished."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

from xcpd._stores.location import Location
from xcpd._version import __version__

ENSEMBLE, CALIBRATION = "ensemble", "calibration"
#: The format that is written. Every earlier one is read too.
FORMAT_VERSIONS = {ENSEMBLE: 1, CALIBRATION: 2}
KIND, VERSION, STATUS, JOB = "xcpd_kind", "xcpd_format_version", "xcpd_status", "xcpd_job"
#: The paths of the arrays and groups that xcpd wrote, and so may delete.
NODES = "xcpd_nodes"
#: The groups of a calibration.
GROUPS = "xcpd_groups"
#: A hash of the values that an ensemble's job read.
INPUTS = "xcpd_inputs"
#: The dimension along which an ensemble is laid out to grow.
GROWS = "xcpd_grows_along"
#: On a variable: what it is of the members, so that only its like is appended to it.
PRODUCT = "xcpd_product"
COMPLETE = "complete"
INCOMPLETE = "incomplete: this store is half-written, and values that are missing read as NaN"


class StoreNotFoundError(FileNotFoundError, ValueError):
    """There is no store at the path given."""


def header(kind: str, job: str, nodes: Iterable[Any], *, finished: bool) -> dict[str, Any]:
    return {
        STATUS: COMPLETE if finished else INCOMPLETE,
        KIND: kind,
        VERSION: FORMAT_VERSIONS[kind],
        JOB: job,
        NODES: sorted(nodes),
    }


def without_header(attrs: dict[Any, Any]) -> dict[Any, Any]:
    ours = (KIND, VERSION, STATUS, JOB, NODES, GROUPS, INPUTS, GROWS)
    return {key: value for key, value in attrs.items() if key not in ours}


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
    place = place.current()
    if not place.is_store():
        if place.is_file() or place.names():
            raise ValueError(
                f"{place} is not a zarr store, or its zarr.json is missing. Pass the store of an "
                f"xcpd {kind}."
            )
        raise StoreNotFoundError(f"There is no {kind} at {place}. Check the path.")
    attrs = root_attrs(place)
    if KIND not in attrs:
        raise ValueError(
            f"{place} is not an xcpd {kind}, or its root is damaged: it has no readable {KIND} "
            "attribute. Open other zarr stores with xarray.open_zarr."
        )
    if attrs[KIND] != kind:
        raise ValueError(
            f"{place} holds an xcpd {attrs[KIND]}, not the {kind} that is needed here. "
            "Check the order of the arguments."
        )
    if attrs.get(VERSION) not in range(1, FORMAT_VERSIONS[kind] + 1):
        raise ValueError(
            f"{place} has format version {attrs.get(VERSION)!r}, but xcpd {__version__} reads "
            f"{kind}s only up to version {FORMAT_VERSIONS[kind]}. Upgrade xcpd."
        )
    if attrs.get(STATUS) != COMPLETE:
        fix = "Run the same call again to resume." if kind == ENSEMBLE else "Write it again."
        raise ValueError(
            f"The {kind} at {place} is incomplete: its write was interrupted or is still "
            f"running. {fix}"
        )
    return place, attrs
