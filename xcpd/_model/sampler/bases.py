"""The forms of `base`: the fields that members start from, as offsets from the latent centre."""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from xcpd._model.fields import per_cell
from xcpd._model.gaps import gaps_in
from xcpd._model.model import LatentSpace, Model
from xcpd._model.stacks import BATCH_BYTES, MemoryStack, Stack
from xcpd._numerics.device import Array, device_of, namespace
from xcpd._numerics.draws import Stream, normal
from xcpd._numerics.resident import fits_beside, resident

BASES = ("residuals", "responses", "gaussian")
#: Up to this size, the rows of a stored or lazy stack stay in memory once they have been read.
_KEPT_BYTES = 384 * 2**20
_KEPT: WeakKeyDictionary[Stack, tuple[MemoryStack, np.ndarray]] = WeakKeyDictionary()
_NORMS: WeakKeyDictionary[Stack, dict[tuple | None, np.ndarray]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Base:
    kind: str
    #: The user's own fields: `count` of them for all cases, or for each, starting at `first[case]`.
    fields: Stack | None = None
    count: int = 0
    first: np.ndarray | None = None
    #: The share of the difference between predictions that is added to a past truth.
    shift: float = 1.0

    @property
    def from_bank(self) -> bool:
        return self.kind in ("residuals", "responses")

    def offsets(
        self, model: Model, space: LatentSpace, picks: np.ndarray, keys: np.ndarray, seed: int
    ) -> tuple[Array, np.ndarray]:
        """An array of offsets, and each member's row in it, for `picks` of (cases, members)."""
        geometry, bank, centre = model.geometry, model.bank, space.centre
        own_row = np.arange(picks.size).reshape(picks.shape)
        if self.kind == "gaussian":
            cells, size = np.arange(geometry.size), per_cell(space.group.unit, geometry)
            noise = np.empty((picks.size, geometry.size), centre.dtype)
            for (case, member), pick in np.ndenumerate(picks):
                noise[own_row[case, member]] = size * normal(
                    seed, Stream.NOISE, keys[case], pick, cells
                )
            return namespace(centre).asarray(noise), own_row
        if self.kind == "residuals" and self.shift == 1:
            return _beside(centre, bank.residuals, picks, centre.dtype)

        source = (
            (bank.truths, bank.truth_rows[picks]) if self.fields is None else (self.fields, picks)
        )
        fields = _each(centre, *source)
        if not self.from_bank and gaps_in(fields, geometry) is not None:
            raise ValueError(
                "The base fields have missing values at cells where the calibration has data. "
                "Fill them, or use base='residuals'."
            )
        with np.errstate(invalid="ignore", over="ignore"):
            offsets = space.maps.encode(fields) - centre[:, None]
            if self.first is not None and self.count > 1 and model.settings.fits_margins:
                offsets = self._recentred(model, space, offsets, picks)
            if self.kind == "residuals":
                offsets *= 1 - self.shift
                offsets += self.shift * _each(centre, bank.residuals, picks)
            return offsets.reshape(picks.size, -1).astype(centre.dtype, copy=False), own_row

    def _recentred(
        self, model: Model, space: LatentSpace, offsets: Array, picks: np.ndarray
    ) -> Array:
        """A case's own ensemble gives the shapes of errors, but not a bias that was removed."""
        assert self.fields is not None
        rows = picks[:, :1] // self.count * self.count + np.arange(self.count)
        latent = space.maps.encode(_each(space.centre, self.fields, rows))
        offsets = offsets + (space.centre - latent.mean(axis=1))[:, None]
        if model.margins.standard and model.settings.bounds is not None:
            # Members that are all dry would have no direction to move in.
            past = space.group.rows[picks % self.count % space.group.rows.size]
            offsets += 0.1 * _each(space.centre, model.bank.residuals, past)
        return offsets


def known_norms(model: Model, space: LatentSpace, starts: Array) -> np.ndarray | None:
    """If `starts` is the whole bank, where the flow keeps its rows' norms for all later tasks."""
    stack = model.bank.residuals
    held = _KEPT[stack][0] if stack in _KEPT else stack
    whole: Array = getattr(held, "array", ())
    if space.geometry is not model.geometry or starts is not whole:
        return None
    known = _NORMS.setdefault(stack, {})
    if space.scale not in known:
        known[space.scale] = np.full(len(starts), np.nan)
    return known[space.scale]


def _beside(
    like: Array, stack: Stack, rows: np.ndarray, dtype: np.dtype
) -> tuple[Array, np.ndarray]:
    """The whole stack if it can stay on the device of `like`, and otherwise just these rows."""
    device = device_of(like)
    # A GPU gets its copy once, and so needs every row from the start.
    stack = _kept(stack, rows if device == "cpu" else np.arange(len(stack)))
    if isinstance(stack, MemoryStack) and stack.dtype == dtype:
        if device_of(stack.array) == device:
            return stack.array, stack.index[rows]
        if device == "gpu" and fits_beside(stack.array, like):
            return resident(stack.array, like), stack.index[rows]
    distinct, index = np.unique(rows, return_inverse=True)
    with np.errstate(over="ignore"):
        return stack.fetch(distinct, device).astype(dtype, copy=False), index.reshape(rows.shape)


def _kept(stack: Stack, rows: np.ndarray) -> Stack:
    """A stack in memory that has at least these rows, unless it would be too large."""
    if isinstance(stack, MemoryStack) or len(stack) * stack.row_bytes > _KEPT_BYTES:
        return stack
    if stack not in _KEPT:
        empty = MemoryStack(np.empty(stack.shape, stack.dtype))
        _KEPT.setdefault(stack, (empty, np.zeros(len(stack), bool)))
    kept, filled = _KEPT[stack]
    new, step = np.unique(rows[~filled[rows]]), max(1, BATCH_BYTES // stack.row_bytes)
    for first in range(0, new.size, step):
        some = new[first : first + step]
        kept.array[some] = stack.read(some)
        filled[some] = True
    return kept


def _each(like: Array, stack: Stack, rows: np.ndarray) -> Array:
    array, index = _beside(like, stack, rows, stack.dtype)
    return array[namespace(like).asarray(index)]
