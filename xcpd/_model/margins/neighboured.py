"""Margins that use neighbouring leads or times, with others in reserve for cases without them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from xcpd._model.margins.base import Stored, kind_for, load_margins
from xcpd._model.margins.scaled import (
    LOCATION,
    SCALE,
    CrossFit,
    Memo,
    Moments,
    Recorded,
    Scaled,
    by_rows,
)
from xcpd._model.pairs import NEIGHBOUR, Batch, Pairs
from xcpd._model.settings import Settings
from xcpd._model.stacks import MemoryStack
from xcpd._numerics.device import to_host
from xcpd._numerics.geometry import Bounds, Geometry
from xcpd._numerics.missing import LARGEST_VALUE


@dataclass(frozen=True, eq=False)
class Neighboured(Scaled):
    kind = "neighboured"

    #: The kind of neighbour that `full` uses and `reserve` does not.
    needs: str
    full: Scaled
    reserve: Scaled

    @classmethod
    def takes(cls, settings: Settings) -> bool:
        return bool(settings.neighbours)

    @classmethod
    def fewest_cases(cls, settings: Settings) -> int:
        return kind_for(replace(settings, neighbours=())).fewest_cases(settings)

    @classmethod
    def cross_fit(cls, pairs: Pairs, settings: Settings, memo: Memo) -> CrossFit:
        needs, fewer = (
            settings.neighbours[-1],
            replace(settings, neighbours=settings.neighbours[:-1]),
        )
        kinds: list[Any] = [kind_for(replace(settings, neighbours=())), kind_for(fewer)]
        reserve = (
            kinds[1].cross_fit(pairs.with_neighbours(fewer.neighbours), fewer, memo).recorded()
        )
        full = kinds[0].cross_fit(pairs, settings, memo).recorded()
        everything = np.arange(len(pairs))
        has = _has(needs, pairs.read(everything))[:, None]
        stacks = {
            name: MemoryStack(
                np.where(has, *(f.pairs.stacks[name].read(everything) for f in (full, reserve)))
            )
            for name in (LOCATION, SCALE)
        }
        margins = cls(reserve.margins.variables, needs, full.margins, reserve.margins)
        return CrossFit(margins, pairs.with_stacks(stacks), Recorded.read)

    @property
    def seasonal(self) -> bool:
        return self.full.seasonal

    def moments(self, batch: Batch) -> Moments:
        return by_rows(batch, _has(self.needs, batch), partial(_either, self.full, self.reserve))

    def dump(self) -> Stored:
        return {"needs": self.needs, "full": self.full.stored(), "reserve": self.reserve.stored()}

    @classmethod
    def load(cls, stored: Stored, geometry: Geometry, bounds: Bounds | None) -> Self:
        parts: list[Any] = [load_margins(stored[k], geometry, bounds) for k in ("full", "reserve")]
        return cls(parts[1].variables, stored["needs"], *parts)


def _has(kind: str, batch: Batch) -> np.ndarray:
    present = [(abs(field) < LARGEST_VALUE).any(axis=1) for field in batch.named(NEIGHBOUR + kind)]
    return np.any([to_host(rows) for rows in present], axis=0)


def _either(full: Scaled, reserve: Scaled, has: bool, batch: Batch) -> Moments:
    return (full if has else reserve).moments(batch)
