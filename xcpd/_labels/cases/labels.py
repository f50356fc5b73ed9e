"""The user's own labels for the calibration cases, and results laid out on them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels.cases.cases import LEAD, Cases
from xcpd._labels.cases.groups import labels_of
from xcpd._model.cases import CaseTable


@dataclass(frozen=True, eq=False)
class CaseLabels:
    #: The dimension of each case axis, and every case's label on that axis.
    dims: dict[str, str]
    values: dict[str, np.ndarray]

    @classmethod
    def of(cls, cases: Cases, rows: np.ndarray, like: CaseLabels | None = None) -> CaseLabels:
        """With `like`, on its axes, which these cases may have as scalars or under other names."""
        dims = dict(cases.axes) if like is None else like.dims
        values = {}
        for axis, dim in dims.items():
            if axis in cases.axes:
                values[axis] = cases.own_labels(cases.axes[axis])[rows]
            elif dim in cases.variables:
                values[axis] = np.repeat(cases.variables[dim].values, rows.size)
        return cls(dims, values)

    def __getitem__(self, rows: np.ndarray) -> CaseLabels:
        return CaseLabels(self.dims, {axis: labels[rows] for axis, labels in self.values.items()})

    def __add__(self, other: CaseLabels) -> CaseLabels:
        """Axes whose labels are of different kinds, such as two calendars, are left without."""
        values = {
            axis: np.concatenate([labels, other.values[axis]])
            for axis, labels in self.values.items()
            if axis in other.values and _kind(labels) == _kind(other.values[axis])
        }
        return CaseLabels(self.dims, values)

    def per_case(self, values: np.ndarray, keys: CaseTable) -> xr.DataArray:
        if not self.dims or len(self.values) < len(self.dims):
            return xr.DataArray(values, coords={"case": keys.label})
        return _laid_out(values, {self.dims[axis]: self.values[axis] for axis in self.dims}, ())

    def per_group(
        self, values: np.ndarray, keys: CaseTable, first: np.ndarray, extra: tuple[str, ...]
    ) -> xr.DataArray:
        """`first` holds one case of each group."""
        coords: dict[str, Any] = {}
        if LEAD in self.dims:
            coords[self.dims[LEAD]] = self.values.get(LEAD, keys.lead)[first]
        own = {self.dims[axis]: labels[first] for axis, labels in self.values.items()}
        for name, labels in labels_of(keys.strand[first]).items():
            coords[name.rpartition(".")[2]] = own.get(name, labels)
        return _laid_out(values, coords, extra) if coords else xr.DataArray(values[0], dims=extra)


def _kind(labels: np.ndarray) -> Any:
    return type(labels[0]) if labels.dtype.kind == "O" else labels.dtype.kind.replace("i", "f")


def _laid_out(
    values: np.ndarray, coords: dict[str, np.ndarray], extra: tuple[str, ...]
) -> xr.DataArray:
    """Rows on the product of their sorted labels, with NaN where a combination has none."""
    axes = {dim: np.unique(labels, return_inverse=True) for dim, labels in coords.items()}
    grid = np.full((*(unique.size for unique, _ in axes.values()), *values.shape[1:]), np.nan)
    grid[tuple(index for _, index in axes.values())] = values
    return xr.DataArray(grid, {dim: axis[0] for dim, axis in axes.items()}, (*axes, *extra))
