"""One pass over the archives that finds the mask and measures every case's error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xcpd._messages import some, warn
from xcpd._model.cases import CaseTable
from xcpd._numerics.device import to_device, to_host
from xcpd._numerics.flow import score_fields
from xcpd._numerics.geometry import Block, Geometry
from xcpd._numerics.missing import both_usable, usable
from xcpd._numerics.scores import resolve_score
from xcpd._workflow.fitting.archive import Archive
from xcpd._workflow.rows import Rows, fetch, map_batches, select

MISSING_RULES = ("raise", "mask", "drop")


class ErrorMeter:
    """The root mean square of each variable, exactly as the ℓ2 score computes it."""

    def __init__(self, geometry: Geometry, device: str | None = None) -> None:
        self._device = device
        self._parts = (
            [(slice(None), geometry)]
            if len(geometry.blocks) == 1
            else [
                (
                    b.cells,
                    Geometry.build(
                        (replace(b, start=0),), geometry.weights[b.cells], geometry.valid[b.cells]
                    ),
                )
                for b in geometry.blocks
            ]
        )

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        l2, moved = resolve_score("l2"), to_device(residual, self._device)
        columns = [score_fields(l2, part, moved[:, c], moved[:, c]) for c, part in self._parts]
        return np.stack([to_host(column) for column in columns], axis=1)


@dataclass(frozen=True)
class _Batch:
    #: Per case: cells with data on both sides, and whether some variable has none at all.
    filled: np.ndarray
    empty: np.ndarray
    #: Per cell, packed: data in every, and in any, of the cases that are not empty.
    always: np.ndarray
    ever: np.ndarray
    errors: np.ndarray
    #: (cases, side, probe): a few values of each prediction and truth.
    probes: np.ndarray
    checksums: np.ndarray


@dataclass(frozen=True, eq=False)
class Survey:
    archive: Archive
    #: Which of the paired cases the archive kept.
    rows: np.ndarray
    notes: tuple[str, ...]
    probes: np.ndarray
    checksums: np.ndarray


def survey(
    prediction: Rows,
    truth: Rows,
    keys: CaseTable,
    blocks: tuple[Block, ...],
    weights: np.ndarray,
    *,
    probe_cells: np.ndarray,
    missing: str,
    locate: Callable[[int], str],
    device: str | None,
) -> Survey:
    # The first case nearly always has the final mask, and then one pass is enough.
    first = both_usable(*(fetch(side, np.zeros(1, int)) for side in (prediction, truth)))
    guess = None if first is None or _lacks_variable(first, blocks, weights)[0] else first[0]
    geometry = Geometry.build(blocks, weights, guess)
    measure = partial(_measure, blocks, weights, ErrorMeter(geometry, device), probe_cells)
    found = _merge(map_batches(measure, prediction, truth))

    always, ever = (
        np.unpackbits(bits, count=weights.size) > 0 for bits in (found.always, found.ever)
    )
    gappy = found.empty | (found.filled < ever.sum())
    if found.empty.all():
        raise ValueError(
            "No case has data in both the prediction and the truth for every variable: all values "
            "are NaN, infinite or fill values. Check that the two cover the same area."
        )
    if gappy.any() and missing == "raise":
        row = np.flatnonzero(gappy)[:1]
        raise gap_error(
            keys.label[gappy], fetch(prediction, row)[0], fetch(truth, row)[0], ever, locate
        )
    dropped = gappy if missing == "drop" else found.empty
    valid = ever if missing == "drop" else always
    if dropped.all():
        raise ValueError(
            f"Each of the {len(keys):,} cases has a gap, so missing='drop' leaves none. "
            "Use missing='mask' to leave out the cells instead."
        )
    if _lacks_variable(valid[None], blocks, weights)[0]:
        raise ValueError(
            "Every cell of a variable has a gap in some case, so missing='mask' leaves none. "
            "Use missing='drop' to leave out the cases instead."
        )

    rows = np.flatnonzero(~dropped)
    prediction, truth, errors = select(prediction, rows), select(truth, rows), found.errors[rows]
    if not np.array_equal(valid, geometry.valid):
        geometry = Geometry.build(blocks, weights, valid)
        measure = partial(_measure, blocks, weights, ErrorMeter(geometry, device), probe_cells)
        errors = _merge(map_batches(measure, prediction, truth)).errors
    archive = Archive(prediction, truth, keys[rows], geometry, errors)
    notes = _notes(keys.label[dropped], valid, ever)
    probes = np.where(valid[probe_cells], found.probes[rows], np.nan)
    return Survey(archive, rows, notes, probes, found.checksums[rows])


def gap_error(
    labels: np.ndarray,
    prediction: np.ndarray,
    truth: np.ndarray | None,
    valid: np.ndarray,
    locate: Callable[[int], str],
    fix: str = "Calibrate with missing='mask' to leave out such cells or missing='drop' to leave "
    "out such cases",
) -> ValueError:
    """Say where the first of these cases lacks data."""
    for side, field in (("truth", truth), ("prediction", prediction)):
        if field is not None and (ok := usable(field)) is not None and (valid & ~ok).any():
            cells = np.flatnonzero(valid & ~ok)
            kind = "" if not np.isfinite(field[cells[0]]) else ", an undecoded fill value,"
            where = (
                f"In {labels[0]}, the {side} has {cells.size:,} missing: the first is "
                f"{field[cells[0]]:g}{kind} for {locate(int(cells[0]))}. "
            )
            break
    else:
        where = ""
    return ValueError(
        f"Values are missing (NaN, infinite or fill) beyond the fixed mask in {some(labels)}. "
        f"{where}{fix}, or fill the gaps."
    )


def _lacks_variable(ok: np.ndarray, blocks: tuple[Block, ...], weights: np.ndarray) -> np.ndarray:
    counted = ok & (weights > 0)
    return ~np.all([counted[:, block.cells].any(axis=1) for block in blocks], axis=0)


def _measure(
    blocks: tuple[Block, ...],
    weights: np.ndarray,
    meter: ErrorMeter,
    probe_cells: np.ndarray,
    span: slice,
    prediction: np.ndarray,
    truth: np.ndarray,
) -> _Batch:
    n, size = truth.shape
    ok = both_usable(prediction, truth)
    if ok is None:
        residual = truth - prediction
        filled, empty = np.full(n, size), np.zeros(n, bool)
        always = ever = np.packbits(np.ones(size, bool))
    else:
        with np.errstate(invalid="ignore", over="ignore"):
            residual = np.where(ok, truth - prediction, 0)
        filled, empty = np.count_nonzero(ok, axis=1), _lacks_variable(ok, blocks, weights)
        always, ever = np.packbits(ok[~empty].all(axis=0)), np.packbits(ok[~empty].any(axis=0))
    probes = np.stack([prediction[:, probe_cells], truth[:, probe_cells]], axis=1)
    words = np.ascontiguousarray(residual).view(np.uint32)
    checksums = words.sum(axis=1, dtype=np.uint32)
    return _Batch(filled, empty, always, ever, meter(residual), probes, checksums)


def _merge(batches: list[_Batch]) -> _Batch:
    columns = {name: [vars(batch)[name] for batch in batches] for name in vars(batches[0])}
    always, ever = columns.pop("always"), columns.pop("ever")
    return _Batch(
        always=np.bitwise_and.reduce(always),
        ever=np.bitwise_or.reduce(ever),
        **{name: np.concatenate(parts) for name, parts in columns.items()},
    )


def _notes(dropped: np.ndarray, valid: np.ndarray, ever: np.ndarray) -> tuple[str, ...]:
    notes, lost = [], int(ever.sum() - valid.sum())
    if dropped.size:
        notes.append(f"{dropped.size:,} cases dropped for missing values ({some(dropped)})")
    if lost:
        notes.append(f"{lost:,} cells masked for occasional missing values")
    if lost > ever.sum() / 4:
        warn(
            f"missing='mask' leaves out {lost:,} of the {ever.sum():,} cells that have data. "
            "If a few cases hold the gaps, missing='drop' keeps more."
        )
    return tuple(notes)
