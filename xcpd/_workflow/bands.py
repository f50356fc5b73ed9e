"""Pointwise bands around new predictions."""

from __future__ import annotations

from functools import partial
from typing import Any, TypeVar

import xarray as xr

from xcpd._model.bands import Envelope
from xcpd._model.pairs import PREDICTION
from xcpd._workflow.calibration import Calibration, state_of
from xcpd._workflow.graphs.case_map import map_cases
from xcpd._workflow.graphs.lazy_stack import in_row_blocks
from xcpd._workflow.graphs.names import token
from xcpd._workflow.reading import read_forecasts

SameKind = TypeVar("SameKind", xr.DataArray, xr.Dataset)


def bands(prediction: SameKind, cal: Calibration) -> SameKind:
    """The lazy pointwise band of each case, along a dimension ``bound`` = ``lower``, ``upper``.

    `cal` comes from `Calibration.with_bands`, which sets the risk that the band controls.
    """
    state = state_of(cal)
    if state.bands is None:
        raise ValueError(
            "This calibration has no bands. Make one that has with "
            "cal.with_bands(prediction, truth), on cases that it has not seen."
        )
    found = read_forecasts(state, prediction)
    cases, fields, cells = found.cases, found.flat, state.model.geometry.size
    fields[PREDICTION] = in_row_blocks(fields[PREDICTION], max(1, 2**17 // cells))
    envelope = Envelope(state.model, cases.table, state.bands, state.layout.locate)
    name = partial(token, state.fingerprint, cases.table, fields, vars(state.bands))
    edges = map_cases(envelope.bands, fields, 2 * cells, name).astype(fields[PREDICTION].dtype)
    edges = edges.reshape(*cases.shape, 2, cells)
    result: Any = state.layout.restore(edges, cases, extra_dims=("bound",), like=found.like)
    rule = {"cpd_band_alpha": state.bands.alpha, "cpd_band_delta": state.bands.delta}
    result = result.assign_attrs({name: value for name, value in rule.items() if value is not None})
    return result.assign_coords(bound=["lower", "upper"])
