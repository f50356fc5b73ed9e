"""The option `ordered`: from the user's names to pairs of variables."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from xcpd._labels import Layout
from xcpd._labels.fields.units import scale_between

Ordered = Sequence[Sequence[str]] | None
Order = tuple[tuple[int, int], ...]


def parse_order(ordered: Ordered, layout: Layout) -> Order:
    """The positions of each lower variable and its upper one. Either side's names will do."""
    if ordered is None:
        return ()
    if not isinstance(ordered, list | tuple) or not all(map(_is_chain, ordered)):
        raise TypeError(
            "ordered must be a list of tuples of names, each from the lowest to the highest, such "
            f"as [('tasmin', 'tasmax')]; got {ordered!r}."
        )
    blocks, names = layout.blocks, layout.names
    order = sorted(
        {two for chain in ordered for two in pairwise(layout.positions(chain, "ordered"))}
    )
    above = np.zeros((len(names), len(names)), int)
    for low, high in order:
        above[low, high], units = 1, (layout.units[low], layout.units[high])
        grids = [(layout.targets[i].grid.dims, blocks[i].shape) for i in (low, high)]
        if grids[0] != grids[1] or scale_between(*units) != 1:
            raise ValueError(
                f"ordered compares {names[low]!r} and {names[high]!r} cell by cell, so their "
                f"truths need the same grid and units; they are on {grids[0]} and "
                f"{grids[1]}, in {units[0]!r} and {units[1]!r}."
            )
    if np.linalg.matrix_power(above, len(names)).any():
        raise ValueError(f"ordered={ordered!r} puts a variable below itself.")
    return tuple(order)


def _is_chain(names: Any) -> bool:
    is_list = isinstance(names, list | tuple)
    return is_list and len(names) > 1 and all(isinstance(name, str) for name in names)


def check_order(order: Order, truths: np.ndarray, variable: np.ndarray, layout: Layout) -> None:
    """Refuse an order that (cases, probes) observed values mostly break."""
    for low, high in order:
        gap = truths[:, variable == high] - truths[:, variable == low]
        if (gap < 0).sum() > (gap > 0).sum():
            lower, upper = layout.blocks[low].name, layout.blocks[high].name
            raise ValueError(
                f"ordered keeps {lower!r} at or below {upper!r}, but in the truth it is mostly "
                f"above. Name the lower one first: ({upper!r}, {lower!r})."
            )
