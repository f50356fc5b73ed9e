"""Choosing a few past cases that together stand for all of them."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from xcpd._model.model import Model
from xcpd._model.sampler.pools import Pools
from xcpd._numerics.draws import Stream, first_shuffled, shuffled
from xcpd._numerics.pooling import Components

#: With more members than this, random ones stand for the pool about as well.
MOST_CHOSEN = 200
_CANDIDATES_EACH, _MOST_CANDIDATES, _REFERENCES, _AXES = 8, 400, 1000, 64


class Chooser:
    """Each pick brings the picks closest to the pool in energy distance, over all leads at once.

    Every case picks from a random part of the pool, so the choice varies from case to case.
    """

    def __init__(self, model: Model, pools: Pools) -> None:
        self._model, self._pools = model, pools
        self._place = np.empty(len(model.bank), int)
        for group in model.groups.values():
            self._place[group.rows] = np.arange(group.rows.size)
        self._sketch = lru_cache(None)(self._sketched)
        self._chosen = lru_cache(256)(self._choose)

    def draw(self, name: str, key: np.ndarray, n: int) -> np.ndarray:
        """Up to `n` different rows of the bank for one case, in random order."""
        pool = self._pools[name]
        if n >= pool.rows.size or not 1 < n <= MOST_CHOSEN:
            return self._pools.at_random(name, key, n)[0]
        return pool.rows[self._chosen(pool.anchor, int(key[0]), n)]

    def _points(self, name: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shapes = self._model.groups[name].shapes
        assert shapes is not None
        return shapes.points[self._place[rows]], shapes.apart[self._place[rows]]

    def _sketched(self, anchor: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pool's points, their squared lengths, and each one's mean distance from the rest."""
        kin = [name for name in self._model.groups if self._pools[name].anchor == anchor]
        parts, apart = zip(
            *(self._points(name, self._pools[name].rows) for name in kin), strict=True
        )
        points = np.hstack(parts)
        points -= points.mean(axis=0)
        length = (points**2).sum(axis=1) + sum(apart)
        few = np.arange(0, len(points), -(-len(points) // _REFERENCES))
        if points.shape[1] > _AXES:
            points = points @ Components.fit(points[few], _AXES).axes.T
        everyone = np.array_split(np.arange(len(points)), -(-len(points) // 2048))
        distance = np.concatenate(
            [_between(points, length, rows, few).mean(axis=1) for rows in everyone]
        )
        return points, length, distance

    def _choose(self, anchor: str, key: int, n: int) -> np.ndarray:
        (points, length, attraction), keys = self._sketch(anchor), self._pools[anchor].keys
        seed, word = self._pools.seed, np.array([key], np.uint64)
        count = max(n, min(_CANDIDATES_EACH * n, _MOST_CANDIDATES, math.ceil(0.8 * keys.size)))
        some = first_shuffled(seed, Stream.BASE, word, keys, count)[0]
        distance, attraction = _between(points, length, some, some), attraction[some]
        repulsion, picks = np.zeros(count), [0]
        while len(picks) < n:
            attraction[picks[-1]] = np.inf
            repulsion += distance[picks[-1]]
            picks.append(int((attraction - repulsion / (len(picks) + 0.5)).argmin()))
        chosen = some[picks]
        return chosen[shuffled(seed, Stream.SHUFFLE, word, keys[chosen])]

    def nearest(self, name: str, wanted: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """For each wanted row of the bank, a different one of those allowed that resembles it."""
        from scipy.optimize import linear_sum_assignment
        from scipy.spatial.distance import cdist

        allowed = np.resize(allowed, max(allowed.size, wanted.size))
        cost = cdist(self._points(name, wanted)[0], self._points(name, allowed)[0], "sqeuclidean")
        return allowed[linear_sum_assignment(cost)[1]]


def _between(
    points: np.ndarray, length: np.ndarray, rows: np.ndarray, others: np.ndarray
) -> np.ndarray:
    squares = length[rows, None] + length[others] - 2 * points[rows] @ points[others].T
    squares[rows[:, None] == others] = 0
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)
