"""What the flow needs from a score, with its constants prepared on one device."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, NamedTuple

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.engines import Formula, Sum
from xcpd._numerics.portable import take_rows, zeros
from xcpd._numerics.space import Space

#: What a score derives from the predictions: arrays with a row per field, or one row for all.
Context = tuple[Array, ...]


class Slope(NamedTuple):
    """A score and its first derivative at some residuals."""

    value: Array
    gradient: Array
    #: Steepest ascent in the norm that the flow minimises, at any positive length.
    direction: Array


class CellPath(NamedTuple):
    """A curve on which each cell ignores the others, so that bounds merely clip it."""

    #: A formula: (xp, t, *operands) -> a cell's residual.
    move: Callable[..., Any]
    #: Arrays with a row for each member or one for all.
    operands: tuple[Array, ...]


class Curve(NamedTuple):
    """For each member, residuals along which the score rises with a parameter t."""

    #: (t, rows) -> the residuals of those rows, or else each cell's formula.
    at: Callable[[Array, np.ndarray], Array] | CellPath
    #: The score at t = 0.
    value: Array
    #: An estimate of the t at which the score is the threshold.
    guess: Array
    #: The curve ends here.
    lowest: float | Array = -np.inf
    #: Evaluations spent on making the curve.
    cost: int | Array = 1
    #: The points that a search for the threshold mostly needs, if there are no bounds.
    usual_trials: int = 4


class Kernel:
    """A score on (fields, values) arrays that are scaled, and 0 at masked cells.

    Numbers of which there is one per field are float64, on the device. Arrays that are returned
    are 0 at masked cells, and may be the ones passed in, so nobody writes to them.
    """

    #: No field scores less than this.
    floor = 0.0
    #: The flow can move every cell by the same amount.
    shifts = False

    def __init__(self, space: Space) -> None:
        self.space = space
        self.xp = space.xp

    def prepare(self, prediction: Array) -> Context:
        """Work that depends on the predictions alone."""
        return ()

    def value(self, residual: Array, context: Context) -> Array:
        raise NotImplementedError

    def slope(self, residual: Array, context: Context) -> Slope:
        raise NotImplementedError

    def steer(self, residual: Array, context: Context, thresholds: Array) -> Slope:
        """`slope`, changed so that a Newton step ends nearer where the gradient line does."""
        return self.slope(residual, context)

    def curve(self, start: Array, context: Context, thresholds: Array) -> Curve | None:
        """The gradient lines through `start`, if they can be had without stepping."""
        return None

    def straighten(self, value: Array) -> Array:
        """An increasing function of the score that is nearer to linear along `curve`."""
        return value

    def anchors(self) -> Array:
        """Residuals with a low score, to head for when a gradient line ends too high."""
        return zeros((1, self.space.size), self.space.like)


class CompositeKernel(Kernel):
    def terms(self, residual: Array, context: Context) -> Array:
        """(fields, terms), before they are divided by their scales."""
        raise NotImplementedError


class PointwiseKernel(Kernel):
    """A function of a sum over cells. Its `curve` is a `CellPath`."""

    #: A formula: (xp, residual, *constants) -> a cell's term.
    loss: Callable[..., Any]

    @property
    def constants(self) -> tuple[Any, ...]:
        return (self.space.weights,)

    def from_loss(self, total: Array) -> Array:
        return total

    def value(self, residual: Array, context: Context) -> Array:
        return self.from_loss(_summed(self.loss)(residual, *self.constants))


@cache
def _summed(loss: Callable[..., Any]) -> Formula:
    return Formula(wraps(loss)(lambda *operands: Sum(loss(*operands))))


def take_shared(array: Array, rows: np.ndarray) -> Array:
    """Rows of an array that may have one row for all."""
    return array if array.shape[0] == 1 else take_rows(array, rows)


def take_context(context: Context, rows: np.ndarray) -> Context:
    return tuple(take_shared(part, rows) for part in context)
