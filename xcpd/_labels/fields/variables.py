"""Decide which variables are fields, and which of the prediction goes with which of the truth."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

import xarray as xr

from xcpd._labels import tables
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._messages import warn

Fields = Mapping[str, xr.Variable]


def fields_of(
    parsed: ParsedInput, case_dims: Collection[str], keep: Collection[str] = ()
) -> Fields:
    """The variables that vary by case, less any mere series beside real fields."""
    varying = {k: v for k, v in parsed.data.items() if set(case_dims) <= set(v.dims)}
    if not varying:
        raise ValueError(
            f"No variable of the {parsed.side} has all the case dimensions {tuple(case_dims)}: "
            f"it has { {name: v.dims for name, v in parsed.data.items()} }."
        )
    for name, variable in varying.items():
        if variable.dtype.kind not in "fiub":
            raise TypeError(
                f"The {parsed.side}'s {name!r} has dtype {variable.dtype}; it must hold real "
                "numbers. Convert it with .astype(float), or leave it out."
            )
    rank = {name: len(set(v.dims) - {*case_dims, tables.SAMPLE}) for name, v in varying.items()}
    if not any(rank.values()):
        return varying
    return {name: v for name, v in varying.items() if rank[name] or name in keep}


def quantity(name: str) -> str | None:
    return tables.QUANTITY_BY_NAME.get(name.lower())


def _standard_name(name: str, variable: xr.Variable) -> str | None:
    value = variable.attrs.get("standard_name")
    return None if value == "unknown" else value


#: Ways to tell that two variables are the same, in the order tried.
_RULES: tuple[Callable[[str, xr.Variable], str | None], ...] = (
    lambda name, variable: name,
    lambda name, variable: name.lower(),
    lambda name, variable: quantity(name),
    _standard_name,
)


def _conflict(first: str, second: str) -> bool:
    return len({quantity(first), quantity(second)} - {None}) > 1


def _match(offered: Fields, wanted: Fields) -> dict[str, str]:
    """Wanted name to offered name, wherever a rule finds exactly one of each."""
    stated = {v.attrs.get(tables.TRUTH_NAME_ATTR): name for name, v in offered.items()}
    found = {name: stated[name] for name in wanted if name in stated}
    for rule in _RULES:
        marks = {name: rule(name, v) for name, v in wanted.items() if name not in found}
        free = {name: rule(name, v) for name, v in offered.items() if name not in found.values()}
        for name, mark in marks.items():
            hits = [other for other in free if mark and free[other] == mark]
            unique = len(hits) == 1 and list(marks.values()).count(mark) == 1
            if unique and not _conflict(name, hits[0]):
                found[name] = hits[0]
    return {name: found[name] for name in wanted if name in found}


def match_variables(prediction: Fields, truth: Fields) -> tuple[dict[str, str], list[str]]:
    """The prediction's name for each of the truth's variables that has one, and notes."""
    if len(prediction) == len(truth) == 1:
        return {next(iter(truth)): next(iter(prediction))}, []
    found = _match(prediction, truth)
    spare = [name for name in prediction if name not in found.values()]
    unused = [name for name in truth if name not in found]
    if spare and unused:
        raise ValueError(
            f"The prediction's variables {spare} and the truth's {unused} could not be matched. "
            f"Give them the same names, as in prediction.rename({{{spare[0]!r}: {unused[0]!r}}}), "
            "or select the ones you want with dataset[[...]] (on the command line, "
            "--var MODEL=TRUTH)."
        )
    notes = [f"{mine} matched with {name}" for name, mine in found.items() if mine != name]
    if spare:
        notes.append(f"left out, having no truth: {', '.join(spare)}")
        warn(
            f"The prediction's variables {spare} have no truth and are left out. Select "
            f"prediction[{list(found.values())}] to say that this is meant."
        )
    if unused:
        notes.append(f"left out, having no prediction: {', '.join(unused)}")
    return found, notes


def find_variables(fields: Fields, names: list[tuple[str, str]], side: str) -> list[str]:
    """Find each learnt variable, given by its (usual, other) name, in a later input."""
    stated = {v.attrs.get(tables.TRUTH_NAME_ATTR): name for name, v in fields.items()}
    found = {i: stated[pair[1]] for i, pair in enumerate(names) if pair[1] in stated}
    for column in (0, 1):
        wanted = {pair[column]: i for i, pair in enumerate(names) if i not in found}
        free = {name: v for name, v in fields.items() if name not in found.values()}
        matches = _match(free, dict.fromkeys(wanted, xr.Variable((), 0)))
        found.update({wanted[name]: match for name, match in matches.items()})
        if len(found) == len(names):
            return [found[i] for i in range(len(names))]
    lone = next(iter(fields))
    if len(fields) == len(names) == 1 and not any(_conflict(lone, name) for name in names[0]):
        return [lone]
    missing = [pair[0] for i, pair in enumerate(names) if i not in found]
    raise ValueError(
        f"The {side} lacks {missing}, which the calibration needs; it has {list(fields)}. "
        "Pass a Dataset with all the calibrated variables, renaming them if need be."
    )
