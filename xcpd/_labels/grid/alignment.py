"""Find the cells of one grid in another, by their labels."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from xcpd._labels.cases import keys
from xcpd._labels.cases.identifiers import identifiers, is_labelled, shared
from xcpd._labels.fields.units import scale_between
from xcpd._labels.grid import projection
from xcpd._labels.grid.field_grid import COLUMNS, ROWS, SNAP, Axis, FieldGrid, wrapped
from xcpd._labels.grid.geography import unit_vectors, wrap

#: Degrees by which rounding may move a coordinate, however coarse the grid.
_ROUNDING = 0.01


class MismatchError(Exception):
    """Two grids do not hold the same cells. `axis` is where they differ, if one is to blame."""

    def __init__(self, axis: Axis | None = None, *, extra: bool = False) -> None:
        self.axis, self.extra = axis, extra


@dataclass(frozen=True, eq=False)
class Alignment:
    """For each axis of a target grid, the source's dimension and the positions to take."""

    #: None where the source lacks the axis, which then has one cell or is broadcast.
    dims: tuple[str | None, ...]
    indexers: tuple[np.ndarray | None, ...]
    #: Whether some axis was matched by position although the target has labels for it.
    guessed: bool = False


def _family(role: str) -> str:
    return "y" if role in ROWS else "x" if role in COLUMNS else role


def _pair_axes(source: FieldGrid, target: FieldGrid) -> dict[str, Axis]:
    """The source's axis for each of the target's dimensions that has one."""
    rules = (
        lambda a, b: a.dim.lower() == b.dim.lower(),
        lambda a, b: a.role != "" and _family(a.role) == _family(b.role),
        lambda a, b: (
            a.length == b.length and (not a.role or not b.role) and "member" not in (a.role, b.role)
        ),
    )
    found: dict[str, Axis] = {}
    for rule in rules:
        free = [axis for axis in source.axes if axis not in found.values()]
        wanted = [axis for axis in target.axes if axis.dim not in found]
        for axis in wanted:
            hits = [other for other in free if rule(axis, other)]
            if len(hits) == 1 and sum(rule(rival, hits[0]) for rival in wanted) == 1:
                found[axis.dim] = hits[0]
    return found


def _by_label(source: FieldGrid, mine: Axis, target: FieldGrid, theirs: Axis) -> np.ndarray | None:
    """The source's positions of the target's labels, or None if the labels differ."""
    own, other = source.coords[str(mine.label)], target.coords[str(theirs.label)]
    units = own.attrs.get("units"), other.attrs.get("units")
    angular = bool({mine.role, theirs.role} & {"lat", "lon"})
    if (angular or units[0] == units[1]) and np.array_equal(own.values, other.values):
        return theirs.positions
    if mine.length != theirs.length:
        return None
    have, want = source.labels(mine), target.labels(theirs)
    if have.dtype.kind in "fiu" and want.dtype.kind in "fiu":
        have, want = have.astype(np.float64), want.astype(np.float64)
        if "lon" in (mine.role, theirs.role):
            have, want = wrapped(have), wrapped(want)
        elif not angular:
            have = have * (scale_between(*units) or 1.0)
        tolerance = SNAP if angular else 1e-6 * np.abs(want).max()
        if want.size > 1 and _family(theirs.role) in ("y", "x"):
            # Coordinates written with few decimals: a hundredth of a cell is the same place.
            slack = 0.01 * np.diff(np.sort(want)).min()
            tolerance = max(tolerance, min(slack, _ROUNDING) if angular else slack)
        elif want.size > 1:
            tolerance = min(tolerance, 0.25 * np.diff(np.sort(want)).min())
    else:
        have, want, tolerance = keys.identify(have), keys.identify(want), 0
    ours, goal = np.argsort(have, kind="stable"), np.argsort(want, kind="stable")
    if not np.all(np.abs(have[ours] - want[goal]) <= tolerance):
        return None
    index = np.empty(theirs.length, dtype=np.intp)
    index[goal] = mine.positions[ours]
    return index


def _by_identifier(have: np.ndarray, want: np.ndarray) -> np.ndarray | None:
    order = np.argsort(have)
    if not np.array_equal(have[order], np.sort(want)):
        return None
    return order[np.searchsorted(have, want, sorter=order)]


def _on_the_globe(grid: FieldGrid) -> bool:
    """Whether axes that are called latitude and longitude are not those of a rotated pole."""
    return "rotated" not in grid.mapping.get("grid_mapping_name", "")


