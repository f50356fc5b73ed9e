"""Tangent repulsion: spreading an ensemble over its level sets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.flow.batch import MemberBatch
from xcpd._numerics.linear import dot
from xcpd._numerics.pacing import unfinished, unwatched
from xcpd._numerics.portable import cast, choose_rows, column, put_rows, ratio
from xcpd._numerics.scores.base import positive, whole

#: Every pair of a case's members has a float64 distance, which makes 0.8 GB for this many.
_MOST_MEMBERS = 10_000
_MOST_STEPS = 100_000


@dataclass(frozen=True)
class Repulsion:
    """Push the members of each case apart, along their level sets.

    Each step moves member i along the part of Σⱼ (yᵢ − yⱼ) / ‖yᵢ − yⱼ‖² that is tangent to its
    level set, and then flows it back onto that set. A case can have at most 10,000 members.

    Parameters
    ----------
    steps : int
        At most 100,000. Each costs about as much as sampling without repulsion.
    step_size : float
        The length of a step. It has no units: distances are measured against the size of the
        member's residual.

    Examples
    --------
    >>> Repulsion(steps=10)
    Repulsion(steps=10, step_size=0.1)
    """

    steps: int = 50
    step_size: float = 0.1

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", whole("steps", self.steps, most=_MOST_STEPS))
        object.__setattr__(self, "step_size", positive("step_size", self.step_size))


def check_repulsion(repulsion: object, members: int) -> None:
    if not (repulsion is None or isinstance(repulsion, Repulsion)):
        raise TypeError(f"repulsion must be None or xcpd.Repulsion(...); got {repulsion!r}.")
    if repulsion is not None and members > _MOST_MEMBERS:
        raise ValueError(
            f"repulsion compares every pair of members, so it takes at most {_MOST_MEMBERS:,}; "
            f"got n={members:,}. Draw fewer members, or leave out repulsion."
        )


def repel(
    batch: MemberBatch, members: int, repulsion: Repulsion, solve: Callable[..., None]
) -> None:
    """Spread those members of `batch`, which holds whole cases, that are on their level sets."""
    xp, rows = batch.xp, batch.rows
    arrived = ~batch.missing(rows).reshape(-1, members)
    arrived &= arrived.sum(axis=1, keepdims=True) > 1
    movers, blank = unfinished(arrived.ravel()), xp.zeros((1, 1), dtype=batch.space.dtype)
    for _ in range(repulsion.steps if movers.size else 0):
        points = choose_rows(arrived.ravel(), batch.residuals(rows), blank)
        push, radius = _push(batch, points, arrived)
        _, gradient, normal = batch.slope(points, rows, arrived.ravel())
        push = batch.free(push, points, rows)
        push = push - normal * column(ratio(dot(gradient, push), dot(gradient, normal)), push)
        # Two members that nearly coincide would otherwise be thrown far off the level set.
        length = repulsion.step_size * xp.sqrt(batch.space.mean_square(push))
        step = repulsion.step_size * xp.minimum(ratio(radius / 2, length), 1.0)
        trial = batch.afresh(xp.empty_like(batch.fields))
        with unwatched():
            solve(trial, points + push * column(step, push), movers)
        batch.count(rows, trial.evaluations)
        # A member that cannot get back stays where it was.
        back = ~trial.missing(rows)
        put_rows(batch.fields, rows, trial.fields, back)
        put_rows(batch.error, rows, trial.error, back)


def _push(batch: MemberBatch, points: Array, counted: Array) -> tuple[Array, Array]:
    """The repulsion on each point, and the point's weighted distance from the prediction.

    `counted` is (cases, members). The points that it does not flag are 0.
    """
    space, xp, own = batch.space, batch.xp, batch.xp.arange(counted.shape[1])
    count = xp.maximum(counted.sum(axis=1)[:, None, None], 2)
    centred = points.reshape(*counted.shape, -1)
    centred = centred - centred.sum(axis=1, keepdims=True) / cast(count, points.dtype)
    closeness = cast((centred * space.weights) @ centred.swapaxes(1, 2), np.float64)
    square = closeness[:, own, own][:, :, None]
    softening = 1e-5 * (square * counted[:, :, None]).sum(axis=1, keepdims=True) / count
    closeness *= -2.0
    closeness += square
    closeness += square.swapaxes(1, 2) + xp.where(softening > 0, softening, 1.0)
    xp.divide(counted[:, None, :], closeness, out=closeness)
    closeness[:, own, own] = 0.0
    closeness[:, own, own] = -closeness.sum(axis=2)
    push = (cast(closeness, points.dtype) @ centred).reshape(points.shape)
    # Dividing by the dimension gives the paper's step for residuals of size 1. With more cells
    # than members that step would vanish, so the dimension is that of the members' span.
    dimension = xp.minimum(count[:, 0] - 1, int(space.geometry.valid.sum()))
    squares = space.mean_square(points)
    return push * column(-squares.reshape(counted.shape) / dimension, push), xp.sqrt(squares)
