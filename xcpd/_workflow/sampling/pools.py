"""Which calibration cases a new case's members start from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xcpd._messages import in_group
from xcpd._model.cases import CaseTable
from xcpd._numerics.draws import Stream, hash_words, shuffled, spanning_order, weighted_order
from xcpd._workflow.fitting.model import Model


@dataclass(frozen=True, eq=False)
class Pool:
    """A group's base cases. The leads of a forecast have the same ones, in the same order."""

    rows: np.ndarray
    #: The group that judges similarity, and where these cases stand in it.
    anchor: str
    anchor_positions: np.ndarray


class Pools:
    def __init__(self, model: Model, seed: int, block: int | None, coherent: bool) -> None:
        self._model, self._seed, self._block = model, seed, block
        keys, localizer = model.keys, model.settings.localizer
        self.by_similarity = localizer is not None and localizer.bandwidth is None and not block
        _, strands = np.unique(keys.strand, return_inverse=True)
        unique, self._key_index = np.unique(keys.key, return_inverse=True)
        #: False where groups go by valid time, so that a forecast changes group as it runs.
        self.leads_share = np.unique(hash_words(keys.key, strands)).size == unique.size
        self._coherent = coherent and self.leads_share
        self._seasonal = (
            np.unique(hash_words(keys.series, strands)).size > np.unique(keys.series).size
        )
        leads = np.bincount(self._key_index)[self._key_index]
        self._complete = leads == np.unique(keys.lead).size
        self._pools = {name: self._pool(name, leads) for name in model.groups}
        #: Each case's score as a share of its group's, averaged over its leads.
        self.size = self._sizes() if self.leads_share else None
        self._starts: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def __getitem__(self, name: str) -> Pool:
        return self._pools[name]

    def _pool(self, name: str, leads: np.ndarray) -> Pool:
        keys, groups = self._model.keys, self._model.groups
        rows = groups[name].rows
        strand = keys.strand[rows[0]]
        kin = [other for other, group in groups.items() if keys.strand[group.rows[0]] == strand]
        shared = leads[rows] == len(kin)
        fewest = min(groups[other].rows.size for other in kin)
        if not self._coherent or shared.sum() < fewest / 2:
            return Pool(rows, name, np.arange(rows.size))
        anchor = min(kin, key=lambda other: keys.lead[groups[other].rows[0]])
        return Pool(rows[shared], anchor, np.flatnonzero(leads[groups[anchor].rows] == len(kin)))

    def _sizes(self) -> np.ndarray:
        share = np.empty(len(self._model.keys))
        for name, group in self._model.groups.items():
            ordered = self._model.plain_laws[name].ordered
            share[group.rows] = (
                np.searchsorted(ordered, self._model.scores[group.rows]) / ordered.size
            )
        return (np.bincount(self._key_index, share) / np.bincount(self._key_index))[self._key_index]

    def draw(self, case: CaseTable, n: int, described: np.ndarray) -> tuple[np.ndarray, bool]:
        """`n` rows of the bank for one case, in random order, and whether they all differ."""
        name = str(case.group[0])
        if self._block is not None:
            order = self._in_runs(name, case, self._block)
        elif self.by_similarity:
            order = self._similar(self[name], case.key, n, described)
        else:
            rows = self[name].rows
            order = rows[shuffled(self._seed, Stream.BASE, case.key, self._model.keys.key[rows])]
        return np.resize(order, n), n <= order.size

    def _similar(self, pool: Pool, key: np.ndarray, n: int, described: np.ndarray) -> np.ndarray:
        near = self._model.groups[pool.anchor].neighbourhood
        assert near is not None
        labels = self._model.keys.key[pool.rows]
        chosen, weights = near.similar(near.distances(described, key)[pool.anchor_positions])
        order = weighted_order(self._seed, key, labels[chosen], weights)
        chosen, weights = chosen[order], weights[order]
        if n < chosen.size:
            at = pool.anchor_positions[chosen]
            chosen = chosen[spanning_order(near.shapes[at], near.shapes_apart[at], weights, n)]
        return pool.rows[chosen[shuffled(self._seed, Stream.SHUFFLE, key, labels[chosen])]]

    def run_starts(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Rows in time order, and the positions among them at which a whole run starts."""
        if name not in self._starts:
            self._starts[name] = self._find_run_starts(name, self._block or 1)
        return self._starts[name]

    def _find_run_starts(self, name: str, block: int) -> tuple[np.ndarray, np.ndarray]:
        keys, rows = self._model.keys, self[name].rows
        if self._seasonal:
            # A run passes through other seasons' groups.
            related = np.isin(keys.series, keys.series[rows]) & self._complete
            rows = np.flatnonzero(related & (keys.lead == keys.lead[rows[0]]))
        rows = rows[np.lexsort((keys.order[rows], keys.series[rows]))]
        follows = (np.diff(np.rint(keys.order[rows])) == 1) & (np.diff(keys.series[rows]) == 0)
        stretch = np.concatenate([[0], np.cumsum(~follows)])
        count = max(0, rows.size - block + 1)
        starts = np.flatnonzero(stretch[:count] == stretch[block - 1 :][:count])
        if starts.size < 2:
            raise ValueError(
                f"block={block} needs at least two runs of {block} consecutive calibration cases"
                f"{in_group(name)}, but the longest stretch has {np.bincount(stretch).max()}. "
                "Use a shorter block."
            )
        return rows, starts

    @cached_property
    def _year(self) -> float:
        """Time steps in a year."""
        keys = self._model.keys
        first = keys.lead == keys.lead.min()
        order, index = np.unique(keys.order[first], return_index=True)
        steps, turned = np.diff(order), np.diff(keys.phase[first][index]) % 1
        rate = turned[np.rint(steps) == 1].mean()
        return float(steps.sum() / (turned + np.rint(steps * rate - turned)).sum())

    def _in_runs(self, name: str, case: CaseTable, block: int) -> np.ndarray:
        keys = self._model.keys
        rows, starts = self.run_starts(name)
        run, offset = divmod(int(np.rint(case.order[0])), block)
        if self._seasonal and self._year > 1:
            apart = (keys.order[rows[starts]] - run * block + self._year / 2) % self._year
            starts = starts[abs(apart - self._year / 2) <= 0.5]
        run_key = hash_words(case.series, run)
        drawn = rows[
            starts[shuffled(self._seed, Stream.RUN, run_key, keys.key[rows[starts]])] + offset
        ]
        # Leap days can put a run one step outside the season.
        stray = keys.group[drawn] != name
        if stray.any() or not drawn.size:
            own = self[name].rows
            spare = own[shuffled(self._seed, Stream.BASE, case.key, keys.key[own])]
            return np.where(stray, np.resize(spare, drawn.size), drawn) if drawn.size else spare
        return drawn
