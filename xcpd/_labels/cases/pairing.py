"""Match each predicted case with the truth that verifies it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels.cases import keys
from xcpd._labels.cases.cases import LEAD, TIME, Cases, read_cases, refuse_duplicates
from xcpd._labels.cases.identifiers import differing_dates, is_labelled, shared
from xcpd._labels.coordinates import label_values
from xcpd._labels.fields.indexing import take_rows
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.time import calendars
from xcpd._messages import warn


class NoSharedDate(ValueError):
    """Both sides have dates, but none in common."""


class NotYetObserved(NoSharedDate):
    """The truth ends before the prediction begins."""


@dataclass(frozen=True, eq=False)
class MatchedCases:
    """Predictions and truths of the same n cases, each (n, P) or (n, samples, P)."""

    cases: Cases
    #: Flat indices into `cases` of the n cases that have a truth.
    rows: np.ndarray
    prediction: Any
    truth: Any
    samples: xr.DataArray | None
    summary: tuple[str, ...]
    #: Each case's row in `truth`, which has fewer than n if shared truths are held once.
    truth_index: np.ndarray
    #: Each further predictor on the flat field, (n, P).
    predictors: dict[str, Any]


def _along(mine: Cases, theirs: Cases, axis: str) -> tuple[np.ndarray, np.ndarray]:
    """What tells the cases along one undated axis apart on each side: labels, or else position."""
    own, other = mine.axes[axis], theirs.axes[axis]
    if not (is_labelled(mine.variables, own) and is_labelled(theirs.variables, other)):
        named = shared(mine.variables, own, theirs.variables, other)
        if named is not None:
            return named[0].hashes[mine.positions(own)], named[1].hashes[theirs.positions(other)]
    if axis != TIME and own in mine.variables and other in theirs.variables:
        return mine.ids[axis], theirs.ids[axis]
    if mine.sizes[own] != theirs.sizes[other]:
        raise ValueError(
            f"The prediction has {mine.sizes[own]} cases along {own!r} and the {theirs.side} has "
            f"{theirs.sizes[other]}, and without labels on both they can only be paired by "
            "position. Give both a coordinate, or select the same cases."
        )
    return mine.positions(own), theirs.positions(other)


def _refuse_other_dates(mine: Cases, theirs: Cases, partner: np.ndarray) -> None:
    """Cases paired by position, or by a mere count, must not have different dates."""
    found = partner >= 0
    for axis in mine.axes.keys() & theirs.axes.keys() - {LEAD}:
        own, other = mine.axes[axis], theirs.axes[axis]
        labelled = is_labelled(mine.variables, own) and is_labelled(theirs.variables, other)
        timed = mine.valid is not None and theirs.valid is not None and not mine.rules.counted
        if labelled or (axis == TIME and timed):
            continue
        rows = mine.positions(own)[found], theirs.positions(other)[partner[found]]
        if name := differing_dates(mine.variables, own, theirs.variables, other, rows):
            raise ValueError(
                f"Cases along {own!r} have no labels and would be paired by position, but their "
                f"{name!r} differs. To pair by it, use .swap_dims({own}={name!r}) on both; "
                "otherwise drop it from one."
            )


def _criteria(mine: Cases, theirs: Cases, same_lead: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    """Columns that must be equal for a prediction and a truth to be a pair."""
    columns = []
    if mine.valid is not None and theirs.valid is not None:
        columns.append((mine.valid, theirs.valid))
    elif TIME in mine.axes and TIME in theirs.axes:
        columns.append(_along(mine, theirs, TIME))
    elif TIME in theirs.axes and theirs.sizes[theirs.axes[TIME]] > 1:
        raise ValueError(
            f"The prediction has no time, so it cannot be paired with one of the {theirs.side}'s "
            f"{theirs.sizes[theirs.axes[TIME]]}. Give it one with .assign_coords(time=...)."
        )
    if same_lead and mine.lead is not None and theirs.lead is not None:
        columns.append((keys.identify(mine.lead), keys.identify(theirs.lead)))
    for name in mine.rules.others:
        if name in mine.axes and name in theirs.axes:
            columns.append(_along(mine, theirs, name))
        elif name in theirs.axes and name in mine.ids:
            columns.append((mine.ids[name], theirs.ids[name]))
    return columns


def match(mine: Cases, theirs: Cases, *, same_lead: bool = False) -> np.ndarray:
    """For each case of `mine`, the flat index of its partner in `theirs`, or -1."""
    refuse_duplicates(theirs)

    # A truth on (init, lead) holds each valid time more than once, and then leads must agree too.
    for by_lead in (same_lead, True):
        columns = _criteria(mine, theirs, by_lead)
        wanted = keys.combine((own for own, _ in columns), mine.size)
        offered = keys.combine((other for _, other in columns), theirs.size)
        if calendars.distinct(offered).size == offered.size:
            break
    else:
        raise ValueError(
            f"The {theirs.side} has several values for one case of the prediction: its cases "
            f"are on {theirs.dims} and the prediction's on {mine.dims}. Select or average the "
            "dimension that the prediction lacks."
        )
    order = np.argsort(offered)
    partner = order[np.minimum(np.searchsorted(offered, wanted, sorter=order), order.size - 1)]
    partner = np.where(offered[partner] == wanted, partner, -1)
    _refuse_other_dates(mine, theirs, partner)
    return partner


def _extent(cases: Cases, rows: Any = slice(None)) -> str:
    if cases.valid is not None:
        return calendars.extent(cases.valid[rows], cases.rules.period)
    return " to ".join(dict.fromkeys(cases.labels[rows][[0, -1]]))


def _dropped(cases: Cases, lost: np.ndarray, other: Cases) -> list[str]:
    """Say how many cases have no partner, and which of them lie in the other side's gaps."""
    count = int(lost.sum())
    if count == 0:
        return []
    text = f"{count} of the {cases.side}'s {cases.size} cases dropped, having no {other.side}"
    if cases.valid is None or other.valid is None:
        return [f"{text} (first {cases.labels[lost][0]})"]
    inside = lost & (cases.valid >= other.valid.min()) & (cases.valid <= other.valid.max())
    reasons = []
    if inside.sum() < count:
        reasons.append(f"{count - inside.sum()} outside {_extent(other)}")
    if inside.any():
        first = calendars.extent(cases.valid[inside].min(), cases.rules.period)
        reasons.append(f"{inside.sum()} in its gaps or not in its calendar, first {first}")
    return [f"{text} ({'; '.join(reasons)})"]


