"""Paired predictions and truths, ready to be fitted on."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xcpd._model.cases import CaseTable
from xcpd._numerics.geometry import Bounds, Geometry
from xcpd._workflow.rows import Rows, select


@dataclass(frozen=True, eq=False)
class Archive:
    prediction: Rows
    truth: Rows
    keys: CaseTable
    geometry: Geometry
    #: (cases, variables): the root mean square of truth minus prediction.
    errors: np.ndarray
    bounds: Bounds | None = None
    #: One (cases, columns) summary for each covariate.
    covariates: tuple[np.ndarray, ...] = ()

    def __getitem__(self, rows: np.ndarray) -> Archive:
        return replace(
            self,
            prediction=select(self.prediction, rows),
            truth=select(self.truth, rows),
            keys=self.keys[rows],
            errors=self.errors[rows],
            covariates=tuple(covariate[rows] for covariate in self.covariates),
        )


def zero_masked(fields: np.ndarray, geometry: Geometry) -> np.ndarray:
    return fields if geometry.valid.all() else np.where(geometry.valid, fields, 0)


def narrowed(geometry: Geometry, valid: np.ndarray) -> Geometry:
    """The geometry without the cells that one case lacks."""
    return Geometry.build(geometry.blocks, geometry.weights, geometry.valid & valid)


def per_cell(values: np.ndarray, geometry: Geometry) -> np.ndarray:
    """One value a variable, on the last axis, spread over its cells."""
    if len(geometry.blocks) == 1:
        return values
    return np.repeat(values, [block.size for block in geometry.blocks], axis=-1)


def clipped(fields: np.ndarray, geometry: Geometry, bounds: Bounds | None) -> np.ndarray:
    if bounds is None:
        return fields
    low, high = per_cell(np.array(bounds, dtype=fields.dtype).T, geometry)
    return np.clip(fields, low, high)
