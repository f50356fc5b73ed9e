"""Bases that follow runs of consecutive past cases."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from xcpd._messages import in_group
from xcpd._model.cases import CaseTable
from xcpd._model.sampler.pools import Pools
from xcpd._numerics.draws import Stream, first_shuffled, hash_words


class Runs:
    def __init__(self, pools: Pools, block: int) -> None:
        self._pools, self._block, self._past = pools, block, pools.past
        strands = np.unique(self._past.strand, return_inverse=True)[1]
        series = self._past.series
        #: The groups are seasons, so a run passes through several.
        self._seasonal = np.unique(hash_words(series, strands)).size > np.unique(series).size
        self._starts: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def starts(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Rows in time order, and the positions among them at which a whole run starts."""
        if name not in self._starts:
            self._starts[name] = self._find_starts(name)
        return self._starts[name]

    def _find_starts(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        past, rows, block = self._past, self._pools[name].rows, self._block
        if self._seasonal:
            related = np.isin(past.series, past.series[rows]) & self._pools.complete
            rows = np.flatnonzero(related & (past.lead == past.lead[rows[0]]))
        rows = rows[np.lexsort((past.order[rows], past.series[rows]))]
        follows = (np.diff(np.rint(past.order[rows])) == 1) & (np.diff(past.series[rows]) == 0)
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
        past = self._past
        first = past.lead == past.lead.min()
        order, index = np.unique(past.order[first], return_index=True)
        steps, turned = np.diff(order), np.diff(past.phase[first][index]) % 1
        rate = turned[np.rint(steps) == 1].mean()
        return float(steps.sum() / (turned + np.rint(steps * rate - turned)).sum())

    def draw(self, case: CaseTable, n: int) -> np.ndarray:
        """Up to `n` different rows of the bank for one case, in random order."""
        past, seed, name, block = self._past, self._pools.seed, str(case.group[0]), self._block
        rows, starts = self.starts(name)
        run, offset = divmod(int(np.rint(case.order[0])), block)
        if self._seasonal and self._year > 1:
            apart = (past.order[rows[starts]] - run * block + self._year / 2) % self._year
            starts = starts[abs(apart - self._year / 2) <= 0.5]
        run_key = hash_words(case.series, run)
        chosen = first_shuffled(seed, Stream.RUN, run_key, past.key[rows[starts]], n)[0]
        drawn = rows[starts[chosen] + offset]
        # Leap days can put a run one step outside the season.
        stray = past.group[drawn] != name
        if stray.any() or not drawn.size:
            spare = self._pools.at_random(name, case.key, n)[0]
            return np.where(stray, np.resize(spare, drawn.size), drawn) if drawn.size else spare
        return drawn
