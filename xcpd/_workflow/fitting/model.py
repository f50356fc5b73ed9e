"""A calibration without its labels: what was fitted, and how it judges a new case."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xcpd._messages import some
from xcpd._model.cases import CaseTable
from xcpd._numerics.device import to_device, to_host
from xcpd._numerics.flow import score_fields
from xcpd._numerics.geometry import Bounds, Geometry
from xcpd._numerics.missing import usable
from xcpd._numerics.pooling import Pooling
from xcpd._numerics.scores import Score
from xcpd._workflow.fitting.archive import clipped, narrowed, per_cell, zero_masked
from xcpd._workflow.fitting.correction import Correction
from xcpd._workflow.fitting.law import Law
from xcpd._workflow.fitting.neighbourhood import Describer, Neighbourhood
from xcpd._workflow.fitting.survey import gap_error
from xcpd._workflow.localizer import Localizer
from xcpd._workflow.rows import Rows


@dataclass(frozen=True)
class Settings:
    score: Score
    correction: str | None = None
    localizer: Localizer | None = None
    bounds: Bounds | None = None
    missing: str = "raise"

    @property
    def shift(self) -> float:
        """How residual bases are formed; see `Localizer`."""
        return 1.0 if self.localizer is None else self.localizer.shift


@dataclass(frozen=True, eq=False)
class Group:
    """One separately calibrated lead, season or other group."""

    #: Its cases among the model's, in time order.
    rows: np.ndarray
    score: Score
    #: The root mean square error of each variable.
    error: np.ndarray
    correction: Correction | None = None
    neighbourhood: Neighbourhood | None = None
    levels: np.ndarray | None = None

    @property
    def unit(self) -> np.ndarray:
        """`error`, made safe to divide by."""
        return np.where(self.error > 0, self.error, 1.0)

    @property
    def scale(self) -> tuple[float, ...] | None:
        """One variable is scored in its own units, and several in units of their errors."""
        return tuple(self.unit.tolist()) if self.error.size > 1 else None


@dataclass(frozen=True, eq=False)
class Model:
    settings: Settings
    geometry: Geometry
    groups: dict[str, Group]
    #: The calibration cases: their keys and scores, and whether they had any error at all.
    keys: CaseTable
    scores: np.ndarray
    erred: np.ndarray
    #: The bank: truth minus the corrected prediction, held out, and the truth itself.
    residual: Rows
    truth: Rows
    #: The identities of all cases that a score, scale or correction was fitted on.
    fitted_on: np.ndarray

    @cached_property
    def pooling(self) -> Pooling:
        return Pooling.build(self.geometry)

    @cached_property
    def describer(self) -> Describer:
        assert self.settings.localizer is not None
        return Describer(self.settings.localizer, self.geometry, self.pooling)

    @cached_property
    def plain_laws(self) -> dict[str, Law]:
        return {
            name: Law(np.sort(self.scores[group.rows]), levels=group.levels)
            for name, group in self.groups.items()
        }

    def check_cases(self, keys: CaseTable) -> None:
        unseen = np.setdiff1d(keys.group, list(self.groups))
        if unseen.size:
            raise ValueError(
                f"The calibration has no cases in the group {some(unseen)}; it has "
                f"{some(np.array(list(self.groups)), 12)}. Calibrate on an archive with at least 9 "
                "cases in each group (19 for alpha=0.05), or leave these out of the prediction."
            )
        localizer = self.settings.localizer
        seasonal = localizer is not None and "season" in (localizer.features or ())
        seasonal |= any(g.correction and g.correction.harmonics for g in self.groups.values())
        if seasonal and np.isnan(keys.phase).any():
            raise ValueError(
                "This calibration depends on the time of year, but the prediction has no date. "
                "Give it one, as in .assign_coords(time=np.datetime64('2024-01-15'))."
            )

    def law(
        self, name: str, described: np.ndarray, key: np.ndarray, *, adapted: bool = True
    ) -> Law:
        """The distribution of scores for a case of this group with this description."""
        group, near = self.groups[name], self.groups[name].neighbourhood
        levels = group.levels if adapted else None
        if near is None:
            return Law(self.plain_laws[name].ordered, levels=levels)
        distances = near.distances(described, key)
        if near.bandwidth is None:
            return Law(near.ranks.equivalent_scores(distances), levels=levels)
        order = np.argsort(near.scores, kind="stable")
        return Law(near.scores[order], near.kernel(distances)[order], levels)

    def describe(
        self, prediction: np.ndarray, keys: CaseTable, covariates: Sequence[np.ndarray]
    ) -> np.ndarray:
        """What localisation looks at in each prediction; no columns if there is none."""
        if self.settings.localizer is None:
            return np.empty((len(keys), 0))
        prediction = to_host(prediction)
        filled = self._filled(prediction, self.gaps(prediction))
        columns = [columns for _, columns in self.describer.sources(filled, keys.phase)]
        described = np.hstack([*columns, *covariates])
        if not (finite := np.isfinite(described).all(axis=1)).all():
            raise ValueError(
                f"The prediction, date or covariates of {some(keys.label[~finite])} are missing, "
                "so similar cases cannot be found. Fill them in or leave these cases out."
            )
        return described

    def gaps(self, fields: np.ndarray) -> np.ndarray | None:
        """Where calibrated cells have no data, or None if nowhere."""
        ok = usable(fields)
        if ok is None:
            return None
        gaps = ~ok & self.geometry.valid
        return gaps if gaps.any() else None

    def _filled(self, prediction: np.ndarray, gaps: np.ndarray | None) -> np.ndarray:
        """Gaps take their variable's mean, for the patterns and features that span the field."""
        if gaps is None:
            return prediction
        filled = np.where(gaps | ~self.geometry.valid, 0, prediction)
        weights = np.where(gaps, 0, self.geometry.weights)
        for cells in (block.cells for block in self.geometry.blocks):
            total = np.maximum(weights[:, cells].sum(axis=1, keepdims=True), 1e-300)
            mean = (filled[:, cells] * weights[:, cells]).sum(axis=1, keepdims=True) / total
            filled[:, cells] = np.where(gaps[:, cells], mean, filled[:, cells])
        return filled

    def centre(
        self, group: Group, prediction: np.ndarray, phase: np.ndarray, gaps: np.ndarray | None
    ) -> np.ndarray:
        """The field that scores are measured from."""
        bounds, geometry = self.settings.bounds, self.geometry
        if group.correction is not None:
            filled = zero_masked(self._filled(prediction, gaps), geometry)
            pooling = None if group.correction.patterns is None else self.pooling
            return clipped(group.correction.apply(filled, phase, pooling), geometry, bounds)
        if bounds is None:
            return prediction
        # Rain of −1e-9 would put the smallest thresholds out of every member's reach.
        inside = clipped(prediction, geometry, bounds)
        excess = zero_masked(abs(inside - prediction), geometry)
        is_real = (excess > 1e-3 * per_cell(group.error, geometry)).any(axis=1, keepdims=True)
        return np.where(is_real, prediction, inside)

    def alike(
        self, keys: CaseTable, gaps: np.ndarray | None
    ) -> Iterator[tuple[Group, Geometry | None, np.ndarray | slice]]:
        """Cases that share a group and a geometry, which is None if a variable is absent."""
        whole = np.ones(len(keys), bool) if gaps is None else ~gaps.any(axis=1)
        for name in np.unique(keys.group[whole]):
            rows = np.flatnonzero(whole & (keys.group == name))
            yield self.groups[name], self.geometry, slice(None) if rows.size == len(keys) else rows
        for row in np.flatnonzero(~whole):
            assert gaps is not None
            counted = ~gaps[row] & (self.geometry.weights > 0)
            present = all(counted[block.cells].any() for block in self.geometry.blocks)
            geometry = narrowed(self.geometry, ~gaps[row]) if present else None
            yield self.groups[keys.group[row]], geometry, slice(row, row + 1)

    def score(
        self,
        prediction: np.ndarray,
        truth: np.ndarray,
        keys: CaseTable,
        locate: Callable[[int], str],
        device: str | None = None,
    ) -> np.ndarray:
        """One score a case; NaN for a case that `missing` drops."""
        own_gaps, gaps = self.gaps(prediction), self.gaps(truth)
        gaps = own_gaps if gaps is None else gaps if own_gaps is None else gaps | own_gaps
        if gaps is not None and self.settings.missing == "raise":
            bad = np.flatnonzero(gaps.any(axis=1))
            first = (prediction[bad[0]], truth[bad[0]])
            raise gap_error(np.unique(keys.label[bad]), *first, self.geometry.valid, locate)
        scores = np.full(len(keys), np.nan)
        for group, geometry, rows in self.alike(keys, gaps):
            if geometry is None or (
                geometry is not self.geometry and self.settings.missing == "drop"
            ):
                continue
            holes = None if own_gaps is None else own_gaps[rows]
            with np.errstate(invalid="ignore", over="ignore"):
                centre = self.centre(group, prediction[rows], keys.phase[rows], holes)
                residual = truth[rows] - centre
            scores[rows] = score_on(device, group.score, geometry, residual, centre, group.scale)
        return scores


def score_on(
    device: str | None,
    score: Score,
    geometry: Geometry,
    residual: np.ndarray,
    centre: np.ndarray,
    scale: tuple[float, ...] | None,
) -> np.ndarray:
    """Scores of host arrays, computed on `device`."""
    sides = (
        to_device(side.astype(residual.dtype, copy=False), device) for side in (residual, centre)
    )
    return to_host(score_fields(score, geometry, *sides, scale=scale))
