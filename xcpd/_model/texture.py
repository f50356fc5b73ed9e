"""How smooth errors are in space and time, and random fields that are as smooth."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xcpd._model.cases import CaseTable
from xcpd._numerics.device import Array, namespace
from xcpd._numerics.draws import Stream, hash_words, normal
from xcpd._numerics.geometry import Block

#: Knots further apart than this would leave too few to stand for independent draws.
_LONGEST = 30.0
#: About the share of a field's spread that one smoothing may take.
_SMOOTHED = 0.05


@dataclass(frozen=True)
class Texture:
    """One variable's correlations."""

    #: Between any two cells, between neighbours, and between one time and the next.
    overall: float
    adjacent: float
    successive: float

    @classmethod
    def of(cls, fields: np.ndarray, cases: CaseTable, block: Block) -> Texture:
        """`fields` is the variable's standardised errors, in time order, with NaN where unknown."""
        known = np.isfinite(fields)
        if not known.any():
            return cls(0.0, 0.0, 0.0)
        fields = fields - fields[known].mean()
        values, counts = np.where(known, fields, 0), known.sum(axis=1)
        squares = (values**2).sum(dtype=np.float64)
        between = (values.sum(axis=1, dtype=np.float64) ** 2).sum() - squares
        overall = between / max(squares * (counts**2 - counts).sum() / counts.sum(), 1e-300)
        shaped = fields.reshape(len(fields), *block.shape or (1,))
        along = [np.moveaxis(shaped, axis, -1) for axis in range(1, shaped.ndim)]
        adjacent = max(_correlation(a[..., 1:], a[..., :-1]) for a in along)
        follows = np.flatnonzero(np.rint(np.diff(cases.order)) == 1)
        successive = _correlation(fields[follows], fields[follows + 1])
        return cls(*np.clip([overall, adjacent, successive], 0, 0.999).tolist())

    def noise(self, stream: Stream, cases: CaseTable, block: Block) -> np.ndarray:
        """(cases, cells) standard normal values that depend only on each case's own label."""
        dated = np.isfinite(cases.start)
        words = hash_words(cases.series, cases.lead.astype(np.float64).view(np.uint64))
        words = hash_words(stream, block.start, np.where(dated, words, cases.identity))
        knot, before, after = _between_knots(np.where(dated, cases.order, 0), self.successive)
        fields = self._fields(hash_words(words, knot), block) * before[:, None]
        if after.any():
            fields += self._fields(hash_words(words, knot + 1), block) * after[:, None]
        return fields

    def smoother(self, known: Array, block: Block) -> Callable[[Array], Array]:
        """It moves gridded (..., cells) fields towards the mean of each cell's known neighbours.

        A rough texture is moved less, so that it keeps its spread.
        """
        xp, share = namespace(known), min(1.0, _SMOOTHED / (1 - self.adjacent))
        counts = xp.maximum(_with_neighbours(known.astype(np.float32), block), 1)

        def smoothed(fields: Array) -> Array:
            means = _with_neighbours(xp.where(known, fields, 0), block) / counts
            return fields + share * (means - fields)

        return smoothed

    def _fields(self, words: np.ndarray, block: Block) -> np.ndarray:
        shape = block.shape if block.gridded else (block.size,)
        nearby = max(0.0, (self.adjacent - self.overall) / (1 - self.overall))
        axes = {
            axis: _between_knots(np.arange(shape[axis]), nearby)
            for axis in ((-2, -1) if block.gridded else (-1,))
        }
        knots = (*shape[: -len(axes)], *(int(knot[-1]) + 2 for knot, _, _ in axes.values()))
        draws = normal(words[:, None], np.arange(math.prod(knots) + 1)).astype(np.float32)
        local = draws[:, 1:].reshape(-1, *knots)
        for axis, (knot, before, after) in axes.items():
            local = np.moveaxis(local, axis, -1)
            local = np.moveaxis(local[..., knot] * before + local[..., knot + 1] * after, -1, axis)
        local = local.reshape(len(words), -1)
        return math.sqrt(self.overall) * draws[:, :1] + math.sqrt(1 - self.overall) * local


def _with_neighbours(flat: Array, block: Block) -> Array:
    fields = flat.reshape(*flat.shape[:-1], *block.shape)
    sums = fields.copy()
    sums[..., 1:] += fields[..., :-1]
    sums[..., :-1] += fields[..., 1:]
    sums[..., 1:, :] += fields[..., :-1, :]
    sums[..., :-1, :] += fields[..., 1:, :]
    return sums.reshape(flat.shape)


def _between_knots(position: np.ndarray, correlation: float) -> tuple[np.ndarray, ...]:
    """The knot before each position, and two weights that keep the variance at 1."""
    spacing = min(_LONGEST, math.pi / 2 / math.acos(correlation))
    knot, part = np.divmod(position / spacing, 1)
    angle = (part * math.pi / 2).astype(np.float32)
    return knot.astype(np.int64), np.cos(angle), np.sin(angle)


def _correlation(one: np.ndarray, other: np.ndarray) -> float:
    both = np.isfinite(one + other)
    if (count := np.count_nonzero(both)) < 30:
        return 0.0
    sides = np.array([one, other] if count == both.size else [one[both], other[both]], np.float64)
    sides = sides.reshape(2, -1)
    sides -= sides.mean(axis=1, keepdims=True)
    size = math.sqrt(np.einsum("ij,ij->i", sides, sides).prod())
    return float(np.einsum("j,j", *sides) / size) if size > 0 else 0.0