def _warn_if_most_are_lost(
    mine: Cases, theirs: Cases, found: np.ndarray, unused: np.ndarray
) -> None:
    """Gaps or a finer side lose one side's cases. Stamps that just miss each other lose both's."""
    assert mine.valid is not None and theirs.valid is not None
    own, other = mine.valid, theirs.valid
    first, last = max(own.min(), other.min()), min(own.max(), other.max())
    lost = [
        (alone & (codes >= first) & (codes <= last)).sum() > paired.sum()
        for codes, alone, paired in ((own, ~found, found), (other, unused, ~unused))
    ]
    if all(lost):
        extent = calendars.extent(np.array([first, last]), mine.rules.period)
        warn(
            f"Only {found.sum()} of the prediction's {mine.size} cases have a {theirs.side} at the "
            f"same time, though both cover {extent}. If their stamps are meant to agree, round "
            "both, as with .dt.round('h')."
        )


def pair_cases(
    mine: Cases, theirs: Cases, *, same_lead: bool
) -> tuple[dict[str, np.ndarray], np.ndarray, tuple[str, ...]]:
    """What to keep of each of the prediction's dimensions, every case's partner, a summary."""
    refuse_duplicates(mine)
    common = set(mine.axes) & set(theirs.axes) - {LEAD}
    timed = mine.valid is not None and theirs.valid is not None
    lone = [dim for axis, dim in mine.axes.items() if axis not in theirs.axes]
    if lone and not timed and (not common or (LEAD in mine.axes and LEAD not in theirs.axes)):
        raise ValueError(
            f"The prediction's cases lie along {lone}, which the truth does not have. Give the "
            "truth the same dimension, or give both dates."
        )
    partner = match(mine, theirs, same_lead=same_lead)
    found = partner >= 0
    if not found.any():
        pending = timed and np.min(mine.valid) > np.max(theirs.valid)  # type: ignore[arg-type]
        raise (NotYetObserved if pending else NoSharedDate if timed else ValueError)(
            f"The prediction and the truth have no case in common: the prediction covers "
            f"{_extent(mine)} and the truth {_extent(theirs)}. Choose archives that overlap, and "
            "check that their labels mean the same."
        )
    indexers = {}
    for axis, dim in enumerate(mine.dims):
        rest = tuple(i for i in range(len(mine.dims)) if i != axis)
        keep = np.flatnonzero(found.reshape(mine.shape).any(axis=rest))
        for name, values in ((TIME, mine.init), (LEAD, mine.lead)):
            if mine.axes.get(name) == dim and values is not None:
                along = values.reshape(mine.shape).min(axis=rest)
                keep = keep[np.argsort(along[keep], kind="stable")]
        if not np.array_equal(keep, np.arange(mine.sizes[dim])):
            indexers[dim] = keep
    unused = np.ones(theirs.size, dtype=bool)
    unused[partner[found]] = False
    if timed:
        _warn_if_most_are_lost(mine, theirs, found, unused)
    named = timed and not mine.rules.counted and mine.rules.period != "instant"
    rule = f" by {mine.rules.period}" * named
    # One side has dates, and the other nothing at all to check them against.
    rule += " by position" if TIME in common and not timed else ""
    rule += " at init + lead" if timed and mine.lead is not None else ""
    summary = [
        f"{found.sum()} case{'s' * bool(found.sum() > 1)} paired{rule}, {_extent(mine, found)}"
    ]
    summary += _dropped(mine, ~found, theirs) + _dropped(theirs, unused, mine)
    return indexers, partner, tuple(summary)


