"""What a prediction may hold besides one field for each case: members, and further predictors."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import xarray as xr

from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.tables import SAMPLE


def _member_dims(parsed: ParsedInput) -> list[str]:
    return [dim for dim in parsed.dims if dim == SAMPLE or parsed.roles[dim] == "member"]


def find_members(prediction: ParsedInput, truth: ParsedInput, named: Collection[str]) -> str | None:
    """The dimension of members that the truth lacks, unless the user has `named` it as cases."""
    found = [dim for dim in _member_dims(prediction) if prediction.sizes[dim] > 1]
    taken = [dim for dim in _member_dims(truth) if dim != SAMPLE and truth.sizes[dim] > 1]
    if len(found) > 1:
        found = [dim for dim in found if dim not in named and dim not in taken]
    elif taken or any(prediction.role_named(name) == "member" for name in named):
        return None
    if len(found) > 1:
        raise ValueError(
            f"The prediction has several dimensions of members, {found}. Make them one with "
            f".stack(members={found}), or select one value of all but one."
        )
    return next(iter(found), None)


def gather_members(prediction: ParsedInput, learnt: str) -> None:
    """Put a prediction's members along ``sample``, whatever it calls them."""
    found = [learnt] if learnt in prediction.dims else _member_dims(prediction)
    if len(found) != 1:
        raise ValueError(
            f"The calibration was made from an ensemble along {learnt!r}, but this prediction has "
            f"the dimensions {prediction.dims}. Pass its members along {learnt!r}, not their mean."
        )
    prediction.rename_dim(found[0], SAMPLE)


def take_predictors(
    prediction: ParsedInput, units: Mapping[str, str | None]
) -> dict[str, xr.Variable]:
    """Remove the predictors from the prediction's fields. Each must still be in its `units`."""
    found = {}
    for name, learnt in units.items():
        variable = prediction.data.pop(name, prediction.variables.get(name))
        if variable is None or variable.dtype.kind not in "fiub":
            numeric = [k for k, v in prediction.variables.items() if v.dtype.kind in "fiub"]
            raise ValueError(
                f"The predictor {name!r} is not among the prediction's numeric variables, "
                f"{numeric}. Pass a Dataset that holds it beside the predicted fields."
            )
        given = variable.attrs.get("units")
        if given and learnt and given != learnt:
            raise ValueError(
                f"The predictor {name!r} is in {given!r}, but was in {learnt!r} at calibration. "
                "Convert it, and set its .attrs['units'] to match."
            )
        found[name] = variable
    if not prediction.data:
        raise ValueError(
            f"predictors={list(units)} leaves the prediction nothing to predict. Name only the "
            "variables that are not to be sampled."
        )
    return found


def spread_like(name: str, predictor: xr.Variable, field: xr.Variable) -> xr.Variable:
    """A predictor on the dimensions of a predicted field, as the mean of any members."""
    if SAMPLE in predictor.dims:
        predictor = predictor.mean(SAMPLE)
    sizes = {dim: size for dim, size in field.sizes.items() if dim != SAMPLE}
    extra = [dim for dim, size in predictor.sizes.items() if dim not in sizes and size > 1]
    if extra:
        raise ValueError(
            f"The predictor {name!r} has the dimensions {extra}, which the predicted field lacks. "
            "Select one value of each, or make a variable of each value."
        )
    if set(sizes) <= set(predictor.dims):
        return predictor
    if field.chunks is not None:
        # Repeating it in memory would take as much as the whole prediction.
        predictor = predictor.chunk()
    return predictor.set_dims({**sizes, **predictor.sizes})
