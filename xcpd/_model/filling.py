"""Filling a field's gaps from the cells that vary with them (probabilistic PCA)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from xcpd._model.cases import CaseTable
from xcpd._model.fields import clipped, divisor
from xcpd._model.texture import Texture
from xcpd._numerics.device import Array, namespace
from xcpd._numerics.draws import Stream
from xcpd._numerics.geometry import Bounds, Geometry
from xcpd._numerics.missing import LARGEST_VALUE
from xcpd._numerics.pooling import Components

_PATTERNS = 16
_ROUNDS = 6


def with_nan(fields: Array) -> Array:
    """Every kind of missing value as NaN."""
    return namespace(fields).where(abs(fields) < LARGEST_VALUE, fields, np.nan)


def cell_means(fields: np.ndarray) -> np.ndarray:
    """Of one variable. A cell with no values takes the mean of all."""
    known = np.isfinite(fields)
    counts, totals = known.sum(axis=0), np.where(known, fields, 0).sum(axis=0, dtype=np.float64)
    overall = totals.sum() / max(counts.sum(), 1)
    return np.where(counts > 0, totals / np.maximum(counts, 1), overall).astype(fields.dtype)


def root_mean_square(values: np.ndarray) -> float:
    """Of those that are known; 1 if they are all zero."""
    known = values[np.isfinite(values)].astype(np.float64)
    return float(np.sqrt(known @ known / max(known.size, 1))) or 1.0


@dataclass(frozen=True, eq=False)
class Filler:
    """field = mean + unit × (amplitudes @ patterns + noise), with standard normal amplitudes."""

    mean: np.ndarray
    unit: np.ndarray
    patterns: np.ndarray
    #: Each cell's variance beyond the patterns.
    rest: np.ndarray

    @classmethod
    def fit(cls, fields: np.ndarray, geometry: Geometry, *, centred: bool = False) -> Filler:
        """`centred` fields have a mean of 0, whatever the few values of some cell suggest."""
        fields = np.where(geometry.valid, with_nan(fields), np.nan)
        known = np.isfinite(fields)
        mean, unit = np.empty((2, geometry.size), fields.dtype)
        for cells in (block.cells for block in geometry.blocks):
            mean[cells] = 0 if centred else cell_means(fields[:, cells])
            unit[cells] = root_mean_square(fields[:, cells] - mean[cells])
        seen = np.where(known, (fields - mean) / unit, 0).astype(np.float32)
        count = min(_PATTERNS, len(fields) // 4, int(geometry.valid.sum()) // 3)
        patterns, fitted = np.empty((0, geometry.size)), np.zeros_like(seen)
        gappy = (~known & geometry.valid).any()
        for _ in range(0 if not count else _ROUNDS if gappy else 1):
            eofs = Components.fit(completed := np.where(known, seen, fitted), count)
            patterns = eofs.axes * np.sqrt(eofs.variance)[:, None]
            fitted = (completed - eofs.centre) @ eofs.axes.T @ eofs.axes + eofs.centre
        # A cell that was seldom seen fits too well, and borrows from the others.
        squares, freedom = (((seen - fitted) * known) ** 2).sum(axis=0), known.sum(axis=0)
        freedom = freedom * (1 - len(patterns) / len(fields))
        rest = (squares + 5 * squares.sum() / divisor(freedom.sum())) / (freedom + 5)
        return cls(
            mean, unit, patterns.astype(np.float32), np.maximum(rest, 1e-4, dtype=np.float32)
        )

    def guess(self, fields: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fields with the expected value in each gap, and the standard error of every value."""
        filled, doubt = fields.copy(), np.zeros_like(fields)
        for row in np.flatnonzero(gaps.any(axis=1)):
            seen = with_nan(fields[row] - self.mean) / self.unit
            known, lacking = np.isfinite(seen) & ~gaps[row], gaps[row]
            own, theirs = self.patterns[:, known].astype(np.float64), self.patterns[:, lacking]
            weighted = own / self.rest[known]
            covariance = np.linalg.inv(weighted @ own.T + np.eye(len(own)))
            expected = covariance @ (weighted @ seen[known]) @ theirs
            variance = ((covariance @ theirs) * theirs).sum(axis=0) + self.rest[lacking]
            filled[row, lacking] = self.mean[lacking] + self.unit[lacking] * expected
            doubt[row, lacking] = self.unit[lacking] * np.sqrt(variance)
        return filled, doubt

    def guess_within(
        self, fields: np.ndarray, gaps: np.ndarray, geometry: Geometry, bounds: Bounds | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A guess beyond a bound would put the smallest thresholds out of every member's reach."""
        filled, doubt = self.guess(fields, gaps)
        return np.where(gaps, clipped(filled, geometry, bounds), filled), doubt

    def dump(self) -> dict[str, Any]:
        return {"mean": self.mean, "unit": self.unit, "patterns": self.patterns, "rest": self.rest}

    @classmethod
    def load(cls, stored: dict[str, Any]) -> Filler:
        return cls(stored["mean"], stored["unit"], stored["patterns"], stored["rest"])


@dataclass(frozen=True, eq=False)
class ErrorFiller:
    """Fills gaps with draws, since expected values would make errors look smaller than they are."""

    filler: Filler
    textures: list[Texture]
    geometry: Geometry

    @classmethod
    def fit(
        cls, errors: np.ndarray, cases: CaseTable, geometry: Geometry, *, centred: bool = False
    ) -> ErrorFiller:
        filler = Filler.fit(errors, geometry, centred=centred)
        left = np.where(geometry.valid, with_nan(errors) - filler.mean, np.nan)
        if len(filler.patterns):
            axes = filler.patterns / np.linalg.norm(filler.patterns, axis=1, keepdims=True)
            left = left / filler.unit - np.nan_to_num(left / filler.unit) @ axes.T @ axes
        return cls(
            filler, [Texture.of(left[:, b.cells], cases, b) for b in geometry.blocks], geometry
        )

    def __call__(self, errors: np.ndarray, cases: CaseTable) -> np.ndarray:
        gaps = np.isnan(with_nan(errors)) & self.geometry.valid
        filled, doubt = self.filler.guess(errors, gaps)
        if (rows := np.flatnonzero(gaps.any(axis=1))).size:
            for block, texture in zip(self.geometry.blocks, self.textures, strict=True):
                noise = texture.noise(Stream.GAP, cases[rows], block)
                filled[rows, block.cells] += doubt[rows, block.cells] * noise
        return filled
