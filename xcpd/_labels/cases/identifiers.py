"""Names and dates that lie beside a dimension instead of indexing it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels import tables
from xcpd._labels.cases import keys
from xcpd._labels.coordinates import is_counter, is_dated, is_identifier, label_values
from xcpd._labels.time import calendars
from xcpd._labels.time.stamps import apparent_period

Coords = Mapping[str, xr.Variable]


@dataclass(frozen=True, eq=False)
class Identifier:
    """A coordinate with a different value at each position of a dimension."""

    name: str
    hashes: np.ndarray
    #: It is meant to identify. Other text, such as the names of files, may only happen to.
    declared: bool


def may_identify(name: str, coord: xr.Variable) -> bool:
    if coord.ndim != 1:
        return False
    return is_identifier(name, coord) or (coord.dtype.kind in "OSTU" and not is_dated(coord))


def is_labelled(coords: Coords, dim: str) -> bool:
    """Whether a dimension has an index that says more than the position."""
    return dim in coords and not is_counter(coords[dim])


def identifiers(coords: Coords, dim: str) -> list[Identifier]:
    found = []
    for name, coord in coords.items():
        numbered = name == dim and coord.dtype.kind in "iu"
        if coord.dims != (dim,) or not (numbered or may_identify(name, coord)):
            continue
        values = label_values(coord)
        # Text from a character array is padded.
        text = values.dtype.kind in "OSU"
        hashes = keys.identify(np.char.strip(keys.as_text(values)) if text else values)
        if calendars.distinct(hashes).size == hashes.size:
            declared = is_identifier(name, coord) or (name == dim and not is_counter(coord))
            found.append(Identifier(name, hashes, declared))
    return found


def shared(
    mine: Coords, own: str, theirs: Coords, other: str
) -> tuple[Identifier, Identifier] | None:
    """The identifiers by which two dimensions must be matched, or None if there are none."""
    best, found = (0.0, False), None
    offered = identifiers(theirs, other)
    for first in identifiers(mine, own):
        for second in offered:
            counts = [is_counter(c[i.name]) for c, i in ((mine, first), (theirs, second))]
            if (first.name, second.name) == (own, other) and any(counts):
                continue
            _, here, there = np.intersect1d(first.hashes, second.hashes, return_indices=True)
            whole = here.size == first.hashes.size == second.hashes.size
            shuffled = (here != there).any() and not any(counts)
            if whole or shuffled or (first.declared and second.declared):
                rank = (1.0 + here.size, first.name == second.name)
                best, found = (rank, (first, second)) if rank > best else (best, found)
    return found


def differing_dates(
    mine: Coords, own: str, theirs: Coords, other: str, rows: tuple[Any, Any] = (..., ...)
) -> str | None:
    """The name of dates along two dimensions that mean the same but disagree at these rows."""
    sides = [
        {name: v for name, v in coords.items() if v.dims == (dim,) and is_dated(v)}
        for coords, dim in ((mine, own), (theirs, other))
    ]
    pairs = [(name, name) for name in sides[0] if name in sides[1]]
    if not pairs:
        # Under other names, only those that plainly say when the values hold can be compared.
        valid = [sorted(filter(_kind_of_time, side), key=_kind_of_time) for side in sides]
        pairs = [(valid[0][-1], valid[1][-1])] if all(valid) else []
    for names in pairs:
        codes = [calendars.encode(label_values(s[n])) for s, n in zip(sides, names, strict=True)]
        periods = {apparent_period(side) or "instant" for side in codes}
        period = min(periods, key=calendars.PERIODS.__getitem__)
        first, second = (calendars.floor(c[r], period) for c, r in zip(codes, rows, strict=True))
        if not np.array_equal(first, second):
            return names[0]
    return None


def _kind_of_time(name: str) -> int:
    return {"time": 1, "valid": 2}.get(tables.ROLE_BY_NAME.get(name.lower(), ""), 0)
