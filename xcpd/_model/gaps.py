"""Values that are missing beyond the fixed mask."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xcpd._messages import some
from xcpd._model.pairs import PREDICTION, TRUTH, Batch
from xcpd._numerics.device import Array, namespace, to_host
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.missing import usable
from xcpd._numerics.resident import resident

MISSING_RULES = ("raise", "keep", "mask", "drop")
#: Names the place of a cell, as in "tas at lat=40.25, lon=-3.75".
Locate = Callable[[int], str]


def gaps_in(fields: Array, geometry: Geometry) -> np.ndarray | None:
    """Where calibrated cells have no data, or None if nowhere."""
    ok = usable(fields)
    if ok is None:
        return None
    gaps = ~ok & resident(geometry.valid, ok)
    return to_host(gaps) if gaps.any() else None


def either(one: np.ndarray | None, other: np.ndarray | None) -> np.ndarray | None:
    return other if one is None else one if other is None else one | other


def lacks_variable(present: Array, geometry: Geometry) -> Array:
    """For each case, whether some variable has no cell that counts."""
    counted = present & (resident(geometry.weights, present) > 0)
    each = [counted[..., block.cells].any(axis=-1) for block in geometry.blocks]
    return ~namespace(present).stack(each).all(axis=0)


def without(gaps: np.ndarray, geometry: Geometry) -> Geometry | None:
    """The geometry without the cells that one case lacks, or None if that takes a variable."""
    if lacks_variable(~gaps, geometry):
        return None
    return Geometry.build(geometry.blocks, geometry.weights, geometry.valid & ~gaps)


def filled_with_means(fields: np.ndarray, gaps: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Gaps take their variable's mean, for the patterns and features that span the field."""
    filled = np.where(gaps | ~geometry.valid, 0, fields)
    weights = np.where(gaps, 0, geometry.weights)
    for cells in (block.cells for block in geometry.blocks):
        total = np.maximum(weights[:, cells].sum(axis=1, keepdims=True), 1e-300)
        mean = (filled[:, cells] * weights[:, cells]).sum(axis=1, keepdims=True) / total
        filled[:, cells] = np.where(gaps[:, cells], mean, filled[:, cells])
    return filled


def gap_error(
    first: Batch,
    labels: np.ndarray,
    valid: np.ndarray,
    locate: Locate,
    fix: str = "Calibrate with missing='keep' to use every value that is there, missing='mask' "
    "to leave out such cells or missing='drop' to leave out such cases",
) -> ValueError:
    """Say where the first of the cases with these labels lacks data."""
    where = ""
    for side in (name for name in (PREDICTION, TRUTH) if name in first.fields):
        field = to_host(first.fields[side][0])
        if (ok := usable(field)) is not None and (cells := np.flatnonzero(valid & ~ok)).size:
            kind = "" if not np.isfinite(field[cells[0]]) else ", an undecoded fill value,"
            where = (
                f"In {first.cases.label[0]}, the {side} has {cells.size:,} missing: the first is "
                f"{field[cells[0]]:g}{kind} for {locate(int(cells[0]))}. "
            )
    return ValueError(
        f"Values are missing (NaN, infinite or fill) beyond the fixed mask in {some(labels)}. "
        f"{where}{fix}, or fill the gaps."
    )
