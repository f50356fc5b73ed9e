"""From the user's labelled objects to the fields that the model takes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels import Cases, Labelled, Layout
from xcpd._model.analogues.localizer import Localizer
from xcpd._model.cases import CaseTable
from xcpd._model.pairs import PREDICTION, TRUTH, Pairs
from xcpd._numerics.geometry import Bounds, Geometry
from xcpd._stores.calibration import State
from xcpd._workflow.covariates import covariate_fields, without_covariates
from xcpd._workflow.free_run import FreeRun
from xcpd._workflow.graphs.lazy_stack import as_stacks
from xcpd._workflow.inputs import neighbour_fields, own_fields

#: Each neighbour is another copy of the archive's predictions.
_MOST_WITH_NEIGHBOURS = 12_000_000


def check_labelled(**objects: Any) -> None:
    for name, obj in objects.items():
        if not isinstance(obj, xr.DataArray | xr.Dataset):
            raise TypeError(
                f"{name} must be an xarray DataArray or Dataset; got {type(obj).__name__}. "
                "Open a file with xarray.open_dataset, or wrap an array in xarray.DataArray."
            )


@dataclass(frozen=True, eq=False)
class Forecasts:
    """New predictions, with each field as (*cases, values)."""

    cases: Cases
    fields: dict[str, Any]
    #: The prediction proper, whose form results take.
    like: Any

    @property
    def flat(self) -> dict[str, Any]:
        return {name: field.reshape(self.cases.size, -1) for name, field in self.fields.items()}


@dataclass(frozen=True, eq=False)
class Verified:
    """The predictions that have a truth, with each field as (cases, [samples,] values)."""

    cases: Cases
    #: Which of `cases` these are, and their table.
    rows: np.ndarray
    table: CaseTable
    fields: dict[str, Any]
    #: Each case's row of the truth.
    truth_index: np.ndarray
    samples: xr.DataArray | None
    summary: tuple[str, ...]

    @property
    def labelled(self) -> bool:
        """Whether the cases have labels, and not just positions."""
        return self.cases.init is not None or set(self.cases.dims) <= set(self.cases.variables)

    def as_pairs(self, geometry: Geometry, bounds: Bounds | None, action: str) -> Pairs:
        if self.samples is not None:
            raise ValueError(
                f"{action} needs one prediction and one truth a case, but got a 'sample' dimension "
                f"of {self.samples.size}. Take .mean('sample') or .isel(sample=0), or rename it "
                "and count its members as cases through `dim`."
            )
        stacks = as_stacks(self.fields)
        stacks[TRUTH] = stacks[TRUTH].select(self.truth_index)
        unmeasured = np.empty((self.rows.size, 0))
        return Pairs(self.table, stacks, geometry, bounds, self.truth_index, unmeasured)


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads every prediction as the calibration's first was read."""

    layout: Layout
    localizer: Localizer | None
    neighbours: tuple[str, ...] = ()
    #: The calibrated leads; None while calibrating.
    leads: np.ndarray | None = None

    @classmethod
    def of(cls, state: State) -> Reader:
        settings, leads = state.model.settings, np.unique(state.model.bank.cases.lead)
        return cls(state.layout, settings.localizer, settings.neighbours, leads)

    def _own(self, prediction: Labelled) -> Labelled:
        return without_covariates(prediction, self.localizer, self.layout.predictors)

    def _fields(self, own: Labelled, lazy: bool) -> tuple[dict[str, Any], Cases]:
        values, predictors, cases = self.layout.forecast(own, lazy=lazy)
        return own_fields(values, predictors, ensemble=bool(self.layout.member_dim)), cases

    def _neighbours(
        self, fields: dict[str, Any], cases: Cases, wanted: CaseTable
    ) -> dict[str, Any]:
        leads = np.unique(wanted.lead) if self.leads is None else self.leads
        kinds = {
            "leads": leads.size > 1,
            "times": self.leads is not None or np.isfinite(wanted.start).all(),
        }
        flat, possible = (
            fields[PREDICTION].reshape(cases.size, -1),
            [k for k in self.neighbours if kinds[k]],
        )
        return neighbour_fields(flat, cases.table, wanted, possible, leads)

    def forecasts(self, prediction: Labelled, *, lazy: bool = True) -> Forecasts:
        fields, cases = self._fields(own := self._own(prediction), lazy)
        more = covariate_fields(self.localizer, prediction, cases)
        more.update(self._neighbours(fields, cases, cases.table) if self.neighbours else {})
        fields.update({name: field.reshape(*cases.shape, -1) for name, field in more.items()})
        return Forecasts(cases, fields, own)

    def verified(
        self, prediction: Labelled, truth: Labelled, *, distinct: bool, described: bool = True
    ) -> Verified:
        """With `distinct`, a shared truth is read once. `described` adds covariates."""
        found = self.layout.pair(own := self._own(prediction), truth, distinct_truths=distinct)
        fields = own_fields(
            found.prediction, found.predictors, ensemble=bool(self.layout.member_dim)
        )
        fields[TRUTH], table = found.truth, found.cases.table[found.rows]
        if described:
            fields.update(covariate_fields(self.localizer, prediction, found.cases, found.rows))
        affordable = self.leads is not None or fields[PREDICTION].size <= _MOST_WITH_NEIGHBOURS
        if self.neighbours and affordable:
            # Those that have no truth yet count too.
            fields.update(self._neighbours(*self._fields(own, False), table))
        rest = (found.truth_index, found.samples, found.summary)
        return Verified(found.cases, found.rows, table, fields, *rest)


def read_forecasts(state: State, prediction: Labelled, *, lazy: bool = True) -> Forecasts:
    check_labelled(prediction=prediction)
    found = Reader.of(state).forecasts(prediction, lazy=lazy)
    state.model.check_cases(found.cases.table)
    fields = _with_slow_change(
        state, prediction, found.fields, found.cases.table, found.cases.shape
    )
    return replace(found, fields=fields)


def read_verified(
    state: State,
    prediction: Labelled,
    truth: Labelled,
    *,
    distinct: bool = False,
    described: bool = True,
) -> Verified:
    check_labelled(prediction=prediction, truth=truth)
    found = Reader.of(state).verified(prediction, truth, distinct=distinct, described=described)
    state.model.check_cases(found.table)
    return replace(
        found,
        fields=_with_slow_change(state, prediction, found.fields, found.table, found.rows.shape),
    )


def _with_slow_change(
    state: State,
    prediction: Labelled,
    fields: dict[str, Any],
    cases: CaseTable,
    shape: tuple[int, ...],
) -> dict[str, Any]:
    """The fields as they are, unless they are a free run's."""
    settings = state.model.settings
    if settings.reference is None:
        return fields
    latest = state.model.bank.cases.valid.max() if state.model.learns else np.nan
    own = without_covariates(prediction, settings.localizer, ())
    run = FreeRun.read(state.layout, settings, own, latest)
    return run.in_place_of_weather(fields, cases, shape, cases.valid)
