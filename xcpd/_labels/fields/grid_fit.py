"""Whether a variable lies on the truth's grid, and the regridding or the advice if it does not."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.grid.alignment import Alignment, MismatchError, align
from xcpd._labels.grid.field_grid import FieldGrid
from xcpd._labels.grid.regrid import METHODS, Regridder, build_regridder, horizontal_grid


@dataclass(frozen=True, eq=False)
class Regridding:
    regridder: Regridder
    #: The prediction's horizontal axes after the truth's other ones.
    source: FieldGrid
    #: The weights were made elsewhere, and so give the truth's own order, not xcpd's.
    stored_order: bool


def mismatch_error(
    mismatch: MismatchError,
    parsed: ParsedInput,
    name: str,
    grid: FieldGrid,
    goal: FieldGrid,
    other: str,
    grid_fix: str,
) -> ValueError:
    """Turn a mismatch between an archive and the `other` side into advice."""
    axis, side = mismatch.axis, parsed.side
    shown = f"The {side}'s {name!r} is on {grid}, but the {other}'s is on {goal}."
    if axis is None or axis in (grid if mismatch.extra else goal).surface:
        return ValueError(f"The grids differ. {shown} {grid_fix}")
    if mismatch.extra:
        kind = "an ensemble dimension" if axis.role == "member" else "a dimension"
        renamed = " If it is the case dimension under a new name, rename it." * (not axis.role)
        return ValueError(
            f"The {side} has {kind} {axis.dim!r} (size {axis.size}) that the {other} lacks. Take "
            f"the mean with .mean({axis.dim!r}), select one value, or count each as a case by "
            f"calibrating with dim=['time', {axis.dim!r}].{renamed} {shown}"
        )
    return ValueError(
        f"The fields differ along {axis.dim!r}. {shown} Select the same values of it from both, "
        "under the same name; regrid= only changes horizontal grids."
    )


def check_regrid(regrid: object) -> None:
    """Refuse a misspelt method even when the grids turn out to match."""
    word = isinstance(regrid, str) and regrid.isidentifier()
    if word and regrid not in METHODS and not os.path.exists(str(regrid)):
        raise ValueError(
            f"regrid={regrid!r} is neither one of {METHODS} nor the path of a weights file."
        )


def fit_grid(
    prediction: ParsedInput,
    name: str,
    grid: FieldGrid,
    truth: ParsedInput,
    goal: FieldGrid,
    regrid: Any,
    built: dict[tuple, Regridder],
) -> tuple[Regridding | None, bool]:
    """The regridding that a variable needs, if any, and whether its order is the truth's."""
    method = isinstance(regrid, str) and regrid in METHODS
    fix = "Pass regrid='bilinear', 'conservative' or 'nearest' to put it on the truth's grid."
    if regrid is None or method:
        try:
            return None, _in_order(align(grid, goal), goal)
        except MismatchError as mismatch:
            if regrid is None:
                raise mismatch_error(mismatch, prediction, name, grid, goal, "truth", fix) from None

    own, other = (grid, goal) if method else (grid.as_stored(), goal.as_stored())
    upper = goal.axes[: len(goal.axes) - goal.horizontal]
    labels = {str(axis.label): goal.coords[str(axis.label)] for axis in upper if axis.label}
    source = replace(own, axes=upper + own.surface, coords={**own.coords, **labels})
    grids = horizontal_grid(prediction, own), horizontal_grid(truth, other)
    try:
        found = align(grid, source)
    except MismatchError as mismatch:
        raise mismatch_error(mismatch, prediction, name, grid, goal, "truth", fix) from None
    key = tuple((grid.dims, f.places) for grid, f in zip(grids, (own, other), strict=True))
    if key not in built:
        built[key] = build_regridder(regrid, *grids)
    return Regridding(built[key], source, not method), _in_order(found, source)


def _in_order(alignment: Alignment, goal: FieldGrid) -> bool:
    return all(
        index is None or np.array_equal(index, axis.positions)
        for index, axis in zip(alignment.indexers, goal.axes, strict=True)
    )
