"""Archives with gaps, made whole so that their cases can be scored and serve as bases."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from xcpd._model.fields import clipped
from xcpd._model.filling import ErrorFiller, Filler, with_nan
from xcpd._model.pairs import PREDICTION, RESIDUAL, TRUTH, Batch, Pairs
from xcpd._numerics.geometry import Bounds, Geometry


def prediction_filler(pairs: Pairs) -> Filler:
    return Filler.fit(pairs.only(PREDICTION).sample().prediction, pairs.geometry)


def completed(pairs: Pairs) -> Pairs:
    """A missing prediction is guessed, and a missing truth is the prediction plus a drawn error."""
    sides, geometry = pairs.only(PREDICTION, TRUTH), pairs.geometry
    sample = sides.sample(run=4)
    errors = ErrorFiller.fit(_errors(sample), sample.cases, geometry)
    predict = partial(_prediction, prediction_filler(pairs), geometry, pairs.bounds)
    stacks = {
        PREDICTION: sides.derive(predict),
        TRUTH: sides.derive(partial(_truth, predict, errors, pairs.bounds)),
    }
    return replace(pairs.with_stacks(stacks), truth_ids=np.arange(len(pairs)), gappy=False)


def with_whole_residuals(pairs: Pairs) -> Pairs:
    own = pairs.only(RESIDUAL, TRUTH)
    sample = own.sample(run=4)
    filler = ErrorFiller.fit(sample.fields[RESIDUAL], sample.cases, pairs.geometry, centred=True)
    return pairs.with_stacks({RESIDUAL: own.derive(partial(_residual, filler))})


def _errors(batch: Batch) -> np.ndarray:
    return with_nan(batch.truth) - with_nan(batch.prediction)


def _prediction(
    filler: Filler, geometry: Geometry, bounds: Bounds | None, span: slice, batch: Batch
) -> np.ndarray:
    gaps = np.isnan(with_nan(batch.prediction)) & geometry.valid
    return filler.guess_within(batch.prediction, gaps, geometry, bounds)[0]


def _truth(
    predict: partial, errors: ErrorFiller, bounds: Bounds | None, span: slice, batch: Batch
) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        drawn = predict(span, batch) + errors(_errors(batch), batch.cases)
    gaps = np.isnan(with_nan(batch.truth)) & errors.geometry.valid
    within: np.ndarray = clipped(drawn, errors.geometry, bounds)
    return np.where(gaps, within, batch.truth)


def _residual(filler: ErrorFiller, span: slice, batch: Batch) -> np.ndarray:
    return filler(batch.fields[RESIDUAL], batch.cases)
