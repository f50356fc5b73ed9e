"""Warnings for predictions unlike any that the calibration saw."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from xcpd._messages import WarnOnce, some, warn
from xcpd._model.cases import CaseTable
from xcpd._model.familiar import months_from_seen
from xcpd._model.model import Model
from xcpd._model.pairs import INPUT, PREDICTION
from xcpd._numerics.device import namespace, to_host
from xcpd._stores.calibration import State


def _warn_of_new_seasons(model: Model, cases: CaseTable) -> None:
    seen = model.bank.cases.phase
    if np.isnan(seen).any() or np.isnan(cases.phase).any():
        return
    # A fitted seasonal cycle goes astray sooner than the errors themselves change.
    new = months_from_seen(cases.phase, seen) > (1.5 if model.margins.seasonal else 3.5)
    if new.any():
        warn(
            f"The calibration never saw the season of {some(np.unique(cases.label[new]))}, so "
            "these members may be far off. Calibrate on an archive that includes this time of year."
        )


class Lookout:
    """Warns of an ensemble's dates at once, and of its first strange prediction when it is read."""

    def __init__(self, state: State, cases: CaseTable) -> None:
        _warn_of_new_seasons(state.model, cases)
        self._familiar = {PREDICTION: state.familiar, **state.familiar_inputs}
        self._names = state.layout.names
        self._projection, self._warn = state.model.settings.correction == "climate", WarnOnce()

    def __call__(self, labels: np.ndarray, fields: Mapping[str, Any]) -> None:
        for name, familiar in self._familiar.items():
            if familiar is None:
                continue
            values = to_host(fields[name][:, namespace(fields[name]).asarray(familiar.cells)])
            if found := familiar.stranger(values, projection=self._projection):
                row, variable, words = found
                what = name.removeprefix(INPUT)
                what += f" of {self._names[variable]!r}" * (name == PREDICTION)
                self._warn(
                    f"The {what} for {labels[row]} is far outside the archive: it {words}. Its "
                    "members cannot be trusted. Check its units, and that it is the same quantity.",
                    topic="strange",
                )
