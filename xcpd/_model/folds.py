"""Which cases may be parted when some are held out from a fit.

Cases of one occasion, such as the members or stations of one date, tell of each other's errors.
They are held out together, and are never each other's analogues.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xcpd._model.cases import CaseTable
from xcpd._model.stacks import spans_between

#: With fewer dates than this, the cases are counted along some other dimension.
_FEWEST_DATES = 8
#: Errors that correlate less than this count as independent.
_NO_MEMORY, _LONGEST_BUFFER = 0.03, 30


def occasions(cases: CaseTable, truth_marks: Callable[[], np.ndarray]) -> np.ndarray:
    """A number for each case that grows with time, and is the same for cases of one occasion.

    Equal `truth_marks` stand for equal truths, which is all that undated cases have to go by.
    """
    if np.isfinite(cases.start).all() and np.unique(cases.order).size >= _FEWEST_DATES:
        return cases.order
    rows = np.lexsort((cases.lead, cases.series, cases.order))
    place, marks = np.empty(rows.size), truth_marks()
    for group in np.unique(cases.group):
        own = rows[cases.group[rows] == group]
        _, first, twin = np.unique(marks[own], return_index=True, return_inverse=True)
        place[own] = first[twin]
    return place


def in_order(cases: CaseTable, rows: np.ndarray) -> np.ndarray:
    """These rows with each occasion's cases side by side."""
    return rows[np.argsort(cases.occasion[rows], kind="stable")]


def count(occasion: np.ndarray) -> int:
    return int(np.unique(occasion).size)


def runs(occasion: np.ndarray, length: int) -> list[slice]:
    """Cases that are in order, cut into runs of `length` occasions."""
    starts = np.flatnonzero(np.diff(occasion, prepend=-np.inf))
    return spans_between([*starts[::length], occasion.size])


def earliest(occasion: np.ndarray, number: int) -> np.ndarray:
    """Which cases belong to the first `number` occasions."""
    return np.unique(occasion, return_inverse=True)[1] < number


def blocks_of_time(occasion: np.ndarray, number: int) -> np.ndarray:
    """The fold of each case: at most `number` stretches, each of as many occasions."""
    times, position = np.unique(occasion, return_inverse=True)
    return position * min(number, times.size) // times.size


def with_buffers(
    occasion: np.ndarray, errors: np.ndarray, number: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each stretch, the rows to leave out and which of those are its own.

    Occasions on either side are left out too for as long as the (cases, k) errors remember them.
    A forecast never has the errors of the days around it to go by.
    """
    times, first, position = np.unique(occasion, return_index=True, return_inverse=True)
    series, buffer = errors[first] - errors.mean(axis=0), 0
    while buffer < min(_LONGEST_BUFFER, times.size // 8):
        if (series[buffer + 1 :] * series[: -buffer - 1]).sum() <= _NO_MEMORY * (series**2).sum():
            break
        buffer += 1
    fold, found = blocks_of_time(occasion, min(number, times.size // max(1, buffer))), []
    for own in (fold == i for i in np.unique(fold)):
        near = (position >= position[own].min() - buffer) & (
            position <= position[own].max() + buffer
        )
        found.append((np.flatnonzero(near), own[near]))
    return found


def mean_without_own(values: np.ndarray, occasion: np.ndarray) -> np.ndarray:
    """For each case, the mean of the (cases, k) values of all other occasions."""
    _, index, sizes = np.unique(occasion, return_inverse=True, return_counts=True)
    own = np.stack([np.bincount(index, column) for column in values.T], axis=1)[index]
    return (values.sum(axis=0) - own) / np.maximum(1, len(values) - sizes[index])[:, None]
