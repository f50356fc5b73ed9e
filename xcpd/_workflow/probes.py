"""What a few cells of every case tell of an archive's predictions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xcpd._messages import warn
from xcpd._model.cases import CaseTable
from xcpd._model.climate.detection import Verdict, judge
from xcpd._model.familiar import Familiar
from xcpd._model.pairs import PREDICTOR, Pairs
from xcpd._model.settings import Settings

_FREE_RUN = "The prediction looks like a free run: its weather is unrelated to the truth's."
TAKES_CLIMATE = (
    f"{_FREE_RUN} tune takes correction='climate', which keeps only the run's slow change. Pass "
    "that yourself to be rid of this warning, or another correction if this is a forecast."
)


@dataclass(frozen=True, eq=False)
class Probes:
    #: (cases, side, cells), the prediction first.
    values: np.ndarray
    cells: np.ndarray
    variable: np.ndarray
    cases: CaseTable

    @cached_property
    def verdict(self) -> Verdict:
        return judge(self.values, self.variable, self.cases)

    @property
    def familiar(self) -> Familiar | None:
        return Familiar.of(self.values[:, 0], self.cells, self.variable)

    def familiar_inputs(self, pairs: Pairs) -> dict[str, Familiar]:
        names = [name for name in pairs.stacks if name.startswith(PREDICTOR)]
        fields = pairs.only(*names).sample().fields if names else {}
        found = {
            n: Familiar.of(f[:, self.cells], self.cells, self.variable) for n, f in fields.items()
        }
        return {name: familiar for name, familiar in found.items() if familiar}

    def warn_if_misused(self, settings: Settings) -> None:
        """Of a free run that these settings treat as a forecast."""
        regressed = settings.correction in ("linear", "pattern") or settings.margins is not None
        if not (regressed or settings.correction == "bias") or self.verdict is Verdict.PREDICTION:
            return
        harm = (
            "Regressing on it will remove most of any climate change that it shows"
            if regressed
            else "Adding past errors to it counts the weather twice, so members will vary too much"
        )
        if self.verdict is Verdict.FREE_RUN:
            warn(f"{_FREE_RUN} {harm}. Use correction='climate'.")
        else:
            warn(
                "These cases cannot tell whether the prediction has weak skill or is a climate "
                f"model's free run. If it is a free run, {harm.lower()}: use correction='climate'."
            )
