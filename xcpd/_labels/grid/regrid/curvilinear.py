"""A curvilinear grid as a mesh: its seam, its poles, and the corners of its cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcpd._labels.grid.geography import unit_vectors
from xcpd._labels.grid.regrid.grid import HorizontalGrid

#: Ocean models repeat up to this many columns across the seam.
_WIDEST_HALO = 4


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)


def _on_sphere(vectors: np.ndarray) -> np.ndarray:
    return vectors / _length(vectors)[..., None].clip(1e-300)


def _distance(one: np.ndarray, other: np.ndarray) -> float:
    """The typical distance between two lines of points, or NaN if no pair has a position."""
    lengths = _length(one - other)
    lengths = lengths[~np.isnan(lengths)]
    return float(np.median(lengths)) if lengths.size else np.nan


def _circuit(points: np.ndarray) -> int:
    """After how many columns a grid comes back to its first, or 0 if it does not."""
    count = points.shape[1]
    if count < 4:
        return 0
    step = np.fmax(_distance(points[:, 0], points[:, 1]), _distance(points[:, -1], points[:, -2]))
    for width in range(count - 1, max(count - 1 - _WIDEST_HALO, 2), -1):
        if _distance(points[:, : count - width], points[:, width:]) < 0.05 * step:
            return width
    return count if _distance(points[:, 0], points[:, -1]) < 1.5 * step else 0


def _completed(points: np.ndarray) -> np.ndarray:
    """With each unknown position continued from the nearest known one, by the steps near it."""
    from scipy.ndimage import distance_transform_edt

    def nearest_known(vectors: np.ndarray) -> np.ndarray:
        unknown = np.isnan(vectors[..., 0])
        return distance_transform_edt(unknown, return_distances=False, return_indices=True)

    if not np.isnan(points).any():
        return points
    origin = nearest_known(points)
    completed = points[tuple(origin)]
    for axis, offset in enumerate(np.indices(points.shape[:2]) - origin):
        steps = np.diff(points, axis=axis, append=np.nan)
        completed += offset[..., None] * np.nan_to_num(steps[tuple(nearest_known(steps))])
    return _on_sphere(completed)


def _converge(corners: np.ndarray, closed: bool) -> None:
    """Put the first row of corners at a pole, if its cells taper to one."""
    outer, inner = np.diff(corners[:2], axis=1)
    taper = np.sum(outer * inner, axis=-1) / np.sum(inner**2, axis=-1).clip(1e-300)
    # Below 0 the edge has passed the pole. At a third, a ring of centres is one step from it.
    if (taper < (0.34 if closed else 0)).all():
        middles = (corners[:2, 1:] + corners[:2, :-1]) / 2
        tips = middles[1] + (middles[0] - middles[1]) / (1 - taper[:, None])
        corners[0] = _on_sphere(tips.mean(axis=0))


@dataclass(frozen=True)
class Mesh:
    """Each column of a grid once, with any seam between the last and the first."""

    #: (rows, columns): where each cell stands in the grid's own order.
    cells: np.ndarray
    #: The reverse: where each of the grid's cells stands in the mesh.
    rank: np.ndarray
    #: Unit vectors, made up where `placed` is false.
    points: np.ndarray
    placed: np.ndarray
    closed: bool

    @classmethod
    def of(cls, grid: HorizontalGrid) -> Mesh:
        points, cells = grid.points(), np.arange(grid.size).reshape(grid.shape)
        points[np.isnan(points).any(axis=1)] = np.nan
        if not _circuit(points[cells]) and _circuit(points[cells.T]):
            cells = cells.T
        circuit = _circuit(points[cells])
        width = circuit or cells.shape[1]
        rows, columns = np.indices(cells.shape)
        rank = np.empty(grid.size, int)
        rank[cells] = rows * width + columns % width
        # A halo's outermost column is often blank, and the one that it copies is not.
        first = (cells.shape[1] - width) // 2
        kept = np.roll(cells[:, first : first + width], first, axis=1)
        placed = ~np.isnan(points[kept, 0])
        return cls(kept, rank, _completed(points[kept]), placed, circuit > 0)

    def pole(self, end: int) -> np.ndarray | None:
        """The middle of the hole beyond the first row (0) or last (-1), if a step spans it."""
        if not self.closed or len(self.points) < 2 or not self.placed[end].any():
            return None
        ring, inner = self.points[end], self.points[1 if end == 0 else -2]
        following = np.roll(ring, -1, axis=0)
        hole = _length(np.cross(ring, following).sum(axis=0)) / 2
        strip = np.sum(_length(following - ring) * _length(ring - inner))
        # By area, so that the slit along a tripolar grid's fold counts too.
        return _on_sphere(ring.mean(axis=0)) if 1e-12 < hole <= 0.55 * strip else None

    def corners(self, grid: HorizontalGrid) -> np.ndarray:
        """(rows + 1, columns + 1) unit vectors: the file's, or else midway between centres."""
        padded = np.pad(self.points, ((1, 1), (1, 1), (0, 0)), mode="reflect", reflect_type="odd")
        if self.closed:
            padded[:, 0], padded[:, -1] = padded[:, -2], padded[:, 1]
        corners = _on_sphere(padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1])
        across = corners.swapaxes(0, 1)
        for view in (corners, corners[::-1], *([] if self.closed else [across, across[::-1]])):
            _converge(view, self.closed)
        if grid.lat_bounds is None or grid.lon_bounds is None:
            return corners
        vertices = unit_vectors(grid.lat_bounds, grid.lon_bounds).reshape(grid.size, -1, 3)
        vertices, stated = vertices[self.cells], corners.copy()
        usable = self.placed & ~np.isnan(vertices).any(axis=(2, 3))
        rows, columns = self.cells.shape
        # Files list a cell's vertices in any order, so each estimate picks the closest.
        for j, i in ((1, 1), (1, 0), (0, 1), (0, 0)):
            window = slice(j, j + rows), slice(i, i + columns)
            pick = _length(vertices - corners[window][:, :, None]).argmin(axis=-1)
            closest = np.take_along_axis(vertices, pick[..., None, None], axis=2)[:, :, 0]
            stated[window][usable] = closest[usable]
        return stated
