"""Ridge regression of each cell's error on shared predictors and on the cell's own prediction.

It is fitted from sums that merge across batches. The errors that a block of cases would have had,
had the fit left that block out, follow in closed form, so cross-fitting needs no second fit.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcpd._numerics.device import Array, namespace
from xcpd._numerics.portable import slabs

#: Values whose float64 temporaries stay in a core's cache, and values that keep a GPU busy.
_TILE, _GPU_TILE = 2**15, 2**24
#: Batches wait until they hold this many values, or a case for each predictor, as adding them costs
#: a pass over all of the sums.
_MOST_WAITING = 2**23
#: The design is on the host; the anomalies and errors may be on a GPU.
Cases = tuple[np.ndarray, Array, Array]


@dataclass(frozen=True, eq=False)
class Regression:
    """error ≈ design @ coefficients + slope × anomaly, where anomaly is the centred prediction."""

    coefficients: Array
    slope: Array | None
    #: (XᵀX + Λ)⁻¹; the anomaly's own regression on X; and its penalised sum of squares beyond X.
    inverse: np.ndarray
    anomaly_coefficients: Array = None
    anomaly_power: Array = None

    @classmethod
    def fit(
        cls, batches: Iterable[Cases], penalty: np.ndarray, slope_penalty: np.ndarray | None
    ) -> Regression:
        """`batches` holds (design, anomaly, error); `slope_penalty=None` fits no slope."""
        gram, sums = np.diag(penalty), list[Array]()
        for designs, anomalies, errors in _bundled(batches):
            design, xp, cells = np.vstack(designs), namespace(errors[0]), errors[0].shape[1]
            sums = sums or [xp.zeros((rows, cells)) for rows in (len(gram), len(gram), 1, 1)]
            on_error, on_anomaly, (power,), (cross,) = sums
            gram, columns = gram + design.T @ design, xp.asarray(design.T)
            for part in _slabs(len(design), errors[0]):
                error = _joined(errors, part)
                on_error[:, part] += columns @ error
                if slope_penalty is not None:
                    anomaly = _joined(anomalies, part)
                    on_anomaly[:, part] += columns @ anomaly
                    power[part] += xp.einsum("ij,ij->j", anomaly, anomaly)
                    cross[part] += xp.einsum("ij,ij->j", anomaly, error)
        inverse = np.linalg.inv(gram)
        solver = xp.asarray(inverse)
        if slope_penalty is None:
            return cls(solver @ on_error, None, inverse)
        slope = xp.empty_like(power)
        power += xp.asarray(slope_penalty)
        for part in _slabs(len(gram), on_error):
            anomaly_fit = solver @ on_anomaly[:, part]
            power[part] -= (on_anomaly[:, part] * anomaly_fit).sum(axis=0)
            explained = (on_error[:, part] * anomaly_fit).sum(axis=0)
            slope[part] = (cross[part] - explained) / power[part]
            on_error[:, part] = solver @ on_error[:, part] - anomaly_fit * slope[part]
            on_anomaly[:, part] = anomaly_fit
        return cls(on_error, slope, inverse, on_anomaly, power)

    def held_out(
        self, design: np.ndarray, anomaly: Array, error: Array, lengths: Sequence[int]
    ) -> Array:
        """What is left of each block's errors under the fit to all other cases: (I − H_bb)⁻¹ e.

        The cases are consecutive blocks of these `lengths`.
        """
        xp, start = namespace(error), 0
        left = xp.empty_like(error)
        for length, alike in itertools.groupby(lengths):
            shape = (len(list(alike)), length, -1)
            rows = slice(start, start := start + shape[0] * length)
            widen, columns = (
                self._widening(design[rows].reshape(shape), xp),
                xp.asarray(design[rows]),
            )
            for part in _slabs(len(columns), error):
                inside = error[rows, part].astype(np.float64)
                inside -= xp.dot(columns, self.coefficients[:, part])
                if self.slope is None:
                    left[rows, part] = widen(inside.reshape(shape)).reshape(inside.shape)
                    continue
                own = anomaly[rows, part].astype(np.float64)
                inside -= self.slope[part] * own
                own -= xp.dot(columns, self.anomaly_coefficients[:, part])
                # The cell's own predictor adds rank one to the hat matrix (Sherman–Morrison).
                own = own.reshape(shape)
                wide, widened = widen(inside.reshape(shape)), widen(own)
                room = self.anomaly_power[part] - _block_sums(own, widened)
                if length == 1:
                    wide *= self.anomaly_power[part] / room
                else:
                    wide += widened * (_block_sums(own, wide) / room)
                left[rows, part] = wide.reshape(inside.shape)
        return left

    def _widening(self, design: np.ndarray, xp: Any) -> Callable[[Array], Array]:
        """Multiplies (blocks, cases, cells) by each block's (I − H_bb)⁻¹."""
        _, length, width = design.shape
        spread = self.inverse @ design.mT
        if length < 2 * width:
            square = xp.asarray(np.linalg.inv(np.eye(length) - design @ spread))
            return lambda values: square * values if length == 1 else square @ values
        # By Woodbury's identity, so that the cost does not grow with the square of the block.
        through = xp.asarray(np.linalg.solve(np.eye(width) - spread @ design, spread))
        columns = xp.asarray(design)
        if width == 1:
            return lambda values: values + columns * (through @ values)
        return lambda values: values + columns @ (through @ values)


def harmonics(phase: np.ndarray, count: int) -> np.ndarray:
    """A constant, then the cosine and sine of each of `count` harmonics of the year."""
    angles = 2 * np.pi * phase[:, None] * np.arange(1, count + 1)
    return np.hstack([np.ones((phase.size, 1)), np.cos(angles), np.sin(angles)])


def _slabs(rows: int, fields: Array) -> list[slice]:
    step = max(256, (_TILE if isinstance(fields, np.ndarray) else _GPU_TILE) // rows)
    return slabs(fields.shape[1], step)


def _bundled(batches: Iterable[Cases]) -> Iterator[Iterable[Sequence[Array]]]:
    """The designs, the anomalies and the errors of a few batches at a time."""
    waiting, cases = [], 0
    for design, anomaly, error in batches:
        waiting.append((design, anomaly, error))
        cases += len(design)
        if cases >= design.shape[1] or cases * error.shape[1] >= _MOST_WAITING:
            yield zip(*waiting, strict=True)
            waiting, cases = [], 0
    if waiting:
        yield zip(*waiting, strict=True)


def _joined(batches: Sequence[Array], cells: slice) -> Array:
    return namespace(batches[0]).concatenate([b[:, cells] for b in batches], dtype=np.float64)


def _block_sums(one: Array, other: Array) -> Array:
    if one.shape[1] == 1:
        return one * other
    return namespace(one).einsum("bij,bij->bj", one, other)[:, None]
