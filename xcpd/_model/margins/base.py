"""What every kind of margins provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from xcpd._model.pairs import Batch, Pairs
from xcpd._model.settings import Settings
from xcpd._model.stacks import Stack
from xcpd._numerics.device import Array
from xcpd._numerics.geometry import Bounds, Geometry

#: Margins as they are saved: JSON values and arrays, in dictionaries and lists of any depth.
Stored = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Maps:
    """For some cases, the monotone map of each cell between values and latent values.

    This one leaves values as they are. Both methods take (cases, fields, cells).
    """

    #: (cases, cells): the latent field that scores are measured from.
    centre: Array
    #: The limits that the flow has to keep latent fields within.
    bounds: Bounds | None
    #: For each variable, whether a cell that starts on a bound stays there.
    sticky: list[bool] | None = field(default=None, kw_only=True)

    def __getitem__(self, rows: Array) -> Self:
        """The maps of some of the cases. Every array in a `Maps` has one row a case."""
        arrays = {name: value for name, value in vars(self).items() if hasattr(value, "shape")}
        return replace(self, **{name: value[rows] for name, value in arrays.items()})

    def encode(self, values: Array) -> Array:
        return values

    def decode(self, latent: Array) -> Array:
        """It may write over `latent`."""
        return latent


class Margins(ABC):
    """Each cell's predictive distribution, given what is known of a case before its truth."""

    #: Names the kind in stores.
    kind: ClassVar[str]
    #: What users call it, in `margins=`.
    names: ClassVar[tuple[str, ...]] = ()
    #: Latent values have a mean of 0 and a spread of 1 in all cells, so members can be arranged.
    standard: ClassVar[bool] = False

    @property
    def chooses(self) -> bool:
        """Whether a case's bases are chosen to span the past errors, and not drawn at random."""
        return self.standard

    @property
    def arranges(self) -> bool:
        return self.standard

    @classmethod
    def takes(cls, settings: Settings) -> bool:
        return any(isinstance(name, str) and name in cls.names for name in settings.margins or ())

    @classmethod
    def fewest_cases(cls, settings: Settings) -> int:
        """How many occasions a group needs."""
        return 8

    @classmethod
    @abstractmethod
    def fit(cls, pairs: Pairs, settings: Settings, fitting: np.ndarray) -> tuple[Margins, Stack]:
        """Margins fitted on the cases marked in `fitting`, and the latent residuals of all cases.

        No case's residual may come from a fit that has seen its occasion.
        """

    @property
    @abstractmethod
    def seasonal(self) -> bool:
        """Whether a case needs a date."""

    @abstractmethod
    def at(self, batch: Batch) -> Maps:
        """The maps of some cases of one group, on the device of their prediction."""

    @abstractmethod
    def dump(self) -> Stored: ...

    def stored(self) -> Stored:
        return {"kind": self.kind, **self.dump()}

    @classmethod
    @abstractmethod
    def load(cls, stored: Stored, geometry: Geometry, bounds: Bounds | None) -> Self: ...


#: Filled by the package. The first that takes some settings fits them.
KINDS: list[type[Margins]] = []


def kind_for(settings: Settings) -> type[Margins]:
    return next(kind for kind in KINDS if kind.takes(settings))


def load_margins(stored: Stored, geometry: Geometry, bounds: Bounds | None) -> Margins:
    return next(k for k in KINDS if k.kind == stored["kind"]).load(stored, geometry, bounds)
