"""The default solver: the cheapest way that reaches the level set."""

from __future__ import annotations

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.flow.batch import PRECISION_LIMIT, MemberBatch
from xcpd._numerics.flow.rounding import dither
from xcpd._numerics.flow.search import search, search_from_anchor
from xcpd._numerics.flow.stepping import march
from xcpd._numerics.pacing import unfinished
from xcpd._numerics.portable import put_rows, take_rows
from xcpd._numerics.scores.kernel import PointwiseKernel, take_context


def solve(batch: MemberBatch, start: Array, members: np.ndarray, *, rescue: bool = True) -> None:
    """Take these members to their level sets, from their rows of `start`.

    Without `rescue`, a member whose gradient line falls short is left there.
    """
    kernel, ends = batch.kernel, None
    # A level set at the score's floor is reached only in the limit, so it is left to the anchor.
    rows = members[batch.host_thresholds[members] > kernel.floor]
    if rows.size:
        begin, curve = take_rows(start, rows), None
        if batch.box.open or isinstance(kernel, PointwiseKernel):
            context = take_context(batch.context, rows)
            curve = kernel.curve(begin, context, take_rows(batch.thresholds, rows))
        if curve is None:
            ends = march(batch, begin, rows)
        else:
            batch.count(rows, curve.cost)
            search(batch, curve, rows)
    if not rescue or not (left := members[unfinished(batch.missing(members))]).size:
        return
    if ends is not None:
        start = start * 1.0
        put_rows(start, rows, ends)
    dither(batch, left, take_rows(batch.reason, left) == PRECISION_LIMIT)
    search_from_anchor(batch, take_rows(start, left), left)
    dither(batch, left)
