"""Giving an ensemble one dimension of times, along which any forecasts are listed."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.tables import TIME_ROLES
from xcpd._labels.time import calendars
from xcpd._labels.time.leads import Timing
from xcpd._stores.ensemble.stored_form import with_dimension

_TIME, _VALID, _START, _LEAD = "time", "valid_time", "forecast_reference_time", "forecast_period"


def along_one_time(dataset: xr.Dataset) -> tuple[xr.Dataset, str | None]:
    """The dataset, and that dimension if it has times at all."""
    timing = Timing.find(ParsedInput(dataset, "ensemble")).without_idle_lead()
    time, lead = timing.time, timing.lead
    if time is None or timing.is_count:
        return dataset, next(iter(timing.dims_of(time)), None)
    dims = list(dict.fromkeys([*timing.dims_of(time), *timing.dims_of(lead)]))
    if not dims:
        dataset, dims = with_dimension(dataset, time), [time]
    if lead is None:
        if not timing.stamps.numbered:
            dataset[time].attrs.setdefault("standard_name", "time")
        return dataset, dims[0]

    sizes = {dim: dataset.sizes[dim] for dim in dims}
    start, end = timing.init_and_valid({d: n for d, n in sizes.items() if d in timing.parsed.dims})
    if timing.leads[0] == "months" and not timing.time_is_valid:
        # A month after 31 January is in February.
        end = end - np.maximum(0, end % calendars.MONTH // calendars.DAY - 27) * calendars.DAY
    dated = {name for name, role in timing.parsed.roles.items() if role in TIME_ROLES}
    spent = {name for name in dated & {*dataset.coords} if {*dataset[name].dims} <= {*dims}}
    spent |= {dataset[name].attrs.get("bounds", name) for name in spent}
    variables = {
        name: _listed(variable, sizes) if name == lead or {*dims} & {*variable.dims} else variable
        for name, variable in dataset.variables.items()
        if name == lead or name not in spent
    }
    coords = {name: variables.pop(name) for name in dataset.coords if name in variables}
    coords[lead].attrs.setdefault("standard_name", _LEAD)
    coords[_LEAD if lead == _TIME else lead] = coords.pop(lead)
    # A dimension's own coordinate must not repeat, as the valid times of several starts may.
    for name in (_TIME, _VALID) if (np.diff(end) > 0).all() else (_VALID,):
        coords[name] = xr.Variable(_TIME, _dates(end, timing), {"standard_name": "time"})
    coords[_START] = xr.Variable(_TIME, _dates(start, timing), {"standard_name": _START})
    return xr.Dataset(variables, coords, dataset.attrs), _TIME


def _dates(codes: np.ndarray, timing: Timing) -> np.ndarray:
    """In the calendar of the ensemble's own times. A year stands for its first day."""
    stamps = timing.stamps
    first = np.zeros(1, "M8[s]") if stamps.numbered else stamps.dates.ravel()[:1]
    origin = calendars.elapsed(calendars.encode(first), stamps.calendar)
    return calendars.shift(first, calendars.elapsed(codes, stamps.calendar) - origin)


def _listed(variable: xr.Variable, sizes: dict[str, int]) -> xr.Variable:
    """The variable with the dimensions `sizes` made into one, in front."""
    others = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
    data = variable.to_base_variable().set_dims({**sizes, **others}).data
    if variable.chunks is not None and len(sizes) > 1 and data.numblocks[1] > 1:
        # Otherwise dask would join the leads of each start into one block.
        data = data.rechunk({0: 1})
    data = data.reshape(math.prod(sizes.values()), *others.values())
    return xr.Variable((_TIME, *others), data, variable.attrs, variable.encoding)
