"""How a formula reads its arrays, and the order in which it sums over cells."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from xcpd._numerics.device import Array

#: Lines that are summed in the working precision, before float64 takes over.
_DEPTH = 64
#: Values in a line where there is neither a grid nor a sum to decide it.
_LONGEST_LINE = 2**16


class Sum(NamedTuple):
    """A formula's result that is summed over each field's cells."""

    term: Any


class Access(NamedTuple):
    """What an engine must know of an operand to compile a loop."""

    #: It has a value for each "cell", "line", "column" or "field", or is one "number".
    kind: str
    dtype: str
    picked: bool = False
    down: int = 0
    across: int = 0
    wraps: bool = True


class Operand(NamedTuple):
    access: Access
    array: Array
    rows: np.ndarray | None = None


def picked(array: Array, rows: np.ndarray) -> Operand:
    """``array[rows]``, without a copy. An array of one row is the same for all."""
    if array.shape[0] == 1:
        return as_operand(array)
    return Operand(Access("cell", array.dtype.char, picked=True), array, rows)


def by_line(array: Array) -> Operand:
    """(1, lines): a value for each row of the grid, through all of its layers."""
    return Operand(Access("line", array.dtype.char), array)


def by_column(array: Array) -> Operand:
    """(1, width): a value for each column of the grid."""
    return Operand(Access("column", array.dtype.char), array)


def neighbour(array: Array, down: int, across: int, *, wraps: bool = True) -> Operand:
    """The cell that is −1, 0 or 1 rows and columns away.

    Rows wrap within a layer. Unless columns wrap too, an edge cell is its own neighbour.
    """
    return Operand(Access("cell", array.dtype.char, False, down, across, wraps), array)


def as_operand(value: Any) -> Operand:
    if isinstance(value, Operand):
        return value
    if isinstance(value, int | float | np.number):
        return Operand(Access("number", "d"), float(value))
    if value.ndim == 1:
        value = value[:, None]
    return Operand(Access("field" if value.shape[1] == 1 else "cell", value.dtype.char), value)


class Sweep(NamedTuple):
    """Fields of `size` cells, cut into lines of `width`. The last may be short.

    Every engine sums down the columns of each strip of `depth` lines, in order. That vectorises
    on a CPU, gives each GPU thread a sum of its own, and rounds alike everywhere.
    """

    fields: int
    size: int
    width: int
    #: Lines in a layer of the grid.
    height: int
    depth: int
    strips: int

    @classmethod
    def of(cls, fields: int, size: int, grid: tuple[int, int] | None, sums: bool) -> Sweep:
        lanes = 512 if size >= 2**13 else 64
        height, width = grid or (1, min(size, lanes if sums else _LONGEST_LINE))
        # NumPy would sum a single column pairwise.
        depth = _DEPTH if sums and width > 1 else 1
        return cls(fields, size, width, height, depth, -(-size // (width * depth)))
