"""Which dimension counts an ensemble's members, and which counts the cases of a result."""

from __future__ import annotations

from collections.abc import Collection, Hashable

from xcpd._labels import Labelled
from xcpd._labels.coordinates import is_dated, role_of
from xcpd._labels.tables import SAMPLE
from xcpd._workflow.reading import check_labelled


def dim_role(obj: Labelled, dim: Hashable) -> str:
    return role_of(str(dim), obj.coords.variables.get(dim))


def member_dims(obj: Labelled, cases: Collection[str] = ()) -> list[str]:
    """The dimensions that could hold members. Beside ``sample``, any others count cases."""
    if SAMPLE in obj.dims:
        return [SAMPLE]
    found = [str(dim) for dim in obj.dims if dim not in cases and dim_role(obj, dim) == "member"]
    return [dim for dim in found if obj.sizes[dim] > 1] or found[:1]


def along_sample(ensemble: Labelled, cases: Collection[str] = ()) -> Labelled:
    """The ensemble with its members along ``sample``."""
    check_labelled(ensemble=ensemble)
    found = member_dims(ensemble, cases)
    if len(found) > 1:
        raise ValueError(
            f"The members could lie along any of {found}. Rename the one that holds them, as in "
            f".rename({found[0]}='sample')."
        )
    if not found or not ensemble.sizes[found[0]]:
        raise ValueError(
            "The ensemble needs members along a dimension such as 'sample', 'member', 'number' or "
            f"'realization'; its sizes are {dict(ensemble.sizes)}. Rename the members' dimension, "
            "as in .rename(run='sample'), or use .expand_dims('sample') on a single forecast."
        )
    if found == [SAMPLE]:
        return ensemble
    return ensemble.drop_vars(SAMPLE, errors="ignore").rename({found[0]: SAMPLE})


def case_dim(values: Labelled, others: Collection[str] = ()) -> str | None:
    """The dimension along which cases follow each other: time if there is one, else the longest."""

    def rank(dim: Hashable) -> tuple[int, ...]:
        role = dim_role(values, dim)
        timed = role in ("time", "init", "valid") or dim == "case"
        return is_dated(values[dim].variable), timed, role != "lead", values.sizes[dim]

    free = [dim for dim in values.dims if dim not in others]
    return str(max(free, key=rank)) if free else None
