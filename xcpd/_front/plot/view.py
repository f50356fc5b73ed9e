"""The part of an ensemble that one figure shows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xcpd._front.plot.canvas import short
from xcpd._labels import Labelled, Layout, MatchedCases, tables
from xcpd._labels.fields.indexing import is_lazy
from xcpd._labels.grid.field_grid import Axis, FieldGrid
from xcpd._numerics.device import to_host
from xcpd._numerics.metrics import has_value
from xcpd._workflow.ensemble_dims import along_sample
from xcpd._workflow.verify import pair_ensemble


@dataclass(frozen=True)
class Slice:
    """Loaded values on a surface or along a line, with NaN where there are none."""

    members: np.ndarray
    truth: np.ndarray | None
    weights: np.ndarray
    #: What was held fixed, for a title.
    where: str


@dataclass(frozen=True)
class View:
    """One variable of an ensemble, paired with the truth if there is one."""

    layout: Layout
    pairs: MatchedCases
    has_truth: bool
    index: int = 0

    @classmethod
    def of(
        cls, ensemble: Labelled, truth: Labelled | None, variable: str | None, **options: Any
    ) -> View:
        # A member stands in for a missing truth, so that the axes are recognised as usual.
        other = first_member(ensemble) if truth is None else truth
        layout, pairs = pair_ensemble(ensemble, other, **options)
        (index,) = [0] if variable is None else layout.positions([variable], "variable")
        return cls(layout, pairs, truth is not None, index)

    @property
    def name(self) -> str:
        return self.layout.blocks[self.index].name

    @property
    def units(self) -> str:
        return self.layout.units[self.index] or ""

    @property
    def quantity(self) -> str:
        return f"{self.name} ({self.units})" if self.units else self.name

    @property
    def frame(self) -> FieldGrid:
        return self.layout.targets[self.index].grid

    @property
    def surface(self) -> tuple[Axis, ...]:
        """The one or two axes that a picture of the field spans."""
        axes = self.frame.axes
        if self.frame.surface or len(axes) < 2:
            return tuple(a for a in self.frame.surface if a.length > 1) or axes[-1:]
        # A last axis of two or three holds components, as a track's does.
        if axes[-1].length <= 3 < axes[-2].length:
            return axes[-2:-1]
        return axes[-2:]

    @property
    def dims(self) -> tuple[str, ...]:
        return (*self.pairs.cases.dims, *self.frame.dims)

    def is_ordered(self, axis: Axis) -> bool:
        """Whether neighbours on an axis belong together, as stations and names do not."""
        listed = axis.role == "cell" or axis.dim.lower() in tables.POINT_DIMS
        return not listed and self.labels(axis).dtype.kind in "fiumM"

    def labels(self, axis: Axis) -> np.ndarray:
        """An axis's labels; longitudes run on across a seam."""
        labels = self.frame.labels(axis) if axis.label else axis.positions
        if axis.role == "lon" and axis.label:
            labels = np.unwrap(labels.astype(np.float64), period=360)
            return labels - 360 if labels[-1] > 360 else labels
        return labels

    def rows(self, at: Mapping[str, Any]) -> xr.DataArray:
        """Positions in `pairs` of the cases that `at` selects, NaN for those without a truth."""
        cases = self.pairs.cases
        rows = cases.wrap(np.arange(len(self.pairs.rows), dtype=float), self.pairs.rows)
        chosen = {name: label for name, label in at.items() if name in cases.dims}
        try:
            rows = rows.sel(chosen)
        except (KeyError, IndexError):
            rows = rows * np.nan
        if rows.isnull().all():
            first, last = cases.labels[self.pairs.rows[[0, -1]]]
            raise ValueError(f"No case matches {chosen}; the cases run from {first} to {last}.")
        return rows

    def field(self, at: Mapping[str, Any]) -> Slice:
        """The first case that `at` selects, on the surface."""
        if not self.surface:
            raise ValueError(f"{self.name!r} has one value per case. Plot it with .band().")
        if fixed := [axis.dim for axis in self.surface if axis.dim in at]:
            raise ValueError(f"This plot spans {fixed}. Use .band() to look along one line.")
        return self.case(int(self.rows(at).min()), at, self.surface)

    def case(self, row: int, at: Mapping[str, Any], span: tuple[Axis, ...]) -> Slice:
        """One case along the axes in `span`."""
        cells, where = self._cells(at, span)
        label = str(self.pairs.cases.labels[self.pairs.rows[row]])
        members, truth = self._load(self.pairs.prediction[row], self.pairs.truth[row], cells)
        return Slice(members, truth, self.layout.weights[cells], ", ".join([label, *where]))

    def line(self, along: str | None, at: Mapping[str, Any]) -> tuple[str, np.ndarray, Slice]:
        """The dimension, its labels, and the values along it with all the others fixed."""
        rows = self.rows(at)
        axes = {axis.dim: axis for axis in self.frame.axes if axis.dim not in at}
        series = [str(dim) for dim in rows.dims]
        ordered = [dim for dim, axis in axes.items() if self.is_ordered(axis) and axis.length > 1]
        ordered.sort(key=lambda dim: axes[dim] in self.surface)
        free = [*ordered[::-1], *(dim for dim in series[::-1] if rows.sizes[dim] > 1), *axes]
        along = next(iter(free), None) if along is None else along
        if along is None or along not in (*axes, *series):
            raise ValueError(
                f"along must be a dimension that is not selected, one of "
                f"{[*series, *axes]}; got {along!r}."
            )
        if along in axes:
            return along, self.labels(axes[along]), self.case(int(rows.min()), at, (axes[along],))
        first = rows.fillna(np.inf).argmin(rows.dims)
        rows = rows.isel({dim: first[dim] for dim in series if dim != along}).dropna(along)  # type: ignore[call-overload]
        cell, where = self._cells(at, ())
        index = rows.values.astype(int)
        members, truth = self._load(
            self.pairs.prediction[:, :, int(cell)][index].T,
            self.pairs.truth[:, int(cell)][index],
            slice(None),
        )
        others = [dim for dim in self.pairs.cases.dims if dim != along and dim in rows.coords]
        where = [f"{dim}={short(rows[dim].values[()])}" for dim in others] + where
        return along, rows[along].values, Slice(members, truth, np.ones(1), ", ".join(where))

    def typical_line(self, row: int) -> tuple[str, np.ndarray, Slice]:
        """A line that has data: the fullest row of this case, or one cell through the cases."""
        if not self.surface:
            return self.line(None, {})
        *across, last = self.surface
        present = ~np.isnan(self.case(row, {}, self.surface).members[0])
        if not self.is_ordered(last) and self.pairs.rows.size > 1:
            return self.line(None, {last.dim: self.labels(last)[present.argmax()]})
        at = {}
        for axis in across:
            off_centre = np.abs(np.linspace(-0.5, 0.5, axis.length))
            at[axis.dim] = self.labels(axis)[(present.sum(axis=1) - off_centre).argmax()]
        return last.dim, self.labels(last), self.case(row, at, (last,))

    def _cells(self, at: Mapping[str, Any], span: tuple[Axis, ...]) -> tuple[np.ndarray, list[str]]:
        """Flat positions of the cells on `span`, and the labels of the other axes."""
        block = self.layout.blocks[self.index]
        index: list[Any] = []
        where = []
        for axis in self.frame.axes:
            if axis in span:
                index.append(slice(None))
                continue
            default = axis.length // 2 if axis in self.surface else 0
            index.append(self._position(axis, at[axis.dim]) if axis.dim in at else default)
            where.append(f"{axis.dim}={short(self.labels(axis)[index[-1]])}")
        cells = np.arange(block.start, block.start + block.size).reshape(self.frame.shape)
        return cells[tuple(index)], where

    def _position(self, axis: Axis, label: Any) -> int:
        labels = self.labels(axis)
        if labels.dtype.kind in "fiu" and isinstance(label, int | float | np.number):
            distance = labels.astype(np.float64) - label
            distance = np.abs((distance + 180) % 360 - 180 if axis.role == "lon" else distance)
            if distance.min() <= np.abs(np.diff(labels.astype(np.float64))).max(initial=0):
                return int(distance.argmin())
        elif label in list(labels):
            return list(labels).index(label)
        raise ValueError(
            f"{axis.dim}={label!r} is not one label of {axis.dim!r}, which runs from "
            f"{short(labels[0])} to {short(labels[-1])}."
        )

    def _load(self, members: Any, truth: Any, cells: Any) -> tuple[np.ndarray, np.ndarray | None]:
        window: Any = cells
        if isinstance(cells, np.ndarray):
            # A slice before computing keeps other variables and levels out of memory.
            window = slice(int(cells.min()), int(cells.max()) + 1)
            cells = cells - window.start
        sides = [members[..., window], truth[window]][: 1 + self.has_truth]
        if is_lazy(members):
            import dask

            sides = list(dask.compute(*sides))
        loaded = [to_host(side)[..., cells] for side in sides]
        loaded = [np.where(has_value(side), side, np.nan) for side in loaded]
        return loaded[0], loaded[1] if self.has_truth else None


def first_member(ensemble: Labelled) -> Labelled:
    return along_sample(ensemble).isel(sample=0, drop=True)
