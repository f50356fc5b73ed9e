"""Where a grid's cells lie on the sphere."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from xcpd._labels.grid.geography import unit_vectors


@dataclass(frozen=True, eq=False)
class HorizontalGrid:
    """Cell centres in degrees, in the array's own order.

    Rectilinear grids have `dims` (y, x) and 1-D `lat` and `lon`, with bounds of shape (n, 2) or
    None. Curvilinear grids have 2-D `lat` and `lon`, with bounds of shape (ny, nx, 4), and
    unstructured ones a single dimension. Unknown positions are NaN.
    """

    dims: tuple[str, ...]
    lat: np.ndarray
    lon: np.ndarray
    lat_bounds: np.ndarray | None = None
    lon_bounds: np.ndarray | None = None
    #: The input holds its 2-D positions as (x, y), and xESMF counts cells in that order.
    x_first: bool = False

    def __post_init__(self) -> None:
        for name in ("lat", "lon", "lat_bounds", "lon_bounds"):
            if (values := getattr(self, name)) is not None:
                values = np.asarray(values, dtype=np.float64)
                # No angle is as large as the fill values that ocean models write over land.
                object.__setattr__(self, name, np.where(abs(values) <= 900, values, np.nan))

    @property
    def kind(self) -> str:
        if len(self.dims) == 1:
            return "unstructured"
        return "rectilinear" if self.lat.ndim == 1 else "curvilinear"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.lat.size, self.lon.size) if self.kind == "rectilinear" else self.lat.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """Latitude and longitude of every cell, flat in C order."""
        if self.kind == "rectilinear":
            return np.repeat(self.lat, self.lon.size), np.tile(self.lon, self.lat.size)
        return self.lat.ravel(), self.lon.ravel()

    def points(self) -> np.ndarray:
        """Every cell's centre as a unit vector, shape (size, 3)."""
        return unit_vectors(*self.centres())

    def __str__(self) -> str:
        return (
            f"{self.kind} {'×'.join(map(str, self.shape))}, "
            f"latitude {np.nanmin(self.lat):g} to {np.nanmax(self.lat):g}, "
            f"longitude {np.nanmin(self.lon):g} to {np.nanmax(self.lon):g}"
        )