def _by_place(
    source: FieldGrid, axes: list[Axis], target: FieldGrid, guess: list[np.ndarray]
) -> list[np.ndarray] | None:
    """Positions on the horizontal axes at which the source is where the target is."""
    assert target.geography is not None
    dims = [axis.dim for axis in axes]
    if set(dims) != set(source.coords[source.places[0]].dims):
        return None
    lat, lon = (source.coords[name].transpose(*dims).values for name in source.places)
    goal_lat, goal_lon = target.geography

    def fits(index: list[np.ndarray]) -> bool:
        cells = np.ix_(*index)
        apart = np.abs(lat[cells] - goal_lat), np.abs(wrap(lon[cells] - goal_lon))
        # Ocean models leave the positions of land blank, which fail both comparisons.
        polar = np.abs(goal_lat) > 90 - SNAP
        return not np.any((apart[0] > 10 * SNAP) | ((apart[1] > 10 * SNAP) & ~polar))

    for steps in itertools.product((1, -1), repeat=len(guess)):
        index = [positions[::step] for positions, step in zip(guess, steps, strict=True)]
        if fits(index):
            return index
    from scipy.spatial import KDTree

    points = np.nan_to_num(unit_vectors(lat, lon)).reshape(-1, 3)
    nearest = KDTree(points).query(np.nan_to_num(unit_vectors(goal_lat, goal_lon)))[1]
    where = np.unravel_index(nearest, lat.shape)
    middle = [size // 2 for size in lat.shape]
    index = list(where) if lat.ndim == 1 else [where[0][:, middle[1]], where[1][middle[0]]]
    whole = all(np.unique(positions).size == positions.size for positions in index)
    return index if whole and fits(index) else None


def _identical(source: FieldGrid, target: FieldGrid) -> bool:
    """Whether two grids are stored alike, as every forecast of one model is."""

    def outline(grid: FieldGrid) -> tuple:
        coords = {k: (v.dims, str(v.attrs.get("units"))) for k, v in grid.coords.items()}
        return [(a.dim, a.role, a.size) for a in grid.axes], coords, grid.places, grid.mapping

    return outline(source) == outline(target) and all(
        np.array_equal(coord.values, target.coords[name].values)
        for name, coord in source.coords.items()
    )


def align(source: FieldGrid, target: FieldGrid, *, partial: bool = False) -> Alignment:
    """How to read `source` as `target`. If `partial`, the source may lack whole axes."""
    if _identical(source, target):
        return Alignment(target.dims, tuple(axis.positions for axis in target.axes))
    paired = _pair_axes(source, target)
    for axis in source.axes:
        if axis.size > 1 and axis not in paired.values():
            raise MismatchError(axis, extra=True)
    placed = bool(source.places and target.places)
    located = placed or (
        source.rectilinear and target.rectilinear and all(map(_on_the_globe, (source, target)))
    )
    if not located and projection.differ(source.mapping, target.mapping):
        raise MismatchError
    indexers: list[np.ndarray | None] = []
    guessed = False
    for axis in target.axes:
        mine = paired.get(axis.dim)
        if mine is None:
            if axis.length > 1 and not partial:
                raise MismatchError(axis)
            indexers.append(None)
            continue
        both = bool(mine.label and axis.label)
        index = _by_label(source, mine, target, axis) if both else None
        counted = not (
            is_labelled(source.coords, mine.dim) and is_labelled(target.coords, axis.dim)
        )
        if (index is None or counted) and (
            named := shared(source.coords, mine.dim, target.coords, axis.dim)
        ):
            both, index = True, _by_identifier(named[0].hashes, named[1].hashes[axis.positions])
        if index is None:
            checked_later = placed and axis in target.surface
            if mine.size != axis.size or (both and not checked_later):
                raise MismatchError(axis)
            # One side's latitudes must not pass for the other's rows on another kind of grid.
            if (mine.role in ("lat", "lon") and target.places) or (
                axis.role in ("lat", "lon") and source.places
            ):
                raise MismatchError(axis)
            known = axis.label or any(i.declared for i in identifiers(target.coords, axis.dim))
            guessed |= (
                bool(known or (target.places and axis in target.surface)) and not checked_later
            )
            index = axis.positions
        indexers.append(index)
    if placed and all(axis.dim in paired for axis in target.surface):
        count = target.horizontal
        guess = [index for index in indexers[-count:] if index is not None]
        found = _by_place(source, [paired[axis.dim] for axis in target.surface], target, guess)
        if found is None:
            raise MismatchError(target.axes[-1])
        indexers[-count:] = found
    dims = tuple(paired[dim].dim if dim in paired else None for dim in target.dims)
    return Alignment(dims, tuple(indexers), guessed)