def look_up(cases: Cases, obj: xr.DataArray, rows: np.ndarray | None = None) -> Any:
    """A covariate's values at some cases, as an array (n, *its other dimensions)."""
    rows = np.arange(cases.size) if rows is None else np.asarray(rows)
    if not isinstance(obj, xr.DataArray):
        raise TypeError(f"A covariate must be a DataArray, not {type(obj).__name__}.")
    common = [dim for dim in cases.dims if dim in obj.dims]
    if common and all(_same_labels(cases, obj, dim) for dim in common):
        # It sits beside the prediction, so a forecast's covariate is the one at its start.
        shape = [cases.sizes[dim] for dim in common]
        partner = np.ravel_multi_index([cases.positions(dim) for dim in common], shape)
    else:
        parsed = ParsedInput(obj, "covariate")
        timing = cases.rules.timing(parsed).without_zero_lead()
        twin = timing.time == cases.rules.time and cases.rules.prediction.stamp != "middle"
        twin = twin and timing.time is not None and "bounds" in timing.stamps.clues
        theirs = read_cases(timing, cases.rules, cases.rules.prediction if twin else None)
        common = list(theirs.dims)
        if not common and cases.size > 1:
            raise ValueError(
                f"The covariate {obj.name!r} has the dimensions {obj.dims}, none of which matches "
                f"the cases' {cases.dims}. It needs one value for each case."
            )
        at_start = timing.lead is None and parsed.roles.get(str(timing.time)) == "init"
        mine = replace(cases, valid=cases.init) if at_start else cases
        partner = match(mine, theirs, same_lead=True)
    missing = rows[partner[rows] < 0]
    if missing.size:
        raise ValueError(
            f"The covariate {obj.name!r} has no value for {missing.size} of {rows.size} cases, "
            f"first {cases.labels[missing[0]]}. It must cover past and new cases."
        )
    data = obj.variable.transpose(*common, ...).data
    return take_rows(data.reshape((-1, *data.shape[len(common) :])), partner[rows])


def _same_labels(cases: Cases, obj: xr.DataArray, dim: str) -> bool:
    if obj.sizes[dim] != cases.sizes[dim] or (dim in obj.coords) != (dim in cases.variables):
        return False
    coords = ParsedInput(obj, "covariate").coords
    if dim in coords and not keys.same(label_values(coords[dim]), cases.variables[dim].values):
        return False
    if is_labelled(coords, dim):
        return True
    named = shared(cases.variables, dim, coords, dim)
    in_order = named is None or np.array_equal(named[0].hashes, named[1].hashes)
    return in_order and not differing_dates(cases.variables, dim, coords, dim)
