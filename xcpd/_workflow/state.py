"""Everything that a calibration holds."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, SupportsIndex

import numpy as np
import xarray as xr

from xcpd._labels import Layout
from xcpd._labels.cases.labels import CaseLabels
from xcpd._workflow.fitting.model import Model

_PIECE_BYTES = 2**17


@dataclass(frozen=True)
class BandRule:
    alpha: float
    delta: float | None
    symmetric: bool
    members: int
    #: For each group, how far the lower and upper edges move outwards, in units of its error.
    widening: dict[str, tuple[float, float]]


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
    #: Opens the store that this was read from. A changed copy does not inherit it.
    reopen: Callable[[], State] | None = field(default=None, init=False)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        # Workers open the store themselves, so a graph carries neither weights nor fitted fields.
        return super().__reduce_ex__(protocol) if self.reopen is None else (self.reopen, ())


def digest(*parts: Any) -> str:
    """A short hash of arrays and JSON-able values that is the same in every process."""
    hashed = hashlib.sha1(usedforsecurity=False)
    for part in parts:
        if isinstance(part, np.ndarray):
            hashed.update(f"{part.dtype}{part.shape}".encode())
            hashed.update(_condensed(np.ascontiguousarray(part).reshape(-1).view(np.uint8)))
        else:
            hashed.update(json.dumps(part, sort_keys=True, default=repr).encode())
    return hashed.hexdigest()[:32]


def _condensed(raw: np.ndarray) -> bytes:
    """A field gives a checksum for each piece, which is several times faster than hashing it."""
    if raw.size <= _PIECE_BYTES:
        return raw.tobytes()
    from numcodecs.checksum32 import CRC32C

    starts = range(0, raw.size, _PIECE_BYTES)
    return np.array([CRC32C.checksum(raw[i : i + _PIECE_BYTES]) for i in starts], "<u4").tobytes()
