"""From the `regrid=` option to a Regridder."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from xcpd._labels.grid.regrid import esmf, points, rectilinear, supplied
from xcpd._labels.grid.regrid.grid import HorizontalGrid
from xcpd._labels.grid.regrid.regridder import ENOUGH, Regridder

if TYPE_CHECKING:
    from scipy.sparse import csr_array

METHODS = ("bilinear", "conservative", "nearest")
_CHOICES = (
    f"regrid must be {', '.join(map(repr, METHODS))}, an xesmf.Regridder, "
    "or the path of an ESMF or SCRIP weights file"
)


def build_regridder(regrid: object, source: HorizontalGrid, target: HorizontalGrid) -> Regridder:
    """Weights from the prediction's grid (`source`) to the truth's (`target`).

    With a weights file or an `xesmf.Regridder`, both grids must be in the user's own order.
    """
    for side, grid in (("prediction", source), ("truth", target)):
        placed = np.isfinite(grid.lat).all() and np.isfinite(grid.lon).all()
        if not placed and (grid.kind == "rectilinear" or np.isnan(grid.lat + grid.lon).all()):
            raise ValueError(
                f"The {side}'s latitudes or longitudes hold NaN, so it cannot be regridded. "
                "Assign its true coordinates."
            )

    if isinstance(regrid, str) and regrid in METHODS:
        matrix, how = _compute(regrid, source, target), regrid
    elif isinstance(regrid, str | os.PathLike):
        path = Path(regrid).expanduser()
        if not path.exists():
            raise ValueError(f"{_CHOICES}; got {str(regrid)!r}, and there is no such file.")
        matrix, how = supplied.read_weights(path, source, target), f"weights from {path.name}"
    elif esmf.is_regridder(regrid):
        matrix = esmf.matrix_of(regrid, source, target)
        how = f"xESMF {getattr(regrid, 'method', 'weights')}"
    else:
        raise TypeError(f"{_CHOICES}; got {type(regrid).__name__} {regrid!r:.60}.")

    shapes = " to ".join("×".join(map(str, grid.shape)) for grid in (source, target))
    regridder = Regridder(matrix, source.shape, target.shape, f"{how}, {shapes}")
    outside = int((regridder.coverage < ENOUGH).sum())
    if outside == target.size:
        raise ValueError(
            f"No cell of the truth's grid ({target}) is covered by the prediction's ({source}) "
            f"when regridding ({how}). Pass fields of the same region."
        )
    if outside:
        regridder.description += f"; {outside:,} of {target.size:,} cells lie outside, masked"
    return regridder


def _compute(method: str, source: HorizontalGrid, target: HorizontalGrid) -> csr_array:
    if source.kind == "rectilinear" and (method != "conservative" or target.kind == "rectilinear"):
        return getattr(rectilinear, method)(source, target)
    if method == "nearest":
        return points.nearest(source, target)
    for grid in (source, target) if method == "conservative" else (source,):
        if grid.kind == "unstructured":
            raise ValueError(
                f"regrid={method!r} needs to know how cells join, which this grid ({grid}) does "
                "not say. Use regrid='nearest', or the path of an ESMF or SCRIP weights file."
            )
    return esmf.compute(method, source, target)
