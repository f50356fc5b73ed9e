"""The forms of `alpha`: which levels an ensemble's members sit at."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from xcpd._checks import check_levels
from xcpd._numerics.draws import stratified


@dataclass(frozen=True, eq=False)
class Levels:
    n: int
    #: Each member's level, if the user chose them.
    fixed: np.ndarray | None = None
    low: float = 0.0
    high: float = 1.0
    distribution: Any = None
    #: One boundary was asked for, so the largest score must not stand in for it.
    single: bool = False

    @classmethod
    def parse(cls, alpha: Any, n: int) -> Levels:
        if alpha is None:
            return cls(n)
        if hasattr(alpha, "ppf"):
            edges = np.asarray(alpha.ppf(np.array([1e-9, 0.5, 1 - 1e-9])), dtype=float)
            if not ((edges >= 0) & (edges <= 1)).all():
                raise ValueError(
                    "A distribution given as alpha must lie between 0 and 1, as "
                    f"scipy.stats.beta(1, 5) does; this one runs from {edges[0]:.3g} "
                    f"to {edges[2]:.3g}."
                )
            return cls(n, distribution=alpha)
        if isinstance(alpha, tuple):
            is_pair = len(alpha) == 2 and all(isinstance(edge, Real) for edge in alpha)
            if not (is_pair and 0 <= alpha[0] < alpha[1] <= 1):
                raise ValueError(
                    f"A tuple given as alpha must be (low, high) with 0 ≤ low < high ≤ 1; got "
                    f"{alpha!r}. Give a list for one level per member."
                )
            return cls(n, low=float(alpha[0]), high=float(alpha[1]))
        levels = check_levels(alpha)
        if levels.ndim and levels.size != n:
            raise ValueError(
                f"A list given as alpha needs one level for each of the n={n} members; got "
                f"{levels.size}. Give a tuple (low, high) for a range."
            )
        return cls(n, np.broadcast_to(levels, n), single=not levels.ndim)

    @property
    def whole(self) -> bool:
        """Whether they are the conformal predictive distribution itself."""
        return self.fixed is None and self.distribution is None and self.high - self.low == 1

    def draw(self, seed: int, keys: np.ndarray) -> np.ndarray:
        """(cases, members): the user's levels, or one from each stratum, unshuffled."""
        if self.fixed is not None:
            return np.tile(self.fixed, (keys.size, 1))
        share = stratified(seed, keys[:, None], self.n)
        if self.distribution is not None:
            return np.asarray(self.distribution.ppf(share.ravel()), float).reshape(share.shape)
        return self.low + (self.high - self.low) * share

    def __str__(self) -> str:
        if self.fixed is not None:
            return f"{self.fixed[0]:g}" if self.single else "one level per member"
        if self.distribution is not None:
            return "a distribution"
        return f"uniform on ({self.low:g}, {self.high:g})"
