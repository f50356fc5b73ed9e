"""Choosing a correction's terms and penalties, by held-out error at a few hundred cells."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from xcpd._model import folds
from xcpd._model.cases import sees_seasons
from xcpd._model.fields import divisor, variable_of
from xcpd._model.pairs import Batch, Pairs
from xcpd._numerics.device import Array
from xcpd._numerics.pooling import Components, Pooling, thin
from xcpd._numerics.regression import Regression, harmonics

_HARMONICS = (0, 1, 2, 3, 6)
_RANKS = (0, 2, 4, 8, 16, 32, 64)
#: Penalties, as a number of cases that would speak for no effect.
_SEASON_PENALTIES = (0.5, 0.01)
_SLOPE_PENALTIES = (0.01, 0.1, 1.0, 10.0, 100.0)
#: The lag-1 autocorrelation of errors below which cases count as independent.
_NO_MEMORY = 0.05
#: Caps the predictors, through the float64 sums kept for each of them and every cell.
_SUM_BYTES = 320 * 2**20


@dataclass(frozen=True, eq=False)
class ShiftDesign:
    harmonics: int
    #: Maps the pooled prediction to the standardised amplitudes of its leading EOFs.
    patterns: Components | None
    columns: np.ndarray
    penalty: np.ndarray
    #: For each variable, or None for no slope.
    slope_penalty: np.ndarray | None
    #: How many consecutive occasions are held out together.
    length: int


@dataclass(frozen=True)
class _Choice:
    harmonics: int = 0
    rank: int = 0
    season_penalty: float = _SEASON_PENALTIES[-1]
    slope_penalty: float = 0.1


def choose_design(kind: str, pairs: Pairs, length: int) -> ShiftDesign:
    """`pairs` is in order, and is left out in runs of at most `length` occasions."""
    geometry, phase, n = pairs.geometry, pairs.cases.phase, folds.count(pairs.cases.occasion)
    pooling = Pooling.of(geometry) if kind == "pattern" else None
    small, cells = thin(geometry, 384)
    cells = cells[small.valid]
    anomaly, error, pooled = pairs.collect(
        partial(_thinned_and_pooled, cells, pooling), on_device=True
    )
    lengths = [run.stop - run.start for run in folds.runs(pairs.cases.occasion, length)]
    anomaly -= anomaly.mean(axis=0)
    variable = variable_of(cells, geometry)
    spread = divisor(np.bincount(variable, anomaly.var(axis=0)) / np.bincount(variable))
    weights = small.weights[small.valid] / divisor((pairs.errors**2).mean(axis=0))[variable]

    eofs = Components(np.empty(0), np.empty((0, 0)), np.empty(0))
    if pooling is not None:
        room = max(2, _SUM_BYTES // (16 * geometry.size) - 7)
        eofs = _patterns(pooled, pooling, spread, min(2 * _RANKS[-1], n // 2, room))
    amplitudes = eofs.project(pooled)

    def design(choice: _Choice) -> ShiftDesign:
        # The penalty fades the EOFs out around the chosen rank.
        kept = eofs.variance[: 2 * choice.rank]
        fading = 0.3 * len(pairs) * kept[: choice.rank][-1:] / kept
        return ShiftDesign(
            choice.harmonics,
            Components(eofs.centre, eofs.axes[: kept.size], kept) if kept.size else None,
            np.hstack([harmonics(phase, choice.harmonics), amplitudes[:, : kept.size]]),
            np.concatenate([[0.0], np.full(2 * choice.harmonics, choice.season_penalty), fading]),
            None if kind == "bias" else choice.slope_penalty * spread,
            length,
        )

    def held_out(choice: _Choice) -> np.ndarray:
        tried = design(choice)
        slope = None if tried.slope_penalty is None else tried.slope_penalty[variable]
        fit = Regression.fit([(tried.columns, anomaly, error)], tried.penalty, slope)
        return fit.held_out(tried.columns, anomaly, error, lengths)

    @cache
    def held_out_error(choice: _Choice) -> float:
        return float(np.sqrt(held_out(choice) ** 2 @ weights).mean())

    seasonal = sees_seasons(phase)
    candidates: dict[str, list] = {
        "harmonics": [count for count in _HARMONICS if seasonal and 6 * count <= n],
        "rank": [rank for rank in _RANKS if rank < 2 * eofs.variance.size],
        "slope_penalty": [] if kind == "bias" else list(_SLOPE_PENALTIES),
        "season_penalty": list(_SEASON_PENALTIES) if seasonal else [],
    }
    best = _Choice()
    for name, values in candidates.items():
        best = min((replace(best, **{name: v}) for v in values), key=held_out_error, default=best)
    left = held_out(best)[[run.start for run in folds.runs(pairs.cases.occasion, 1)]]
    if (left[1:] * left[:-1] @ weights).sum() <= _NO_MEMORY * (left**2 @ weights).sum():
        # Neighbours leak nothing then, and a fit without them would overstate the errors.
        return replace(design(best), length=min(length, max(1, n // 200)))
    return design(best)


def _thinned_and_pooled(
    cells: np.ndarray, pooling: Pooling | None, span: slice, batch: Batch
) -> tuple[Array, Array, np.ndarray]:
    few = batch.prediction[:, cells].astype(np.float64)
    pooled = np.empty((len(few), 0)) if pooling is None else pooling.means(batch.prediction)
    return few, batch.truth[:, cells] - few, pooled


def _patterns(pooled: np.ndarray, pooling: Pooling, spread: np.ndarray, count: int) -> Components:
    """Area-weighted EOFs, with the weights and the standardisation folded into the axes."""
    metric = np.sqrt(pooling.weights / spread[pooling.variable])
    eofs = Components.fit(pooled * metric, count)
    axes = eofs.axes * metric / np.sqrt(eofs.variance)[:, None]
    return Components(pooled.mean(axis=0), axes, eofs.variance)
