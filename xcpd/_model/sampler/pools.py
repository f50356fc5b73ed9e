"""Which calibration cases a new case's members start from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcpd._model.model import Model
from xcpd._numerics.draws import (
    Stream,
    first_shuffled,
    hash_words,
    shuffled,
    spanning_order,
    weighted_order,
)


@dataclass(frozen=True, eq=False)
class Pool:
    """A group's base cases. The leads of a forecast have the same ones, in the same order."""

    rows: np.ndarray
    keys: np.ndarray
    #: The group that judges similarity, and where these cases stand in it.
    anchor: str
    anchor_positions: np.ndarray


class Pools:
    def __init__(self, model: Model, seed: int, coherent: bool) -> None:
        self._model, self.seed, self.past = model, seed, model.bank.cases
        strands = np.empty(len(self.past), int)
        self._strand = {name: str(self.past.strand[g.rows[0]]) for name, g in model.groups.items()}
        numbers = {strand: i for i, strand in enumerate(self._strand.values())}
        for name, group in model.groups.items():
            strands[group.rows] = numbers[self._strand[name]]
        unique, self._forecast = np.unique(self.past.key, return_inverse=True)
        #: False where groups go by valid time, so that a forecast changes group as it runs.
        leads_share = (
            len(numbers) == 1 or np.unique(hash_words(self.past.key, strands)).size == unique.size
        )
        self._coherent = coherent and leads_share
        leads = np.bincount(self._forecast)[self._forecast]
        #: Which cases belong to a forecast that has every lead.
        self.complete = leads == np.unique(self.past.lead).size
        self._pools = {name: self._pool(name, leads) for name in model.groups}
        #: Each case's score as a share of its group's, averaged over its leads.
        self.size = self._sizes() if leads_share else None

    def __getitem__(self, name: str) -> Pool:
        return self._pools[name]

    def _pool(self, name: str, leads: np.ndarray) -> Pool:
        past, groups = self.past, self._model.groups
        rows = groups[name].rows
        kin = [other for other in groups if self._strand[other] == self._strand[name]]
        shared = rows[leads[rows] == len(kin)]
        if not self._coherent or shared.size < min(groups[other].rows.size for other in kin) / 2:
            return Pool(rows, past.key[rows], name, np.arange(rows.size))
        anchor = min(kin, key=lambda other: past.lead[groups[other].rows[0]])
        positions = np.flatnonzero(leads[groups[anchor].rows] == len(kin))
        return Pool(shared, past.key[shared], anchor, positions)

    def _sizes(self) -> np.ndarray:
        share = np.empty(len(self.past))
        for group in self._model.groups.values():
            share[group.rows] = (
                np.searchsorted(group.thresholds.ordered, group.scores) / group.rows.size
            )
        return (np.bincount(self._forecast, share) / np.bincount(self._forecast))[self._forecast]

    def at_random(self, name: str, keys: np.ndarray, n: int) -> np.ndarray:
        """For each case, up to `n` different rows of the bank, in random order."""
        pool = self[name]
        return pool.rows[first_shuffled(self.seed, Stream.BASE, keys, pool.keys, n)]

    def similar(self, name: str, key: np.ndarray, n: int, described: np.ndarray) -> np.ndarray:
        """As `at_random` for one case, from those that resemble it, and spanning their errors."""
        pool = self[name]
        anchor = self._model.groups[pool.anchor]
        near, shapes = anchor.neighbourhood, anchor.shapes
        assert near is not None and shapes is not None
        chosen, weights = near.similar(near.distances(described, key)[pool.anchor_positions])
        order = weighted_order(self.seed, key, pool.keys[chosen], weights)
        chosen, weights = chosen[order], weights[order]
        if n < chosen.size:
            at = pool.anchor_positions[chosen]
            chosen = chosen[spanning_order(shapes.points[at], shapes.apart[at], weights, n)]
        return pool.rows[chosen[shuffled(self.seed, Stream.SHUFFLE, key, pool.keys[chosen])]]
