"""Small geometry that grids, areas, regridding and maps share."""

from __future__ import annotations

import numpy as np


def unit_vectors(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Positions in degrees as unit vectors along a new last axis."""
    lat, lon = np.deg2rad(lat, dtype=np.float64), np.deg2rad(lon, dtype=np.float64)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def wrap(degrees: np.ndarray) -> np.ndarray:
    """A longitude, or a difference of two, in [−180, 180)."""
    return (degrees + 180) % 360 - 180


def cell_edges(centres: np.ndarray) -> np.ndarray:
    """Edges along the first axis: halfway between centres, and as far beyond the outer ones."""
    widths = [(1, 1)] + [(0, 0)] * (centres.ndim - 1)
    padded = np.pad(centres.astype(np.float64), widths, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
