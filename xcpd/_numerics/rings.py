"""Regression of one field on another, with a slope for each ring of wavenumbers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

#: A ring with less than this share of the usual power gets no slope to speak of.
_NO_POWER = 1e-6


@dataclass(frozen=True)
class Rings:
    """The modes of a grid: waves along an axis that wraps, and cosines along one with edges.

    Fields are (cases, layers, rows, columns).
    """

    shape: tuple[int, ...]
    wraps: tuple[bool, ...]

    @property
    def index(self) -> np.ndarray:
        down, across = (
            np.fft.fftfreq(n) if wraps else np.arange(n) / (2 * n)
            for n, wraps in zip(self.shape, self.wraps, strict=True)
        )
        return np.ceil(np.hypot(down[:, None], across) * max(self.shape) - 1e-9).astype(int)

    def transform(self, fields: np.ndarray, *, back: bool = False) -> np.ndarray:
        from scipy import fft

        cosine, wave = (fft.idct, fft.ifft) if back else (fft.dct, fft.fft)
        for axis, wraps in zip((-2, -1), self.wraps, strict=True):
            fields = (wave if wraps else cosine)(fields, axis=axis, norm="ortho")
        return fields

    def products(self, fields: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """For each ring, the fields' power and their product with the errors."""
        x, y = self.transform(fields), self.transform(errors)
        sums = ((x.conj() * other).real.sum(axis=(0, 1), dtype=np.float64) for other in (x, y))
        return np.array([np.bincount(self.index.ravel(), own.ravel()) for own in sums])

    def slopes(self, products: np.ndarray) -> np.ndarray:
        modes = np.bincount(self.index.ravel())
        floor = _NO_POWER * products[0].sum() * modes / modes.sum()
        return products[1] / np.maximum(products[0] + floor, 1e-30)

    def filtered(self, fields: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        modes = self.transform(fields) * slopes[self.index].astype(np.float32)
        return self.transform(modes, back=True).real
