"""Localised conformal prediction on nearest neighbours.

Each case is judged by the rank of its score among its k nearest cases, with the score itself
breaking ties, and those ranks are then conformalised together with the new case. The n + 1 cases
are treated alike, so coverage is marginally exact. This is localised conformal prediction (Guan,
2023) with a nearest-neighbour kernel; it needs no random draw.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


def squared_distances(features: np.ndarray, point: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist

    return cdist(point[None], features, "sqeuclidean")[0]


def nearest(distances: np.ndarray, k: int) -> np.ndarray:
    """Indices of the `k` smallest, nearest first."""
    chosen = np.argpartition(distances, k - 1)[:k] if k < distances.size else np.arange(k)
    return chosen[np.argsort(distances[chosen], kind="stable")]


def effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())


@dataclass(frozen=True, eq=False)
class LocalRanks:
    """How each calibration score ranks among its neighbours."""

    scores: np.ndarray
    k: int
    #: Squared distance to the k-th neighbour, which a nearer new case displaces.
    reach: np.ndarray
    #: Smaller scores among the k neighbours, and among the nearest k − 1.
    below: np.ndarray
    below_inner: np.ndarray

    @classmethod
    def build(cls, features: np.ndarray, scores: np.ndarray, k: int, kin: np.ndarray) -> LocalRanks:
        """Cases with the same `kin` are not neighbours, as a new case has none of its own here."""
        n, lengths = scores.size, (features**2).sum(axis=1)
        k = max(1, min(k, n - np.unique(kin, return_counts=True)[1].max()))
        reach, below, below_inner = np.empty(n), np.empty(n, int), np.empty(n, int)
        for rows in np.array_split(np.arange(n), -(-n // 64)):
            # Each row's own length would not change the order.
            distances = -2 * features[rows] @ features.T
            distances += lengths
            distances[kin[rows, None] == kin] = np.inf
            close = np.argpartition(distances, k - 1, axis=1)[:, :k]
            smaller = scores[close] < scores[rows, None]
            reach[rows] = ((features[rows] - features[close[:, -1]]) ** 2).sum(axis=1)
            below[rows], below_inner[rows] = smaller.sum(axis=1), smaller[:, :-1].sum(axis=1)
        return cls(scores, k, reach, below, below_inner)

    def equivalent_scores(self, distances: np.ndarray) -> np.ndarray:
        """For each calibration case, the score above which the new case would outrank it.

        They come sorted, and serve the new case exactly as plain calibration scores would.
        """
        local = np.sort(self.scores[nearest(distances, self.k)])
        steps = np.concatenate([[-np.inf], local, [np.inf]])
        joins = distances < self.reach
        low = np.where(joins, self.below_inner, self.below)
        return np.sort(np.clip(self.scores, steps[low], steps[low + 1 + joins]))
