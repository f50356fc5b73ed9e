"""Scoring without a calibration."""

from __future__ import annotations

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xcpd._checks import check_choice
from xcpd._labels import Labelled, Layout
from xcpd._labels.fields.indexing import is_lazy
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._model.cases import CaseTable
from xcpd._model.fields import score_on
from xcpd._model.gaps import Locate, gap_error, without
from xcpd._model.pairs import PREDICTION, TRUTH, Batch
from xcpd._numerics.device import Array, namespace, to_host
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.missing import both_usable, usable
from xcpd._numerics.scores import Score
from xcpd._workflow.graphs.case_map import map_cases
from xcpd._workflow.graphs.lazy_stack import device_holding
from xcpd._workflow.reading import Reader, Verified

#: A prediction with only such dimensions is a single field.
_SPATIAL = ("lat", "lon", "y", "x", "level")


def plain_scores(
    prediction: Labelled,
    truth: Labelled,
    chosen: Score,
    weights: str | xr.DataArray | None,
    dim: str | Sequence[str] | None,
    missing: str,
) -> tuple[Any, Verified]:
    """(cases, samples, 1) scores, and the pairs that they belong to."""
    check_choice("missing", missing, ("raise", "mask"))
    if chosen.needs_fit:
        raise ValueError(
            f"The score {chosen.name!r} has to be fitted. Pass the result of "
            f"calibrate(..., score={chosen.name!r}) in its place."
        )
    parsed = ParsedInput(prediction, "prediction")
    if dim is None and all(parsed.roles[name] in _SPATIAL for name in parsed.dims):
        dim = ()
    layout = Layout.learn(prediction, truth, dim=dim, weights=weights)
    if len(set(layout.units)) > 1:
        raise ValueError(
            f"Variables in the units {layout.units} can be scored together only when each is "
            "scaled by its error. Pass a calibration, or score them one at a time."
        )
    geometry = Geometry.build(layout.blocks, layout.weights)
    chosen.check(geometry)
    found = Reader(layout, None).verified(prediction, truth, distinct=False)
    sides = [found.fields[name] for name in (PREDICTION, TRUTH)]
    # The first case shows the fixed mask; this is unusable wherever either of its sides is.
    first = np.maximum(*(abs(side[(0,) * (side.ndim - 1)]) for side in sides))
    shape = (found.rows.size, geometry.size)
    if is_lazy(first):
        import dask.array as da

        first = da.broadcast_to(first, shape, chunks=(sides[0].chunks[0], geometry.size))
    else:
        first = namespace(first).broadcast_to(first, shape)
    task = _PlainScore(chosen, geometry, found.table, missing, layout.locate)
    fields = {**found.fields, "first": first}
    return map_cases(task, fields, 1, lambda: uuid.uuid4().hex, device_holding(sides[0])), found


@dataclass(frozen=True, eq=False)
class _PlainScore:
    score: Score
    geometry: Geometry
    cases: CaseTable
    missing: str
    locate: Locate

    def __call__(self, rows: np.ndarray, fields: Mapping[str, Array]) -> np.ndarray:
        batch = Batch(self.cases[rows], fields)
        prediction, truth = batch.prediction, batch.truth
        fixed, ok = usable(fields["first"][0]), both_usable(prediction, truth)
        if fixed is None and ok is None:
            return score_on(None, self.score, self.geometry, truth - prediction, prediction)
        xp = namespace(truth)
        residual = (
            truth - prediction
            if ok is None
            else xp.where(ok, truth, 0) - xp.where(ok, prediction, 0)
        )
        fixed = np.ones(self.geometry.size, bool) if fixed is None else to_host(fixed)
        ok = np.ones(truth.shape, bool) if ok is None else to_host(ok)
        odd = np.flatnonzero((ok != fixed).any(axis=1))
        if odd.size and self.missing == "raise":
            has_less = (fixed & ~ok[odd[0]]).any()
            labels = np.unique(batch.cases.label[odd]) if has_less else self.cases.label[:1]
            fix = "Pass missing='mask' to score each case on the cells that it has"
            raise gap_error(batch[odd[:1]], labels, fixed, self.locate, fix)
        scores = np.full(len(truth), np.nan)
        for at in [np.setdiff1d(np.arange(len(truth)), odd), *odd[:, None]]:
            if at.size and (geometry := without(~ok[at[0]], self.geometry)) is not None:
                scores[at] = score_on(None, self.score, geometry, residual[at], prediction[at])
        return scores
