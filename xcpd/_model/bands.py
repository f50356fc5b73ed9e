"""Pointwise bands: the envelope of members, widened to control its risk."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from xcpd._messages import in_group
from xcpd._model.cases import CaseTable
from xcpd._model.fields import clipped, per_cell
from xcpd._model.gaps import Locate, either, lacks_variable
from xcpd._model.model import Model
from xcpd._model.pairs import PREDICTION, TRUTH, Batch, Pairs
from xcpd._model.sampler.bases import Base
from xcpd._model.sampler.levels import Levels
from xcpd._model.sampler.sampler import FlowOptions, Sampler
from xcpd._numerics.draws import Stream, shuffled
from xcpd._numerics.quantiles import cases_needed
from xcpd._numerics.risk import Excess, pooled_quantile, summarise, widening

_MEMBER_BYTES = 160 * 2**20


@dataclass(frozen=True)
class BandRule:
    alpha: float
    delta: float | None
    symmetric: bool
    members: int
    #: For each group, how far the lower and upper edges move outwards, in units of its error.
    widening: dict[str, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Envelope:
    """Pointwise quantiles of members at all levels.

    The paper takes members on one boundary. Those overstate the long side of a skewed error, and
    no common widening can take that back.
    """

    model: Model
    cases: CaseTable
    rule: BandRule
    locate: Locate

    @cached_property
    def _sampler(self) -> Sampler:
        base, levels = Base("residuals", shift=self.model.settings.shift), Levels(self.rule.members)
        # Members only shape the band. Its guarantee comes from the widening, whatever they are.
        options = FlowOptions(on_failure="flag", device="cpu", coherent=False)
        return Sampler(self.model, self.cases, levels, base, options, self.locate)

    def edges(self, row: int, case: Batch) -> tuple[np.ndarray, np.ndarray]:
        """(2, cells) before widening, and the unit by which they are widened."""
        fields = {name: field for name, field in case.fields.items() if name != TRUTH}
        members = self._sampler.ensemble(np.array([row]), fields)[0][0]
        tail = (self.rule.delta or self.rule.alpha) / 2
        unit = per_cell(self.model.groups[self.cases.group[row]].unit, self.model.geometry)
        return np.quantile(members, [tail, 1 - tail], axis=0, overwrite_input=True), unit

    def bands(self, rows: np.ndarray, fields: Mapping[str, np.ndarray]) -> np.ndarray:
        """Both edges of each finished band, one after the other."""
        batch, model = Batch(self.cases[rows], fields), self.model
        bands = np.empty((len(rows), 2, model.geometry.size))
        for i, row in enumerate(rows):
            (lower, upper), unit = self.edges(row, batch[i : i + 1])
            down, up = self.rule.widening[self.cases.group[row]]
            lower, upper = lower - down * unit, upper + up * unit
            middle = (lower + upper) / 2
            bands[i] = np.minimum(lower, middle), np.maximum(upper, middle)
        return clipped(bands, model.geometry, model.settings.bounds).reshape(len(rows), -1)


def fit_bands(
    model: Model, pairs: Pairs, locate: Locate, alpha: float, delta: float | None, symmetric: bool
) -> BandRule:
    groups, needed = dict(pairs.cases.by_group()), cases_needed(alpha)
    for name in model.groups:
        fewest = needed if symmetric else math.ceil(needed * 4 / 3)
        _check_count(name, groups.get(name, np.empty(0)).size, fewest, alpha)
    members = int(np.clip(_MEMBER_BYTES // pairs.stacks[PREDICTION].row_bytes, 40, 100))
    envelope = Envelope(model, pairs.cases, BandRule(alpha, delta, symmetric, members, {}), locate)

    def measure(rows: np.ndarray, offset: tuple[float, float] | None) -> list[list[Excess]]:
        parts = pairs[rows].map(partial(_excess, envelope, rows, offset))
        return [case for part in parts for case in part]

    found = {}
    for name, rows in groups.items():
        offset = (0.0, 0.0)
        if not symmetric:
            rows = rows[shuffled(0, Stream.SHUFFLE, 0, pairs.cases.key[rows])]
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
    return replace(envelope.rule, widening=found)


def _check_count(name: str, count: int, needed: int, alpha: float) -> None:
    if count < needed:
        raise ValueError(
            f"These bands need at least {needed} complete new cases{in_group(name)} at alpha="
            f"{alpha:g}; got {count}. Give with_bands more cases, or a larger alpha."
        )


def _excess(
    envelope: Envelope,
    rows: np.ndarray,
    offset: tuple[float, float] | None,
    span: slice,
    batch: Batch,
) -> list[list[Excess]]:
    """How far each truth lies outside the envelope moved by `offset`; without one, on each side."""
    model, cases = envelope.model, []
    for i, row in enumerate(rows[span]):
        case, counted = batch[i : i + 1], model.geometry.weights > 0
        if (gaps := either(*model.allowed_gaps(case, envelope.locate))) is not None:
            counted &= ~gaps[0] & (model.settings.missing != "drop")
        if lacks_variable(counted, model.geometry):
            continue
        (lower, upper), unit = envelope.edges(row, case)
        sides = (np.concatenate([lower - case.truth, case.truth - upper]) / unit)[:, counted]
        if offset is not None:
            sides = (sides - np.array(offset)[:, None]).max(axis=0, keepdims=True)
        cases.append([summarise(side, model.geometry.weights[counted]) for side in sides])
    return cases
