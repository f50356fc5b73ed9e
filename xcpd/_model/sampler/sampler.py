"""From predictions to members: into the latent space, along the flow, and out again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xcpd._messages import some
from xcpd._model.cases import CaseTable
from xcpd._model.gaps import Locate
from xcpd._model.model import LatentSpace, Model
from xcpd._model.pairs import Batch
from xcpd._model.sampler.bases import Base, known_norms
from xcpd._model.sampler.choosing import MOST_CHOSEN
from xcpd._model.sampler.levels import Levels
from xcpd._model.sampler.ordering import put_in_order
from xcpd._model.sampler.planner import ALPHA, PICK, THRESHOLD, Planner
from xcpd._numerics.device import Array, namespace, to_device
from xcpd._numerics.flow import STATUS_MEANINGS, Repulsion, flow_members

#: An array of offsets from the latent centre, and each member's row in it.
Starts = tuple[Array, np.ndarray]
NO_PREDICTION = 5
MEMBER_STATUS = {**STATUS_MEANINGS, NO_PREDICTION: "no_prediction"}
#: Arranging takes all of a case's members at once: 32 at 0.25°.
_FEWEST_ARRANGED, _ARRANGED_VALUES = 4, 2**25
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

    @property
    def arranges(self) -> bool:
        """Whether a case's members are spaced evenly, for which they have to be made together."""
        n, options = self.levels.n, self.options
        plain = self.base.kind == "residuals" and not self.planner.by_similarity
        plain &= self.levels.whole and options.repulsion is None and options.solver == "auto"
        few = (
            _FEWEST_ARRANGED <= n <= min(MOST_CHOSEN, _ARRANGED_VALUES // self.model.geometry.size)
        )
        return self.model.margins.arranges and plain and few

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "planner"}

    def ensemble(self, rows: np.ndarray, fields: Mapping[str, Array]) -> tuple[Array, np.ndarray]:
        """All members of these cases, each lead by itself."""
        described = self.model.describe(Batch(self.cases[rows], fields))
        plan = self.planner.plan(rows, described, described)
        return self.members(rows, fields, plan, np.arange(self.levels.n))[:2]

    def members(
        self, rows: np.ndarray, fields: Mapping[str, Array], plan: np.ndarray, members: np.ndarray
    ) -> tuple[Array, np.ndarray, np.ndarray]:
        """Values (cases, members, cells) on the sampler's device, their status and final plan."""
        batch, plan = Batch(self.cases[rows], fields), plan[:, members]
        values, status = None, np.full(plan.shape[:2], NO_PREDICTION, np.int8)
        for space in self.model.spaces(batch, self.locate, self.options.device):
            at = space.rows
            latent, status[at], plan[at] = self._arrive(space, rows[at], plan[at], members)
            xp = namespace(latent)
            if len(latent) == rows.size:
                values = space.maps.decode(latent)
                continue
            if values is None:
                values = xp.empty((rows.size, *latent.shape[1:]), latent.dtype)
            values[at if isinstance(at, slice) else xp.asarray(at)] = space.maps.decode(latent)
        if (absent := status[:, 0] == NO_PREDICTION).any():
            if self.model.settings.missing != "keep":
                raise ValueError(
                    f"The prediction for {batch.cases.label[absent][0]} has no data at all for "
                    "some variable, so it can have no members. Leave that case out, or calibrate "
                    "with missing='keep' to get NaN for it."
                )
            if values is None:
                like = to_device(batch.prediction, self.options.device)
                values = namespace(like).empty((*status.shape, like.shape[1]), like.dtype)
            values[namespace(values).asarray(np.flatnonzero(absent))] = np.nan
        if (missed := status * ~absent[:, None]).any() and self.options.on_failure == "raise":
            raise self._failure(batch.cases, plan, missed)
        return values, status, plan

    def _arrive(
        self, space: LatentSpace, rows: np.ndarray, plan: np.ndarray, members: np.ndarray
    ) -> tuple[Array, np.ndarray, np.ndarray]:
        options, xp, picks = self.options, namespace(space.centre), plan[..., PICK].astype(np.int64)
        if self.arranges:
            latent, status, plan = self._arranged(space, self._starts(space, rows, picks), plan)
        else:
            starts = self._starts(space, rows, picks)
            latent, status = self._flow(space, starts, plan[..., THRESHOLD], options.repulsion)
        tau = plan[..., THRESHOLD]
        # The paper's solver misses by design; redrawing would hide how often.
        flagged_euler = options.solver == "euler" and options.on_failure == "flag"
        for attempt in range(0 if flagged_euler else _REDRAWS):
            case, member = np.nonzero(status)
            if not case.size:
                break
            failed = zip(rows[case], members[member], strict=True)
            picks = np.array([[self.planner.another_pick(*one, attempt)] for one in failed])
            starts = self._starts(own := space[case], rows[case], picks)
            again, outcome = self._flow(own, starts, tau[case, member, None], None)
            arrived = np.flatnonzero(outcome[:, 0] == 0)
            case, member = case[arrived], member[arrived]
            latent[xp.asarray(case), xp.asarray(member)] = again[xp.asarray(arrived), 0]
            status[case, member] = 0
        if self.model.settings.ordered:
            put_in_order(space, self.model.settings, latent, status, tau)
        return latent, status, plan

    def _starts(self, space: LatentSpace, rows: np.ndarray, picks: np.ndarray) -> Starts:
        return self.base.offsets(self.model, space, picks, self.cases.key[rows], self.options.seed)

    def _arranged(
        self, space: LatentSpace, starts: Starts, plan: np.ndarray
    ) -> tuple[Array, np.ndarray, np.ndarray]:
        """The largest member takes the outermost level and so on, so the flow undoes little."""
        arrangement, xp = space.group.arrangement, namespace(space.centre)
        assert arrangement is not None
        offsets, index = starts[0][xp.asarray(starts[1])], np.arange(starts[1].size)
        ordered = np.take_along_axis(plan, np.argsort(plan[..., ALPHA])[..., None], axis=1)
        for later in reversed(range(arrangement.rounds)):
            arrangement.apply(offsets, space.geometry)
            flat = offsets.reshape(index.size, -1)
            sizes = replace(space, centre=space.centre[:1]).score(flat).reshape(plan.shape[:2])
            ranks = np.argsort(np.argsort(-sizes, kind="stable"))
            plan = np.take_along_axis(ordered, ranks[..., None], axis=1)
            latent, status = self._flow(
                space, (flat, index.reshape(ranks.shape)), plan[..., THRESHOLD], None
            )
            if later:
                offsets = latent - space.centre[:, None]
        return latent, status, plan

    def _flow(
        self,
        space: LatentSpace,
        fields: Starts,
        tau: np.ndarray,
        repulsion: Repulsion | None,
    ) -> tuple[Array, np.ndarray]:
        model, group, (starts, index) = self.model, space.group, fields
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
            sticky=space.maps.sticky,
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
