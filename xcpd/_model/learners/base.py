"""What every learner is given, and what it provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from xcpd._model.cases import CaseTable
from xcpd._numerics.geometry import Block, Geometry


@dataclass(frozen=True, eq=False)
class Lesson:
    cases: CaseTable
    blocks: list[Block]
    #: (inputs, cases, cells), standardised about each cell's mean. The first is the prediction.
    inputs: np.ndarray
    #: (cases, cells): that mean of the prediction, in the same unit; and the regression's scale.
    climate: np.ndarray
    scale: np.ndarray
    seasonal: bool
    #: For fitting only. The errors are latent, and NaN where unknown.
    geometry: Geometry | None
    errors: np.ndarray | None

    @property
    def season(self) -> np.ndarray:
        angle = 2 * np.pi * self.cases.phase[:, None]
        return np.hstack([np.cos(angle), np.sin(angle)])[:, : 2 * self.seasonal]


class Learner(ABC):
    """Its output is (2, cases, cells): the expected latent error, and a sign of its size."""

    kind: ClassVar[str]

    @classmethod
    @abstractmethod
    def fit(cls, lesson: Lesson, asked: Any) -> tuple[Self, np.ndarray]:
        """The learner, and for each case its output from a fit without that stretch of time."""

    @abstractmethod
    def guess(self, lesson: Lesson) -> np.ndarray: ...

    @abstractmethod
    def dump(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def load(cls, stored: dict[str, Any], geometry: Geometry) -> Self: ...
