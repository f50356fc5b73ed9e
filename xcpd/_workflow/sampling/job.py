"""The work inside a task: plan each case's members, then move them onto their level sets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from xcpd._messages import some
from xcpd._model.cases import CaseTable
from xcpd._numerics.device import to_device, to_host
from xcpd._numerics.draws import Stream, hash_words, shuffled
from xcpd._numerics.flow import STATUS_MEANINGS, Repulsion, flow_members
from xcpd._numerics.geometry import Geometry
from xcpd._workflow.fitting.model import Group, Model
from xcpd._workflow.fitting.survey import gap_error
from xcpd._workflow.sampling.bases import Base
from xcpd._workflow.sampling.levels import Levels
from xcpd._workflow.sampling.pools import Pools

#: The last axis of a plan.
PICK, ALPHA, THRESHOLD = range(3)
#: With rain on a dry prediction, half of all bases can point below zero everywhere.
_REDRAWS = 32
#: The norms of a group's residuals in memory, which are measured once however many tasks use them.
_NORMS: WeakKeyDictionary[Model, dict[Group, np.ndarray]] = WeakKeyDictionary()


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
class Job:
    model: Model
    keys: CaseTable
    levels: Levels
    base: Base
    options: FlowOptions
    locate: Callable[[int], str] = str

    @cached_property
    def pools(self) -> Pools:
        return Pools(self.model, self.options.seed, self.options.block, self.options.coherent)

    def plan(self, cases: np.ndarray, described: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """(cases, members, 3): each member's base, level and threshold.

        `anchors` describes each forecast at the lead that chooses its similar cases.
        """
        seed, n = self.options.seed, self.levels.n
        plan = np.empty((cases.size, n, 3))
        for i, row in enumerate(cases):
            case = self.keys[row : row + 1]
            alpha, paired = self.levels.draw(seed, case.key), False
            if self.base.from_bank:
                picks, distinct = self.pools.draw(case, n, anchors[i])
                # Repeated bases paired by rank would be the same member twice.
                paired = distinct and self.base.kind == "residuals" and self.pools.size is not None
            else:
                picks = self._own_picks(row)
            if paired and self.pools.size is not None:
                # Large errors go to the outer levels, so each start has little way to move.
                by_size = np.argsort(-self.pools.size[picks], kind="stable")
                if self.levels.fixed is None:
                    alpha = alpha[np.argsort(by_size)]
                elif self.options.block is None and not self.levels.single:
                    picks = picks[by_size][np.argsort(np.argsort(alpha, kind="stable"))]
            elif self.levels.fixed is None:
                alpha = alpha[shuffled(seed, Stream.SHUFFLE, case.key, np.arange(n))]
            law = self.model.law(str(case.group[0]), described[i], case.key)
            plan[i] = np.stack([picks, alpha, law.finite_threshold(alpha)], axis=1)
        return plan

    def _own_picks(self, row: int) -> np.ndarray:
        n, count = self.levels.n, self.base.count
        picks = np.arange(n)
        if self.base.kind != "gaussian" and count != n:
            order = shuffled(self.options.seed, Stream.BASE, self.keys.key[row], np.arange(count))
            picks = np.resize(order, n)
        return picks if self.base.first is None else picks + self.base.first[row]

    def check(self, prediction: np.ndarray | None) -> None:
        """Refuse now what would otherwise fail in a task."""
        if self.options.block is not None:
            for name in np.unique(self.keys.group):
                self.pools.run_starts(str(name))
        if prediction is not None:
            self._allowed_gaps(prediction, self.keys)

    def _allowed_gaps(self, prediction: np.ndarray, keys: CaseTable) -> np.ndarray | None:
        """The prediction's gaps, if it has any that the calibration allows."""
        gaps = self.model.gaps(prediction)
        if gaps is not None and self.model.settings.missing == "raise":
            bad = np.flatnonzero(gaps.any(axis=1))
            valid = self.model.geometry.valid
            raise gap_error(keys.label[bad], prediction[bad[0]], None, valid, self.locate)
        return gaps

    def members(
        self, prediction: np.ndarray, cases: np.ndarray, plan: np.ndarray, members: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fields (cases, members, cells) on the job's device, and their status."""
        keys, prediction = self.keys[cases], to_host(prediction)
        gaps = self._allowed_gaps(prediction, keys)
        results = []
        for group, geometry, rows in self.model.alike(keys, gaps):
            if geometry is None:
                raise ValueError(
                    f"The prediction for {keys.label[rows][0]} has no data at all for some "
                    "variable, so it can have no members. Leave that case out."
                )
            holes = None if gaps is None else gaps[rows]
            with np.errstate(invalid="ignore", over="ignore"):
                centre = self.model.centre(group, prediction[rows], keys.phase[rows], holes)
            arrived = self._arrive(
                group, geometry, centre, cases[rows], plan[rows][:, members], members
            )
            results.append((np.arange(len(keys))[rows], *arrived))
        fields, status = results[0][1:]
        if len(results) > 1:
            order = np.argsort(np.concatenate([result[0] for result in results]))
            fields, status = (np.concatenate([r[i] for r in results])[order] for i in (1, 2))
        if status.any() and self.options.on_failure == "raise":
            raise self._failure(keys, plan[:, members], status)
        return fields, status

    def _arrive(
        self,
        group: Group,
        geometry: Geometry,
        centre: np.ndarray,
        cases: np.ndarray,
        plan: np.ndarray,
        members: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        options, labels = self.options, self.keys.key[cases]

        def flow(
            rows: np.ndarray | slice,
            picks: np.ndarray,
            tau: np.ndarray,
            repulsion: Repulsion | None,
        ) -> tuple[np.ndarray, np.ndarray]:
            bank, index = self.base.offsets(
                self.model, group, centre[rows], picks, labels[rows], options.seed
            )
            if options.device == "gpu":
                used, inverse = np.unique(index, return_inverse=True)
                bank, index = to_device(bank[used], "gpu"), inverse.reshape(index.shape)
            result = flow_members(
                group.score,
                geometry,
                to_device(centre[rows], options.device),
                bank,
                index,
                tau,
                scale=group.scale,
                bounds=self.model.settings.bounds,
                solver=options.solver,
                repulsion=repulsion,
                norms=self._norms(group, geometry, bank),
            )
            return result.fields, result.status

        tau = plan[..., THRESHOLD]
        fields, status = flow(slice(None), plan[..., PICK].astype(np.int64), tau, options.repulsion)
        # The paper's solver misses by design; redrawing would hide how often.
        flagged_euler = options.solver == "euler" and options.on_failure == "flag"
        for attempt in range(0 if flagged_euler else _REDRAWS):
            case, member = np.nonzero(status)
            if not case.size:
                break
            picks = [
                self._another_pick(group, cases[c], members[m], attempt)
                for c, m in zip(case, member, strict=True)
            ]
            again, outcome = flow(case, np.array(picks)[:, None], tau[case, member][:, None], None)
            arrived = np.flatnonzero(outcome[:, 0] == 0)
            fields[case[arrived], member[arrived]] = again[arrived, 0]
            status[case[arrived], member[arrived]] = 0
        return fields, status

    def _norms(self, group: Group, geometry: Geometry, bank: np.ndarray) -> np.ndarray | None:
        if bank is not self.model.residual or geometry is not self.model.geometry:
            return None
        known = _NORMS.setdefault(self.model, {})
        if group not in known:
            known[group] = np.full(len(bank), np.nan)
        return known[group]

    def _another_pick(self, group: Group, row: int, member: int, attempt: int) -> int:
        draw = int(
            hash_words(self.options.seed, Stream.REDRAW, self.keys.key[row], member, attempt)[0]
        )
        if self.base.kind == "gaussian":
            return draw >> 2
        if not self.base.from_bank:
            return draw % self.base.count + (0 if self.base.first is None else self.base.first[row])
        rows = self.pools[str(self.keys.group[row])].rows
        if self.model.erred[rows].any():
            rows = rows[self.model.erred[rows]]
        return rows[draw % rows.size]

    def _failure(self, keys: CaseTable, plan: np.ndarray, status: np.ndarray) -> BoundaryError:
        case, member = np.argwhere(status)[0]
        meaning = STATUS_MEANINGS[int(status[case, member])]
        unbounded = self.model.settings.bounds is None and self.base.kind == "residuals"
        advice = "Try another base or score, check the bounds"
        if self.options.solver == "euler":
            advice = "Use solver='auto'"
        elif meaning == "precision_limit" or (meaning == "zero_gradient" and unbounded):
            advice = (
                "The calibration errors are lost in the rounding of the prediction. Use float64 or "
                "anomalies, check that the prediction is not the truth itself"
            )
        return BoundaryError(
            f"{np.count_nonzero(status)} members of {some(keys.label[status.any(axis=1)])} did not "
            f"reach their level sets, even from {_REDRAWS} other base fields. The first, at alpha="
            f"{plan[case, member, ALPHA]:.3g} and threshold {plan[case, member, THRESHOLD]:.4g}, "
            f"ended as {meaning!r}. {advice}, or pass on_failure='flag' to keep such members, "
            "marked in cpd_status."
        )
