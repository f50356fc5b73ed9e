"""Scoring without a calibration."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels import Layout, Pairs
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._numerics.device import to_host
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.missing import both_usable, usable
from xcpd._numerics.scores import Score
from xcpd._workflow.case_map import map_cases
from xcpd._workflow.checks import check_choice
from xcpd._workflow.fitting.model import score_on
from xcpd._workflow.fitting.survey import gap_error
from xcpd._workflow.inputs import with_samples
from xcpd._workflow.rows import Rows, device_of_rows, is_lazy

#: A prediction with only such dimensions is a single field.
_SPATIAL = ("lat", "lon", "y", "x", "level")


def plain_scores(
    prediction: xr.DataArray | xr.Dataset,
    truth: xr.DataArray | xr.Dataset,
    chosen: Score,
    weights: str | xr.DataArray | None,
    dim: str | Sequence[str] | None,
    missing: str,
) -> tuple[Rows, Pairs]:
    """(cases, samples, 1) scores, and the pairs that they belong to."""
    check_choice("missing", missing, ("raise", "mask"))
    if chosen.needs_fit:
        raise ValueError(
            f"The score {chosen.name!r} has to be fitted. Pass the result of "
            f"calibrate(..., score={chosen.name!r}) in its place."
        )
    archive = ParsedInput(prediction, "prediction")
    if dim is None and all(archive.roles[name] in _SPATIAL for name in archive.dims):
        dim = ()
    layout = Layout.learn(prediction, truth, dim=dim, weights=weights)
    if len(set(layout.units)) > 1:
        raise ValueError(
            f"Variables in the units {layout.units} can be scored together only when each is "
            "scaled by its error. Pass a calibration, or score them one at a time."
        )
    geometry = Geometry.build(layout.blocks, layout.weights)
    chosen.check(geometry)
    pairs = layout.pair(prediction, truth)
    fields = with_samples(pairs)
    # The first case shows the fixed mask; this is unusable wherever either of its sides is.
    first = np.maximum(abs(fields[0][:1, :1]), abs(fields[1][:1, :1]))
    shape = (pairs.rows.size, *first.shape[1:])
    if is_lazy(first):
        import dask.array as da

        first = da.broadcast_to(first, shape, chunks=(fields[0].chunks[0], *shape[1:]))
    else:
        first = np.broadcast_to(to_host(first), shape)
    labels = pairs.cases.table.label[pairs.rows]
    task = _PlainScore(
        chosen, geometry, labels, missing, layout.locate, device_of_rows(pairs.prediction)
    )
    return map_cases(task, [*fields, first], [], width=1), pairs


@dataclass(frozen=True, eq=False)
class _PlainScore:
    score: Score
    geometry: Geometry
    labels: np.ndarray
    missing: str
    locate: Callable[[int], str]
    device: str

    def __call__(self, rows: np.ndarray, fields: Sequence[np.ndarray], _: Any) -> np.ndarray:
        sides = np.broadcast_arrays(*fields[:2])
        cases, samples, cells = sides[0].shape
        prediction, truth = (side.reshape(-1, cells) for side in sides)
        fixed, ok = usable(fields[2][0]), both_usable(prediction, truth)
        fixed = np.ones(cells, bool) if fixed is None else fixed[0]
        ok = np.ones(truth.shape, bool) if ok is None else ok
        odd = np.flatnonzero((ok != fixed).any(axis=1))
        if odd.size and self.missing == "raise":
            row, labels = odd[0], np.unique(self.labels[rows[odd // samples]])
            labels = labels if (fixed & ~ok[row]).any() else self.labels[:1]
            fix = "Pass missing='mask' to score each case on the cells that it has"
            raise gap_error(labels, prediction[row], truth[row], fixed, self.locate, fix)
        scores = np.full(len(truth), np.nan)
        for at in [np.setdiff1d(np.arange(len(truth)), odd), *odd[:, None]]:
            if at.size and all(ok[at[0], block.cells].any() for block in self.geometry.blocks):
                geometry = Geometry.build(self.geometry.blocks, self.geometry.weights, ok[at[0]])
                residual = np.where(ok[at], truth[at], 0) - np.where(ok[at], prediction[at], 0)
                scores[at] = score_on(
                    self.device, self.score, geometry, residual, prediction[at], None
                )
        return scores.reshape(cases, samples, 1)
