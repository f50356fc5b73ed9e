"""Margins whose location and scale are regressed, cell by cell, on what is known of a case."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from xcpd._model import folds
from xcpd._model.filling import with_nan
from xcpd._model.margins.base import Stored
from xcpd._model.margins.likelihood import Fit, Penalties, Sums, first_fit, settled, summed
from xcpd._model.margins.scaled import (
    LOGISTIC_SPREAD,
    CrossFit,
    Memo,
    Moments,
    Scaled,
    Variable,
    by_rows,
    plain_variables,
)
from xcpd._model.margins.terms import InputTerms, Terms
from xcpd._model.pairs import Batch, Pairs
from xcpd._model.settings import Settings
from xcpd._model.texture import Texture
from xcpd._numerics.device import namespace
from xcpd._numerics.geometry import Bounds, Geometry
from xcpd._numerics.pooled_ridge import choose_penalties, usual_penalties

#: Each group's fit of each variable.
Fits = Mapping[str, Sequence[Fit]]
_POWERS = (1.0, 1 / 2, 1 / 3)
#: Every fold's coefficients are held until its residuals are, so large problems have fewer.
_FOLDS, _FEW_FOLDS, _MANY_CELLS = 10, 4, 200_000
#: What penalties and powers are chosen on.
_CHOICE_CELLS, _CHOICE_GROUPS, _CHOICE_CASES = 150, 3, 4000


@dataclass(frozen=True, eq=False)
class Regressed(Scaled):
    """As "censored", it also chooses a power for each variable that has a lower bound."""

    kind = "regression"
    names = ("location_scale", "censored")
    terms: ClassVar[type[Terms]] = InputTerms

    fits: Fits

    @classmethod
    def cross_fit(cls, pairs: Pairs, settings: Settings, memo: Memo) -> CrossFit:
        powers = _POWERS[: 1 if "location_scale" in (settings.margins or ()) else None]
        key = (cls.kind, powers if pairs.bounds else None, settings.neighbours)
        if key not in memo:
            if ("powers", powers) not in memo:
                memo["powers", powers] = _with_powers(cls.terms, pairs, powers)
            chosen = memo["powers", powers]
            fits, folded = fit_groups(cls.terms, pairs, chosen)
            margins = cls(_with_textures(pairs, chosen, fits), fits)
            memo[key] = CrossFit(margins, pairs, folded.moments)
        return memo[key]

    @property
    def seasonal(self) -> bool:
        terms: list[Any] = [fit.terms for fits in self.fits.values() for fit in fits]
        return any(own.harmonics or own.years for own in terms)

    def moments(self, batch: Batch) -> Moments:
        return group_moments(self.fits, self.variables, batch)

    def dump(self) -> Stored:
        return {"variables": [v.dump() for v in self.variables], "fits": dump_fits(self.fits)}

    @classmethod
    def load(cls, stored: Stored, geometry: Geometry, bounds: Bounds | None) -> Self:
        plain = zip(plain_variables(geometry, bounds), stored["variables"], strict=True)
        return cls([v.loaded(own) for v, own in plain], load_fits(stored["fits"], cls.terms))


def dump_fits(fits: Fits) -> list[Stored]:
    return [{"group": g, "variables": [fit.dump() for fit in own]} for g, own in fits.items()]


def load_fits(stored: list[Stored], terms: type[Terms]) -> Fits:
    return {g["group"]: [Fit.load(fit, terms) for fit in g["variables"]] for g in stored}


def _moments(fits: Sequence[Fit], variables: Sequence[Variable], batch: Batch) -> Moments:
    with np.errstate(invalid="ignore", over="ignore"):
        parts = [fit.moments(batch, v) for fit, v in zip(fits, variables, strict=True)]
    if len(parts) == 1:
        return parts[0]
    xp = namespace(batch.prediction)
    location, scale = (xp.concatenate(side, axis=1) for side in zip(*parts, strict=True))
    return location, scale


def group_moments(fits: Fits, variables: Sequence[Variable], batch: Batch) -> Moments:
    return by_rows(batch, batch.cases.group, lambda name, own: _moments(fits[name], variables, own))


@dataclass(frozen=True, eq=False)
class Folded:
    """For each group, the occasion at which each fold begins and the fits without that fold."""

    variables: Sequence[Variable]
    groups: Mapping[str, tuple[np.ndarray, list[list[Fit]]]]

    def moments(self, batch: Batch) -> Moments:
        return by_rows(batch, batch.cases.group, self._of_group)

    def _of_group(self, name: str, batch: Batch) -> Moments:
        starts, fits = self.groups[name]
        fold = np.searchsorted(starts, batch.cases.occasion, "right") - 1
        return by_rows(batch, fold, lambda i, own: _moments(fits[i], self.variables, own))


def fit_groups(terms: type[Terms], pairs: Pairs, variables: list[Variable]) -> tuple[Fits, Folded]:
    small, groups = _for_choosing(pairs), dict(pairs.cases.by_group())
    penalties = [
        _chosen_penalties(terms, small, replace(variable, block=block))
        for variable, block in zip(variables, small[0].geometry.blocks, strict=True)
    ]
    count = _FOLDS if pairs.geometry.size * len(groups) < _MANY_CELLS else _FEW_FOLDS
    found = pairs.each(partial(_fit_group, terms, variables, penalties, count), [*groups.values()])
    fits, folded = (dict(zip(groups, side, strict=True)) for side in zip(*found, strict=True))
    return fits, Folded(variables, folded)


def _fit_group(
    terms: type[Terms], variables: list[Variable], chosen: list[Penalties], count: int, pairs: Pairs
) -> tuple[list[Fit], tuple[np.ndarray, list[list[Fit]]]]:
    sample = pairs.sample()
    fits = [first_fit(terms, sample, pairs.cases, variable) for variable in variables]
    # A group may have terms that those used for choosing lacked.
    penalties = [
        [
            {**usual_penalties(kinds), **own}
            for kinds, own in zip(fit.terms.kinds, both, strict=True)
        ]
        for fit, both in zip(fits, chosen, strict=True)
    ]
    sample = sample.on(pairs.device)
    fits = [settled(f, sample, v, p) for f, v, p in zip(fits, variables, penalties, strict=True)]

    def over(some: Pairs, onto: list[Sums] | None = None, sign: int = 1) -> list[Sums]:
        return summed(
            fits, variables, (batch for _, batch in some.stream(on_device=True)), onto, sign
        )

    def finished(sums: list[Sums]) -> list[Fit]:
        return [
            f.stepped(s, p).widened(s, p) for f, s, p in zip(fits, sums, penalties, strict=True)
        ]

    slow = any(variable.bounded for variable in variables)
    passes = 0 if len(sample) == len(pairs) else 3 if slow else 1
    del sample
    for _ in range(passes):
        fits = [f.stepped(s, p) for f, s, p in zip(fits, over(pairs), penalties, strict=True)]
    total, occasion, without = over(pairs), pairs.cases.occasion, []
    fold, whole = folds.blocks_of_time(occasion, count), finished(total)
    for i in range(fold.max() + 1):
        left_out = pairs[np.flatnonzero(fold == i)]
        if pairs.geometry.size < _MANY_CELLS:
            without.append(finished(over(left_out, [[a.copy() for a in own] for own in total], -1)))
            continue
        # A copy of these sums would double the memory, so the fold is put back instead.
        without.append(finished(over(left_out, total, -1)))
        if i < fold.max():
            over(left_out, total)
    starts = np.array([occasion[fold == i].min() for i in range(len(without))])
    return whole, (starts, without)


def _for_choosing(pairs: Pairs) -> list[Pairs]:
    """A few groups at a few cells, in memory."""
    groups = [rows for _, rows in pairs.cases.by_group()]
    groups.sort(key=lambda rows: (pairs.cases.lead[rows[0]], rows.size))
    count = min(len(groups), _CHOICE_GROUPS)
    picks = ((np.arange(count) + 0.5) * len(groups) / count).astype(int)
    cells = _CHOICE_CELLS * len(pairs.geometry.blocks) // count
    return [pairs[groups[i][-_CHOICE_CASES:]].thinned(cells) for i in picks]


def _usual_fit(terms: type[Terms], pairs: Pairs, variable: Variable) -> tuple[Fit, Batch]:
    everything = pairs.read(np.arange(len(pairs)))
    fit = first_fit(terms, everything, pairs.cases, variable)
    return settled(fit, everything, variable, [*map(usual_penalties, fit.terms.kinds)]), everything


def _chosen_penalties(terms: type[Terms], groups: list[Pairs], variable: Variable) -> Penalties:
    problems: dict[str, list] = {}
    for pairs in groups:
        fit, everything = _usual_fit(terms, pairs, variable)
        fold = folds.blocks_of_time(pairs.cases.occasion, _FOLDS)
        parts = [[everything[fold == i]] if (fold == i).any() else [] for i in range(_FOLDS)]
        sums = [summed([fit], [variable], part)[0] for part in parts]
        problems.setdefault(repr(fit.terms.kinds), []).append((fit.terms.kinds, sums))
    alike = max(problems.values(), key=len)
    # (problems, folds, terms, terms + 1, cells) becomes (terms, terms + 1, problems, folds, cells).
    sides = (np.array([[fold[i] for fold in sums] for _, sums in alike]) for i in range(2))
    valid = groups[0].geometry.valid[variable.block.cells]
    return [
        choose_penalties(side.transpose(2, 3, 0, 1, 4)[..., valid], kinds)
        for side, kinds in zip(sides, alike[0][0], strict=True)
    ]


def _with_powers(terms: type[Terms], pairs: Pairs, powers: Sequence[float]) -> list[Variable]:
    variables = plain_variables(pairs.geometry, pairs.bounds)
    floored = [i for i, variable in enumerate(variables) if math.isfinite(variable.low)]
    small = _for_choosing(pairs) if floored and len(powers) > 1 else []
    for i in floored if small else ():
        tried = [replace(variables[i], block=small[0].geometry.blocks[i], power=p) for p in powers]
        variables[i] = replace(
            variables[i], power=min(tried, key=partial(_crps, terms, small)).power
        )
    return variables


def _crps(terms: type[Terms], groups: list[Pairs], variable: Variable) -> float:
    """Of the fitted distributions in the variable's own units, as the mean pinball loss."""
    from scipy.special import logit

    levels, total = (np.arange(16) + 0.5) / 16, 0.0
    for pairs in groups:
        fit, everything = _usual_fit(terms, pairs, variable)
        location, scale = _moments([fit], [variable], everything)
        truth = with_nan(everything.truth[:, variable.block.cells])
        for level in levels:
            latent = np.full_like(location[:, None], logit(level) / LOGISTIC_SPREAD)
            quantile = variable.decoded(latent, location, scale)[:, 0]
            total += float(np.nansum(((truth < quantile) - level) * (quantile - truth)))
    return total


def _with_textures(pairs: Pairs, variables: list[Variable], fits: Fits) -> list[Variable]:
    """The texture of the latent values off the bounds, which dry ones are drawn to match."""
    if not any(variable.bounded for variable in variables):
        return variables
    name, rows = next(pairs.cases.by_group())
    sample, found = pairs[rows].sample(run=4), []
    for fit, variable in zip(fits[name], variables, strict=True):
        location, scale = _moments([fit], [variable], sample)
        truth = with_nan(sample.truth[:, variable.block.cells])
        latent = (variable.powered(truth) - location) / scale
        latent[variable.side(truth) != 0] = np.nan
        found.append(replace(variable, texture=Texture.of(latent, sample.cases, variable.block)))
    return found
