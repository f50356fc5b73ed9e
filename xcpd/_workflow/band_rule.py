"""Pointwise bands: the envelope of members, widened to control its risk."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from xcpd._messages import in_group
from xcpd._model.cases import CaseTable
from xcpd._numerics.draws import Stream, shuffled
from xcpd._numerics.quantiles import cases_needed
from xcpd._numerics.risk import Excess, pooled_quantile, summarise, widening
from xcpd._workflow.checks import check_level
from xcpd._workflow.fitting.archive import clipped, per_cell
from xcpd._workflow.fitting.survey import gap_error
from xcpd._workflow.new_cases import pair_unseen
from xcpd._workflow.rows import hold_if_small, map_batches, row_bytes, select
from xcpd._workflow.sampling.bases import Base
from xcpd._workflow.sampling.graph import Work
from xcpd._workflow.sampling.job import FlowOptions
from xcpd._workflow.sampling.levels import Levels
from xcpd._workflow.state import BandRule, State

_MEMBER_BYTES = 160 * 2**20


@dataclass(frozen=True, eq=False)
class Envelope:
    """Pointwise quantiles of members at all levels.

    The paper takes members on one boundary. Those overstate the long side of a skewed error, and
    no common widening can take that back.
    """

    state: State
    keys: CaseTable
    rule: BandRule

    @cached_property
    def _work(self) -> Work:
        base = Base("residuals", shift=self.state.model.settings.shift)
        # Members only shape the band. Its guarantee comes from the widening, whatever they are.
        options = FlowOptions(on_failure="flag", coherent=False)
        levels = Levels(self.rule.members)
        return Work(self.state, self.keys, levels, base, options, "cpu")

    def edges(self, row: int, prediction: np.ndarray, columns: Sequence[np.ndarray]) -> np.ndarray:
        """(2, cells), before widening."""
        work, case = self._work, np.array([row])
        described = work.describe(case, prediction, *columns)
        members, _ = work.flow(
            case, prediction, work.plan(case, described, described), np.arange(self.rule.members)
        )
        tail = (self.rule.delta or self.rule.alpha) / 2
        return np.quantile(members[0], [tail, 1 - tail], axis=0, overwrite_input=True)

    def unit(self, row: int) -> np.ndarray:
        model = self.state.model
        return per_cell(model.groups[self.keys.group[row]].unit, model.geometry)

    def __call__(
        self, rows: np.ndarray, fields: Sequence[np.ndarray], columns: Sequence[np.ndarray]
    ) -> np.ndarray:
        """A task for `map_cases`: both edges of each finished band, one after the other."""
        model, prediction = self.state.model, fields[0][:, 0]
        bands = np.empty((len(rows), 2, prediction.shape[1]))
        for i, row in enumerate(rows):
            lower, upper = self.edges(row, prediction[i], [column[i] for column in columns])
            down, up = self.rule.widening[self.keys.group[row]]
            lower, upper = lower - down * self.unit(row), upper + up * self.unit(row)
            middle = (lower + upper) / 2
            bands[i] = np.minimum(lower, middle), np.maximum(upper, middle)
        return clipped(bands, model.geometry, model.settings.bounds).reshape(len(rows), 1, -1)


def fit_bands(
    state: State,
    prediction: xr.DataArray | xr.Dataset,
    truth: xr.DataArray | xr.Dataset,
    alpha: float,
    delta: float | None,
    symmetric: bool,
) -> State:
    alpha = check_level(alpha)
    delta = None if delta is None else check_level(delta, "delta")
    pairs, keys, columns = pair_unseen(state, prediction, truth, "with_bands")
    groups = dict(keys.by_group())
    needed = cases_needed(alpha)
    for name in state.model.groups:
        _check_count(
            name,
            groups.get(name, np.empty(0)).size,
            needed if symmetric else math.ceil(needed * 4 / 3),
            alpha,
        )
    members = int(np.clip(_MEMBER_BYTES // row_bytes(pairs.prediction), 40, 100))
    envelope = Envelope(state, keys, BandRule(alpha, delta, bool(symmetric), members, {}))
    sides, columns = hold_if_small(pairs.prediction, pairs.truth), list(hold_if_small(*columns))

    def measure(rows: np.ndarray, offset: tuple[float, float] | None) -> list[list[Excess]]:
        task = partial(_excess, envelope, rows, columns, offset)
        return [
            case for part in map_batches(task, *(select(s, rows) for s in sides)) for case in part
        ]

    found = {}
    for name, rows in groups.items():
        offset = (0.0, 0.0)
        if not symmetric:
            rows = rows[shuffled(0, Stream.SHUFFLE, 0, keys.key[rows])]
            first, rows = np.sort(rows[: max(1, rows.size // 4)]), rows[max(1, rows.size // 4) :]
            cases = measure(first, None)
            _check_count(name, len(cases), 1, alpha)
            down, up = (
                pooled_quantile(side, 1 - (delta or alpha) / 2) for side in zip(*cases, strict=True)
            )
            offset = (down, up)
        cases = measure(np.sort(rows), offset)
        _check_count(name, len(cases), needed, alpha)
        eta = widening([case[0] for case in cases], alpha, delta)
        found[name] = (offset[0] + eta, offset[1] + eta)
    return replace(state, bands=replace(envelope.rule, widening=found))


def _check_count(name: str, count: int, needed: int, alpha: float) -> None:
    if count < needed:
        raise ValueError(
            f"These bands need at least {needed} complete new cases{in_group(name)} at alpha="
            f"{alpha:g}; got {count}. Give with_bands more cases, or a larger alpha."
        )


def _excess(
    envelope: Envelope,
    rows: np.ndarray,
    columns: Sequence[np.ndarray],
    offset: tuple[float, float] | None,
    span: slice,
    prediction: np.ndarray,
    truth: np.ndarray,
) -> list[list[Excess]]:
    """How far each truth lies outside the envelope moved by `offset`; without one, on each side."""
    model, cases = envelope.state.model, []
    for i, row in enumerate(rows[span]):
        counted = model.geometry.weights > 0
        for side in (prediction[i], truth[i]):
            if (gaps := model.gaps(side)) is not None:
                if model.settings.missing == "raise":
                    where = (model.geometry.valid, envelope.state.layout.locate)
                    raise gap_error(envelope.keys.label[[row]], prediction[i], truth[i], *where)
                counted &= ~gaps & (model.settings.missing == "mask")
        if not all(counted[block.cells].any() for block in model.geometry.blocks):
            continue
        lower, upper = envelope.edges(row, prediction[i], [column[row] for column in columns])
        sides = (np.stack([lower - truth[i], truth[i] - upper]) / envelope.unit(row))[:, counted]
        if offset is not None:
            sides = (sides - np.array(offset)[:, None]).max(axis=0, keepdims=True)
        cases.append([summarise(side, model.geometry.weights[counted]) for side in sides])
    return cases
