"""Coastlines from the Natural Earth files that cartopy has on disk. Nothing is downloaded."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FOLDERS = ("pre_existing_data_dir", "data_dir", "repo_data_dir")


def placement(axes: Axes) -> dict[str, Any]:
    """What puts longitudes and latitudes on axes that have a cartopy projection."""
    if not hasattr(axes, "projection"):
        return {}
    from cartopy.crs import PlateCarree

    return {"transform": PlateCarree()}


def draw(axes: Axes, lon: np.ndarray, lat: np.ndarray) -> None:
    """Draw the coasts around these places, without moving the axes' limits."""
    from matplotlib.collections import LineCollection

    west, east, south, north = (f(x) for x in (lon, lat) for f in (np.nanmin, np.nanmax))
    if (path := _shapefile(east - west)) is None:
        return
    # A region may run on past the date line, or be labelled from 0 to 360.
    turns = np.array([[0, 0]] if placement(axes) else [[-360, 0], [0, 0], [360, 0]])
    margin = 0.1 * max(east - west, north - south) + 1
    low, high = np.array([west, south]) - margin, np.array([east, north]) + margin
    lines = [
        line + turn
        for line, start, end in _lines(path)
        for turn in turns
        if placement(axes) or ((end + turn > low).all() and (start + turn < high).all())
    ]
    coasts = LineCollection(lines, colors="0.2", linewidths=0.6, gid="coasts", **placement(axes))
    axes.add_collection(coasts, autolim=False)


def _shapefile(width: float) -> Path | None:
    """The scale that suits a map this many degrees wide, or else the nearest that is there."""
    try:
        import cartopy
    except ImportError:
        return None
    scales = (110, 50, 10) if width > 100 else (50, 10, 110) if width > 8 else (10, 50, 110)
    paths = (
        Path(cartopy.config[key], f"shapefiles/natural_earth/physical/ne_{scale}m_coastline.shp")
        for scale in scales
        for key in _FOLDERS
    )
    return next((path for path in paths if path.is_file()), None)


@cache
def _lines(path: Path) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each line's points, and the corners of its box."""
    from cartopy.io.shapereader import Reader

    shapes = Reader(path).geometries()
    lines = (np.array(x.coords) for shape in shapes for x in getattr(shape, "geoms", [shape]))
    return [(line, line.min(axis=0), line.max(axis=0)) for line in lines]
