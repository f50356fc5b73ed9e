"""Pointwise bands around new predictions."""

from __future__ import annotations

from typing import Any, TypeVar

import xarray as xr

from xcpd._workflow.band_rule import Envelope
from xcpd._workflow.calibration import Calibration, state_of
from xcpd._workflow.case_map import map_cases
from xcpd._workflow.covariates import covariate_columns, without_covariates
from xcpd._workflow.inputs import check_labelled
from xcpd._workflow.rows import as_lazy
from xcpd._workflow.state import digest

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def bands(prediction: Labelled, cal: Calibration) -> Labelled:
    """The lazy pointwise band of each case, along a dimension ``bound`` = ``lower``, ``upper``.

    `cal` comes from `Calibration.with_bands`, which sets the risk that the band controls.
    """
    check_labelled(prediction=prediction)
    state = state_of(cal)
    if state.bands is None:
        raise ValueError(
            "This calibration has no bands. Make one that has with "
            "cal.with_bands(prediction, truth), on cases that it has not seen."
        )
    localizer = state.model.settings.localizer
    own = without_covariates(prediction, localizer)
    fields, cases = state.layout.prediction(own, lazy=True)
    keys, cells = cases.table, fields.shape[-1]
    state.model.check_cases(keys)
    edges = map_cases(
        Envelope(state, keys, state.bands),
        [as_lazy(fields.reshape(cases.size, 1, cells), max(1, 2**17 // cells))],
        covariate_columns(localizer, prediction, cases),
        width=2 * cells,
        token=digest(state.fingerprint, state.bands, keys.identity),
    )
    edges = edges.astype(fields.dtype).reshape(*cases.shape, 2, cells)
    result: Any = state.layout.restore(edges, cases, extra_dims=("bound",), like=own)
    rule = {"cpd_band_alpha": state.bands.alpha, "cpd_band_delta": state.bands.delta}
    result = result.assign_attrs({name: value for name, value in rule.items() if value is not None})
    return result.assign_coords(bound=["lower", "upper"])
