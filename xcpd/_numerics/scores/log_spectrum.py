"""The `l2_spectral` score, and its flow followed in Fourier space."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.engines import Formula, Sum, by_column, picked
from xcpd._numerics.linear import combine, dot
from xcpd._numerics.pacing import possibly, unfinished
from xcpd._numerics.portable import column, flat, ratio, take_rows
from xcpd._numerics.scores.kernel import CompositeKernel, Context, Curve, Slope
from xcpd._numerics.scores.spectral import FourierKernel
from xcpd._numerics.space import Space

_USUAL_FOURIER_STEPS, _FOURIER_STEPS = 6, 12
_CHORD_STEPS = 4


@Formula
def _rough_log(xp: Any, power: Any) -> Any:
    return xp.log(power + 1)


@Formula
def _log_gap(xp: Any, power: Any, rough: Any, predicted: Any, sloped: bool) -> Any:
    """log(1 + power); or its squared gaps from `predicted`, and the slope of half of each.

    Without AVX-512, NumPy's log1p takes five times as long as its log. So this adds to the log
    what was lost in rounding 1 + power.
    """
    above = power + 1
    log = rough + (power - (above - 1)) / above
    if predicted is None:
        return log
    gap = log - predicted
    return (Sum(gap * gap), gap / above) if sloped else Sum(gap * gap)


class L2SpectralKernel(FourierKernel, CompositeKernel):
    """S² = a · (mean square) + b · (mean squared difference of log(1 + P / floor))."""

    def __init__(self, space: Space, floor: float, factors: np.ndarray) -> None:
        super().__init__(space)
        self.power_floor, (self.a, self.b) = floor, factors.tolist()
        stacks, sizes = self.grids.stacks, {block.size for block in space.geometry.blocks}
        self._channels = sum(stack.shape[0] for stack in stacks)
        self._in_fourier_space = not self.grids.masked and len(stacks) == len(sizes) == 1

    def _power(self, spectrum: Array) -> Array:
        power = flat(self.power(spectrum))
        if self.power_floor != 1:
            power /= self.power_floor
        return power

    def compare(self, power: Array, channels: int, predicted: Array | None, sloped: bool) -> Any:
        """`_log_gap` of flat powers, after setting that of each layer's mean to 0."""
        power.reshape(power.shape[0], channels, -1)[:, :, 0] = 0
        if self._in_fourier_space:
            return _log_gap(power, _rough_log(power), predicted, sloped)
        # Steps along this stiff gradient magnify a last bit: other arithmetic gives other members.
        gap = self.xp.log1p(power)
        if predicted is None:
            return gap
        gap -= predicted
        return (dot(gap, gap), gap / (power + 1)) if sloped else dot(gap, gap)

    def prepare(self, prediction: Array) -> Context:
        """Each stack's spectrum, then its logs, and then what `_FourierFlow` needs besides."""
        spectra = self.prediction_spectra(prediction)
        powers = [self._power(spectrum) for spectrum in spectra]
        pairs = zip(powers, self.grids.stacks, strict=True)
        logs = [self.compare(power, stack.shape[0], None, False) for power, stack in pairs]
        rest = (powers[0], *self.planes(spectra[0])) if self._in_fourier_space else ()
        return (*spectra, *logs, *rest)

    def planes(self, spectrum: Array) -> list[Array]:
        """Real and imaginary parts, flat. Real arithmetic on them is faster than complex."""
        return [flat(part(spectrum).copy()) for part in (self.xp.real, self.xp.imag)]

    def _distance(self, residual: Array, context: Context, sloped: bool) -> tuple[Array, Array]:
        """The spectral term's square, and if `sloped` its gradient."""
        value, spectra, stacks = 0.0, self.transform(residual), self.grids.stacks
        for i, (field, half, stack) in enumerate(zip(spectra, self.halves, stacks, strict=True)):
            field += context[i]
            found = self.compare(
                self._power(field), stack.shape[0], context[len(stacks) + i], sloped
            )
            share = 1 / (self._channels * field.shape[2] * field.shape[3])
            value = value + share * (found[0] if sloped else found)
            if sloped:
                pull = half * (4 * share * math.prod(stack.shape[1:]) / self.power_floor)
                field *= found[1].reshape(field.shape) * pull
        return value, self.invert(spectra) if sloped else None

    def terms(self, residual: Array, context: Context) -> Array:
        squares = self.space.mean_square(residual), self._distance(residual, context, False)[0]
        return self.xp.sqrt(self.xp.stack(squares, axis=1))

    def value(self, residual: Array, context: Context) -> Array:
        squares = self.terms(residual, context) ** 2
        return self.xp.sqrt(self.a * squares[:, 0] + self.b * squares[:, 1])

    def slope(self, residual: Array, context: Context) -> Slope:
        distance, spectral = self._distance(residual, context, True)
        value = self.xp.sqrt(self.a * self.space.mean_square(residual) + self.b * distance)
        spectral *= column(ratio(self.b / 2, value), residual)
        radial = residual * column(ratio(self.a, value), residual)
        gradient = radial * self.space.weights
        gradient += spectral
        # Each term descends in its own norm: the weighted one for ℓ2, the plain one for spectra.
        radial *= self.space.even_weights
        radial += spectral
        return Slope(value, gradient, radial)

    def curve(self, start: Array, context: Context, thresholds: Array) -> Curve | None:
        """The chord to where a few steps in Fourier space end, between one pair of transforms."""
        if not self._in_fourier_space:
            return None
        xp, square = self.xp, self.space.mean_square(start)
        flow = _FourierFlow(self, start, context, self.a * square)
        value = flow.value
        first_gap, way = abs(thresholds - value), xp.sign(thresholds - value)
        cost, rate = xp.ones(value.size, dtype=np.int64), flow.rate()
        for step in range(_FOURIER_STEPS):
            before, gap = flow.value, thresholds - flow.value
            # A member that has overshot stops too, as its chord already crosses the level set.
            going = way * gap > 0.08 * first_gap
            if not unfinished(going, step, _USUAL_FOURIER_STEPS).size:
                break
            t = going * way * ratio(xp.minimum(abs(gap), 0.4 * first_gap), rate)
            flow.step(t)
            # The true slope is dominated by coefficients that are about to stop, so take the
            # rate that the last step achieved.
            rate = xp.maximum(ratio(flow.value - before, t), rate / 8)
            cost += going
        chord, spectral_part = flow.chord()

        moved, cross = self.space.mean_square(chord), self.space.mean_square.inner(start, chord)

        def gap_at(s: Array, spectral: Array) -> Array:
            return xp.sqrt(self.a * (square + s * (2 * cross + s * moved)) + spectral) - thresholds

        # The mean square is a quadratic along the chord, so secant steps need no transforms.
        old, old_gap, s = xp.zeros(value.size), value - thresholds, xp.ones(value.size)
        gap = gap_at(s, flow.spectral_part)
        for step in range(_CHORD_STEPS + 1):
            new = xp.minimum(xp.maximum(s - gap * ratio(s - old, gap - old_gap), s / 2), s + 0.1)
            going = abs(gap) > 3e-4 * thresholds
            if step == _CHORD_STEPS or not possibly(going):
                break
            old, old_gap = xp.where(going, s, old), xp.where(going, gap, old_gap)
            s = xp.where(going, new, s)
            gap = xp.where(going, gap_at(s, spectral_part(s)), gap)
            cost += going

        def at(t: Array, rows: np.ndarray) -> Array:
            along = take_rows(s, rows) + t * take_rows(way, rows)
            return combine([(picked(chord, rows), along)], onto=picked(start, rows))

        return Curve(at, thresholds + gap, way * (new - s), cost=cost)


