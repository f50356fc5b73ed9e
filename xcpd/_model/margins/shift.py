"""Margins that only move the prediction, by the part of its error that can be foreseen."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from xcpd._model import folds
from xcpd._model.fields import clipped, per_cell, zero_masked
from xcpd._model.margins.base import Maps, Margins, Stored
from xcpd._model.margins.shift_design import choose_design
from xcpd._model.pairs import PREDICTION, TRUTH, Batch, Pairs
from xcpd._model.settings import Settings
from xcpd._model.stacks import Stack, batch_rows, spans_between
from xcpd._numerics.device import Array, namespace, to_host
from xcpd._numerics.geometry import Bounds, Geometry
from xcpd._numerics.pooling import Components, Pooling, rowwise_product
from xcpd._numerics.regression import Regression, harmonics
from xcpd._numerics.resident import resident

CORRECTIONS = (None, "bias", "linear", "pattern")
_BLOCK_BYTES = 48 * 2**20


@dataclass(frozen=True, eq=False)
class Correction:
    """The expected error of each cell, given the time of year and the prediction."""

    harmonics: int
    coefficients: np.ndarray
    slope: np.ndarray | None
    mean_prediction: np.ndarray
    patterns: Components | None

    def apply(self, prediction: Array, phase: np.ndarray, geometry: Geometry) -> Array:
        """`prediction` has no NaN."""
        design = harmonics(phase, self.harmonics)
        if self.patterns is not None:
            pooled = Pooling.of(geometry).means(prediction)
            design = np.hstack([design, self.patterns.project(pooled)])
        design = namespace(prediction).asarray(design.astype(self.coefficients.dtype))
        change = rowwise_product(design, resident(self.coefficients, prediction))
        if self.slope is not None:
            anomaly = prediction - resident(self.mean_prediction, prediction)
            change = change + resident(self.slope, prediction) * anomaly
        return (prediction + change).astype(prediction.dtype, copy=False)


@dataclass(frozen=True, eq=False)
class Shift(Margins):
    """The paper's method if there are no corrections. Latent values keep the truth's units."""

    kind = "shift"

    geometry: Geometry
    bounds: Bounds | None
    corrections: dict[str, Correction]
    #: For each group and variable, how far past a bound a prediction lies by rounding alone.
    slack: dict[str, np.ndarray]
    #: Which variables' truths are often exactly on a bound, as rain is.
    sticky: list[bool] | None = None

    @classmethod
    def takes(cls, settings: Settings) -> bool:
        return True

    @classmethod
    def fewest_cases(cls, settings: Settings) -> int:
        return 1 if settings.correction is None else super().fewest_cases(settings)

    @classmethod
    def fit(cls, pairs: Pairs, settings: Settings, fitting: np.ndarray) -> tuple[Shift, Stack]:
        pairs, groups = pairs.only(PREDICTION, TRUTH), dict(pairs.cases.by_group())
        slack = {g: 1e-3 * np.sqrt((pairs.errors[r] ** 2).mean(axis=0)) for g, r in groups.items()}
        margins = cls(pairs.geometry, pairs.bounds, {}, slack, often_on_a_bound(pairs))
        if settings.correction is None:
            return margins, pairs.derive(_error, on_device=True)
        ordered: list[np.ndarray] = []
        for rows in groups.values():
            rows = folds.in_order(pairs.cases, rows)
            ordered += [rows[fitting[rows]], rows[~fitting[rows]]]
        fits = pairs.each(partial(_fit_group, settings.correction), ordered[::2])
        tasks: dict[int, Callable[[Batch], Array]] = {}
        spans: list[slice] = []
        for name, own, rest, fit in zip(groups, ordered[::2], ordered[1::2], fits, strict=True):
            (margins.corrections[name], held_out), offset = fit, spans[-1].stop if spans else 0
            later = pairs.stacks[TRUTH].select(rest).spans() if rest.size else []
            held_out += [(_moved(span, own.size), margins._residual) for span in later]
            for span, task in held_out:
                spans.append(_moved(span, offset))
                tasks[spans[-1].start] = task
        source = np.concatenate(ordered)
        residual = pairs[source].derive(partial(_run_task, tasks), spans, on_device=True)
        return margins, residual.select(np.argsort(source))

    @cached_property
    def seasonal(self) -> bool:
        return any(correction.harmonics for correction in self.corrections.values())

    def at(self, batch: Batch) -> Maps:
        prediction, name, geometry = batch.prediction, str(batch.cases.group[0]), self.geometry
        if (correction := self.corrections.get(name)) is not None:
            centre = correction.apply(
                zero_masked(prediction, geometry), batch.cases.phase, geometry
            )
            return Maps(clipped(centre, geometry, self.bounds), self.bounds, sticky=self.sticky)
        if self.bounds is None:
            return Maps(prediction, None)
        # Rain of −1e-9 would put the smallest thresholds out of every member's reach.
        xp, inside = namespace(prediction), clipped(prediction, geometry, self.bounds)
        excess = zero_masked(abs(inside - prediction), geometry)
        is_real = excess > xp.asarray(per_cell(self.slack[name], geometry))
        centre = xp.where(is_real.any(axis=1, keepdims=True), prediction, inside)
        return Maps(centre, self.bounds, sticky=self.sticky)

    def _residual(self, batch: Batch) -> np.ndarray:
        return zero_masked(batch.truth, self.geometry) - self.at(batch).centre

    def dump(self) -> Stored:
        corrections = [
            {
                "group": name,
                "harmonics": c.harmonics,
                "coefficients": c.coefficients,
                "slope": c.slope,
                "mean": c.mean_prediction,
                "patterns": c.patterns and c.patterns.dump(),
            }
            for name, c in self.corrections.items()
        ]
        slack = {name: values.tolist() for name, values in self.slack.items()}
        return {"corrections": corrections, "slack": slack, "sticky": self.sticky}

    @classmethod
    def load(cls, stored: Stored, geometry: Geometry, bounds: Bounds | None) -> Self:
        corrections = {
            c["group"]: Correction(
                c["harmonics"],
                c["coefficients"],
                c["slope"],
                c["mean"],
                c["patterns"] and Components.load(c["patterns"]),
            )
            for c in stored["corrections"]
        }
        slack = {name: np.asarray(values) for name, values in stored["slack"].items()}
        return cls(geometry, bounds, corrections, slack, stored["sticky"])


def often_on_a_bound(pairs: Pairs) -> list[bool] | None:
    if pairs.bounds is None:
        return None
    truth, geometry = pairs.only(TRUTH).sample().truth, pairs.geometry
    values = (truth[:, block.cells][:, geometry.valid[block.cells]] for block in geometry.blocks)
    shares = [
        ((v <= low) | (v >= high)).mean()
        for v, (low, high) in zip(values, pairs.bounds, strict=True)
    ]
    return [bool(share > 0.01) for share in shares] if max(shares) > 0.01 else None


def _error(span: slice, batch: Batch) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        return batch.truth - batch.prediction


def _moved(span: slice, offset: int) -> slice:
    return slice(span.start + offset, span.stop + offset)


def _run_task(tasks: dict[int, Callable[[Batch], np.ndarray]], span: slice, batch: Batch) -> Array:
    return tasks[span.start](batch)


def _fit_group(kind: str, pairs: Pairs) -> tuple[Correction, list[tuple[slice, Callable]]]:
    """The correction of cases that are in order, and what gives each run's held-out residuals."""
    geometry, truth = pairs.geometry, pairs.stacks[TRUTH]
    occasions = folds.count(pairs.cases.occasion)
    room = _BLOCK_BYTES // (truth.row_bytes * len(pairs) // occasions)
    design = choose_design(kind, pairs, max(1, min(occasions // 20, 60, room)))
    dtype = np.result_type(pairs.stacks[PREDICTION].dtype, truth.dtype)
    total: Array = 0
    for _, batch in pairs.only(PREDICTION).stream(on_device=True):
        total += zero_masked(batch.prediction, geometry).sum(axis=0, dtype=np.float64)
    mean = (total / len(pairs)).astype(dtype)
    slope_penalty = design.slope_penalty
    if slope_penalty is not None:
        slope_penalty = np.broadcast_to(per_cell(slope_penalty, geometry), geometry.size)
    batches = (
        (design.columns[span], *_anomaly_and_error(geometry, mean, batch))
        for span, batch in pairs.stream(on_device=True)
    )
    fit = Regression.fit(batches, design.penalty, slope_penalty)

    slope = None if fit.slope is None else to_host(fit.slope.astype(dtype))
    coefficients = to_host(fit.coefficients.astype(dtype))
    correction = Correction(design.harmonics, coefficients, slope, to_host(mean), design.patterns)
    held_out = partial(_held_out, fit, geometry, pairs.bounds, mean)
    edges = np.array([run.start for run in folds.runs(pairs.cases.occasion, design.length)])
    # A batch takes the runs that start within it.
    firsts = np.unique(edges // batch_rows(truth.row_bytes, pairs.device), return_index=True)[1]
    lengths = np.split(np.diff(edges, append=len(pairs)), firsts[1:])
    spans = zip(spans_between([*edges[firsts], len(pairs)]), lengths, strict=True)
    return correction, [(s, partial(held_out, design.columns[s], n.tolist())) for s, n in spans]


def _anomaly_and_error(geometry: Geometry, mean: Array, batch: Batch) -> tuple[Array, Array]:
    prediction = zero_masked(batch.prediction, geometry)
    return prediction - mean, zero_masked(batch.truth, geometry) - prediction


def _held_out(
    fit: Regression,
    geometry: Geometry,
    bounds: Bounds | None,
    mean: Array,
    columns: np.ndarray,
    lengths: list[int],
    batch: Batch,
) -> Array:
    left = fit.held_out(columns, *_anomaly_and_error(geometry, mean, batch), lengths)
    if bounds is None:
        return left
    truth = zero_masked(batch.truth, geometry)
    return truth - clipped(truth - left, geometry, bounds)
