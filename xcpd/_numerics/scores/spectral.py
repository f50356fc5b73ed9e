"""Scores and terms that compare power spectra.

A Fourier coefficient has no position, so cell weights do not enter. Tapering the field by them
instead would either freeze the poles or fill them with leakage from the tropics.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from xcpd._numerics.device import Array, namespace
from xcpd._numerics.engines import Formula, Sum
from xcpd._numerics.fourier import irfft2, rfft2
from xcpd._numerics.linear import dot
from xcpd._numerics.pacing import candidates, unfinished
from xcpd._numerics.portable import beside, cast, column, flat, put_rows, ratio, take_rows
from xcpd._numerics.scores.base import BuiltIn
from xcpd._numerics.scores.grids import Grids
from xcpd._numerics.scores.kernel import Context, Curve, Kernel, Slope
from xcpd._numerics.space import Space

_USUAL_NEWTON_STEPS, _NEWTON_STEPS = 6, 12


@Formula
def _absolute(xp: Any, excess: Any) -> Any:
    return Sum(xp.abs(excess))


class PSD(BuiltIn):
    """``Σ |P_y(ω) − P_ŷ(ω)|``: the ℓ1 distance between the two fields' power spectra.

    P is the squared modulus of the unnormalised real 2-D FFT, summed over levels and variables.
    It includes ω = 0, so for a variable far from zero, such as temperature in K, the score is
    mostly the error of the mean.
    """

    name = "psd"
    _needs_grid = True

    def _kernel(self, space: Space) -> Kernel:
        return PSDKernel(space)


class FourierKernel(Kernel):
    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self.grids = Grids(space)
        #: For each stack: 1/2 in the columns that stand for a conjugate pair, and 1 in the rest.
        self.halves = []
        for stack in self.grids.stacks:
            width = stack.shape[2]
            single = 2 * np.arange(width // 2 + 1) % width == 0
            self.halves.append(beside(np.where(single, 1.0, 0.5), space.like, space.dtype))

    def transform(self, residual: Array) -> list[Array]:
        return [rfft2(part) for part in self.grids.split(self.grids.restrict(residual))]

    def invert(self, spectra: list[Array]) -> Array:
        parts = [irfft2(x, s.shape) for x, s in zip(spectra, self.grids.stacks, strict=True)]
        return self.grids.restrict(self.grids.join(parts))

    def prediction_spectra(self, prediction: Array) -> list[Array]:
        spectra = []
        for part in self.grids.split(self.grids.fill(prediction)):
            # An offset of 288 K would drown the small scales in float32 rounding.
            offset = self.xp.mean(part, axis=(2, 3), keepdims=True)
            spectrum = rfft2(part - offset)
            spectrum[..., :1, :1] += offset * float(part.shape[2] * part.shape[3])
            spectra.append(spectrum)
        return spectra

    def power(self, spectrum: Array) -> Array:
        power = self.xp.abs(spectrum)
        power *= power
        return power


class PSDKernel(FourierKernel):
    shifts = True

    def prepare(self, prediction: Array) -> Context:
        return tuple(self.prediction_spectra(prediction))

    def _over_channels(self, values: Array) -> Array:
        return values if values.shape[1] == 1 else self.xp.sum(values, axis=1, keepdims=True)

    def _compare(self, residual: Array, context: Context) -> tuple[Array, list, list]:
        """The score, and for each stack the field's spectrum and its excess of power."""
        xp, value = self.xp, self.xp.zeros(residual.shape[0])
        fields, excesses = [], []
        for error, predicted in zip(self.transform(residual), context, strict=True):
            field = error + predicted
            # |Y|² − |Ŷ|², without subtracting two huge numbers.
            both = field + predicted
            excess = xp.real(error) * xp.real(both)
            excess += xp.imag(error) * xp.imag(both)
            excess = self._over_channels(excess)
            value += _absolute(flat(excess))
            fields.append(field)
            excesses.append(excess)
        return value, fields, excesses

    def value(self, residual: Array, context: Context) -> Array:
        return self._compare(residual, context)[0]

    def slope(self, residual: Array, context: Context) -> Slope:
        value, fields, excesses = self._compare(residual, context)
        spectra = [
            field * (self.xp.sign(excess) * (half * (2.0 * math.prod(stack.shape[1:]))))
            for field, excess, half, stack in zip(
                fields, excesses, self.halves, self.grids.stacks, strict=True
            )
        ]
        gradient = self.invert(spectra)
        return Slope(value, gradient, gradient)

    def curve(self, start: Array, context: Context, thresholds: Array) -> Curve | None:
        """Each amplitude grows or decays exponentially, and stops if it meets the prediction's."""
        if self.grids.masked:
            return None
        xp = self.xp
        value, fields, excesses = self._compare(start, context)
        parts = []
        sizes = [math.prod(stack.shape[1:]) for stack in self.grids.stacks]
        for field, excess, half, size in zip(fields, excesses, self.halves, sizes, strict=True):
            power = self._over_channels(self.power(field))
            share = xp.clip(excess / xp.where(power > 0, power, 1.0), -np.inf, 1.0)
            meeting = -0.5 * xp.abs(xp.log1p(-share))
            parts.append(
                _Modes(field, power, excess, xp.sign(excess), half * (size / max(sizes)), meeting)
            )

        def at(t: Array, rows: np.ndarray) -> Array:
            changes = [take_rows(m.field, rows) * xp.expm1(m.growth(t, rows)[0]) for m in parts]
            return take_rows(start, rows) + self.invert(changes)

        # Newton steps on the spectrum itself need no transforms.
        guess, cost = xp.zeros(value.size), xp.zeros(value.size, dtype=np.int64)
        going = xp.ones(value.size, dtype=bool)
        for step in range(_NEWTON_STEPS):
            live = candidates(going)
            t, target, first, wanted = (
                take_rows(x, live) for x in (guess, thresholds, value, going)
            )
            now, rate = (sum(x) for x in zip(*(m.measure(t, live) for m in parts), strict=True))
            gap = xp.where(target > first, now * xp.log(ratio(target, now)), target - now)
            change = ratio(gap, rate)
            cost += going
            put_rows(guess, live, xp.where(wanted & xp.isfinite(change), t + change, t))
            put_rows(going, live, wanted & (abs(gap) > 1e-3 * target))
            if not unfinished(going, step + 1, _USUAL_NEWTON_STEPS).size:
                break
        return Curve(at, value, guess, cost=cost)


