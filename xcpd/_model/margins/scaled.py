"""Margins that give each cell a location and a scale, on a power of its values.

The latent value is (power of the value − location) / scale. A value on a bound stands for all
latent values beyond it, and one of those is drawn as if they were logistic.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from xcpd._model.cases import CaseTable
from xcpd._model.filling import with_nan
from xcpd._model.margins.base import Maps, Margins, Stored
from xcpd._model.pairs import TRUTH, Batch, Pairs
from xcpd._model.settings import Settings
from xcpd._model.stacks import MemoryStack, Stack
from xcpd._model.texture import Texture
from xcpd._numerics.device import Array, namespace, to_host
from xcpd._numerics.draws import Stream
from xcpd._numerics.engines import Formula, picked
from xcpd._numerics.flow.box import clamp
from xcpd._numerics.geometry import Block, Geometry
from xcpd._numerics.missing import LARGEST_VALUE
from xcpd._numerics.portable import concat
from xcpd._numerics.resident import resident

#: The standard deviation of the logistic distribution, by which latent values get a spread of 1.
LOGISTIC_SPREAD = math.pi / math.sqrt(3)
#: The fields in which `Recorded` finds its moments.
LOCATION, SCALE = "location", "scale"
_SMOOTHING_ROUNDS = 4
#: A location and a scale, both (cases, cells).
Moments = tuple[Array, Array]
#: Fits that several candidates have in common, kept while they are tried on the same pairs.
Memo = dict[Any, Any]


@dataclass(frozen=True, eq=False)
class Variable:
    block: Block
    low: float
    high: float
    #: Which of its cells have data.
    valid: np.ndarray
    #: 1, or else a root that is taken of the height above `low`.
    power: float = 1.0
    texture: Texture = Texture(0.0, 0.0, 0.0)  # noqa: RUF009

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def powered(self, values: Array) -> Array:
        """Values below the bound, which only a prediction has, keep their sign."""
        if self.power == 1:
            return values
        height = values - self.low
        return namespace(values).copysign(abs(height) ** self.power, height)

    def side(self, values: Array) -> Array:
        """−1 on or below the lower bound, 1 on or above the upper, and otherwise 0."""
        return (values >= self.high).astype(np.float32) - (values <= self.low)

    def clipped(self, values: Array) -> Array:
        return namespace(values).clip(values, self.low, self.high) if self.bounded else values

    def decoded(self, latent: Array, location: Array, scale: Array) -> Array:
        """(cases, members, cells) values within the bounds, from its own cells' latent ones."""
        case = np.arange(len(latent)).repeat(latent.shape[1])
        limits = (limit if math.isfinite(limit) else None for limit in (self.low, self.high))
        moments, root = (picked(scale, case), picked(location, case)), round(1 / self.power)
        flat = latent.reshape(case.size, -1)
        return _decoded(flat, *moments, *limits, root > 1, root > 2).reshape(latent.shape)

    def dump(self) -> Stored:
        texture = self.texture
        return {
            "power": self.power,
            "texture": [texture.overall, texture.adjacent, texture.successive],
        }

    def loaded(self, stored: Stored) -> Variable:
        return replace(self, power=stored["power"], texture=Texture(*stored["texture"]))


