"""The unbounded ℓ2 flow: one multiply-add per value, written straight into the output."""

from __future__ import annotations

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.flow.batch import holes, relative_tolerance
from xcpd._numerics.portable import TILE, beside, cast, ratio, take_rows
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
        centres = cast(space.clean(prediction), fields.dtype) + holes(space, fields)
    known = np.full(bank.shape[0], np.nan) if known is None else known
    fill = _one_by_one if space.xp is np and space.size >= TILE // 4 else _in_batches
    fill(space, centres, bank, index, thresholds, fields, known)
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


def _one_by_one(
    space: Space,
    centres: np.ndarray,
    bank: np.ndarray,
    index: np.ndarray,
    thresholds: np.ndarray,
    fields: np.ndarray,
    norms: np.ndarray,
) -> None:
    """Fill `fields`, and any of `norms` that is needed, reading each base from memory once."""
    tiles = [slice(first, first + TILE) for first in range(0, space.size, TILE)]
    for row in np.unique(index):
        users, start = index == row, bank[row]
        if np.isnan(norms[row]):
            (norms[row],) = root_mean_square(space, bank, row[None])
        factors = ratio(thresholds[users], norms[row]).astype(fields.dtype)
        for case, member, factor in zip(*np.nonzero(users), factors, strict=True):
            out, centre = fields[case, member], centres[case]
            for tile in tiles:
                part = np.multiply(start[tile], factor, out=out[tile])
                part += centre[tile]


def _in_batches(
    space: Space,
    centres: Array,
    bank: Array,
    index: np.ndarray,
    thresholds: np.ndarray,
    fields: Array,
    norms: np.ndarray,
) -> None:
    """`_one_by_one` for small fields, and for a GPU."""
    new = np.unique(index[np.isnan(norms[index])])
    norms[new] = root_mean_square(space, bank, new)
    factors = beside(ratio(thresholds, norms[index])[..., None], fields, fields.dtype)
    cases, members = index.shape
    step = max(1, space.batch // members)
    for case in range(0, cases, step):
        for member in range(0, members, space.batch):
            g = slice(case, min(case + step, cases))
            m = slice(member, min(member + space.batch, members))
            if space.xp is np:
                out = fields[g, m]
                np.multiply(cast(bank[index[g, m]], out.dtype), factors[g, m], out=out)
                out += centres[g, None]
            else:
                starts = cast(take_rows(bank, index[g, m].ravel()), fields.dtype)
                starts = space.xp.reshape(starts, (*index[g, m].shape, -1))
                fields[g, m, :] = starts * factors[g, m, :] + centres[g, None, :]
