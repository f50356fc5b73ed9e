"""Warnings for archives that pair up but look wrong, judged from a few cells of every case."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xcpd._labels.fields import odd_cases, odd_values
from xcpd._messages import some, warn
from xcpd._numerics.geometry import Block, Bounds
from xcpd._numerics.missing import usable

#: About how many of a side's values stand for the whole archive.
_ENOUGH_VALUES = 2**14


def scattered(count: int, size: int) -> np.ndarray:
    """About `count` positions. Steps of the golden ratio fall in with no row length or season."""
    if count >= size:
        return np.arange(size)
    return np.unique((np.arange(count) * 0.6180339887 % 1 * size).astype(int))


def _probes(block: Block) -> tuple[np.ndarray, np.ndarray | None]:
    """A variable's cells to look at and, on a grid, which of them is each one's mirror image."""
    if not block.gridded:
        # A station can go wrong by itself.
        return scattered(1024, block.size), None
    half = scattered(min(max(block.size // 4, 24), 256), block.size)
    cells = np.union1d(half, odd_cases.mirror_images(half, block.shape))
    return cells, np.searchsorted(cells, odd_cases.mirror_images(cells, block.shape))


def probe_cells(blocks: Sequence[Block]) -> np.ndarray:
    """The cells of the flat field that `warn_if_implausible` wants to see."""
    return np.concatenate([block.start + _probes(block)[0] for block in blocks])


def _data(probes: np.ndarray) -> np.ndarray:
    """Some cases as (side, case, cell), with NaN on both sides where either lacks a value."""
    values = probes.transpose(1, 0, 2).astype(np.float64, order="C")
    if (present := usable(values)) is not None:
        values[:, ~present.all(axis=0)] = np.nan
    return values


def warn_if_implausible(
    probes: np.ndarray,
    errors: np.ndarray,
    labels: np.ndarray,
    blocks: Sequence[Block],
    units_known: Sequence[bool],
    bounds: Bounds | None,
    corrected: bool,
    slow: bool = False,
) -> None:
    """Warn of what looks wrong with each variable.

    `probes` is (case, side, probe), with the prediction first, and `errors` is each case's root
    mean square error, (case, variable). Both may have gaps. A limited number of the cases is read.
    A `slow` prediction is a run's mean without its weather: it may only grow, or stay near zero.
    """
    start = 0
    for i, block in enumerate(blocks):
        cells, mirror = _probes(block)
        own, start = probes[:, :, start : start + cells.size], start + cells.size
        count = max(_ENOUGH_VALUES // cells.size, 64)
        rows = scattered(count, len(own))
        typical = _data(own[rows])
        present = ~np.isnan(typical[0])
        if not present.any():
            continue
        # Either of these faults would set off the remaining checks, with the wrong advice.
        fault = odd_values.undeclared_fill(block.name, *typical[:, present])
        if not (fault or slow):
            fault = odd_values.running_total(block.name, _data(own[:count]), labels[:count])
        if fault:
            warn(fault)
            continue
        error = np.where(np.isfinite(errors[:, i]), errors[:, i], 0)
        wild = odd_cases.wild(error, typical[1, present])
        sound = present & ~wild[rows, None]
        prediction, truth = typical[:, sound if sound.any() else present]
        for advice in (
            odd_values.other_units(block.name, prediction, truth, units_known[i], corrected, slow),
            bounds and odd_values.outside(block.name, truth, bounds[i]),
        ):
            if advice:
                warn(advice)
        if len(labels) < 8:
            continue
        if mirror is not None:
            suspects = np.sort(np.argpartition(-error, min(count, len(own)) - 1)[:count])
            flipped, side = odd_cases.flipped(_data(own[suspects]), typical, mirror)
            wild[suspects[flipped]] = False
            if flipped.any():
                warn(
                    f"The {side} of {block.name!r} looks flipped north-south in "
                    f"{some(labels[suspects[flipped]])}. Such a case becomes the ensemble's tail: "
                    "correct it or leave it out."
                )
        if wild.any():
            warn(
                f"The error of {block.name!r} in {some(labels[wild])} is over ten times that of "
                "nine cases in ten. Such a case becomes the ensemble's tail: check it for fill "
                "values or other units, and leave it out if it is faulty."
            )
