"""The default solver: the cheapest way that reaches the level set."""

from __future__ import annotations

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.flow.batch import PRECISION_LIMIT, Batch
from xcpd._numerics.flow.search import search, search_from_anchor
from xcpd._numerics.flow.stepping import dither, march
from xcpd._numerics.portable import put_rows, take_rows
from xcpd._numerics.scores.kernel import take_context


def solve(batch: Batch, start: Array, members: np.ndarray) -> None:
    """Take these members to their level sets, from their rows of `start`."""
    kernel = batch.kernel
    # A level set at the score's floor is reached only in the limit, so it is left to the anchor.
    rows = members[batch.thresholds[members] > kernel.floor]
    reached = start
    if rows.size:
        begin = take_rows(start, rows)
        curve = None
        if batch.box is None or kernel.separable:
            curve = kernel.curve(begin, take_context(batch.context, rows), batch.thresholds[rows])
        if curve is not None:
            batch.evaluations[rows] += curve.cost
            search(batch, curve, rows)
        else:
            ends = march(batch, begin, rows)
            if batch.missing(batch.rows).any():
                reached = start * 1.0
                put_rows(reached, rows, ends)
    dither(batch, np.flatnonzero(batch.reason == PRECISION_LIMIT))
    rows = np.flatnonzero(batch.missing(batch.rows))
    if rows.size:
        search_from_anchor(batch, take_rows(reached, rows), rows)
        dither(batch, rows)
