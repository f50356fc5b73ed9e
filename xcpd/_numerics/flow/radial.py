"""The unbounded ℓ2 flow: one multiply-add per value, written straight into the output."""

from __future__ import annotations

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.flow.batch import relative_tolerance
from xcpd._numerics.portable import beside, cast, ratio, take_rows
from xcpd._numerics.space import Space


def root_mean_square(space: Space, fields: Array, rows: np.ndarray) -> np.ndarray:
    """The ℓ2 score of some rows of `fields`, which are in their own units."""
    squares = np.empty(rows.size)
    for first in range(0, rows.size, space.batch):
        part = slice(first, first + space.batch)
        squares[part] = space.unscaled_mean_square(space.clean(take_rows(fields, rows[part])))
    return np.sqrt(squares)


def rescale(
    space: Space,
    prediction: Array,
    bank: Array,
    index: np.ndarray,
    thresholds: np.ndarray,
    fields: Array,
    known: np.ndarray | None,
) -> np.ndarray:
    """Fill `fields`, of shape (G, M, P), and flag the members known to be within tolerance."""
    centres = prediction
    if space.masked:
        centres = cast(space.clean(prediction), fields.dtype) + space.holes
    known = np.full(bank.shape[0], np.nan) if known is None else known
    _fill(space, centres, bank, index, thresholds, fields, known)
    norms = known[index]

    # Rounding moves a value by at most half a unit in its last place, so by the triangle
    # inequality most members need no second look.
    unit = float(space.xp.finfo(fields.dtype).eps) / 2
    size = root_mean_square(space, prediction, np.arange(index.shape[0]))[:, None]
    allowed = 0.9 * relative_tolerance(fields) * thresholds
    sure = (unit * (size + 32 * thresholds) <= allowed) & (norms > 0) & np.isfinite(norms)
    for case in np.flatnonzero(~sure.all(axis=1)).tolist():
        doubtful = np.flatnonzero(~sure[case])
        for first in range(0, doubtful.size, space.batch):
            rows = doubtful[first : first + space.batch]
            residual = take_rows(fields[case, ...], rows) - prediction[case : case + 1, :]
            value = np.sqrt(space.unscaled_mean_square(space.clean(residual)))
            sure[case, rows] = np.abs(value - thresholds[case, rows]) <= allowed[case, rows]
    return sure


def _fill(
    space: Space,
    centres: Array,
    bank: Array,
    index: np.ndarray,
    thresholds: np.ndarray,
    fields: Array,
    norms: np.ndarray,
) -> None:
    """Fill `fields`, and any of `norms` that is needed."""
    new = np.unique(index[np.isnan(norms[index])])
    norms[new] = root_mean_square(space, bank, new)
    factors = beside(ratio(thresholds, norms[index])[..., None], fields, fields.dtype)
    cases, members = index.shape
    step = max(1, space.batch // members)
    for case in range(0, cases, step):
        for member in range(0, members, space.batch):
            part = np.s_[case : case + step, member : member + space.batch]
            out = fields[part]
            starts = take_rows(bank, index[part].ravel()).reshape(out.shape)
            space.xp.multiply(cast(starts, out.dtype), factors[part], out=out)
            out += centres[part[0], None]
