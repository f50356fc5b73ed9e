"""Reading a free run. Its cases get the fields of its slow change in place of its weather."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from xcpd._labels import Cases, Layout
from xcpd._labels.cases.cases import TIME
from xcpd._labels.fields.indexing import case_chunks, is_lazy
from xcpd._model.cases import CaseTable
from xcpd._model.climate.change import FIELDS, Run, SlowChange, gauges_of
from xcpd._model.climate.reference import Reference, too_short
from xcpd._model.climate.timeline import Timeline, is_long_enough, month_of
from xcpd._model.pairs import COVARIATE, TRUTH
from xcpd._model.settings import Settings
from xcpd._model.stacks import MemoryStack
from xcpd._numerics.device import to_device, to_host
from xcpd._numerics.digest import digest
from xcpd._workflow.graphs.lazy_stack import LazyStack, device_holding
from xcpd._workflow.graphs.names import shared, token

_MEASURING = threading.Lock()


@dataclass(eq=False)
class FreeRun:
    """A prediction as a whole. Its tasks share one measurement of it, made when first needed."""

    layout: Layout
    settings: Settings
    run: Run
    #: (*cases, [members,] cells), as the layout read it.
    values: Any
    cases: Cases
    _change: SlowChange | None = field(default=None, init=False)

    @classmethod
    def read(
        cls, layout: Layout, settings: Settings, prediction: Any, learnt_until: float = np.nan
    ) -> FreeRun:
        values, cases = layout.prediction(prediction, lazy=True)
        if layout.has_lead or cases.valid is None:
            raise ValueError(
                "correction='climate' is for a run along dates, but this prediction has "
                + (
                    "lead times. Use another correction for forecasts."
                    if layout.has_lead
                    else "none. Give it a time coordinate."
                )
            )
        time = [cases.dims.index(cases.axes[TIME])] if TIME in cases.axes else []
        others = [i for i in range(len(cases.dims)) if i not in time]
        rows = np.arange(cases.size).reshape(cases.shape).transpose(*time, *others)
        rows = rows.reshape(len(rows) if time else 1, -1)
        members = list(range(len(cases.dims), values.ndim - 1))
        flat = values.transpose(*time, *members, *others, values.ndim - 1).reshape(len(rows), -1)
        named = zip(layout.rules.by, cases.groups, strict=True)
        places = [text[rows[0]] for (source, _), text in named if source in layout.rules.others]
        run = Run(
            cases.table.valid[rows[:, 0]],
            cases.table.series[rows[0]],
            np.array([", ".join(text[i] for text in places) for i in range(rows.shape[1])]),
            values.shape[-2] if members else 1,
            LazyStack.of(flat) if is_lazy(flat) else MemoryStack(to_host(flat)),
            gauges_of(layout.blocks, settings.bounds),
        )
        if settings.reference is not None:
            settings.reference.check(run, learnt_until)
        return cls(layout, settings, run, values, cases)

    def with_reference(
        self, settings: Settings, years: np.ndarray, observed: np.ndarray
    ) -> Settings:
        """The settings of a calibration on this run, whose `observed` dates stand for `years`."""
        if not is_long_enough(self.run.years):
            raise too_short(self.run.years, "Calibrate on a longer run.")
        if not np.isin(month_of(observed), Timeline.of(self.run.years).months).any():
            raise ValueError("The run and the truth have no month of the year in common.")
        self.run = replace(self.run, gauges=gauges_of(self.layout.blocks, settings.bounds))
        reference = Reference.of(self.run, years, self._refuse_gaps)
        self.settings, self._change = replace(settings, reference=reference), reference.change
        return self.settings

    def _refuse_gaps(self, cell: int) -> None:
        if self.settings.missing == "raise":
            raise ValueError(
                "The run lacks over a quarter of some month's values for "
                f"{self.layout.locate(cell)}, so its slow change there is unknown. Calibrate with "
                "missing='mask' to leave out such cells, or fill the gaps."
            )

    @property
    def lazy_inputs(self) -> list[Any]:
        """What the tasks read outside their graph, for a resumed job to compare."""
        return [self.values] if is_lazy(self.values) else []

    def in_place_of_weather(
        self, fields: dict[str, Any], cases: CaseTable, shape: tuple[int, ...], years: np.ndarray
    ) -> dict[str, Any]:
        """The fields of these cases, with the slow change at `years` for what the run gave."""
        kept = {k: v for k, v in fields.items() if k == TRUTH or k.startswith(COVARIATE)}
        return {**self._fields(cases, years.reshape(shape)), **kept}

    def _fields(self, cases: CaseTable, years: np.ndarray) -> dict[str, Any]:
        shape = years.shape
        known = np.argsort(self.run.series)
        series = known[np.searchsorted(self.run.series, cases.series, sorter=known)].reshape(shape)
        home = device_holding(self.values)
        if not is_lazy(self.values):
            return {name: _field(name, home, self, years, series) for name in FIELDS}
        import dask.array as da
        from dask.array.utils import meta_from_array

        how = (self.settings.bounds, self.settings.missing, years, series)
        name = token(repr(self.settings.reference), self.cases.table, {"": self.values}, *how)
        cells, axes = self.values.shape[-1], tuple(range(len(shape)))
        chunks = case_chunks(shape, cells * self.values.dtype.itemsize)
        inputs: list[Any] = [shared(self, f"xcpd-run-{name}"), None]
        for i, column in enumerate((years, series)):
            inputs += [da.from_array(column, chunks, name=f"xcpd-dates{i}-{name}"), axes]
        return {
            each: da.blockwise(
                partial(_field, each, home),
                (*axes, -1),
                *inputs,
                new_axes={-1: cells},
                name=f"xcpd-slow-{digest(each, name)}",
                meta=meta_from_array(self.values, ndim=len(shape) + 1),
            )
            for each in FIELDS
        }

    def change(self) -> SlowChange:
        # A task that took the run's chunks as dependencies would make dask hold them all at once.
        with _MEASURING:
            if self._change is None:
                assert self.settings.reference is not None
                self._change = self.settings.reference.change_of(self.run, self._refuse_gaps)
            return self._change


def _field(name: str, home: str, run: FreeRun, years: np.ndarray, series: np.ndarray) -> Any:
    values = (
        run.change().at(name, years.ravel(), series.ravel()).astype(run.values.dtype, copy=False)
    )
    return to_device(values.reshape(*years.shape, -1), home)
