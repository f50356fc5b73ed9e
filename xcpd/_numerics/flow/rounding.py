"""Keeping float32 members as near to their level sets as float32 allows."""

from __future__ import annotations

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.flow.batch import PRECISION_LIMIT, MemberBatch
from xcpd._numerics.flow.stepping import heading
from xcpd._numerics.pacing import possibly, unfinished, unwatched
from xcpd._numerics.portable import take_rows

_DITHERS = 12
#: Errors are lost in the rounding if it moves a member by this share of them.
_LOST = 0.1
#: So few cells can all be nearly right by chance, so one tiny level says nothing of the others.
_FEW_CELLS = 4


def round_members(batch: MemberBatch, start: Array, out: Array) -> None:
    """Move the batch's float64 fields into the float32 `out`.

    A field of a few cells may have no float32 neighbour within tolerance. It still counts as on
    its level set, unless the rounding is coarse beside the errors.
    """
    xp, space, rows = batch.xp, batch.space, batch.rows
    rounded, arrived = batch.afresh(out), ~batch.missing(rows)
    out[...], rounded.blank = batch.fields, False
    rounded.record(rounded.score(out, rows), rows, arrived)
    if possibly(arrived & rounded.missing(rows)):
        dither(rounded, rows, arrived)
        exact = batch.residuals(rows)
        size = space.mean_square(exact)
        if space.geometry._counted <= _FEW_CELLS:
            size = xp.maximum(size, space.unscaled_mean_square(start))
        coarse = space.mean_square(rounded.residuals(rows) - exact) > _LOST**2 * size
        lost = arrived & rounded.missing(rows) & coarse
        batch.error = xp.where(lost, rounded.error, batch.error)
        batch.blame(rows, lost, PRECISION_LIMIT)
    batch.count(rows, rounded.evaluations)
    batch.fields = out


def dither(batch: MemberBatch, rows: np.ndarray, wanted: Array | bool = True) -> None:
    """Retry members that miss only because rounding steps over their level set.

    On a small field, one last bit can change the score by more than the tolerance. Moving each
    value by about that bit gives the search another staircase to try. More cells make more
    staircases, with more steps each.
    """
    space, bit = batch.space, float(np.finfo(batch.fields.dtype).eps)
    cells = space.geometry._counted
    for attempt in range(min(_DITHERS, 3 * (cells - 1))):
        near = take_rows(batch.error < 100 * batch.tolerance, rows)
        wanted = wanted & batch.missing(rows) & near
        keep = unfinished(wanted, attempt, 2 if attempt else 0)
        if not keep.size:
            return
        rows, wanted = rows[keep], take_rows(wanted, keep)
        noise = space.constant(np.random.default_rng(attempt).uniform(-bit, bit, space.size))
        point = batch.residuals(rows) + space.scaled(take_rows(batch.fields, rows) * noise)
        with unwatched():
            here = heading(batch, point, rows, wanted)
            here.land(batch, rows, wanted, most=2 + 2 * cells.bit_length())
