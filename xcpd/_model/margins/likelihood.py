"""Fitting a location and a scale by the logistic likelihood, a few passes over the cases.

Each pass is a Newton step, which is a weighted regression. A step on the sums of all folds but one
gives the fit without that fold, so cross-fitting takes one more pass.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xcpd._model.cases import CaseTable
from xcpd._model.filling import cell_means
from xcpd._model.margins.base import Stored
from xcpd._model.margins.scaled import LOGISTIC_SPREAD, Moments, Variable
from xcpd._model.margins.terms import Terms, cells_of
from xcpd._model.pairs import TRUTH, Batch
from xcpd._model.stacks import each_span
from xcpd._numerics.device import Array, device_of, namespace, to_host
from xcpd._numerics.missing import LARGEST_VALUE
from xcpd._numerics.pacing import possibly
from xcpd._numerics.pooled_ridge import Penalty, solve
from xcpd._numerics.portable import concat, slabs
from xcpd._numerics.resident import resident

#: For the location and for the scale.
Penalties = Sequence[Mapping[str, Penalty]]
Sums = list[Array]
#: The Fisher information of one value about its log scale.
_SCALE_INFORMATION = (np.pi**2 + 3) / 9
#: How far a log scale may lie from its variable's, which matters where errors are all zero.
_LOG_SCALES = (-9.0, 5.0)
_SETTLED, _MOST_STEPS = 0.01, 20
#: Cells whose terms are worked out at once, as there are a dozen arrays of that size.
_SLAB = 2**16


@dataclass(frozen=True, eq=False)
class Fit:
    """One variable in one group. The coefficients are (terms, cells)."""

    terms: Terms
    location: np.ndarray
    scale: np.ndarray

    @classmethod
    def first(cls, terms: Terms, sample: Batch, variable: Variable) -> Fit:
        """Each cell's mean error, and its spread about that."""
        size, variances = variable.block.size, []
        location, scale = (np.zeros((len(kinds), size), np.float32) for kinds in terms.kinds)
        for part in slabs(size, _SLAB):
            design = terms.design(sample, variable, part)
            truth = cells_of(sample, TRUTH, variable, part)
            error = (variable.powered(variable.clipped(truth)) - design.offset) / design.unit
            error = np.where((abs(truth) < LARGEST_VALUE) & (abs(error) < 1e15), error, np.nan)
            location[0, part] = cell_means(error)
            variances.append(cell_means((error - location[0, part]) ** 2) / LOGISTIC_SPREAD**2)
        variance = np.concatenate(variances)
        scale[0] = np.log(variance + 0.1 * variance.mean() + 1e-6) / 2
        return cls(terms, location, scale)

    def moments(self, batch: Batch, variable: Variable) -> Moments:
        size = variable.block.size
        parts = slabs(size, _SLAB if namespace(batch.prediction) is np else size)
        location, scale = zip(*(self._moments(batch, variable, p) for p in parts), strict=True)
        return concat(location, 1), concat(scale, 1)

    def _moments(self, batch: Batch, variable: Variable, part: slice) -> Moments:
        design = self.terms.design(batch, variable, part)
        xp = namespace(design.offset)
        slopes, effects = (resident(c, design.offset)[:, part] for c in (self.location, self.scale))
        scale = _exp(design.scale.times(effects)) * LOGISTIC_SPREAD
        # What a missing input would have added is part of the error.
        for i, absent in enumerate(design.lacking, len(slopes) - len(design.lacking)):
            if absent is not None:
                scale = xp.where(absent, xp.hypot(scale, slopes[i]), scale)
        scale = scale * design.unit
        if design.doubt is not None:
            scale = xp.hypot(scale, design.doubt)
        location = design.offset + design.location.times(slopes) * design.unit
        return location, scale.astype(location.dtype, copy=False)

    def no_sums(self, xp: Any) -> Sums:
        sides = self.location, self.scale
        return [xp.zeros((len(c), len(c) + 1, c.shape[1]), np.float32) for c in sides]

    def add_to(self, sums: Sums, batch: Batch, variable: Variable, sign: int) -> None:
        device = device_of(batch.prediction)
        step = max(256, (2**17 if device == "cpu" else 2**24) // len(batch))
        add = partial(self._add_part, sums, batch, variable, sign)
        each_span(device, add, slabs(variable.block.size, step))

    @np.errstate(invalid="ignore", over="ignore")
    def _add_part(
        self, sums: Sums, batch: Batch, variable: Variable, sign: int, part: slice
    ) -> None:
        design = self.terms.design(batch, variable, part)
        truth = cells_of(batch, TRUTH, variable, part)
        error = (variable.powered(variable.clipped(truth)) - design.offset) / design.unit
        known = (abs(truth) < LARGEST_VALUE) & (abs(design.offset) < LARGEST_VALUE)
        xp = namespace(truth)
        location = design.location.times(resident(self.location, truth)[:, part])
        log_scale = xp.clip(design.scale.times(resident(self.scale, truth)[:, part]), *_LOG_SCALES)
        precision = xp.exp(-log_scale)
        latent = (error.astype(np.float32, copy=False) - location) * precision
        if gappy := possibly(~known):
            latent = xp.where(known, latent, 0)
        slope = xp.tanh(latent / 2)
        bend, stretch = (1 - slope * slope) / 2, latent * slope
        # Halfway between the expected and the observed curvature, either of which can overshoot.
        curvature = stretch + latent * latent * bend
        weight: Any = 1 / 3
        scale_weight, gain = (curvature + _SCALE_INFORMATION) / 2, stretch - 1
        if variable.bounded:
            side = variable.side(truth)
            free, slope = side == 0, (slope + side) * (1 - abs(side) / 2)
            weight = xp.where(free, weight, bend / 2)
            scale_weight = xp.where(free, xp.maximum(curvature, scale_weight), latent**2 * weight)
            gain = latent * slope - free
        weight, slope = weight * precision * precision, slope * precision
        if gappy or sign < 0:
            share = known.astype(np.float32) * sign
            weight, slope, scale_weight, gain = (
                a * share for a in (weight, slope, scale_weight, gain)
            )
        design.location.add_to(sums[0][..., part], weight, weight * location + slope)
        design.scale.add_to(sums[1][..., part], scale_weight, scale_weight * log_scale + gain)

    def stepped(self, sums: Sums, penalties: Penalties) -> Fit:
        location, scale = (
            solve(own, [chosen[kind] for kind in kinds])
            for own, chosen, kinds in zip(sums, penalties, self.terms.kinds, strict=True)
        )
        if not (np.isfinite(location).all() and np.isfinite(scale).all()):
            raise ValueError(
                "The margins cannot be fitted, as their sums overflow. Check the prediction, truth "
                "and predictors for undeclared fill values, or use correction= instead."
            )
        np.maximum(location[1:], self.terms.floor, out=location[1:])
        return Fit(self.terms, location, self.scale + np.clip(scale - self.scale, -0.7, 0.7))

    def widened(self, sums: Sums, penalties: Penalties) -> Fit:
        """Allowing for the error in each cell's own mean, which matters where it has few values."""
        information = to_host(sums[0][0, 0]) + penalties[0][self.terms.kinds[0][0]][0]
        variance = (_exp(self.scale[0]) * LOGISTIC_SPREAD) ** 2
        scale = self.scale.copy()
        scale[0] += np.log1p(np.minimum(1 / (information * variance), 3)) / 2
        return replace(self, scale=scale)

    def dump(self) -> Stored:
        return {"terms": self.terms.dump(), "location": self.location, "scale": self.scale}

    @classmethod
    def load(cls, stored: Stored, terms: Any) -> Fit:
        return cls(terms.load(stored["terms"]), stored["location"], stored["scale"])


def _exp(log_scale: Array) -> Array:
    xp = namespace(log_scale)
    return xp.exp(xp.clip(log_scale, *_LOG_SCALES))


def summed(
    fits: Sequence[Fit],
    variables: Sequence[Variable],
    batches: Iterable[Batch],
    onto: list[Sums] | None = None,
    sign: int = 1,
) -> list[Sums]:
    """One pass, where the batches are. With a `sign` of -1 it takes these cases out of `onto`."""
    totals = onto
    for batch in batches:
        totals = totals or [fit.no_sums(namespace(batch.prediction)) for fit in fits]
        for fit, variable, sums in zip(fits, variables, totals, strict=True):
            fit.add_to(sums, batch, variable, sign)
    return totals or [fit.no_sums(np) for fit in fits]


@np.errstate(invalid="ignore", over="ignore")
def first_fit(terms: type[Terms], sample: Batch, cases: CaseTable, variable: Variable) -> Fit:
    return Fit.first(terms.fit(sample, cases, variable), sample, variable)


def settled(fit: Fit, sample: Batch, variable: Variable, penalties: Penalties) -> Fit:
    """The best fit to cases in memory."""
    for _ in range(_MOST_STEPS):
        before, fit = fit, fit.stepped(summed([fit], [variable], [sample])[0], penalties)
        moved = (fit.location - before.location) / _exp(fit.scale[0]), fit.scale - before.scale
        if max(np.sqrt((change**2).sum(axis=0).mean()) for change in moved) < _SETTLED:
            break
    return fit