class _Modes(NamedTuple):
    """One stack's Fourier coefficients at the start of the PSD flow."""

    field: Array
    power: Array
    excess: Array
    sign: Array
    speed: Array
    #: Minus the change in log amplitude that takes each to the prediction's power.
    meeting: Array

    def growth(self, t: Array, rows: np.ndarray) -> tuple[Array, Array]:
        """The change in log amplitude by time `t`, and which coefficients are still moving."""
        xp, meeting = namespace(self.sign), take_rows(self.meeting, rows)
        free = self.speed * column(t, meeting)
        exponent = xp.maximum(free, meeting)
        exponent *= take_rows(self.sign, rows)
        return xp.clip(exponent, -20.0, 20.0), free > meeting

    def measure(self, t: Array, rows: np.ndarray) -> tuple[Array, Array]:
        """The score at time `t`, and its derivative."""
        xp, power = namespace(self.sign), take_rows(self.power, rows)
        exponent, moving = self.growth(t, rows)
        gained = power * xp.expm1(exponent * 2.0)
        moving = cast(moving, power.dtype)
        # A coefficient that has stopped has no excess, whatever rounding says.
        value = dot(flat(xp.abs(take_rows(self.excess, rows) + gained)), flat(moving))
        gained += power
        gained *= self.speed
        return value, 2 * dot(flat(gained), flat(moving))