# In these formulas, x + iy is a coefficient of the error and px + i·py the prediction's. A column
# of the spectrum that stands for a conjugate pair has a `half` of 1/2.


def _energy(x: Any, y: Any, half: Any) -> Sum:
    return Sum((x * x + y * y) * (1 / half))


def _power(x: Any, y: Any, floor: Any) -> Any:
    return (x * x + y * y) * (1 / floor)


@Formula
def _begin(xp: Any, x: Any, y: Any, px: Any, py: Any, half: Any, floor: Any) -> Any:
    return _power(x + px, y + py, floor), _energy(x, y, half)


@Formula
def _vigour(
    xp: Any, x: Any, y: Any, px: Any, py: Any, half: Any, slope: Any, pull: Any, a: Any
) -> Any:
    """The energy of the flow's direction."""
    speed = slope * (half * pull)
    own = speed + a
    return _energy(px * speed + x * own, py * speed + y * own, half)


@Formula
def _step(xp: Any, x: Any, y: Any, px: Any, py: Any, half: Any, floor: Any, *rest: Any) -> Any:
    """Weak coefficients are stiff, so a step changes power, and never past the prediction's."""
    slope, pull, stretch, power, predicted = rest
    speed = slope * (half * pull)
    # A power driven to 0 would put a spike in the score at the end of the chord.
    growth = xp.maximum(speed, -0.7)
    if power is not None:
        room = xp.abs(predicted / (power + 1e-30) - 1)
        falling = xp.maximum(room / (xp.abs(speed) + room + 1e-30) * speed, -1)
        growth = xp.where(pull < 0, falling, growth)
    # √(1 + g) − 1, without cancellation.
    growth = growth / (xp.sqrt(growth + 1) + 1)
    own = growth + stretch
    x, y = x * own + px * growth, y * own + py * growth
    return x, y, _power(x + px, y + py, floor), _energy(x, y, half)


