"""What the statistics need to know about each case."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from xcpd._numerics.draws import hash_words


@dataclass(frozen=True, eq=False)
class CaseTable:
    """One row a case."""

    #: Hashes of a case's label without its lead, and without its time either.
    key: np.ndarray
    series: np.ndarray
    #: The name of its calibration, and that name without the lead.
    group: np.ndarray
    strand: np.ndarray
    #: In hours or months; 0 without leads.
    lead: np.ndarray
    #: The position of its start, in time steps.
    order: np.ndarray
    #: The fraction of the year at its valid time; NaN without a date.
    phase: np.ndarray
    label: np.ndarray
    #: Its valid time and its start, in years with a fraction; NaN without a date.
    valid: np.ndarray
    start: np.ndarray
    #: The same for cases that are held out together; see `folds`. Until then, their order.
    occasion: np.ndarray = field(default=None)  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        if self.occasion is None:
            object.__setattr__(self, "occasion", self.order)

    def __len__(self) -> int:
        return int(self.key.size)

    def __getitem__(self, rows: np.ndarray | slice) -> CaseTable:
        return CaseTable(*(column[rows] for column in vars(self).values()))

    def __add__(self, other: CaseTable) -> CaseTable:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return CaseTable(*(np.concatenate(pair) for pair in pairs))

    @property
    def identity(self) -> np.ndarray:
        """One word per case that, unlike `key`, tells its leads apart."""
        return hash_words(self.key, self.lead.astype(np.float64).view(np.uint64))

    def by_group(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each group's name and rows, the rows in time order."""
        rows = np.lexsort((self.series, self.order, self.group))
        names, starts = np.unique(self.group[rows], return_index=True)
        return zip(map(str, names), np.split(rows, starts[1:]), strict=False)


def varies_in_season(phase: np.ndarray) -> bool:
    """Whether the cases are dated, and not all at one time of year."""
    return bool(np.isfinite(phase).all() and np.ptp(phase) > 0.02)


def sees_seasons(phase: np.ndarray) -> bool:
    """Whether a seasonal cycle can be told from a trend: it takes a year, or one season twice."""
    if not varies_in_season(phase):
        return False
    months = np.unique((phase * 12 + 1e-6).astype(int)).size
    return bool(months >= 11 or (np.diff(phase) % 1).sum() > 1)
