"""Replacing a store so that the old one is whole until the new one is."""

from __future__ import annotations

import re
from contextlib import suppress

from xcpd._stores.location import MARKERS, SCRATCH, Location

NEW, OLD = ".xcpd-new", ".xcpd-old"
_BUCKET = re.compile(r"(?!memory:)\w+://[^/]*")


class StoreExistsError(FileExistsError, ValueError):
    """Something that must not be lost is in the way of a write."""


def current(place: Location) -> Location:
    """The store, or its old self if a process died while swapping the two."""
    old = place.sibling(OLD)
    if place.is_store() or _BUCKET.fullmatch(place.path):
        return place
    return old if old.is_store() else place


def recover(place: Location) -> None:
    """Undo a swap that was cut short, or clear up after one that went through."""
    if _BUCKET.fullmatch(place.path):
        # Its siblings would be other buckets, which may be anyone's.
        raise ValueError(f"{place} is a whole bucket. Name a store in it: {place}/name.zarr.")
    old = place.sibling(OLD)
    if old.is_store() and not place.is_store():
        place.remove()
        old.move(place)
    elif old.names():
        old.remove()


def is_occupied(place: Location) -> bool:
    """Whether a store is there. Anything else but an empty folder is refused."""
    if not place.is_file():
        if place.is_store():
            return True
        # A write of zarr format 2 puts its attributes down just before its marker.
        names = set(place.names())
        if names <= {SCRATCH} or names == {SCRATCH, ".zattrs"}:
            return False
    raise StoreExistsError(
        f"{place} exists and is not a zarr store, so it is never replaced, even with "
        "overwrite=True. Choose another path."
    )


def check_replaceable(place: Location) -> None:
    """Refuse to delete what someone has kept inside a store's folder."""
    names = place.names()
    if SCRATCH in names:
        return
    foreign = sorted(
        name
        for name in names
        if not (name in MARKERS or name.startswith(".") or place.child(name).is_store())
    )
    if foreign:
        raise StoreExistsError(
            f"{place} also holds {', '.join(foreign[:5])}, which is not zarr data and would be "
            "deleted. Move it out, or choose another path."
        )


def swap_in(place: Location) -> None:
    """Put the finished sibling in the place of the store."""
    try:
        place.move(place.sibling(OLD))
        place.sibling(NEW).move(place)
    except BaseException:
        # If this fails too, readers use the old copy and the next write restores it.
        with suppress(Exception):
            recover(place)
        raise
    place.sibling(OLD).remove()
