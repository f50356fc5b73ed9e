"""Margins for a free run: the observed seasonal distribution, moved by the model's slow change."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from xcpd._model.climate.change import CHANGE, VARIANCE, Gauges, gauges_of, joined
from xcpd._model.climate.timeline import Timeline, month_of
from xcpd._model.filling import with_nan
from xcpd._model.margins.base import Maps, Margins, Stored
from xcpd._model.margins.climate_seasons import Seasons
from xcpd._model.margins.scaled import Scaled
from xcpd._model.pairs import PREDICTION, RESIDUAL, TRUTH, Batch, Pairs
from xcpd._model.settings import Settings
from xcpd._model.stacks import Stack
from xcpd._numerics.device import Array, namespace, to_host
from xcpd._numerics.geometry import Bounds, Geometry

_SHUFFLES = 16


@dataclass(frozen=True, eq=False)
class Move:
    """From the observed climate to that of some cases. Both methods take (cases, fields, cells)."""

    gauges: Gauges
    offset: Array
    slope: Array

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def apply(self, values: Array, *, back: bool = False) -> Array:
        """It writes over `values`."""
        for cells, gauge in self.gauges:
            offset, slope = self.offset[:, None, cells], self.slope[:, None, cells]
            own = gauge.forward(values[..., cells])
            moved = (own - offset) / slope if back else own * slope + offset
            values[..., cells] = gauge.backward(moved)
        return values


@dataclass(frozen=True, eq=False)
class MovedMaps(Maps):
    observed: Maps
    move: Move

    def __getitem__(self, rows: Array) -> Self:
        move = Move(self.move.gauges, self.move.offset[rows], self.move.slope[rows])
        return replace(super().__getitem__(rows), observed=self.observed[rows], move=move)

    def encode(self, values: Array) -> Array:
        return self.observed.encode(self.move.apply(values.copy(), back=True))

    def decode(self, latent: Array) -> Array:
        return self.move.apply(self.observed.decode(latent))


@dataclass(frozen=True, eq=False)
class Normals:
    """Each group's months, and for each of those the observed mean and variance."""

    gauges: Gauges
    tables: dict[str, tuple[np.ndarray, np.ndarray]]
    #: For each variable, what is added to its offsets.
    gains: tuple[float, ...]

    @classmethod
    def of(cls, pairs: Pairs) -> Normals:
        gauges, tables = gauges_of(pairs.geometry.blocks, pairs.bounds), {}
        for name, rows in pairs.cases.by_group():
            months, index = np.unique(month_of(pairs.cases.valid[rows]), return_inverse=True)
            sums = np.zeros((3, months.size, pairs.geometry.size))
            for span, batch in pairs[rows].only(TRUTH).stream():
                present = ~np.isnan(with_nan(batch.truth))
                heights = np.where(present, joined(gauges, "height", batch.truth), np.float64(0))
                for month in np.unique(index[span]):
                    own = index[span] == month
                    parts = (present[own], heights[own], heights[own] ** 2)
                    sums[:, month] += [part.sum(axis=0) for part in parts]
            # A month without values at some cell has that cell's other months to go by.
            sums = np.where(sums[0] > 0, sums, sums.sum(axis=1, keepdims=True))
            mean, square = sums[1:] / np.maximum(sums[0], 1)
            tables[name] = months, np.stack([mean, square - mean**2], axis=1).astype(np.float32)
        return cls(gauges, tables, (0.0,) * len(gauges))

    @np.errstate(invalid="ignore", divide="ignore")
    def move(self, batch: Batch) -> Move:
        change, ratio = (to_host(batch.fields[name]) for name in (CHANGE, VARIANCE))
        normals = np.empty((len(batch), 2, change.shape[1]), np.float32)
        offset, slope = np.empty((2, *change.shape), change.dtype)
        for name, rows in batch.cases.by_group():
            months, table = self.tables[name]
            normals[rows] = Timeline(np.zeros(1), months).read(table[None], batch.cases.valid[rows])
        for (cells, gauge), gain in zip(self.gauges, self.gains, strict=True):
            slope[:, cells] = np.sqrt(ratio[:, cells].clip(gauge.steepest**-2, gauge.steepest**2))
            own = (part[:, cells] for part in (change, slope, normals[:, 0], normals[:, 1]))
            offset[:, cells] = gauge.offset(*own) + gain
        xp = namespace(batch.prediction)
        return Move(self.gauges, xp.asarray(offset), xp.asarray(slope))