def plain_variables(geometry: Geometry, bounds: Any) -> list[Variable]:
    limits = bounds or [(-math.inf, math.inf)] * len(geometry.blocks)
    return [
        Variable(block, low, high, geometry.valid[block.cells])
        for block, (low, high) in zip(geometry.blocks, limits, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class ScaledMaps(Maps):
    location: Array
    scale: Array
    variables: list[Variable]
    cases: CaseTable

    def __getitem__(self, rows: Array) -> Self:
        return replace(super().__getitem__(rows), cases=self.cases[to_host(rows)])

    def encode(self, values: Array) -> Array:
        parts = []
        for variable in self.variables:
            cells = variable.block.cells
            own = values[..., cells]
            latent = variable.powered(variable.clipped(own)) - self.location[:, None, cells]
            latent /= self.scale[:, None, cells]
            if variable.bounded:
                latent = self._drawn_at_bounds(variable, own, latent)
            parts.append(latent)
        return concat(parts, -1)

    def _drawn_at_bounds(self, variable: Variable, values: Array, edge: Array) -> Array:
        xp, side, texture = namespace(values), variable.side(values), variable.texture
        noise = xp.asarray(texture.noise(Stream.DRY, self.cases, variable.block))[:, None]
        drawn = side * _beyond(side * edge * LOGISTIC_SPREAD, side * noise) / LOGISTIC_SPREAD
        latent = xp.where(side != 0, drawn, edge)
        if not variable.block.gridded:
            return latent
        # Draws that ignore the wet cells beside them would leave a cliff around every shower.
        known = (abs(values) < LARGEST_VALUE) & xp.isfinite(latent)
        smoothed = texture.smoother(known & resident(variable.valid, values), variable.block)
        for _ in range(_SMOOTHING_ROUNDS):
            smooth = smoothed(latent)
            latent = xp.where(side * smooth > side * edge, smooth, edge)
        return latent

    def decode(self, latent: Array) -> Array:
        if any(variable.bounded for variable in self.variables):
            sides = latent, self.location, self.scale
            parts = [v.decoded(*(a[..., v.block.cells] for a in sides)) for v in self.variables]
            return concat(parts, -1)
        # A fused loop gains little on two passes in place.
        latent *= self.scale[:, None]
        latent += self.location[:, None]
        return latent


@Formula
def _decoded(xp: Any, latent: Any, scale: Any, location: Any, *rest: Any) -> Any:
    low, high, squared, cubed = rest
    value = latent * scale + location
    if not squared:
        return clamp(xp, value, low, high)
    root = xp.maximum(value, 0)
    return clamp(xp, (root * root * root if cubed else root * root) + low, None, high)


def _beyond(edge: Array, noise: Array) -> Array:
    """A logistic value above `edge`, at the rank of a standard normal one among its kind."""
    xp = namespace(edge)
    # Page's (1977) approximation of the normal distribution, which is good to 0.0002.
    log_odds = noise * (1.5976 + 0.070566 * noise * noise)
    rarity = xp.logaddexp(0, edge) + xp.logaddexp(0, log_odds)
    return rarity + xp.log(-xp.expm1(-xp.maximum(rarity, 1e-30)))


@dataclass(frozen=True, eq=False)
class CrossFit:
    """Margins, and for the cases that they were fitted on, moments from fits without them."""

    margins: Scaled
    pairs: Pairs
    held_out: Callable[[Batch], Moments]

    def residuals(self) -> Stack:
        return self.pairs.derive(
            partial(_latent, self.margins.variables, self.held_out), on_device=True
        )

    def recorded(self) -> CrossFit:
        """The same, with those moments as fields in memory."""
        if self.held_out is Recorded.read:
            return self
        found = self.pairs.collect(lambda span, batch: self.held_out(batch))
        stacks = {name: MemoryStack(a) for name, a in zip((LOCATION, SCALE), found, strict=True)}
        return CrossFit(self.margins, self.pairs.with_stacks(stacks), Recorded.read)


def _maps(variables: list[Variable], cases: CaseTable, moments: Moments) -> ScaledMaps:
    return ScaledMaps(
        namespace(moments[0]).zeros_like(moments[0]), None, *moments, variables, cases
    )


def _latent(
    variables: list[Variable], moments: Callable[[Batch], Moments], span: slice, batch: Batch
) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        maps = _maps(variables, batch.cases, moments(batch))
        return maps.encode(with_nan(batch.truth)[:, None])[:, 0]


@dataclass(frozen=True, eq=False)
class Scaled(Margins):
    standard = True
    variables: list[Variable]

    @classmethod
    @abstractmethod
    def cross_fit(cls, pairs: Pairs, settings: Settings, memo: Memo) -> CrossFit: ...

    @abstractmethod
    def moments(self, batch: Batch) -> Moments:
        """Of cases from any groups, on the device of their prediction."""

    @classmethod
    def fit(cls, pairs: Pairs, settings: Settings, fitting: np.ndarray) -> tuple[Scaled, Stack]:
        own, rest = np.flatnonzero(fitting), np.flatnonzero(~fitting)
        found = cls.cross_fit(pairs[own], settings, {})
        margins, residuals = found.margins, found.residuals()
        if rest.size:
            later = CrossFit(margins, pairs[rest], margins.moments).residuals()
            residuals = residuals.followed_by(later).select(np.argsort(np.append(own, rest)))
        return margins, residuals

    def at(self, batch: Batch) -> Maps:
        known = Batch(batch.cases, {k: v for k, v in batch.fields.items() if k != TRUTH})
        return _maps(self.variables, batch.cases, self.moments(known))


@dataclass(frozen=True, eq=False)
class Recorded:
    """Stands in for margins on the cases of a `CrossFit` that is recorded."""

    variables: list[Variable]
    standard = chooses = arranges = True
    seasonal = False

    @staticmethod
    def read(batch: Batch) -> Moments:
        return batch.fields[LOCATION], batch.fields[SCALE]

    def at(self, batch: Batch) -> Maps:
        return _maps(self.variables, batch.cases, self.read(batch))


def by_rows(batch: Batch, labels: np.ndarray, moments: Callable[[Any, Batch], Moments]) -> Moments:
    """`moments(label, cases)` for each set of cases with the same label."""
    distinct = np.unique(labels)
    if distinct.size == 1:
        return moments(distinct[0], batch)
    xp = namespace(batch.prediction)
    location, scale = xp.empty_like(batch.prediction), xp.empty_like(batch.prediction)
    for label in distinct:
        rows = np.flatnonzero(labels == label)
        index = xp.asarray(rows)
        location[index], scale[index] = moments(label, batch[rows])
    return location, scale
