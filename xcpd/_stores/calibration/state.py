"""Everything that a calibration holds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, SupportsIndex

import numpy as np
import xarray as xr

from xcpd._labels import Layout
from xcpd._labels.cases.labels import CaseLabels
from xcpd._model.bands import BandRule
from xcpd._model.familiar import Familiar
from xcpd._model.model import Model
from xcpd._model.stacks import Stack
from xcpd._stores.row_reader import RowReader


@dataclass(frozen=True, eq=False)
class State:
    layout: Layout
    model: Model
    labels: CaseLabels
    #: What was paired, dropped and converted, for people to read.
    notes: tuple[str, ...]
    #: Stands for the data and settings in task names; the same after saving and opening.
    fingerprint: str
    adapt: float | None = None
    bands: BandRule | None = None
    trials: xr.Dataset | None = None
    #: What the archive's predictions were like; unknown in format 1, or from very few cases.
    familiar: Familiar | None = None
    #: The same for each predictor, by the name of its field.
    familiar_inputs: dict[str, Familiar] = field(default_factory=dict)
    #: The `window` last given to `update`.
    window: int | None = None
    #: Opens the store that this was read from. A changed copy does not inherit it.
    reopen: Callable[[], State] | None = field(default=None, init=False)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        # Workers open the store themselves, so a graph carries neither weights nor fitted fields.
        return super().__reduce_ex__(protocol) if self.reopen is None else (self.reopen, ())


class StoredStack(Stack):
    """Fields that stay in their store, and are read as they are needed."""

    def __init__(self, reader: RowReader) -> None:
        self._reader, self.shape, self.dtype = reader, reader.shape, reader.dtype

    def read(self, rows: np.ndarray) -> np.ndarray:
        return self._reader.read(rows)

    def select(self, rows: np.ndarray) -> Stack:
        return StoredStack(self._reader.select(rows))

    def pieces(self) -> list[Any]:
        return [self._reader]
