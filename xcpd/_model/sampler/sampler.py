"""From predictions to members: into the latent space, along the flow, and out again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xcpd._messages import some
from xcpd._model.cases import CaseTable
from xcpd._model.gaps import Locate
from xcpd._model.model import LatentSpace, Model
from xcpd._model.pairs import Batch
from xcpd._model.sampler.bases import Base, known_norms
from xcpd._model.sampler.levels import Levels
from xcpd._model.sampler.ordering import put_in_order
from xcpd._model.sampler.planner import ALPHA, PICK, THRESHOLD, Planner
from xcpd._numerics.device import Array, namespace
from xcpd._numerics.flow import STATUS_MEANINGS, Repulsion, flow_members

#: With rain on a dry prediction, half of all bases can point below zero everywhere.
_REDRAWS = 32


class BoundaryError(ValueError, RuntimeError):
    """Some members could not be put on their level sets."""


@dataclass(frozen=True)
class FlowOptions:
    seed: int = 0
    block: int | None = None
    repulsion: Repulsion | None = None
    solver: str = "auto"
    on_failure: str = "raise"
    device: str | None = None
    #: A member keeps its base case across leads. Bands and trials look at one lead at a time.
    coherent: bool = True


@dataclass(frozen=True, eq=False)
class Sampler:
    """Makes the members of `cases`, any few at a time."""

    model: Model
    cases: CaseTable
    levels: Levels
    base: Base
    options: FlowOptions
    locate: Locate = str

    @cached_property
    def planner(self) -> Planner:
        draws = (self.options.seed, self.options.block, self.options.coherent)
        return Planner(self.model, self.cases, self.levels, self.base, *draws)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "planner"}

    def ensemble(self, rows: np.ndarray, fields: Mapping[str, Array]) -> tuple[Array, np.ndarray]:
        """All members of these cases, each lead by itself."""
        described = self.model.describe(Batch(self.cases[rows], fields))
        plan = self.planner.plan(rows, described, described)
        return self.members(rows, fields, plan, np.arange(self.levels.n))

    def members(
        self, rows: np.ndarray, fields: Mapping[str, Array], plan: np.ndarray, members: np.ndarray
    ) -> tuple[Array, np.ndarray]:
        """Values (cases, members, cells) on the sampler's device, and their status."""
        batch, plan = Batch(self.cases[rows], fields), plan[:, members]
        values, status, done = None, np.zeros(plan.shape[:2], np.int8), np.zeros(rows.size, bool)
        for space in self.model.spaces(batch, self.locate, self.options.device):
            at = space.rows
            latent, status[at] = self._arrive(space, rows[at], plan[at], members)
            done[at], xp = True, namespace(latent)
            if len(latent) == rows.size:
                values = space.maps.decode(latent)
                continue
            if values is None:
                values = xp.empty((rows.size, *latent.shape[1:]), latent.dtype)
            values[at if isinstance(at, slice) else xp.asarray(at)] = space.maps.decode(latent)
        if not done.all():
            raise ValueError(
                f"The prediction for {batch.cases.label[~done][0]} has no data at all for some "
                "variable, so it can have no members. Leave that case out."
            )
        if status.any() and self.options.on_failure == "raise":
            raise self._failure(batch.cases, plan, status)
        return values, status

    def _arrive(
        self, space: LatentSpace, rows: np.ndarray, plan: np.ndarray, members: np.ndarray
    ) -> tuple[Array, np.ndarray]:
        options, tau, xp = self.options, plan[..., THRESHOLD], namespace(space.centre)
        picks = plan[..., PICK].astype(np.int64)
        latent, status = self._flow(space, rows, picks, tau, options.repulsion)
        # The paper's solver misses by design; redrawing would hide how often.
        flagged_euler = options.solver == "euler" and options.on_failure == "flag"
        for attempt in range(0 if flagged_euler else _REDRAWS):
            case, member = np.nonzero(status)
            if not case.size:
                break
            failed = zip(rows[case], members[member], strict=True)
            picks = np.array([[self.planner.another_pick(*one, attempt)] for one in failed])
            again, outcome = self._flow(
                space[case], rows[case], picks, tau[case, member, None], None
            )
            arrived = np.flatnonzero(outcome[:, 0] == 0)
            case, member = case[arrived], member[arrived]
            latent[xp.asarray(case), xp.asarray(member)] = again[xp.asarray(arrived), 0]
            status[case, member] = 0
        if self.model.settings.ordered:
            put_in_order(space, self.model.settings, latent, status, tau)
        return latent, status

    def _flow(
        self,
        space: LatentSpace,
        rows: np.ndarray,
        picks: np.ndarray,
        tau: np.ndarray,
        repulsion: Repulsion | None,
    ) -> tuple[Array, np.ndarray]:
        model, group = self.model, space.group
        starts, index = self.base.offsets(
            model, space, picks, self.cases.key[rows], self.options.seed
        )
        result = flow_members(
            group.score,
            space.geometry,
            space.centre,
            starts,
            index,
            tau,
            scale=space.scale,
            bounds=space.maps.bounds,
            solver=self.options.solver,
            repulsion=repulsion,
            norms=known_norms(model, space, starts),
        )
        return result.fields, result.status

    def _failure(self, cases: CaseTable, plan: np.ndarray, status: np.ndarray) -> BoundaryError:
        case, member = np.argwhere(status)[0]
        meaning = STATUS_MEANINGS[int(status[case, member])]
        unbounded = self.model.settings.bounds is None and self.base.kind == "residuals"
        advice = "Try another base or score, check the bounds"
        if self.options.solver == "euler":
            advice = "Use solver='auto'"
        elif meaning == "out_of_reach" and self.model.settings.ordered:
            advice = "Check that the prediction itself keeps the order given in `ordered`"
        elif meaning == "precision_limit" or (meaning == "zero_gradient" and unbounded):
            advice = (
                "The calibration errors are lost in the rounding of the prediction. Use float64 or "
                "anomalies, check that the prediction is not the truth itself"
            )
        return BoundaryError(
            f"{np.count_nonzero(status)} members of {some(cases.label[status.any(axis=1)])} did "
            f"not reach their level sets, even from {_REDRAWS} other base fields. The first, at "
            f"alpha={plan[case, member, ALPHA]:.3g} and threshold "
            f"{plan[case, member, THRESHOLD]:.4g}, "
            f"ended as {meaning!r}. {advice}, or pass on_failure='flag' to keep such members, "
            "marked in cpd_status."
        )
