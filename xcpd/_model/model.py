"""A calibration without its labels, and the latent space in which it meets a new case."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xcpd._messages import some
from xcpd._model.analogues.describer import Describer
from xcpd._model.bank import Bank
from xcpd._model.cases import CaseTable
from xcpd._model.fields import score_on
from xcpd._model.filling import Filler
from xcpd._model.gaps import (
    Locate,
    either,
    filled_with_means,
    gap_error,
    gaps_in,
    lacks_variable,
    without,
)
from xcpd._model.group import Group
from xcpd._model.margins.base import Maps, Margins
from xcpd._model.pairs import DOUBT, PREDICTION, TRUTH, Batch
from xcpd._model.settings import Settings
from xcpd._model.thresholds import Thresholds
from xcpd._numerics.device import Array, namespace, to_device, to_host
from xcpd._numerics.geometry import Geometry


@dataclass(frozen=True, eq=False)
class LatentSpace:
    """Where some cases of one group, with the same cells, are scored and sampled."""

    rows: np.ndarray | slice
    group: Group
    geometry: Geometry
    maps: Maps
    centre: Array
    scale: tuple[float, ...] | None

    def __getitem__(self, rows: np.ndarray) -> LatentSpace:
        """Some of its cases, counted among its own."""
        index = namespace(self.centre).asarray(rows)
        return replace(self, maps=self.maps[index], centre=self.centre[index])

    def residual(self, truth: Array) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            return self.maps.encode(truth[:, None])[:, 0] - self.centre

    def score(self, residual: Array) -> np.ndarray:
        return score_on(None, self.group.score, self.geometry, residual, self.centre, self.scale)


@dataclass(frozen=True, eq=False)
class Model:
    settings: Settings
    geometry: Geometry
    margins: Margins
    groups: dict[str, Group]
    bank: Bank
    #: The identities of all cases that a score, scale or margin was fitted on.
    fitted_on: np.ndarray
    #: With missing="keep", fills the gaps of new predictions.
    filler: Filler | None = None

    @property
    def learns(self) -> bool:
        return any(group.memory for group in self.groups.values())

    def check_cases(self, cases: CaseTable) -> None:
        unseen = np.setdiff1d(cases.group, list(self.groups))
        if unseen.size:
            raise ValueError(
                f"The calibration has no cases in the group {some(unseen)}; it has "
                f"{some(np.array(list(self.groups)), 12)}. Calibrate on an archive with at least 9 "
                "cases in each group (19 for alpha=0.05), or leave these out of the prediction."
            )
        localizer = self.settings.localizer
        by_season = localizer is not None and "season" in (localizer.features or ())
        if (by_season or self.margins.seasonal) and np.isnan(cases.phase).any():
            raise ValueError(
                "This calibration depends on the time of year, but the prediction has no date. "
                "Give it one, as in .assign_coords(time=np.datetime64('2024-01-15'))."
            )

    def allowed_gaps(self, batch: Batch, locate: Locate) -> tuple[np.ndarray | None, ...]:
        """The gaps of the prediction and of the truth, unless the rule is to refuse them."""
        own = gaps_in(batch.prediction, self.geometry)
        other = gaps_in(batch.truth, self.geometry) if TRUTH in batch.fields else None
        if self.settings.missing == "raise" and (gaps := either(own, other)) is not None:
            bad = np.flatnonzero(gaps.any(axis=1))
            labels = np.unique(batch.cases.label[bad])
            raise gap_error(batch[bad[0] : bad[0] + 1], labels, self.geometry.valid, locate)
        return own, other

    def _filled(self, batch: Batch, gaps: np.ndarray | None) -> Batch:
        if gaps is None:
            return batch
        prediction = to_host(batch.prediction)
        if self.filler is None:
            return batch.with_fields(
                {PREDICTION: filled_with_means(prediction, gaps, self.geometry)}
            )
        filled, doubt = self.filler.guess_within(
            prediction, gaps, self.geometry, self.settings.bounds
        )
        return batch.with_fields({PREDICTION: filled, DOUBT: doubt})

    def spaces(self, batch: Batch, locate: Locate, device: str | None) -> Iterator[LatentSpace]:
        """The cases in sets that share a space. One that lacks a whole variable is in none."""
        own, other = self.allowed_gaps(batch, locate)
        batch = self._filled(batch, own)
        if own is not None and self.filler is not None:
            # A filled prediction counts at every cell, unless it had nothing to go on.
            own = own & lacks_variable(~own, self.geometry)[:, None]
        gaps, names = either(own, other), batch.cases.group
        batch = batch.with_fields({PREDICTION: to_device(batch.prediction, device)})
        whole = np.ones(len(batch), bool) if gaps is None else ~gaps.any(axis=1)
        for name in np.unique(names[whole]):
            horizons, own_group = self.groups[name].horizons(batch.cases), whole & (names == name)
            for horizon in np.unique(horizons[own_group]):
                rows = np.flatnonzero(own_group & (horizons == horizon))
                yield self._space(
                    batch, slice(None) if rows.size == len(batch) else rows, self.geometry
                )
        for row in np.flatnonzero(~whole):
            assert gaps is not None
            if (geometry := without(gaps[row], self.geometry)) is not None:
                yield self._space(batch, slice(row, row + 1), geometry)

    def _space(self, batch: Batch, rows: np.ndarray | slice, geometry: Geometry) -> LatentSpace:
        own = Batch(batch.cases[rows], {k: v[rows] for k, v in batch.fields.items() if k != TRUTH})
        group = self.groups[own.cases.group[0]]
        with np.errstate(invalid="ignore", over="ignore"):
            maps = self.margins.at(own)
        return LatentSpace(rows, group, geometry, maps, *group.frame(own.cases, maps, geometry))

    @cached_property
    def describer(self) -> Describer:
        assert self.settings.localizer is not None
        return Describer(self.settings.localizer, self.geometry)

    def describe(self, batch: Batch) -> np.ndarray:
        """What localisation looks at in each case; no columns if there is none."""
        if self.settings.localizer is None:
            return np.empty((len(batch), 0))
        filled = self._filled(batch, gaps_in(batch.prediction, self.geometry))
        described = np.hstack(self.describer.columns(filled))
        if not (finite := np.isfinite(described).all(axis=1)).all():
            raise ValueError(
                f"The prediction, date or covariates of {some(batch.cases.label[~finite])} are "
                "missing, so similar cases cannot be found. Fill them in or leave these cases out."
            )
        return described

    def thresholds(
        self, cases: CaseTable, described: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Thresholds]]:
        """Each distribution of scores, after the rows that it holds for."""
        for name, rows in cases.by_group():
            group = self.groups[name]
            if group.neighbourhood is None:
                yield rows, group.thresholds
                continue
            for row in rows:
                yield row[None], group.thresholds_for(described[row], cases.key[row])
