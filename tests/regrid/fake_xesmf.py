"""A stand-in for xESMF 0.9.2, which needs a library that pip cannot install.

It reads grids by xESMF's rules and computes weights by ESMF's definitions: great-circle cells, no
knowledge of seams or repeats, masks ignored for lists of locations. It is stricter in one way: it
refuses what would make ESMF silently lose or misplace cells, such as NaN positions.
"""

from types import SimpleNamespace

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xcpd._labels.grid.geography import unit_vectors


def _mesh(lat, lon):
    lat, lon = np.asarray(lat), np.asarray(lon)
    lon, lat = np.meshgrid(lon, lat) if lon.ndim == 1 else (lon, lat)
    assert lat.flags.c_contiguous and lon.flags.c_contiguous
    assert np.isfinite(lon).all() and (abs(lat) <= 90).all()
    return unit_vectors(lat, lon)


def _quads(nodes):
    corners = nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]
    return np.stack(corners, axis=2).reshape(-1, 4, *nodes.shape[2:])


def _nearby(quads, points, reach=0.0):
    """For each point, the quadrilaterals that may come within `reach` of it."""
    middles = quads.mean(axis=1)
    radii = np.linalg.norm(quads - middles[:, None], axis=-1).max(axis=1) * 1.2
    reach = np.broadcast_to(reach, len(points))
    found = KDTree(middles).query_ball_point(points, radii.max() + reach)
    for point, near, extra in zip(points, found, reach, strict=True):
        near = np.array(near, int)
        yield near[np.linalg.norm(middles[near] - point, axis=1) <= radii[near] + extra]


def bilinear(nodes, unmasked, points):
    """Where the ray to each point meets the ruled surface between four centres."""
    index = _quads(np.arange(unmasked.size).reshape(unmasked.shape))
    index = index[unmasked.ravel()[index].all(axis=1)]
    quads = nodes.reshape(-1, 3)[index]
    pairs = [(row, k) for row, near in enumerate(_nearby(quads, points)) for k in near]
    rows, near = np.array(pairs, int).reshape(-1, 2).T
    (a, b, c, d), ray = quads[near].swapaxes(0, 1), points[rows]
    guess = np.tile([0.5, 0.5, 1.0], (len(rows), 1))
    for _ in range(12):
        s, t, r = guess.T[..., None]
        miss = (1 - t) * (a + s * (b - a)) + t * (d + s * (c - d)) - r * ray
        slopes = [(1 - t) * (b - a) + t * (c - d), (1 - s) * (d - a) + s * (c - b), -ray]
        jacobian = np.stack(slopes, axis=-1) + 1e-13 * np.eye(3)
        guess = (guess - np.linalg.solve(jacobian, miss[..., None])[..., 0]).clip(-9, 9)
    inside = (abs(guess[:, :2] - 0.5) <= 0.5 + 1e-8).all(axis=1) & (abs(miss).max(axis=1) < 1e-9)
    hits = np.flatnonzero(inside)[np.unique(rows[inside], return_index=True)[1]]
    s, t = guess[hits, :2].T
    weights = np.stack([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t], axis=1)
    return np.repeat(rows[hits], 4), index[near[hits]].ravel(), weights.ravel()


def _area(polygon):
    """Signed, on the unit sphere, as a fan of triangles."""
    a, b, c = polygon[0], polygon[1:-1], polygon[2:]
    volume = np.linalg.det(np.stack([np.broadcast_to(a, b.shape), b, c], axis=1))
    return 2 * np.arctan2(volume, 1 + b @ a + c @ a + (b * c).sum(axis=1)).sum()


def _overlap(polygon, normals):
    for normal in normals:
        height, kept = polygon @ normal, []
        for k in range(len(polygon)):
            if (height[k - 1] < 0) != (height[k] < 0):
                cut = abs(height[k]) * polygon[k - 1] + abs(height[k - 1]) * polygon[k]
                kept.append(cut / np.sqrt(cut @ cut))
            if height[k] >= 0:
                kept.append(polygon[k])
        if len(kept) < 3:
            return 0.0
        polygon = np.array(kept)
    return abs(_area(polygon))


def conservative(corners, unmasked, new_corners):
    """The share of each new cell that each old one covers."""
    quads, new = _quads(corners), _quads(new_corners)
    columns = np.flatnonzero(unmasked)
    middles = new.mean(axis=1)
    reach = np.linalg.norm(new - middles[:, None], axis=-1).max(axis=1)
    entries = []
    for row, near in enumerate(_nearby(quads[columns], middles, reach)):
        area = _area(new[row])
        normals = np.sign(area) * np.cross(new[row], np.roll(new[row], -1, axis=0))
        normals = normals[np.linalg.norm(normals, axis=1) > 1e-12]
        near = columns[near]
        near = near[((quads[near] @ normals.T).max(axis=1) > 0).all(axis=1)]
        entries += [(row, k, _overlap(quads[k], normals) / abs(area)) for k in near if area]
    rows, columns, weights = np.array(entries).reshape(-1, 3).T
    return rows.astype(int), columns.astype(int), weights


class Regridder:
    def __init__(
        self,
        ds_in,
        ds_out,
        method,
        *,
        locstream_out=False,
        unmapped_to_nan=False,
        ignore_degenerate=None,
    ):
        self.method = method
        old = _mesh(ds_in["lat"], ds_in["lon"])
        if locstream_out:
            assert method == "bilinear"
            new = _mesh(ds_out["lat"].values[None], ds_out["lon"].values[None])
        else:
            new = _mesh(ds_out["lat"], ds_out["lon"])
        self.shape_in, self.shape_out = old.shape[:2], new.shape[:2]
        self.in_horiz_dims, self.out_horiz_dims = (
            ds["lon"].dims if ds["lon"].ndim == 2 else ds["lat"].dims + ds["lon"].dims
            for ds in (ds_in, ds_out)
        )
        used, wanted = (
            ds["mask"].values != 0
            if isinstance(ds, xr.Dataset) and "mask" in ds and not locstream_out
            else np.ones(shape, bool)
            for ds, shape in ((ds_in, self.shape_in), (ds_out, self.shape_out))
        )
        if method == "conservative":
            corners = [_mesh(ds["lat_b"], ds["lon_b"]) for ds in (ds_in, ds_out)]
            for nodes, centres in zip(corners, (old, new), strict=True):
                assert nodes.shape[:2] == (centres.shape[0] + 1, centres.shape[1] + 1)
            rows, columns, data = conservative(corners[0], used, corners[1])
        else:
            rows, columns, data = bilinear(old, used, new.reshape(-1, 3))
        kept = wanted.ravel()[rows]
        coords, data = np.stack([rows, columns])[:, kept], data[kept]
        if unmapped_to_nan:
            unmapped = np.setdiff1d(np.arange(wanted.size), coords[0])
            coords = np.hstack([coords, [unmapped, 0 * unmapped]])
            data = np.append(data, np.full(unmapped.size, np.nan))
        self.weights = SimpleNamespace(data=SimpleNamespace(coords=coords, data=data))

    def to_netcdf(self, filename):
        entries = self.weights.data
        columns = {"S": entries.data, "row": entries.coords[0] + 1, "col": entries.coords[1] + 1}
        xr.Dataset({name: ("n_s", values) for name, values in columns.items()}).to_netcdf(filename)
        return filename