@Formula
def _beyond(xp: Any, x: Any, y: Any, px: Any, py: Any, dx: Any, dy: Any, s: Any, floor: Any) -> Any:
    return _power(x + px + dx * s, y + py + dy * s, floor)


class _FourierFlow:
    """The flow on one unmasked stack, where each Fourier coefficient moves on its own."""

    def __init__(
        self, kernel: L2SpectralKernel, start: Array, context: Context, radial_part: Array
    ) -> None:
        self._kernel, self._floor = kernel, float(kernel.power_floor)
        (self._spectrum,) = kernel.transform(start)
        _, self._log, self._predicted_power, *self._predicted = context
        self._first = self._error = kernel.planes(self._spectrum)
        self._shape, self._half = self._spectrum.shape[1:], by_column(kernel.halves[0][None])
        self._cells = start.shape[1] // self._shape[0]
        self._a, self._b = kernel.a / start.shape[1], kernel.b / math.prod(self._shape)
        self._pull = 2 * self._b * self._cells / self._floor
        power, energy = self._run(_begin, self._half, self._floor)
        # By Parseval's theorem, with the first ratio of weighted to plain mean square.
        self._per_energy = ratio(radial_part, energy)
        self._record(power, energy)

    def _run(self, formula: Formula, *operands: Any) -> Any:
        return formula(*self._error, *self._predicted, *operands, grid=self._shape[1:])

    def _record(self, power: Array, energy: Array) -> None:
        distance, self._slope = self._kernel.compare(power, self._shape[0], self._log, True)
        self._power, self.spectral_part = power, self._b * distance
        self.value = self._kernel.xp.sqrt(self._per_energy * energy + self.spectral_part)

    def rate(self) -> Array:
        """The rise of the score in unit time."""
        energy = self._run(_vigour, self._half, self._slope, self._pull, self._a)
        return ratio(energy / self._cells, self.value)

    def step(self, t: Array) -> None:
        """Flow for a time `t`, which is negative to lower the score."""
        powers = (self._power, self._predicted_power) if possibly(t < 0) else (None, None)
        rates = self._slope, 2 * self._pull * t, self._kernel.xp.exp(t * self._a)
        *self._error, power, energy = self._run(_step, self._half, self._floor, *rates, *powers)
        self._record(power, energy)

    def chord(self) -> tuple[Array, Callable[[Array], Array]]:
        """The displacement so far, and the spectral part of S² at any multiple of it."""
        xp, spectrum = self._kernel.xp, self._spectrum
        change = [now - first for now, first in zip(self._error, self._first, strict=True)]
        for part, values in zip((xp.real, xp.imag), change, strict=True):
            part(spectrum)[...] = values.reshape(spectrum.shape)
        del self._spectrum, self._first, self._power, self._slope

        def spectral_part(s: Array) -> Array:
            power = self._run(_beyond, *change, s - 1, self._floor)
            return self._b * self._kernel.compare(power, self._shape[0], self._log, False)

        return self._kernel.invert([spectrum]), spectral_part
