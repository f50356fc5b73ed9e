"""Which new fields are plainly faulty beside an archive's. Records are broken, so doubt acquits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xcpd._labels.fields.odd_cases import is_skewed, mean_present, mirror_images
from xcpd._labels.fields.odd_values import is_sentinel
from xcpd._labels.fields.plausibility import scattered
from xcpd._labels.fields.unit_parser import parse_unit
from xcpd._numerics.geometry import Block
from xcpd._numerics.missing import usable

#: With fewer cases than this, nothing is known of how far a variable can go.
_FEWEST_CASES = 8
#: Fewer cells than this can all be small, or fit better when mirrored, by chance.
_FEWEST_CELLS = 24


def reference_rows(count: int, size: int) -> np.ndarray:
    """Which of an archive's `count` fields, each of `size` values, are enough to judge by."""
    return scattered(min(max(2**20 // size, 2 * _FEWEST_CASES), 1024), count)


def plain_faults(
    new: np.ndarray,
    past: np.ndarray,
    blocks: Sequence[Block],
    units: Sequence[str | None],
    predicted: np.ndarray | None = None,
) -> list[str]:
    """For each new field, what is plainly wrong with it, or "".

    `new` and `past` are flat fields (case, value) and may have gaps. `predicted` holds the new
    cases' predictions: what they foresaw is no fault, even in a season that the archive lacks.
    """
    faults = [""] * len(new)
    for block, unit in zip(blocks, units, strict=True):
        before = _with_nan(past[:, block.cells])
        present = ~np.isnan(before).all(axis=1)
        if present.sum() < _FEWEST_CASES:
            continue
        archive = _Archive(before if present.all() else before[present], block, unit)
        for row in range(len(new)):
            field = _with_nan(new[row, block.cells])
            if faults[row] or np.isnan(field).all():
                continue
            foreseen = None if predicted is None else _with_nan(predicted[row, block.cells])
            fault = archive.stray_value(field, foreseen) or archive.too_small(field, foreseen)
            fault = fault or archive.flipped(field, foreseen)
            faults[row] = fault and f"{block.name!r} {fault}"
    return faults


def _with_nan(values: np.ndarray) -> np.ndarray:
    data = usable(values)
    return values if data is None else np.where(data, values, np.nan)


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(mean_present(np.square(values, dtype=np.float64), -1))


class _Archive:
    """What one variable's past fields say of a new one. Each check returns its finding, or ""."""

    def __init__(self, fields: np.ndarray, block: Block, units: str | None) -> None:
        self._fields, self._block, self._units = fields, block, units
        self._lows, self._highs = np.fmin.reduce(fields, axis=1), np.fmax.reduce(fields, axis=1)
        self._low, self._high = float(self._lows.min()), float(self._highs.max())
        self._span = self._high - self._low
        cells = np.flatnonzero(~np.isnan(np.fmax.reduce(fields, axis=0)))
        sample = fields[:, cells[scattered(1024, cells.size)]]
        self._sizes = _rms(sample)
        sample = sample[~np.isnan(sample)]
        self._middle = float(np.median(sample))
        #: Upwards (1) for rain, downwards (-1) for ECMWF's evaporation.
        self._long_tail = {sign: is_skewed(sign * sample) for sign in (-1, 1)}
        # As with rain, which is often zero and never less.
        often_least = np.quantile(self._lows, 0.25) < self._low + 1e-3 * self._span
        self._floored = self._long_tail[1] and not self._long_tail[-1] and often_least

    def stray_value(self, field: np.ndarray, foreseen: np.ndarray | None) -> str:
        for sign, extreme, edge in ((-1, np.fmin, self._low), (1, np.fmax, self._high)):
            value = float(extreme.reduce(field))
            gap = sign * (value - edge)
            if gap <= 0:
                continue
            expected = edge if foreseen is None else extreme.reduce(foreseen)
            excused = float(np.fmax(0, sign * (expected - edge)))
            far = gap - excused > self._reach(sign, value) * (self._span + excused) > 0
            # A prediction with the same fill, or in the same wrong units, excuses nothing.
            if far or self._is_fill(value, gap) or self._is_wrong_temperature(value, gap):
                return (
                    f"reaches {value:.6g} where the archive lies between {self._low:.4g} and "
                    f"{self._high:.4g}: a fill value, or other units?"
                )
        return ""

    def _reach(self, sign: int, value: float) -> float:
        """By how many times the archive's range a sound value might lie beyond it."""
        if sign < 0 and self._floored:
            return 0.5
        if 0 <= value < self._low / 30:
            # Zero for "no value", or hPa among Pa.
            return 3.0
        peaks = sign * ((self._highs if sign > 0 else self._lows) - self._middle)
        peaks = peaks[peaks > 0]
        if peaks.size < _FEWEST_CASES:
            return np.inf
        reach = max(10.0, peaks.max() / np.median(peaks))
        # A dry month says little of the next storm.
        return float(reach * (2 + 1000 / peaks.size) if self._long_tail[sign] else reach)

    def _is_fill(self, value: float, gap: float) -> bool:
        if not is_sentinel(value):
            return False
        # Weather often gives a short number like -9 or 99 exactly.
        unlikely = abs(value) >= 777 or (value <= -99 and not self._long_tail[-1])
        return bool((unlikely and gap > self._span) or (self._floored and value < 0 and gap > 0.5))

    def _is_wrong_temperature(self, value: float, gap: float) -> bool:
        if gap < max(150, self._span):
            return False
        if not self._units:
            return value < 150 < self._low and self._high < 350
        unit = parse_unit(self._units)
        return bool(unit and unit.dimensions == {"[temperature]": 1} and unit.factor > 0.5)

    def too_small(self, field: np.ndarray, foreseen: np.ndarray | None) -> str:
        """As fractions among per cents, which lie inside the archive's range."""
        present, size = ~np.isnan(field), _rms(field)
        least, most = np.nanmin(self._sizes), np.nanmax(self._sizes)
        steady = most < 1.5 * least and (foreseen is None or least < 1.5 * _rms(foreseen))
        if not steady or present.sum() < _FEWEST_CELLS or size >= least / 30:
            return ""
        # The cells that are there may be the small ones among many.
        usual = np.fmin.reduce(_rms(self._fields[:, present]))
        if not size < usual / 30:
            return ""
        return f"has a size of {size:.3g} where the archive's is over {usual:.3g}: other units?"

    def flipped(self, field: np.ndarray, foreseen: np.ndarray | None) -> str:
        if foreseen is None or not self._block.gridded or any(self._long_tail.values()):
            return ""
        turned = field[mirror_images(np.arange(field.size), self._block.shape)] - foreseen
        error = _rms(field - foreseen)
        if np.isfinite(turned).sum() < _FEWEST_CELLS or not error > 3 * _rms(turned):
            return ""
        anomalies = _rms(self._fields - mean_present(self._fields, 0))
        return "looks flipped north-south against its prediction" if error > anomalies.max() else ""
