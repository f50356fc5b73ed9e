"""One field on one set of axes: a mesh, scattered points or a line."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from xcpd._front.plot import coasts
from xcpd._front.plot.canvas import literal
from xcpd._front.plot.view import View
from xcpd._labels.grid.geography import cell_edges, wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: More rows or columns than a panel has pixels only cost time.
_MOST = 720


class Map:
    """Where the cells of a view's surface go."""

    def __init__(self, view: View) -> None:
        surface, frame = view.surface, view.frame
        self.names = [axis.dim for axis in surface]
        self.places = [view.labels(axis) for axis in surface]
        self.kind = "mesh" if len(surface) == 2 else "line"
        self.thin = tuple(slice(None, None, -(-axis.length // _MOST)) for axis in surface)
        self.geographic = frame.rectilinear and self.kind == "mesh"
        #: How to draw values along a line.
        dots: dict[str, Any] = {"linestyle": "", "marker": "o"}
        self.joined = {} if view.is_ordered(surface[-1]) else dots
        if frame.places and frame.geography and surface == frame.surface:
            lat, lon = frame.geography[0], _without_seam(frame.geography[1])
            if lat.ndim == 1 or _is_smooth(lat, lon):
                self.kind = "points" if lat.ndim == 1 else "mesh"
                self.names, self.places, self.geographic = list(frame.places), [lat, lon], True
        if self.kind == "mesh":
            numeric = [p if p.dtype.kind in "fiu" else np.arange(len(p)) for p in self.places]
            if numeric[0].ndim == 1:
                numeric = [p if (np.diff(p) > 0).all() else np.arange(len(p)) for p in numeric]
                self.places = [
                    cell_edges(p[thin]) for p, thin in zip(numeric, self.thin, strict=True)
                ]
            else:
                self.places = [cell_edges(cell_edges(p[self.thin]).T).T for p in numeric]

    @property
    def shape(self) -> float:
        """A panel's height over its width."""
        if self.kind == "line":
            return 0.6
        height, width = (float(np.nanmax(p) - np.nanmin(p)) or 1.0 for p in self.places)
        if self.geographic:
            width *= math.cos(math.radians(min(abs(float(np.nanmean(self.places[0]))), 70)))
        return min(max(height / width, 0.4), 1.4)

    def draw(self, axes: Axes, values: np.ndarray, **style: Any) -> Any:
        """Draw a mesh or points, and return what a colour bar needs."""
        y, x = self.places
        style = {"rasterized": True, **style}
        if self.geographic and coasts.placement(axes):
            style |= coasts.placement(axes)
        else:
            axes.set(xlabel=literal(self.names[1]), ylabel=literal(self.names[0]))
            axes.set(box_aspect=self.shape, facecolor="0.88")
        if self.kind == "points":
            size = min(max(25_000 * self.shape / values.size, 0.5), 60)
            # An outline keeps a station with a pale value visible.
            style = {"s": size, "edgecolor": "0.25", "linewidth": 0.3 * (size > 10), **style}
            image: Any = axes.scatter(x, y, c=values, **style)
        else:
            image = axes.pcolormesh(x, y, values[self.thin], **style)
        if self.geographic:
            coasts.draw(axes, x, y)
        return image


def _without_seam(lon: np.ndarray) -> np.ndarray:
    """Longitudes in whichever of the two usual conventions keeps them closer together."""
    choices = (lon, wrap(lon), lon % 360)
    return min(choices, key=lambda values: round(float(np.nanmax(values) - np.nanmin(values)) / 20))


def _is_smooth(lat: np.ndarray, lon: np.ndarray) -> bool:
    """False for a grid that folds over a pole or a seam, which is drawn by row and column."""
    jumps = [np.abs(np.diff(lon, axis=axis)).max() for axis in (0, 1)]
    return bool(np.isfinite(lat).all() and np.max(jumps) < 90)
