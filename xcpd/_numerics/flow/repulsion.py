"""Tangent repulsion: spreading an ensemble over its level sets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xcpd._numerics.device import Array, to_host
from xcpd._numerics.flow.batch import Batch
from xcpd._numerics.portable import beside, cast, column, dot, put_rows, ratio, take_rows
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


def repel(batch: Batch, repulsion: Repulsion, solve: Callable[..., None]) -> None:
    """Spread those members of `batch`, all of one case, that are on their level sets."""
    rows = np.flatnonzero(~batch.missing(batch.rows))
    if rows.size < 2:
        return
    for _ in range(repulsion.steps):
        points = batch.residuals(rows)
        push, radius = _push(batch, points)
        _, gradient, normal = batch.slope(points, rows)
        push = batch.free(push, points, rows)
        push = push - normal * column(ratio(dot(gradient, push), dot(gradient, normal)), push)
        # Two members that nearly coincide would otherwise be thrown far off the level set.
        length = repulsion.step_size * np.sqrt(batch.space.mean_square(push))
        step = repulsion.step_size * np.minimum(1.0, ratio(radius / 2, length))
        trial = Batch(
            batch.kernel,
            batch.prediction,
            batch.context,
            batch.thresholds[rows],
            batch.box and batch.box.take(rows),
            batch.xp.empty_like(take_rows(batch.fields, rows)),
        )
        solve(trial, points + push * column(step, push), trial.rows)
        batch.evaluations[rows] += trial.evaluations
        # A member that cannot get back stays where it was.
        back = np.flatnonzero(~trial.missing(trial.rows))
        if back.size:
            put_rows(batch.fields, rows[back], take_rows(trial.fields, back))
            batch.error[rows[back]] = trial.error[back]


def _push(batch: Batch, points: Array) -> tuple[Array, np.ndarray]:
    """The repulsion on each point, and the point's weighted distance from the prediction."""
    space, xp = batch.space, batch.xp
    radius = np.sqrt(space.mean_square(points))
    centred = points - xp.mean(points, axis=0, keepdims=True)
    gram = to_host(cast((centred * space.weights) @ centred.T, xp.float64))
    square = np.diag(gram)
    closeness = gram * -2.0
    closeness += square[:, None]
    closeness += square + (1e-5 * square.mean() or 1.0)
    np.reciprocal(closeness, out=closeness)
    np.fill_diagonal(closeness, 0.0)
    totals = closeness.sum(axis=1)
    np.fill_diagonal(closeness, -totals)
    push = beside(closeness, points, points.dtype) @ centred
    # Dividing by the dimension gives the paper's step for residuals of size 1. With more cells
    # than members that step would vanish, so the dimension is that of the members' span.
    dimension = min(int(space.geometry.valid.sum()), points.shape[0] - 1)
    return push * column(-(radius**2) / dimension, push), radius
