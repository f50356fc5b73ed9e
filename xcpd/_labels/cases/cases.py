"""The cases of one input: their labels, times, leads and groups."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels import tables
from xcpd._labels.cases import keys
from xcpd._labels.cases.groups import name_groups
from xcpd._labels.cases.identifiers import identifiers
from xcpd._labels.cases.rules import CaseRules, find_dim
from xcpd._labels.coordinates import bare, is_dated, label_values
from xcpd._labels.fields.indexing import is_lazy
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.time import calendars
from xcpd._labels.time.cadence import check_cadence
from xcpd._labels.time.leads import Timing, describe_lead, spread
from xcpd._labels.time.stamps import Convention
from xcpd._model.cases import CaseTable
from xcpd._numerics.device import namespace

#: Keys of `Cases.axes` that no dimension is called.
TIME, LEAD = "<time>", "<lead>"


def _join(parts: list[np.ndarray], size: int) -> np.ndarray:
    if not parts:
        return np.full(size, "")
    return reduce(lambda left, right: np.char.add(np.char.add(left, ", "), right), parts)


@dataclass(frozen=True, eq=False)
class Cases:
    """The cases of an input. Every array here has one entry per case, flat in C order."""

    rules: CaseRules
    side: str
    sizes: dict[str, int]
    #: The input's own coordinates over the case dimensions.
    variables: dict[str, xr.Variable]
    #: This input's dimension for TIME, LEAD and each of the rules' other case axes.
    axes: dict[str, str] = field(default_factory=dict)
    #: Integers that identify a case along each of the rules' other axes that it has.
    ids: dict[str, np.ndarray] = field(default_factory=dict)
    init: np.ndarray | None = None
    valid: np.ndarray | None = None
    lead: np.ndarray | None = None
    #: One "name=value" text for each entry of `by`.
    groups: tuple[np.ndarray, ...] = ()
    #: The name and the variable of the time's bounds, by the name of the time.
    bounds: dict[str, tuple[str, xr.Variable]] = field(default_factory=dict)

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def positions(self, dim: str) -> np.ndarray:
        """Each case's position along one dimension."""
        along = np.arange(self.sizes[dim])
        return spread(xr.Variable(dim, along), along, self.sizes)

    def own_labels(self, dim: str) -> np.ndarray:
        variable = self.variables.get(dim)
        return self.positions(dim) if variable is None else variable.values[self.positions(dim)]

    def select(self, indexers: dict[str, np.ndarray]) -> tuple[Cases, np.ndarray]:
        """The cases at these positions on each dimension, and their flat indices here."""
        if not indexers:
            return self, np.arange(self.size)
        along = [indexers.get(dim, np.arange(size)) for dim, size in self.sizes.items()]
        flat = np.arange(self.size).reshape(self.shape)[np.ix_(*along)].ravel()
        chosen = replace(
            self,
            sizes={dim: len(index) for dim, index in zip(self.dims, along, strict=True)},
            variables={
                name: variable.isel(indexers, missing_dims="ignore")
                for name, variable in self.variables.items()
            },
            ids={name: ids[flat] for name, ids in self.ids.items()},
            init=None if self.init is None else self.init[flat],
            valid=None if self.valid is None else self.valid[flat],
            lead=None if self.lead is None else self.lead[flat],
            groups=tuple(group[flat] for group in self.groups),
            bounds={
                name: (own, edges.isel(indexers, missing_dims="ignore"))
                for name, (own, edges) in self.bounds.items()
            },
        )
        return chosen, flat

    def _lead_text(self) -> list[np.ndarray]:
        if self.lead is None:
            return []
        leads, index = np.unique(self.lead, return_inverse=True)
        return [np.array([f"step={describe_lead(self.rules.lead_unit, x)}" for x in leads])[index]]

    @cached_property
    def labels(self) -> np.ndarray:
        parts = []
        several = len(self.dims) > 1 or self.lead is not None
        if self.init is not None:
            starts, index = np.unique(self.init, return_inverse=True)
            text = calendars.describe(starts, self.rules.period)[index]
            parts.append(np.char.add(f"{self.rules.time}=", text) if several else text)
        for name in self.rules.others:
            if name in self.axes:
                text = keys.as_text(self.own_labels(self.axes[name]))
                parts.append(np.char.add(f"{name}=", text))
        parts += self._lead_text()
        return _join(parts, self.size) if parts else np.full(self.size, "the only case")

    def _order(self) -> np.ndarray:
        if self.init is not None:
            return (self.rules.clock(self.init) - self.rules.origin) / self.rules.step
        dim = next((self.axes[name] for name in self.rules.others if name in self.axes), None)
        if dim is None:
            return np.zeros(self.size)
        labels = self.own_labels(dim)
        return (labels if labels.dtype.kind in "fiu" else self.positions(dim)).astype(np.float64)

    def _phase(self) -> np.ndarray:
        if self.valid is not None:
            return calendars.phase(self.valid, self.rules.period)
        for variable in self.variables.values():
            if is_dated(variable) and not variable.isnull().any():
                codes = spread(variable, calendars.encode(variable.values), self.sizes)
                return calendars.phase(codes, "instant")
        return np.full(self.size, np.nan)

    @cached_property
    def table(self) -> CaseTable:
        """What the statistics need to know of each case."""
        ids = [self.ids.get(name, np.zeros(self.size, np.int64)) for name in self.rules.others]
        # Without times, a lone case dimension plays their part.
        series = [] if self.rules.time is None and len(ids) == 1 else ids
        return CaseTable(
            key=keys.combine(ids if self.init is None else [*ids, self.init], self.size),
            series=keys.combine(series, self.size),
            group=_join([*self._lead_text(), *self.groups], self.size),
            strand=_join(list(self.groups), self.size),
            lead=np.zeros(self.size) if self.lead is None else self.lead,
            order=self._order(),
            phase=self._phase(),
            label=self.labels,
            valid=self._years(self.valid),
            start=self._years(self.init),
        )

    def _years(self, codes: np.ndarray | None) -> np.ndarray:
        if codes is None:
            return np.full(self.size, np.nan)
        phase = calendars.phase(codes, self.rules.period)
        return codes // calendars.YEAR + np.nan_to_num(phase, nan=0.5)

    def wrap(
        self, values: Any, rows: np.ndarray | None = None, *, extra_dims: Sequence[str] = ()
    ) -> xr.DataArray:
        """Put one value (or array) per case on the case dimensions; NaN outside `rows`."""
        if rows is not None and not np.array_equal(rows, np.arange(self.size)):
            xp = np if is_lazy(values) else namespace(values)
            source = np.full(self.size, -1)
            source[rows] = np.arange(len(rows))
            values = values[xp.asarray(np.maximum(source, 0))]
            if (source < 0).any():
                present = xp.asarray(source >= 0).reshape(-1, *[1] * len(extra_dims))
                values = xp.where(present, values, np.nan)
        data = values.reshape(self.shape + tuple(values.shape[1:]))
        return xr.DataArray(data, coords=self.variables, dims=(*self.dims, *extra_dims))


