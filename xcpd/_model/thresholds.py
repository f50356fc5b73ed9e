"""The calibrated distribution of one case's score, and how its level adapts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from xcpd._numerics.quantiles import conformal_pvalue, conformal_threshold, weighted_quantile

#: The nominal levels at which an adaptive calibration tracks the level that it really uses.
LEVEL_GRID = np.linspace(0, 1, 201)


@dataclass(frozen=True, eq=False)
class Thresholds:
    #: Ascending calibration scores, or their local equivalents.
    ordered: np.ndarray
    #: The paper's kernel weights, if its rule is used.
    weights: np.ndarray | None = None
    #: The level used at each point of `LEVEL_GRID`, ascending, if the calibration adapts.
    levels: np.ndarray | None = None

    def at(self, alpha: ArrayLike) -> np.ndarray:
        """+∞ where the scores are too few, and −∞ where adapting has emptied the set."""
        alpha = np.asarray(alpha)
        if self.levels is not None:
            alpha = np.interp(alpha, LEVEL_GRID, self.levels)
        if self.weights is None:
            found = conformal_threshold(self.ordered, alpha)
        else:
            found = weighted_quantile(self.ordered, self.weights, 1 - alpha)
        if self.levels is None:
            return found
        return np.where(alpha >= 1, -np.inf, np.where(alpha <= 0, np.inf, found))

    def reachable_at(self, alpha: ArrayLike) -> np.ndarray:
        """Thresholds that members can be put on: none lies beyond the calibration's scores."""
        found = np.minimum(self.at(alpha), self.ordered[-1])
        return found if self.levels is None else np.where(found > -np.inf, found, self.ordered[0])

    def unadapted_pvalue(self, score: np.ndarray) -> np.ndarray:
        if self.weights is None:
            return conformal_pvalue(self.ordered, score)
        above = np.append(np.cumsum(self.weights[::-1])[::-1], 0)
        return above[np.searchsorted(self.ordered, score, side="left")] / above[0]

    def pvalue(self, score: np.ndarray) -> np.ndarray:
        """The least α whose set leaves the score out."""
        p = self.unadapted_pvalue(score)
        if self.levels is not None:
            # Interpolating backwards takes the first of several equal levels.
            p = np.interp(-p, -self.levels[::-1], LEVEL_GRID[::-1])
        return np.where(np.isnan(score), np.nan, p)

    def contains(self, score: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        return score <= self.at(alpha) if self.levels is None else self.pvalue(score) > alpha


def levels_in_use(tracked: np.ndarray) -> np.ndarray:
    """The nearest ascending levels, so that sets stay nested.

    The tracked levels go on unordered: reordering them would void each one's bound.
    """
    from scipy.optimize import isotonic_regression

    return isotonic_regression(tracked).x


def adapted(tracked: np.ndarray | None, pvalues: np.ndarray, step: float) -> np.ndarray:
    """The tracked levels after cases with these unadapted p-values (Gibbs and Candès, 2021).

    All were judged at the levels from before them, so it is those misses that count.
    """
    tracked = LEVEL_GRID if tracked is None else tracked
    missed = np.searchsorted(np.sort(pvalues), levels_in_use(tracked), side="right")
    return tracked + step * (pvalues.size * LEVEL_GRID - missed)
