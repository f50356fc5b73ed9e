"""Latitude and longitude to kilometres east and north of an origin, and back."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels.grid.geography import wrap

_KM_PER_DEGREE = 6371.0088 * np.pi / 180


def to_local_km(lat: Any, lon: Any, *, origin: tuple[Any, Any]) -> tuple[Any, Any]:
    """Project positions to kilometres east and north of an origin.

    The projection is equirectangular on a sphere of radius R = 6371.0088 km:
    x = R cos(φ₀) (λ - λ₀) and y = R (φ - φ₀), with λ - λ₀ taken the short way round, so the
    date line and the longitude convention do not matter. Distances east are true only at the
    origin's latitude.

    Parameters
    ----------
    lat, lon
        Degrees, as numbers, arrays or ``DataArray`` objects. NaN stays NaN.
    origin
        ``(lat, lon)`` in degrees, off the poles. Both broadcast against the positions, so
        each track can have its own.

    Returns
    -------
    x, y
        Kilometres east and north; ``DataArray`` objects if the inputs are.
    """
    lat0, lon0 = _origin(origin)
    lat, lon = _aligned(lat, lon, lat0, lon0)
    _check_latitude(lat, "lat", poles=True)
    x = wrap(lon - lon0) * _KM_PER_DEGREE * np.cos(np.deg2rad(lat0))
    y = (lat - lat0) * _KM_PER_DEGREE
    return _label(x, "x", "km"), _label(y, "y", "km")


def from_local_km(x: Any, y: Any, *, origin: tuple[Any, Any]) -> tuple[Any, Any]:
    """Invert :func:`to_local_km`.

    Parameters
    ----------
    x, y
        Kilometres east and north of the origin.
    origin
        ``(lat, lon)`` in degrees, off the poles.

    Returns
    -------
    lat, lon
        Degrees, with longitude from -180 to 180. A point beyond a pole comes down its far side.
    """
    lat0, lon0 = _origin(origin)
    x, y = _aligned(x, y, lat0, lon0)
    lat = wrap(y / _KM_PER_DEGREE + lat0)
    lon = x / (_KM_PER_DEGREE * np.cos(np.deg2rad(lat0))) + lon0
    beyond = abs(lat) > 90
    lat = lat + beyond * (180 * np.sign(lat) - 2 * lat)
    lon = wrap(lon + beyond * 180.0)
    return _label(lat, "lat", "degrees_north"), _label(lon, "lon", "degrees_east")


def _array(values: Any) -> Any:
    return np.asarray(values, dtype=float) if isinstance(values, list | tuple) else values


def _origin(origin: tuple[Any, Any]) -> tuple[Any, Any]:
    try:
        lat, lon = map(_array, origin)
    except (TypeError, ValueError):
        raise TypeError(f"origin must be a pair (lat, lon) of degrees, not {origin!r}.") from None
    _check_latitude(lat, "The origin's latitude", poles=False)
    return lat, lon


def _aligned(first: Any, second: Any, *origin: Any) -> tuple[Any, Any]:
    """Refuse differing labels, of which arithmetic would silently keep only the common ones."""
    labelled = [part for part in (first, second, *origin) if isinstance(part, xr.DataArray)]
    try:
        xr.align(*labelled, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(
            f"The positions and the origin have different labels ({error}). "
            "Select the same ones in each."
        ) from None
    return _array(first), _array(second)


def _check_latitude(lat: Any, name: str, *, poles: bool) -> None:
    if getattr(lat, "chunks", None) is not None:  # Lazy input stays lazy.
        return
    values = np.asarray(lat, dtype=float)
    outside = abs(values) > 90 if poles else abs(values) >= 90
    if outside.any():
        raise ValueError(
            f"{name} must lie {'from -90 to' if poles else 'strictly between -90 and'} 90 "
            f"degrees, not {values[outside].flat[0]:g}. Latitude comes before longitude."
        )


def _label(values: Any, name: str, units: str) -> Any:
    if isinstance(values, xr.DataArray):
        values = values.rename(name)
        values.attrs = {"units": units}
    return values
