"""The slow change of a run's mean and variability, from the climate of the calibration."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcpd._model.climate.gauges import Difference, gauge_for, monthly_ratio
from xcpd._model.climate.shrinking import Evidence, limited, steadied
from xcpd._model.climate.timeline import Dates, Lines, Timeline, month_of
from xcpd._model.fields import divisor
from xcpd._model.filling import with_nan
from xcpd._model.pairs import PREDICTION
from xcpd._model.stacks import BATCH_BYTES, Stack
from xcpd._numerics.geometry import Block, Bounds

#: A case's fields: the run's slow mean, its change, and the ratio by which its variance changed.
CHANGE, VARIANCE = "climate:change", "climate:variance"
FIELDS = (PREDICTION, CHANGE, VARIANCE)
#: A cell that lacks more than this share of some month's values has no climate.
_MOST_MISSING = 0.25
#: The most stretches of whole years whose means are compared.
_BLOCKS = 16
_SLAB = 2**14

Gauges = list[tuple[slice, Difference]]


def gauges_of(blocks: tuple[Block, ...], bounds: Bounds | None) -> Gauges:
    limits = bounds or [(-np.inf, np.inf)] * len(blocks)
    return [(block.cells, gauge_for(*own)) for block, own in zip(blocks, limits, strict=True)]


def joined(gauges: Gauges, method: str, *arrays: Any) -> np.ndarray:
    """What each variable's gauge makes of its own cells of these arrays."""
    parts = [getattr(g, method)(*(array[..., cells] for array in arrays)) for cells, g in gauges]
    parts = [
        np.broadcast_to(p, arrays[0][..., c].shape) for p, (c, _) in zip(parts, gauges, strict=True)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


@dataclass(frozen=True, eq=False)
class Run:
    """One or more series, such as scenarios or stations, at the same dates."""

    years: np.ndarray
    #: Each series' identity, and the name of its place. Those of one place share a reference.
    series: np.ndarray
    places: np.ndarray
    members: int
    #: One row a date, of (members, series, cells) values.
    stack: Stack
    gauges: Gauges

    def batches(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Positions among `rows` and their heights, cut alike however the run is chunked."""
        step = max(1, BATCH_BYTES // (8 * self.stack.shape[1]))
        for at in np.split(np.arange(rows.size), np.arange(step, rows.size, step)):
            values = with_nan(self.stack.read(rows[at])).astype(np.float64, copy=False)
            shaped = values.reshape(at.size, self.members, self.series.size, -1)
            yield at, joined(self.gauges, "height", shaped)

    def marks(self, heights: np.ndarray) -> np.ndarray:
        """(dates, series, variables) numbers by which a batch can be known again."""
        means = [np.nansum(abs(heights[..., cells]), axis=-1) for cells, _ in self.gauges]
        return np.stack(means, axis=-1).mean(axis=1)


@dataclass(frozen=True, eq=False)
class SlowChange:
    timeline: Timeline
    #: (knots, months, fields, series, cells), with the fields of `FIELDS`.
    table: np.ndarray

    def at(self, name: str, years: np.ndarray, series: np.ndarray) -> np.ndarray:
        """One field for some cases. `series` has the position of each one's series."""
        result = np.empty((years.size, self.table.shape[-1]), self.table.dtype)
        for i in np.unique(series):
            table = self.table[:, :, FIELDS.index(name), i]
            result[series == i] = self.timeline.read(table, years[series == i])
        return result


@dataclass(frozen=True, eq=False)
class Baseline:
    """The model's climate while the observations were made."""

    months: np.ndarray
    places: np.ndarray
    #: (months, places, cells).
    mean: np.ndarray
    variance: np.ndarray
    #: How many values it rests on.
    count: float


def measure(
    run: Run, since: Baseline | np.ndarray, refuse_gaps: Callable[[int], None]
) -> tuple[SlowChange, Baseline, np.ndarray]:
    """The run's change since a baseline, or since some of its own years; that baseline; its marks.

    It reads the run twice. `refuse_gaps` is told the first cell, if any, with too many gaps.
    """
    timeline = Timeline.of(run.years)
    if isinstance(since, Baseline):
        timeline = replace(timeline, months=np.intersect1d(timeline.months, since.months))
    rows = np.argsort(run.years, kind="stable")
    rows = rows[np.isin(month_of(run.years[rows]), timeline.months)]
    dates, shape = Dates(timeline, run.years[rows]), (run.series.size, run.gauges[-1][0].stop)
    count = since.count if isinstance(since, Baseline) else since.size * run.members
    places, place = np.unique(run.places, return_inverse=True)

    def reference(name: str, table: np.ndarray) -> np.ndarray:
        """(months, series, cells)."""
        if isinstance(since, Baseline):
            found = getattr(since, name)[np.searchsorted(since.months, timeline.months)]
            return found[:, np.searchsorted(since.places, run.places)].astype(np.float64)
        own = np.tensordot(timeline.hats(since).mean(axis=0), table, 1)
        return np.stack([own[:, place == i].mean(axis=1) for i in range(places.size)], 1)[:, place]

    def solved(lines: Lines) -> list[np.ndarray]:
        return [part.reshape(*part.shape[:-1], *shape) for part in lines.solve()]

    lines = Lines(dates, shape[0] * shape[1])
    marks = np.full((run.years.size, run.series.size, len(run.gauges)), np.nan)
    for at, heights in run.batches(rows):
        lines.add(at, heights.reshape(at.size, run.members, -1))
        marks[rows[at]] = run.marks(heights)
    (means, scatter), missing = solved(lines), lines.missing.reshape(-1, *shape)
    lacking = missing.max(axis=0) > _MOST_MISSING
    if (partly := lacking & (missing.min(axis=0) < 0.999)).any():
        refuse_gaps(int(np.argwhere(partly)[0, 1]))
    usual = reference("mean", means)
    lacking |= np.isnan(usual).any(axis=0)
    usual = np.nan_to_num(usual)

    amplitudes = _amplitudes(run.gauges, limited(means, dates), usual)
    lines, memory, excess = _weather(run, rows, dates, dates.sharpened(means), amplitudes)
    variances, noise = solved(lines)
    # A line takes up more of the weather where neighbouring dates are alike.
    taken = np.minimum((1 + memory) / (1 - memory), dates.per_month) * timeline.knots.size
    variances /= np.maximum(1 - taken / run.members / dates.counts[:, None, None], 0.25)
    variance = np.nan_to_num(np.maximum(reference("variance", variances), 0))

    table = np.empty((*means.shape[:2], len(FIELDS), *shape), np.float32)
    for gauge, cells in _slabs(run):
        seen = Evidence(dates, run.members, count, scatter[cells], memory[cells], excess[cells])
        mean = steadied(
            means[cells], usual[cells], seen, proportional=gauge.proportional, of_mean=True
        )
        # Squares forget faster than the values do.
        seen = Evidence(dates, run.members, count, noise[cells], seen.memory**2, seen.excess**0.5)
        varying = steadied(
            variances[cells], variance[cells], seen, proportional=True, of_mean=False
        )
        found = (
            gauge.value(mean),
            gauge.change(mean, usual[cells]),
            monthly_ratio(varying, variance[cells]),
        )
        table[cells] = dates.sharpened(np.stack(found, axis=2))
    table[..., lacking] = usual[:, lacking] = np.nan
    first = np.unique(place, return_index=True)[1]
    baseline = Baseline(timeline.months, places, usual[:, first], variance[:, first], count)
    return SlowChange(timeline, table), baseline, marks


def _slabs(run: Run) -> Iterator[tuple[Difference, tuple[Any, ...]]]:
    """Indices of some cells of one variable and series, whose temporaries stay small."""
    for series in range(run.series.size):
        for cells, gauge in run.gauges:
            for start in range(cells.start, cells.stop, _SLAB):
                yield gauge, (..., series, slice(start, min(start + _SLAB, cells.stop)))


def _amplitudes(gauges: Gauges, means: np.ndarray, usual: np.ndarray) -> np.ndarray | None:
    """A table of how the change in the mean scales the weather; None if it does not."""
    if all(type(gauge) is Difference for _, gauge in gauges):
        return None
    # One month's mean is too noisy to divide by, so the year's has an equal say.
    change = joined(gauges, "change", means, usual)
    year = joined(gauges, "change", means.mean(1, keepdims=True), usual.mean(0, keepdims=True))
    return joined(gauges, "amplitude", (change + year) / 2, usual)


def _weather(
    run: Run, rows: np.ndarray, dates: Dates, means: np.ndarray, amplitudes: np.ndarray | None
) -> tuple[Lines, np.ndarray, np.ndarray]:
    """Lines through the squared anomalies, and each cell's `Evidence.memory` and `.excess`."""
    lines, read = Lines(dates, means[0, 0].size), dates.timeline.read
    lagged, power = np.zeros((2, *means.shape[2:]))
    last = np.zeros((run.members, *means.shape[2:]))
    since = dates.years - dates.years[0] + 1e-6
    block = np.unique(since // np.ceil(since[-1] / _BLOCKS), return_inverse=True)[1]
    totals = np.zeros((block[-1] + 1, *power.shape))
    for at, heights in run.batches(rows):
        anomalies = heights - read(means, dates.years[at])[:, None]
        if amplitudes is not None:
            anomalies /= read(amplitudes, dates.years[at])[:, None]
        lines.add(at, np.square(anomalies).reshape(at.size, run.members, -1))
        anomalies[np.isnan(anomalies)] = 0
        lagged += np.einsum("tmsc,tmsc->sc", anomalies[1:], anomalies[:-1])
        lagged += (anomalies[0] * last).sum(axis=0)
        power += np.einsum("tmsc,tmsc->sc", anomalies, anomalies)
        last = anomalies[-1]
        for i in np.unique(block[at]):
            totals[i] += anomalies[block[at] == i].sum(axis=(0, 1))
    memory = (lagged / divisor(power)).clip(0, 0.98)
    slow = np.einsum("bsc,bsc->sc", totals, totals) / divisor(power)
    slow *= len(totals) / max(len(totals) - dates.timeline.knots.size, 1)
    return lines, memory, np.maximum(slow * (1 - memory) / (1 + memory), 1)
