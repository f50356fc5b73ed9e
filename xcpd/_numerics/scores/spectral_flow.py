"""The flow of the `l2_spectral` score, followed in Fourier space.

Spectra are held as planes, (fields, channels, 2, rows, columns), because real arithmetic on their
real and imaginary parts is faster than mixing complex and real arrays.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from xcpd._numerics.device import Array, namespace
from xcpd._numerics.portable import TILE, choose_rows, column, concat, flat, ratio, run_dots, total
from xcpd._numerics.scores.kernel import Context
from xcpd._numerics.scores.spectral import LogSpectrumKernel

#: Σ |z|² for each row of some planes, and the columns that stand for no conjugate pair.
_Energy = tuple[Array, Array]


def planes(spectrum: Array) -> Array:
    xp = namespace(spectrum)
    return xp.stack([xp.real(spectrum), xp.imag(spectrum)], axis=2)


def _total(parts: list[Array]) -> np.ndarray:
    return total(flat(concat(parts, axis=3)))


class SpectralFlow:
    """The flow of S² = a·(mean square) + b·(log-spectral distance) on one unmasked stack.

    Each Fourier coefficient moves on its own. Weak ones are stiff, so a step changes their power
    rather than their amplitude, and never past the prediction's. `context` is the kernel's, and
    then the prediction's planes.
    """

    def __init__(
        self,
        kernel: LogSpectrumKernel,
        start: Array,
        context: Context,
        radial_part: np.ndarray,
        a: float,
        b: float,
    ) -> None:
        self._kernel = kernel
        (self._first,) = kernel.transform(start)
        _, channels, height, width = self._first.shape
        self._cells = start.shape[1] // channels
        self._a = float(a) / start.shape[1]
        self._b = float(b) / math.prod(self._first.shape[1:])
        self._pull = kernel.halves[0] * (2 * self._b * self._cells / kernel.power_floor)
        step = max(1, TILE // (2 * channels * width)) if kernel.xp is np else height
        self._bands, measures = [], []
        for row in range(0, height, step):
            band = _Band(kernel, slice(row, min(row + step, height)), self._first, context)
            self._bands.append(band)
            measures.append(band.measure())
        # By Parseval's theorem, with the first ratio of weighted to plain mean square.
        self._per_energy = ratio(radial_part, self._energy([energy for energy, _ in measures]))
        self._record(measures)

    def _energy(self, parts: list[_Energy]) -> np.ndarray:
        """The sum of squares of the field that has this spectrum."""
        singles = flat(concat([part[1] for part in parts], axis=3))
        return (2 * _total([part[0] for part in parts]) - total(singles * singles)) / self._cells

    def _record(self, measures: list[tuple[_Energy, Array]]) -> None:
        self.spectral_part = self._b * _total([distance for _, distance in measures])
        radial_part = self._per_energy * self._energy([energy for energy, _ in measures])
        self.value = np.sqrt(radial_part + self.spectral_part)

    def rate(self) -> np.ndarray:
        """The rise of the score in unit time."""
        energy = self._energy([band.vigour(self._pull, self._a) for band in self._bands])
        return ratio(energy, self.value)

    def step(self, t: np.ndarray) -> None:
        """Flow for a time `t`, which is negative to lower the score."""
        like = self._bands[0].error
        pull, stretch = self._pull * column(2 * t, like), column(np.exp(t * self._a), like)
        self._record([band.step(pull, stretch, t < 0) for band in self._bands])

    def chord(self) -> tuple[Array, Callable[[np.ndarray], np.ndarray]]:
        """The displacement so far, and the spectral part of S² at any multiple of it.

        This ends the flow.
        """
        change, bands = self._first, self._bands
        del self._first, self._bands
        for band in bands:
            band.close(change[:, :, band.rows, :])

        def spectral_part(s: np.ndarray) -> np.ndarray:
            return self._b * _total([band.distance(s - 1) for band in bands])

        return self._kernel.invert([change]), spectral_part


class _Band:
    """Some rows of the spectra, which stay in a core's cache for the whole of a step."""

    def __init__(
        self, kernel: LogSpectrumKernel, rows: slice, error: Array, context: Context
    ) -> None:
        self._xp, self._floor, self.rows = kernel.xp, kernel.power_floor, rows
        self.error = planes(error[:, :, rows, :])
        self._log, self._predicted_power = (x[:, :, None, rows, :] for x in context[1:3])
        self._predicted = context[3][..., rows, :]
        width = kernel.grids.stacks[0].shape[2]
        self._singles = slice(0, 1) if width % 2 else slice(None, None, width // 2)

    def _energy(self, spectrum: Array) -> _Energy:
        return run_dots(spectrum, spectrum), spectrum[..., self._singles] * 1.0

    def _compare(self, field: Array) -> tuple[Array, Array, Array]:
        """Power, its gap in logs, and each row's squared gaps. `field` is overwritten."""
        if self.rows.start == 0:
            field[..., 0, 0] = 0.0
        if self._floor != 1:
            field *= self._floor**-0.5
        field *= field
        power = field[:, :, :1, ...] + field[:, :, 1:, ...]
        gap = self._xp.log1p(power)
        gap -= self._log
        return power, gap, run_dots(gap, gap)

    def measure(self) -> tuple[_Energy, Array]:
        """The error's energy, and the squared gaps in log power."""
        energy = self._energy(self.error)
        self._power, self._slope, distance = self._compare(self.error + self._predicted)
        self._slope /= self._power + 1.0
        return energy, distance

    def vigour(self, pull: Array, a: float) -> _Energy:
        """The energy of the flow's direction."""
        speed = self._slope * pull
        direction = self._predicted * speed
        speed += a
        direction += self.error * speed
        return self._energy(direction)

    def step(self, pull: Array, stretch: Array, down: np.ndarray) -> tuple[_Energy, Array]:
        """Take a step, and `measure` again."""
        growth = self._growth(pull, down)
        self.error *= growth + stretch
        self.error += self._predicted * growth
        del growth, self._power, self._slope
        return self.measure()

    def _growth(self, pull: Array, down: np.ndarray) -> Array:
        """The change that the spectral term makes in each amplitude, relative to itself."""
        xp, speed, falling = self._xp, self._slope, np.count_nonzero(down)
        speed *= pull
        if falling:
            self._power += 1e-30
            room = self._predicted_power / self._power
            room -= 1.0
            room = xp.abs(room)
            both = xp.abs(speed)
            both += room
            both += 1e-30
            room /= both
            room *= speed
            growth = xp.clip(room, -1.0, np.inf)
        if falling < down.size:
            # A power driven to 0 would put a spike in the score at the end of the chord.
            free = xp.clip(speed, -0.7, np.inf)
            if falling:
                free = choose_rows(down, flat(growth), flat(free)).reshape(speed.shape)
            growth = free
        # √(1 + g) − 1, without cancellation.
        root = xp.sqrt(growth + 1.0)
        root += 1.0
        growth /= root
        return growth

    def close(self, first: Array) -> None:
        """Overwrite the complex error at the start with its change since."""
        del self._power, self._slope
        self._change = planes(first)
        self._xp.subtract(self.error, self._change, out=self._change)
        for i, part in enumerate((self._xp.real(first), self._xp.imag(first))):
            part[...] = self._change[:, :, i, ...]
        self._end = self.error
        self._end += self._predicted

    def distance(self, beyond: np.ndarray) -> Array:
        """The squared gaps in log power, this multiple of the change past the end."""
        field = self._change * column(beyond, self._change)
        field += self._end
        return self._compare(field)[2]