def read_prediction(parsed: ParsedInput, rules: CaseRules) -> Cases:
    """The cases of a prediction, which must have leads if and only if the rules have."""
    timing = rules.timing(parsed)
    timing = timing.with_leads(rules.lead_unit) if rules.lead_unit else timing.without_idle_lead()
    unit = timing.leads[0] if timing.lead else ""
    if unit and not rules.lead_unit:
        raise ValueError(
            f"The prediction has the lead time {timing.lead!r}, but the calibration was made "
            "without leads. Calibrate on past forecasts with their leads, or label the "
            f"prediction by valid time and drop {timing.lead!r}."
        )
    if unit != rules.lead_unit:
        raise ValueError(
            f"The calibration is per lead time (in {rules.lead_unit}), but the prediction has "
            + (f"leads in {unit}." if unit else "no lead.")
            + " Give it a lead like the archive's, as in "
            ".assign_coords(step=np.timedelta64(24, 'h'))."
        )
    cases = grouped(read_cases(timing, rules, rules.prediction), parsed)
    edges = timing.time and timing.stamps.bounded and parsed.cell_bounds(timing.time)
    return replace(cases, bounds={str(timing.time): edges} if edges else {})


def grouped(cases: Cases, parsed: ParsedInput) -> Cases:
    return replace(cases, groups=tuple(_group_text(cases, parsed, *by) for by in cases.rules.by))


def read_truth(parsed: ParsedInput, rules: CaseRules) -> Cases:
    timing = rules.timing(parsed)
    # An ensemble is at the prediction's times and leads.
    ensemble = tables.SAMPLE in parsed.dims
    leads = ensemble and rules.lead_unit
    timing = timing.with_leads(rules.lead_unit) if leads else timing.without_idle_lead()
    if not ensemble and timing.lead not in parsed.dims:
        # A reanalysis's single step is not one of the prediction's leads.
        timing = replace(timing, closing=False)
    return read_cases(timing, rules, rules.prediction if ensemble else rules.truth)


