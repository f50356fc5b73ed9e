"""The choices that a model is fitted with."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from xcpd._model.analogues.localizer import Localizer
from xcpd._model.climate.reference import Reference
from xcpd._numerics.geometry import Bounds
from xcpd._numerics.scores import Score


@dataclass(frozen=True)
class Settings:
    score: Score
    correction: str | None = None
    localizer: Localizer | None = None
    bounds: Bounds | None = None
    missing: str = "raise"
    #: The positions of variables, the first of which members keep at or below the second.
    ordered: tuple[tuple[int, int], ...] = ()
    #: Names of kinds of margins, or the user's estimators; None for a shift.
    margins: tuple[Any, ...] | None = None
    #: Which other predictions the margins use: those at neighbouring "leads", then "times".
    neighbours: tuple[str, ...] = ()
    #: What correction="climate" remembers of the run.
    reference: Reference | None = None

    @property
    def fits_margins(self) -> bool:
        return self.correction is not None or self.margins is not None

    @property
    def shift(self) -> float:
        """How residual bases are formed; see `Localizer`."""
        # A past truth lacks a free run's change since then.
        return 1.0 if self.localizer is None or self.reference else self.localizer.shift
