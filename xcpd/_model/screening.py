"""One pass over an archive that finds its mask and gaps, and measures every case's error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xcpd._messages import some, warn
from xcpd._model import folds
from xcpd._model.fields import ErrorMeter
from xcpd._model.gaps import Locate, gap_error, lacks_variable
from xcpd._model.pairs import PREDICTION, TRUTH, Batch, Pairs
from xcpd._numerics.device import namespace, to_host
from xcpd._numerics.digest import row_checksums
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.missing import both_usable


class _Measures(NamedTuple):
    #: Per case: cells with data on both sides, and whether some variable has none at all.
    filled: np.ndarray
    empty: np.ndarray
    errors: np.ndarray
    #: (cases, side, probe): a few values of each prediction and truth.
    probes: np.ndarray
    checksums: np.ndarray
    #: Per batch and cell, packed: data in every, and in any, of the cases that are not empty.
    always: np.ndarray
    ever: np.ndarray


@dataclass(frozen=True, eq=False)
class Screened:
    pairs: Pairs
    #: Which of the given cases were kept.
    rows: np.ndarray
    notes: tuple[str, ...]
    probes: np.ndarray
    checksums: np.ndarray
    #: With missing="keep", words that count the gaps, if there are any.
    gaps: str | None


def screen(
    pairs: Pairs, probe_cells: np.ndarray, missing: str, locate: Locate, device: str | None
) -> Screened:
    """`pairs` comes without a mask, and leaves with one and with its errors and occasions."""
    whole, sides = pairs.geometry, pairs.only(PREDICTION, TRUTH)

    def masked(valid: np.ndarray | None) -> Geometry:
        return Geometry.build(whole.blocks, whole.weights, valid)

    def measure(some: Pairs, geometry: Geometry) -> _Measures:
        task = partial(_measure, whole, ErrorMeter(geometry, device), probe_cells)
        return _Measures(*some.collect(task, on_device=True))

    # The first case nearly always has the final mask, and then one pass is enough.
    first = both_usable(*sides.read(np.zeros(1, int)).fields.values())
    geometry = whole if first is None or lacks_variable(first[0], whole) else masked(first[0])
    found = measure(sides, geometry)
    always = np.unpackbits(np.bitwise_and.reduce(found.always), count=whole.size) > 0
    ever = np.unpackbits(np.bitwise_or.reduce(found.ever), count=whole.size) > 0
    gappy = found.empty | (found.filled < ever.sum())
    if found.empty.all():
        raise ValueError(
            "No case has data in both the prediction and the truth for every variable: all values "
            "are NaN, infinite or fill values. Check that the two cover the same area."
        )
    if gappy.any() and missing == "raise":
        bad = np.flatnonzero(gappy)
        raise gap_error(sides.read(bad[:1]), pairs.cases.label[bad], ever, locate)
    dropped = gappy if missing == "drop" else found.empty
    valid = always if missing == "mask" else ever
    if dropped.all():
        raise ValueError(
            f"Each of the {len(pairs):,} cases has a gap, so missing='drop' leaves none. "
            "Use missing='mask' to leave out the cells instead."
        )
    if lacks_variable(valid, whole):
        raise ValueError(
            "Every cell of a variable has a gap in some case, so missing='mask' leaves none. "
            "Use missing='drop' to leave out the cases instead."
        )

    rows = np.flatnonzero(~dropped)
    errors = found.errors[rows]
    if not np.array_equal(valid, geometry.valid):
        geometry = masked(valid)
        errors = measure(sides[rows], geometry).errors
    probes = found.probes[rows] if dropped.any() else found.probes
    probes[..., ~valid[probe_cells]] = np.nan
    kept = pairs[rows]
    occasion = folds.occasions(kept.cases, lambda: truth_marks(probes[:, 1], kept.truth_ids))
    cases = replace(kept.cases, occasion=occasion)
    gaps = int((valid.sum() - found.filled[rows]).sum()) if missing == "keep" else 0
    if gaps:
        errors = errors * np.sqrt(valid.sum() / found.filled[rows, None])
    kept = replace(kept, cases=cases, geometry=geometry, errors=errors, gappy=gaps > 0)
    labels, kept_gaps = pairs.cases.label, None
    if missing != "keep":
        notes = _notes(labels, dropped, valid, ever)
    else:
        kept_gaps = _counted(gaps, rows.size * int(valid.sum()), labels[dropped])
        notes = (kept_gaps,) if kept_gaps else ()
    return Screened(kept, rows, notes, probes, found.checksums[rows], kept_gaps)


def _counted(gaps: int, values: int, empty: np.ndarray) -> str:
    parts = [f"{gaps:,} of {values:,} values ({gaps / values:.1%}) are missing"] if gaps else []
    if empty.size:
        parts.append(f"{empty.size:,} cases with no data are left out ({some(empty)})")
    return ", and ".join(parts)


def truth_marks(truths: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """A word that equal truths share, unless they may be equal by chance, as on dry days."""
    values = np.nan_to_num(truths.astype(np.float32))
    varied = np.count_nonzero(np.diff(np.sort(values, axis=1)), axis=1) >= 3
    return np.where(varied, row_checksums(values) | np.uint64(2**63), otherwise.astype(np.uint64))


def _measure(
    whole: Geometry, meter: ErrorMeter, probe_cells: np.ndarray, span: slice, batch: Batch
) -> _Measures:
    prediction, truth = batch.prediction, batch.truth
    xp, ok = namespace(truth), both_usable(prediction, truth)
    with np.errstate(invalid="ignore", over="ignore"):
        residual = truth - prediction
    if ok is None:
        filled, empty = np.full(len(batch), whole.size), np.zeros(len(batch), bool)
        always = ever = np.ones(whole.size, bool)
    else:
        xp.copyto(residual, 0, where=~ok)
        filled, empty = xp.count_nonzero(ok, axis=1), to_host(lacks_variable(ok, whole))
        ok = ok[np.flatnonzero(~empty)]
        always, ever = to_host(xp.stack([ok.all(axis=0), ok.any(axis=0)]))
    probes = xp.stack([prediction[:, probe_cells], truth[:, probe_cells]], axis=1)
    checksums = xp.ascontiguousarray(residual).view(np.uint32).sum(axis=1, dtype=np.uint32)
    masks = (np.packbits(always)[None], np.packbits(ever)[None])
    return _Measures(filled, empty, meter(residual), probes, checksums, *masks)


def _notes(
    labels: np.ndarray, dropped: np.ndarray, valid: np.ndarray, ever: np.ndarray
) -> tuple[str, ...]:
    notes, lost = [], int(ever.sum() - valid.sum())
    if dropped.any():
        notes.append(
            f"{dropped.sum():,} cases dropped for missing values ({some(labels[dropped])})"
        )
    if dropped.mean() > 1 / 4:
        warn(
            f"{dropped.sum():,} of the {labels.size:,} cases are left out for missing values. If a "
            "few cells hold the gaps, missing='mask' keeps more."
        )
    if lost:
        notes.append(f"{lost:,} cells masked for occasional missing values")
    if lost > ever.sum() / 4:
        warn(
            f"missing='mask' leaves out {lost:,} of the {ever.sum():,} cells that have data. "
            "If a few cases hold the gaps, missing='drop' keeps more."
        )
    return tuple(notes)
