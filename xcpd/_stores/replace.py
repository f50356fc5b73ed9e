"""What may be replaced, and replacing a store so that the old one is whole until the new one is."""

from __future__ import annotations

import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from xcpd._messages import some
from xcpd._stores.header import GROUPS, KIND, NODES, root_attrs
from xcpd._stores.location import CHECKSUMS, MARKERS, NEW, OLD, SCRATCH, Location

#: Metadata, a chunk of zarr format 3, or a chunk of format 2.
_ZARR_KEYS = (
    re.compile(r"(?:(.+)/)?(?:zarr\.json|\.zarray|\.zattrs|\.zgroup|\.zmetadata)"),
    re.compile(r"(.+)/c(?:/\d+)*"),
    re.compile(r"([^/]+)/\d+(?:\.\d+)*"),
)
#: The array of a calibration's bank, which a killed write may leave unlisted.
_BANK = re.compile(r"banks/\w+-[0-9a-f]{32}")
#: What file browsers leave in any folder that they show.
_LITTER = (".DS_Store", "Thumbs.db")


class StoreExistsError(FileExistsError, ValueError):
    """Something that must not be lost is in the way of a write."""


def recover(place: Location) -> None:
    """Before any write: undo a swap that was cut short, or clear up after one that was not."""
    if place.read_only:
        raise ValueError(f"{place} is read-only. Open the store, or its session, for writing.")
    if place.is_bucket():
        # Its siblings would be other buckets, which may be anyone's.
        raise ValueError(f"{place} is a whole bucket. Name a store in it: {place}/name.zarr.")
    old = place.sibling(OLD)
    if old.is_store() and not place.is_store():
        # Half of a copy may be here, but so may files that were put here since.
        discard(place)
        old.move(place)
    elif old.names():
        discard(old)


def discard(place: Location) -> None:
    """Remove what is left of a store beside the one being written."""
    if place.is_store():
        check_replaceable(place)
    else:
        _refuse_others(place, [key for key in place.sizes() if node_of(key) is None])
    place.remove()


def is_occupied(place: Location) -> bool:
    """Whether a store is there. Anything else but an empty folder or group is refused."""
    if not place.is_file():
        names = set(place.names()) - {*_LITTER}
        if place.is_store():
            bare = names <= {"zarr.json", ".zgroup", ".zattrs", ".zmetadata"}
            return not bare or bool(root_attrs(place)) or _is_array(place, "")
        # A write of zarr format 2 puts its attributes down just before its marker.
        if names <= {SCRATCH} or (names <= {SCRATCH, ".zattrs"} and KIND in root_attrs(place)):
            return False
    raise StoreExistsError(
        f"{place} exists and is not a zarr store, so it is never replaced, even with "
        "overwrite=True. Choose another path."
    )


def node_of(key: str) -> str | None:
    """The array or group that a key belongs to: "" for the root's, None if it is not zarr's."""
    if key.startswith(f"{SCRATCH}/") or key == CHECKSUMS or key.endswith(_LITTER):
        return ""
    match = next(filter(None, (pattern.fullmatch(key) for pattern in _ZARR_KEYS)), None)
    return match and (match[1] or "")


def _is_array(place: Location, node: str) -> bool:
    place = place.child(node) if node else place
    return b'"data_type"' in (place.get("zarr.json") or b"") or place.get(".zarray") is not None


def check_replaceable(place: Location, kind: str | None = None) -> dict[str, int]:
    """Refuse to delete anything but a store that xcpd wrote, and return its files' sizes."""
    attrs = root_attrs(place)
    if KIND not in attrs or attrs[KIND] != (kind or attrs[KIND]):
        what = f"an xcpd {attrs[KIND]}" if KIND in attrs else "zarr data that xcpd did not write"
        raise StoreExistsError(
            f"{place} already exists and holds {what}. It may be an input, so it is never "
            "replaced, even with overwrite=True. Choose another path, or delete it yourself."
        )
    sizes = place.sizes()
    nodes = {key: node_of(key) for key in sizes}
    found = {node for node in nodes.values() if node}
    ours = {"", *attrs.get(NODES, ()), *filter(_BANK.fullmatch, found)}
    if NODES not in attrs:
        # The first release listed only its groups.
        groups = attrs.get(GROUPS, [""])
        ours |= {*groups} | {
            node for node in found if node.rpartition("/")[0] in groups and _is_array(place, node)
        }
    _refuse_others(place, [key for key, node in nodes.items() if node not in ours])
    return sizes


def _refuse_others(place: Location, keys: Collection[str]) -> None:
    if keys:
        raise StoreExistsError(
            f"{place} also holds {some(np.sort(list(keys)))}, which is not zarr data of xcpd's "
            "and would be deleted. Move it out, or choose another path."
        )


def clear(place: Location) -> None:
    """Empty a place that `is_occupied` found free."""
    if names := place.names():
        place.delete(name for name in names if name in (*MARKERS, ".zattrs", ".zmetadata"))
        place.child(SCRATCH).remove()


def swap_in(place: Location) -> None:
    """Put the finished sibling in the place of the store."""
    # The write may have taken hours, in which files may have been put here.
    check_replaceable(place)
    try:
        place.move(place.sibling(OLD))
        place.sibling(NEW).move(place)
    except BaseException:
        # If this fails too, readers use the old copy and the next write restores it.
        with suppress(Exception):
            recover(place)
        raise
    place.sibling(OLD).remove()
