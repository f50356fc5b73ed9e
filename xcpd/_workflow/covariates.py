"""Covariates for localisation: from labelled values to a few numbers a case."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels import Cases, Labelled
from xcpd._labels.cases.pairing import look_up
from xcpd._messages import some
from xcpd._model.analogues.localizer import Localizer
from xcpd._model.pairs import COVARIATE, Batch, Pairs
from xcpd._numerics.device import to_host
from xcpd._numerics.features import coarse_summary, coarse_summary_size

_COLUMN = "cpd_column"


def without_covariates(
    prediction: Labelled, localizer: Localizer | None, predictors: Container[str]
) -> Labelled:
    """The prediction without the variables that are only there to localise it."""
    names = localizer.covariates if localizer is not None else None
    if isinstance(prediction, xr.Dataset) and isinstance(names, tuple):
        return prediction.drop_vars(
            [name for name in names if name in prediction.data_vars and name not in predictors]
        )
    return prediction


def summarised(localizer: Localizer, cases: Cases) -> Localizer:
    """Labelled covariates cut down to what localisation uses, small enough to be saved."""
    given = localizer.covariates
    arrays = [given] if isinstance(given, xr.DataArray) else list(given.data_vars.values())
    summaries = {
        f"covariate_{i}": _summary(array, cases).rename({_COLUMN: f"{_COLUMN}_{i}"})
        for i, array in enumerate(arrays)
    }
    return replace(localizer, covariates=xr.Dataset(summaries).compute().drop_encoding())


def covariate_fields(
    localizer: Localizer | None, prediction: Any, cases: Cases, rows: np.ndarray | None = None
) -> dict[str, Any]:
    """One (cases, columns) array a covariate, lazy if that is."""
    given = localizer.covariates if localizer is not None else None
    if given is None:
        return {}
    if isinstance(given, xr.Dataset):
        numbers = range(len(given.data_vars))
        return {f"{COVARIATE}{i}": look_up(cases, given[f"covariate_{i}"], rows) for i in numbers}
    known = prediction.variables if isinstance(prediction, xr.Dataset) else prediction.coords
    if absent := [name for name in given if name not in known]:
        raise ValueError(
            f"The localizer needs the covariates {absent}, but the prediction has only "
            f"{list(known)}. Add them, as in prediction.assign_coords({absent[0]}=...)."
        )
    columns = {}
    for name in given:
        summary = _summary(prediction[name], cases).variable
        sizes = {**cases.sizes, _COLUMN: summary.sizes[_COLUMN]}
        flat = summary.set_dims(sizes).data.reshape(cases.size, -1)
        columns[COVARIATE + name] = flat if rows is None else flat[rows]
    return columns


def _summary(covariate: xr.DataArray, cases: Cases) -> xr.DataArray:
    if covariate.dtype.kind not in "fiub":
        raise TypeError(
            f"The covariate {covariate.name!r} must be numbers; it is {covariate.dtype}."
        )
    inner = [
        dim
        for dim in covariate.dims
        if dim not in cases.dims and not (dim in covariate.coords and _is_time(covariate[dim]))
    ]
    if covariate.chunks is not None:
        covariate = covariate.chunk({dim: -1 if dim in inner else "auto" for dim in covariate.dims})
    shape = tuple(covariate.sizes[dim] for dim in inner)
    return xr.apply_ufunc(
        lambda values: coarse_summary(to_host(values), shape),
        covariate,
        input_core_dims=[inner],
        output_core_dims=[[_COLUMN]],
        dask="parallelized",
        output_dtypes=[np.float64],
        dask_gufunc_kwargs={"output_sizes": {_COLUMN: coarse_summary_size(shape)}},
        keep_attrs="override",
    ).drop_attrs(deep=False)


def _is_time(coordinate: xr.DataArray) -> bool:
    return coordinate.dtype.kind in "Mm" or isinstance(coordinate.to_index(), xr.CFTimeIndex)


def checked_covariates(pairs: Pairs) -> list[np.ndarray]:
    names = [name for name in pairs.stacks if name.startswith(COVARIATE)]
    columns = pairs.only(*names).collect(_columns) if names else []
    for column in columns:
        if not (finite := np.isfinite(column).all(axis=1)).all():
            raise ValueError(
                f"A covariate is missing for {some(pairs.cases.label[~finite])}. Fill it in, or "
                "leave those cases out."
            )
    return columns


def _columns(span: slice, batch: Batch) -> list[np.ndarray]:
    return list(batch.fields.values())