@dataclass(frozen=True, eq=False)
class Climate(Margins):
    kind = "climate"
    standard = True
    #: Even spacing serves one case's forecast, but would cut off a long run's extremes.
    arranges = False

    normals: Normals
    #: The margins of the truths, once the model's slow change is taken out of them.
    observed: Scaled

    @classmethod
    def takes(cls, settings: Settings) -> bool:
        return settings.correction == "climate"

    @classmethod
    def fit(cls, pairs: Pairs, settings: Settings, fitting: np.ndarray) -> tuple[Climate, Stack]:
        normals = Normals.of(pairs[np.flatnonzero(fitting)])
        steady = pairs.derive(partial(_unmoved, normals))
        # The seasonal terms take only the shape of a prediction.
        stacks = {PREDICTION: steady, TRUTH: steady}
        observed, residuals = Seasons.fit(replace(pairs, stacks=stacks), settings, fitting)
        margins = cls(normals, observed)
        if any(gauge.proportional for _, gauge in normals.gauges):
            sample = pairs.with_stacks({RESIDUAL: residuals})[np.flatnonzero(fitting)].sample()
            margins = cls(replace(normals, gains=margins._gains(sample, pairs.geometry)), observed)
        return margins, residuals

    def _gains(self, sample: Batch, geometry: Geometry) -> tuple[float, ...]:
        """Noise in a scale raises a skewed variable's mean. These restore the observed totals."""
        maps, latent, truth = self.at(sample), sample.fields[RESIDUAL], with_nan(sample.truth)
        made, gains = np.zeros(truth.shape), []
        # Steps of the golden ratio fall in with no season.
        for step in (np.arange(1, _SHUFFLES + 1) * 0.618034 % 1 * len(sample)).astype(int):
            made += maps.decode(np.roll(latent, step, axis=0)[:, None])[:, 0] / _SHUFFLES
        for cells, gauge in self.normals.gauges:
            counted = geometry.valid[cells] & ~np.isnan(truth + made)[:, cells]
            own, seen = (gauge.height(side[:, cells][counted]) for side in (made, truth))
            skewed = gauge.proportional and seen.size and seen.std() > seen.mean() / 3 and own.any()
            gains.append(
                float(np.clip(np.log(seen.mean() / own.mean()), -0.2, 0.2)) if skewed else 0.0
            )
        return tuple(gains)

    @property
    def seasonal(self) -> bool:
        return self.observed.seasonal

    @property
    def chooses(self) -> bool:
        """Chosen fields of rain add up to several per cent too much."""
        return not any(variable.bounded for variable in self.observed.variables)

    def at(self, batch: Batch) -> Maps:
        maps = self.observed.at(batch)
        return MovedMaps(maps.centre, maps.bounds, maps, self.normals.move(batch))

    def dump(self) -> Stored:
        tables = self.normals.tables.items()
        normals = [{"group": name, "months": m.tolist(), "table": t} for name, (m, t) in tables]
        return {"normals": normals, "gains": self.normals.gains, "observed": self.observed.dump()}

    @classmethod
    def load(cls, stored: Stored, geometry: Geometry, bounds: Bounds | None) -> Self:
        tables = {g["group"]: (np.array(g["months"]), g["table"]) for g in stored["normals"]}
        normals = Normals(gauges_of(geometry.blocks, bounds), tables, tuple(stored["gains"]))
        return cls(normals, Seasons.load(stored["observed"], geometry, bounds))


def _unmoved(normals: Normals, span: slice, batch: Batch) -> np.ndarray:
    return normals.move(batch).apply(with_nan(batch.truth)[:, None], back=True)[:, 0]