def read_cases(timing: Timing, rules: CaseRules, learnt: Convention | None) -> Cases:
    """Label the cases. Without a learnt convention the frequency is not checked either."""
    parsed = timing.parsed
    found = {name: find_dim(parsed, name) for name in rules.others}
    axes = dict(zip([TIME], timing.dims_of(timing.time), strict=False))
    if rules.time is not None and timing.time is None:
        undated = find_dim(parsed, rules.time)
        axes.update({TIME: undated} if undated in parsed.dims else {})
    axes.update({name: dim for name, dim in found.items() if dim in parsed.dims})
    axes.update(zip([LEAD], timing.dims_of(timing.lead), strict=False))
    sizes = {dim: parsed.sizes[dim] for dim in axes.values()}
    scalars = {timing.time, timing.lead, *found.values(), *(source for source, _ in rules.by)}
    variables = {
        name: bare(variable)
        for name, variable in parsed.coords.items()
        if set(variable.dims) <= set(sizes)
        and (variable.ndim or name in scalars or parsed.roles[name] in tables.TIME_ROLES)
    }
    ids = {}
    for name, dim in found.items():
        if dim is not None:
            labels = variables[dim] if dim in variables else xr.Variable(dim, np.arange(sizes[dim]))
            ids[name] = spread(labels, keys.identify(labels.values), sizes)
    init = valid = lead = None
    if timing.lead is not None:
        lead = spread(timing.lead_variable, timing.leads[1], sizes)
    if timing.time is not None:
        if learnt is not None:
            check_cadence(timing, rules.period)
        if timing.stamps.utc_offset:
            variables[timing.time].attrs[tables.OFFSET_ATTR] = timing.stamps.utc_offset
        if timing.lead is not None:
            init, valid = timing.periods(sizes, rules.period)
            if timing.closes:
                variables[timing.lead].attrs[tables.STAMP_ATTR] = "end"
        else:
            codes, attrs = _periods(timing, rules.period, learnt)
            init = valid = spread(timing.stamps.variable, codes, sizes)
            variables[timing.time].attrs.update(attrs)
    return Cases(rules, parsed.side, sizes, variables, axes, ids, init, valid, lead)


def _periods(timing: Timing, period: str, learnt: Convention | None) -> tuple[np.ndarray, dict]:
    stamps = timing.stamps
    if period == "instant" and not (learnt and learnt.span):
        convention = Convention()
    else:
        convention = stamps.convention(period, learnt)
    was_unknown = learnt is not None and learnt.stamp == "unknown"
    if convention.stamp == "unknown" and not was_unknown:
        raise stamps.refuse_unknown(period)
    if was_unknown and convention.stamp != "unknown" and not stamps.numbered:
        raise ValueError(
            "The calibration could not tell whether its stamps opened or closed each period, so "
            f"it cannot be matched to this {timing.parsed.side}, whose times have another form. "
            f"Calibrate again. {stamps.how_to_state()}"
        )
    return stamps.periods(period, convention), stamps.attrs_for_members(period, convention)


def _group_text(cases: Cases, parsed: ParsedInput, source: str, part: str) -> np.ndarray:
    by_time = cases.rules.time is not None and source in ("time", "valid_time") and part
    name = source if source in parsed.coords else find_dim(parsed, source)
    if by_time and cases.init is not None:
        values: Any = cases.init if source == "time" else cases.valid
    elif not by_time and name in cases.variables:
        variable = cases.variables[name]
        values = label_values(variable)
        values = spread(variable, calendars.encode(values) if part else values, cases.sizes)
    elif not by_time and name in cases.sizes:
        values = cases.positions(name)
        named = [i.name for i in identifiers(cases.variables, name) if i.declared]
        if named and cases.rules.digits is not None:
            values = cases.variables[named[0]].values[values]
    else:
        raise ValueError(
            f"The calibration is grouped by {source + '.' * bool(part) + part!r}, but the "
            f"{parsed.side} has no {source!r}. Add it with .assign_coords({source}=...)."
        )
    if part:
        values = calendars.DATE_PARTS[part][1](values)
        source = part if source == "time" else f"{source}.{part}"
    return name_groups(source, values, cases.rules.digits)


def refuse_duplicates(cases: Cases) -> None:
    """Two cases with one label would be paired twice, or get the same random draws."""
    columns = [c for c in (cases.init, cases.lead, *cases.ids.values()) if c is not None]
    if cases.size == 1 or not columns or (TIME in cases.axes and cases.init is None):
        return
    hashes = keys.combine(map(keys.identify, columns), cases.size)
    _, first, counts = np.unique(hashes, return_index=True, return_counts=True)
    if counts.max() > 1:
        row = first[counts > 1].min()
        dim = cases.dims[0]
        same = hashes == hashes[row]
        own = ", ".join(dict.fromkeys(keys.as_text(cases.own_labels(dim)[same])))
        raise ValueError(
            f"The {cases.side} has duplicate cases: {cases.labels[row]} appears {same.sum()} times "
            f"({dim} = {own}), and {(counts > 1).sum()} labels repeat in all. Keep one of each, as "
            f"with .drop_duplicates({dim!r})."
        )
