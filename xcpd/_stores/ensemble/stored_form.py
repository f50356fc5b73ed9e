"""An ensemble as a dataset that follows the CF conventions, and back again."""

from __future__ import annotations

from typing import Any

import xarray as xr

from xcpd._labels.tables import MEMBER_COORDS
from xcpd._stores import skeleton
from xcpd._stores.header import without_header

#: The root attribute that names the variable of a store written from a DataArray.
_DATA_ARRAY = "xcpd_data_array"
#: The root attribute that names another, which the ensemble itself did not have.
_ADDED = "xcpd_added"
#: What xarray calls an unnamed DataArray in a store.
UNNAMED = "__xarray_dataarray_variable__"
_PROVENANCE = ("cpd_", "xcpd_version", "history")


def stored(ensemble: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(ensemble, xr.Dataset):
        dataset = ensemble.copy()
        dataset.attrs = own_attrs(dataset.attrs)
    elif isinstance(ensemble, xr.DataArray):
        name = UNNAMED if ensemble.name is None else ensemble.name
        made = {k: v for k, v in ensemble.attrs.items() if str(k).startswith(_PROVENANCE)}
        dataset = ensemble.to_dataset(name=name).assign_attrs({**made, _DATA_ARRAY: name})
    else:
        raise TypeError(f"ensemble must be a Dataset or DataArray, got {type(ensemble).__name__}.")
    if "Conventions" not in dataset.attrs:
        dataset.attrs.update({"Conventions": "CF-1.10", _ADDED: "Conventions"})
    return skeleton.cleaned(dataset)


def restored(dataset: xr.Dataset) -> xr.Dataset | xr.DataArray:
    if _DATA_ARRAY not in dataset.attrs:
        dataset.attrs = own_attrs(dataset.attrs)
        return dataset
    array = dataset[dataset.attrs[_DATA_ARRAY]]
    array.name = None if array.name == UNNAMED else array.name
    return array


def own_attrs(attrs: dict[Any, Any]) -> dict[Any, Any]:
    names = (_DATA_ARRAY, _ADDED, attrs.get(_ADDED))
    return {key: value for key, value in without_header(attrs).items() if key not in names}


def with_dimension(dataset: xr.Dataset, time: str) -> xr.Dataset:
    """Make a single time a dimension of all that would differ at another."""
    if dataset[time].ndim:
        return dataset
    fields = {
        name for name, field in dataset.data_vars.items() if "grid_mapping_name" not in field.attrs
    }
    varying = {*MEMBER_COORDS, *(fields - bounds_in(dataset))}
    each_time = {
        name: variable.to_base_variable().set_dims((time, *variable.dims))
        for name, variable in dataset.variables.items()
        if name in varying or skeleton.holds_dates(variable)
    }
    label = each_time.pop(time, dataset.variables[time].set_dims([time]))
    return dataset.drop_vars(time).assign(each_time).assign_coords({time: label})


def bounds_in(dataset: xr.Dataset) -> set[str]:
    named = (v.attrs.get("bounds", v.encoding.get("bounds")) for v in dataset.variables.values())
    return {str(name) for name in named if name in dataset.variables}


def without_fill(dataset: xr.Dataset) -> list[str]:
    """CF allows coordinates and their bounds no fill value, unless they are auxiliary with gaps."""
    return [
        str(name)
        for name in {*dataset.coords, *bounds_in(dataset)}
        if "_FillValue" not in (variable := dataset.variables[name]).attrs
        and (variable.chunks is not None or not variable.isnull().any())
    ]
