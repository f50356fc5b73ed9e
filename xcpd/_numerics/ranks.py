"""Each member's rank in every cell."""

from __future__ import annotations

import numpy as np

from xcpd._numerics.device import Array, namespace

#: Values that stay in a core's cache.
_TILE = 2**19


def replace_by_rank(values: Array, wanted: np.ndarray) -> None:
    """In (cases, members, cells), make each cell's k-th smallest member `wanted[k]`.

    Of equal members, the first counts as the smaller.
    """
    xp, (cases, members, cells) = namespace(values), values.shape
    table = xp.asarray(wanted)
    width = max(1, _TILE // members) if xp is np else cells
    depth = max(1, width // cells) if xp is np else cases
    for case in range(0, cases, depth):
        for cell in range(0, cells, width):
            tile = values[case : case + depth, :, cell : cell + width].swapaxes(0, 1)
            ranks = _ranks(xp.ascontiguousarray(tile).reshape(members, -1))
            tile[...] = table.take(ranks).reshape(tile.shape)


def _ranks(values: Array) -> Array:
    """Comparing all pairs runs along whole rows, and beats two sorts up to 200 of them."""
    xp, count = namespace(values), len(values)
    ranks = xp.empty(values.shape, np.min_scalar_type(count))
    ranks[...] = xp.arange(count, dtype=ranks.dtype)[:, None]
    for i in range(count - 1):
        swapped = (values[i + 1 :] < values[i]).view(np.uint8)
        ranks[i] += swapped.sum(axis=0, dtype=ranks.dtype)
        ranks[i + 1 :] -= swapped
    return ranks
