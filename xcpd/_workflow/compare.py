"""Scores of several methods, as ratios to one of them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels import Labelled
from xcpd._labels.fields.units import scale_between
from xcpd._messages import warn
from xcpd._numerics.bootstrap import ratio_interval
from xcpd._workflow.ensemble_dims import case_dim, dim_role

#: Results of `verify` and `backtest` whose ratio would mean nothing.
_DIAGNOSTICS = (
    "coverage",
    "field_pvalue",
    "missing_share",
    "pvalue",
    "rank_histogram",
    "reliability",
    "spectral_entropy",
    "spread_error_ratio",
)


def compare(scores: Mapping[str, Labelled], *, reference: str) -> xr.Dataset:
    """How each method's mean scores stand to those of a reference, with 95% intervals.

    Means run over time, or whatever else counts the cases, and only over cases that all the
    methods have. Leads, variables and thresholds stay apart. The intervals come from a block
    bootstrap, so they allow for neighbouring cases being alike.

    Parameters
    ----------
    scores
        By the name of each method, its scores case by case: a result of `verify` or `backtest`,
        or any Dataset or named DataArray of scores for which 0 is best.
    reference
        The name of the method to divide by.

    Returns
    -------
    Dataset
        Along `method`, for each score such as `crps`: its mean `crps`, `crps_ratio`, and the
        interval's ends `crps_ratio_low` and `crps_ratio_high`. A ratio of 0.9 is 10% better than
        the reference, and one whose interval holds 1 may be chance. The ends are NaN with fewer
        than 8 cases. Select a method as below, with a mapping: xarray's ``.sel(method=...)`` means
        something else, and selects nothing.

    Warns
    -----
    UserWarning
        If some methods have cases that others lack.

    Examples
    --------
    >>> table = xcpd.compare({"tuned": tuned, "raw": raw}, reference="raw")  # doctest: +SKIP
    >>> table.crps_ratio.sel({"method": "tuned"})  # doctest: +SKIP
    """
    result, left_out = compare_shared(scores, reference)
    if left_out:
        warn(f"Only what all the methods have is compared, which leaves out {left_out}.")
    return result


def compare_shared(scores: Mapping[str, Labelled], reference: str) -> tuple[xr.Dataset, str]:
    """`compare`, and what it left out."""
    import dask

    tables, along = _checked(scores, reference)
    shared = dict(zip(tables, _aligned(tables), strict=True))
    left_out = [
        f"{size - shared[name].sizes[dim]:,} of {name!r}'s {size:,} along {dim!r}"
        for name, table in tables.items()
        for dim, size in table.sizes.items()
        if size > shared[name].sizes[dim]
    ]
    (shared,) = dask.compute(shared)
    if along in shared[reference].indexes and dim_role(shared[reference], along):
        shared = {name: table.sortby(along) for name, table in shared.items()}
    base = shared[reference]
    variables: dict[Hashable, Any] = {}
    for score in base.data_vars:
        variables |= _columns(str(score), [table[score] for table in shared.values()], base, along)
    timed = [name for name, coord in base.coords.items() if along in coord.dims]
    coords = {**base.drop_vars(timed).coords, "method": list(shared)}
    attrs = {"reference": str(reference), "cases": base.sizes[along]}
    return xr.Dataset(variables, coords, attrs), "; ".join(left_out)


def _checked(scores: Mapping[str, Labelled], reference: str) -> tuple[dict[str, xr.Dataset], str]:
    """The scores that all methods have, on one case dimension, and its name."""
    if not isinstance(scores, Mapping) or not all(isinstance(s, Labelled) for s in scores.values()):
        raise TypeError(
            "scores must map each method's name to its scores, as in "
            "{'tuned': ensemble.cpd.verify(truth), 'raw': raw.cpd.verify(truth)}."
        )
    if isinstance(reference, Labelled) or reference not in list(scores):
        shown = "scores" if isinstance(reference, Labelled) else repr(reference)
        raise ValueError(f"reference must be one of the names {list(scores)}; got {shown}.")
    tables = {
        name: s.to_dataset(name=s.name or "score") if isinstance(s, xr.DataArray) else s
        for name, s in scores.items()
    }
    names = [
        score
        for score, values in tables[reference].items()
        if score not in _DIAGNOSTICS
        and values.dtype.kind in "fiu"
        and all(score in table for table in tables.values())
    ]
    if not names:
        held = {name: list(table) for name, table in tables.items()}
        raise ValueError(f"The methods have no score in common; they hold {held}.")
    tables = {name: table[names] for name, table in tables.items()}
    dims = {name: case_dim(table, ("variable", "threshold")) for name, table in tables.items()}
    if lacking := [name for name, dim in dims.items() if dim is None]:
        raise ValueError(
            f"The scores of {lacking[0]!r} have no dimension of cases. Pass them case by case, as "
            "verify returns them, and not their means."
        )
    along = str(dims[reference])
    for name, table in tables.items():
        if along not in table.dims:
            table = table.drop_vars(along, errors="ignore").rename({dims[name]: along})
        tables[name] = table[[score for score in names if along in table[score].dims]]
    for name, table in tables.items():
        _check_alike(name, table, tables[reference])
    return tables, along


def _check_alike(name: str, table: xr.Dataset, base: xr.Dataset) -> None:
    for score, theirs in base.items():
        own = table.get(score, xr.DataArray())
        if set(own.dims) != set(theirs.dims):
            raise ValueError(
                f"The {score!r} of {name!r} is on {own.dims} and the reference's on "
                f"{theirs.dims}. Select or average the dimension that one of them lacks."
            )
        units = [side.attrs.get("units") for side in (own, theirs)]
        if all(units) and scale_between(*units) not in (1, None):
            raise ValueError(
                f"The {score!r} of {name!r} is in {units[0]!r} and the reference's in "
                f"{units[1]!r}. Verify both against the same truth."
            )


def _aligned(tables: dict[str, xr.Dataset]) -> tuple[xr.Dataset, ...]:
    sizes = {name: dict(table.sizes) for name, table in tables.items()}
    try:
        shared = xr.align(*tables.values(), join="inner")
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The methods' cases cannot be matched; their sizes are {sizes} ({error}). Give them "
            "the same labels, each once, or the same cases in the same order."
        ) from error
    if empty := [dim for dim, size in shared[0].sizes.items() if not size]:
        raise ValueError(
            f"The methods have no label in common along {empty[0]!r}. Verify them on the same "
            "cases, stamped alike, and at the same thresholds."
        )
    return shared


def _columns(
    score: str, methods: list[xr.DataArray], base: xr.Dataset, along: str
) -> dict[Hashable, Any]:
    """One score's mean, ratio and interval."""
    bottom = base[score].transpose(..., along)
    tops = np.stack([each.transpose(*bottom.dims).values for each in methods], dtype=np.float64)
    found = np.full((*tops.shape[:-1], 4), np.nan)
    for at in np.ndindex(bottom.shape[:-1]):
        series, divisor = tops[:, *at], bottom.values[at].astype(np.float64)
        known = np.isfinite(series)
        # A score that one method never has, like a single member's spread, does not bar others.
        scored = np.flatnonzero(known.any(axis=1))
        cases = known[scored].all(axis=0)
        for method in scored if cases.any() else ():
            top, total = series[method, cases], divisor[cases].sum()
            ratio = top.sum() / total if total > 0 else np.nan
            found[method][at] = top.mean(), ratio, *ratio_interval(top, divisor[cases])
    name = bottom.attrs.get("long_name", score)
    attrs = {
        "": bottom.attrs,
        "_ratio": {"long_name": f"{name}, over the reference's", "units": "1"},
        "_ratio_low": {"long_name": "lower end of the ratio's 95% interval", "units": "1"},
        "_ratio_high": {"long_name": "upper end of the ratio's 95% interval", "units": "1"},
    }
    dims = ("method", *bottom.dims[:-1])
    return {score + end: (dims, found[..., k], attrs[end]) for k, end in enumerate(attrs)}
