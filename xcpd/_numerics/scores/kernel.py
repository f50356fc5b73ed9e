"""What the flow needs from a score, with its constants prepared on one device."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.portable import take_rows, zeros
from xcpd._numerics.space import Space

#: What a score derives from the predictions: arrays with a row per field, or one row for all.
Context = tuple[Array, ...]


class Slope(NamedTuple):
    """A score and its first derivative at some residuals."""

    value: np.ndarray
    gradient: Array
    #: Steepest ascent in the norm that the flow minimises, at any positive length.
    direction: Array


class Curve(NamedTuple):
    """For each member, residuals along which the score rises with a parameter t."""

    #: (t, rows) -> the residuals of those rows.
    at: Callable[[np.ndarray, np.ndarray], Array]
    #: The score at t = 0.
    value: np.ndarray
    #: An estimate of the t at which the score is the threshold.
    guess: np.ndarray
    #: The curve ends here.
    lowest: float | np.ndarray = -np.inf
    #: Evaluations spent on making the curve.
    cost: int | np.ndarray = 1


class Kernel:
    """A score on (fields, values) arrays that are scaled, and 0 at masked cells.

    Numbers of which there is one per field are host float64. Arrays that are returned are 0 at
    masked cells, and may be the ones passed in, so nobody writes to them.
    """

    #: No field scores less than this.
    floor = 0.0
    #: The gradient line of each cell ignores the others, so bounds merely clip `curve`.
    separable = False
    #: The flow can move every cell by the same amount.
    shifts = False

    def __init__(self, space: Space) -> None:
        self.space = space
        self.xp = space.xp

    def prepare(self, prediction: Array) -> Context:
        """Work that depends on the predictions alone."""
        return ()

    def value(self, residual: Array, context: Context) -> np.ndarray:
        raise NotImplementedError

    def slope(self, residual: Array, context: Context) -> Slope:
        raise NotImplementedError

    def steer(self, residual: Array, context: Context, thresholds: np.ndarray) -> Slope:
        """`slope`, changed so that a Newton step ends nearer where the gradient line does."""
        return self.slope(residual, context)

    def curve(self, start: Array, context: Context, thresholds: np.ndarray) -> Curve | None:
        """The gradient lines through `start`, if they can be had without stepping."""
        return None

    def straighten(self, value: np.ndarray) -> np.ndarray:
        """An increasing function of the score that is nearer to linear along `curve`."""
        return value

    def anchors(self) -> Array:
        """Residuals with a low score, to head for when a gradient line ends too high."""
        return zeros((1, self.space.size), self.space.like)


def take_shared(array: Array, rows: np.ndarray) -> Array:
    """Rows of an array that may have one row for all."""
    return array if array.shape[0] == 1 else take_rows(array, rows)


def take_context(context: Context, rows: np.ndarray) -> Context:
    return tuple(take_shared(part, rows) for part in context)
