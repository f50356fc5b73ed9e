"""What a calibration remembers of its archives' labels."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcpd._labels.cases.cases import (
    TIME,
    Cases,
    grouped,
    read_prediction,
    read_truth,
    refuse_duplicates,
)
from xcpd._labels.cases.pairing import MatchedCases, pair_cases
from xcpd._labels.cases.rules import CaseRules, Names, as_names, learn_rules
from xcpd._labels.coordinates import bare
from xcpd._labels.fields import forecast_parts, indexing
from xcpd._labels.fields.case_rows import chunk_alike, flat_rows
from xcpd._labels.fields.flatten import Reading, flatten, unflatten
from xcpd._labels.fields.matching import learn_targets, learn_weights, member_coords
from xcpd._labels.fields.parsed_input import UNNAMED, Labelled, ParsedInput
from xcpd._labels.fields.targets import Target, check_pressure_level
from xcpd._labels.fields.variables import fields_of, find_variables
from xcpd._labels.tables import PERIOD_ATTR, SAMPLE
from xcpd._labels.time import calendars
from xcpd._numerics.geometry import Block


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The truth's template, and how a prediction is brought into the same form."""

    rules: CaseRules
    targets: tuple[Target, ...]
    #: Each target's weights, in a shape that broadcasts over its grid.
    cell_weights: tuple[np.ndarray, ...]
    #: The truth's coordinates that do not vary by case.
    coords: dict[str, xr.Variable]
    #: The conversions made, for people to read.
    notes: tuple[str, ...]
    #: The name and the variable of the bounds of those coordinates that have them.
    bounds: dict[str, tuple[str, xr.Variable]] = dataclasses.field(default_factory=dict)
    #: The truth's global ``Conventions``, or else the prediction's.
    conventions: str | None = None
    #: The prediction's dimension of ensemble members, if it has one.
    member_dim: str | None = None
    #: The prediction's variables that only help to predict, and their units.
    predictors: dict[str, str | None] = dataclasses.field(default_factory=dict)

    @classmethod
    def learn(
        cls,
        prediction: Labelled,
        truth: Labelled,
        *,
        dim: Names = None,
        by: Names = None,
        weights: Any = "area",
        regrid: Any = None,
        ensemble: bool = False,
        predictors: Names = None,
    ) -> Layout:
        """Relate a prediction to its truth, reading their labels but not their fields.

        With `ensemble`, a dimension of members that the truth lacks becomes `member_dim`.
        """
        predicted, observed = ParsedInput(prediction, "prediction"), ParsedInput(truth, "truth")
        named = as_names(dim, "dim") + as_names(by, "by")
        members = forecast_parts.find_members(predicted, observed, named) if ensemble else None
        if members:
            forecast_parts.gather_members(predicted, members)
        wanted = dict.fromkeys(as_names(predictors, "predictors"))
        helpers = forecast_parts.take_predictors(predicted, wanted)
        units = {name: variable.attrs.get("units") for name, variable in helpers.items()}
        rules, notes = learn_rules(predicted, observed, dim, by)
        if members:
            notes.append(f"an ensemble of {predicted.sizes[SAMPLE]} members along {members!r}")
        mine, theirs = read_prediction(predicted, rules), read_truth(observed, rules)
        if rules.time is None and rules.others and rules.others[0] not in theirs.ids:
            raise ValueError(
                f"The cases lie along {rules.others[0]!r}, but the truth has the dimensions "
                f"{observed.dims}. Rename the one that counts its cases."
            )
        targets, more = learn_targets(predicted, mine, observed, theirs, regrid)
        cell_weights, last = learn_weights(targets, weights, predicted, observed)
        coords = member_coords(targets, observed, theirs)
        unique = tuple(dict.fromkeys(notes + more + last))
        edges = {name: observed.cell_bounds(name) for name in coords if name in observed.coords}
        bounds = {name: found for name, found in edges.items() if found}
        conventions = {**predicted.attrs, **observed.attrs}.get("Conventions")
        fields = tuple(targets), tuple(cell_weights)
        return cls(rules, *fields, coords, unique, bounds, conventions, members, units)

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        blocks: list[Block] = []
        for target in self.targets:
            blocks.append(target.grid.block(target.name, sum(block.size for block in blocks)))
        return tuple(blocks)

    @cached_property
    def weights(self) -> np.ndarray:
        """One float64 for each value of the flat field, not normalised."""
        pairs = zip(self.cell_weights, self.targets, strict=True)
        return np.concatenate([np.broadcast_to(w, t.grid.shape).ravel() for w, t in pairs])

    @property
    def units(self) -> tuple[str | None, ...]:
        return tuple(target.units for target in self.targets)

    @property
    def units_known(self) -> tuple[bool, ...]:
        return tuple(bool(target.units and target.prediction_units) for target in self.targets)

    @property
    def has_lead(self) -> bool:
        return bool(self.rules.lead_unit)

    @property
    def names(self) -> list[str]:
        return [target.name for target in self.targets]

    def positions(self, names: Collection[str], option: str) -> list[int]:
        """Which variables an option names, by the truth's names or else the prediction's."""
        known = {target.prediction_name: i for i, target in enumerate(self.targets)}
        known |= {name: i for i, name in enumerate(self.names)}
        if unknown := [name for name in names if name not in known]:
            raise ValueError(f"{option} names {unknown}, but the variables are {self.names}.")
        return [known[name] for name in names]

    def locate(self, cell: int) -> str:
        """Where a value of the flat field is, as in "tas at lat=40.25, lon=-3.75"."""
        index = max(i for i, block in enumerate(self.blocks) if block.start <= cell)
        target = self.targets[index]
        where = target.grid.locate(int(cell) - self.blocks[index].start)
        return f"{target.name} at {where}" if where else target.name

    def _names(self, parsed: ParsedInput, dims: Sequence[str], *, is_truth: bool) -> list[str]:
        """An input's name for each target."""
        names = [(target.name, target.prediction_name) for target in self.targets]
        names = names if is_truth else [(own, name) for name, own in names]
        fields = fields_of(parsed, dims, keep=[name for pair in names for name in pair])
        return find_variables(fields, names, parsed.side)

    def _readings(
        self, parsed: ParsedInput, dims: Sequence[str], cases: Cases | None, *, is_truth: bool
    ) -> list[Reading]:
        check_pressure_level(parsed, self.coords)
        found = self._names(parsed, dims, is_truth=is_truth)
        return [
            target.reading(parsed, name, dims, cases, is_truth=is_truth)
            for target, name in zip(self.targets, found, strict=True)
        ]

    def _parse_prediction(self, obj: Labelled) -> tuple[ParsedInput, dict[str, xr.Variable], Cases]:
        """A prediction without its predictors, those, and its cases."""
        parsed = ParsedInput(obj, "prediction")
        if self.member_dim:
            forecast_parts.gather_members(parsed, self.member_dim)
        predictors = forecast_parts.take_predictors(parsed, self.predictors)
        return parsed, predictors, read_prediction(parsed, self.rules)

    def _predictor_readings(
        self, parsed: ParsedInput, cases: Cases, name: str, predictor: xr.Variable
    ) -> list[Reading]:
        """A predictor, read in the place of each predicted field but left in its own units."""
        readings = []
        fields = self._names(parsed, cases.dims, is_truth=False)
        for target, field in zip(self.targets, fields, strict=True):
            alone = copy.copy(parsed)
            alone.data = {name: forecast_parts.spread_like(name, predictor, parsed.data[field])}
            plain = dataclasses.replace(target, units=None, prediction_units=None)
            readings.append(plain.reading(alone, name, cases.dims, cases, is_truth=False))
        return readings

    def prediction(self, obj: Labelled, *, lazy: bool = False) -> tuple[Any, Cases]:
        """A new prediction as (*cases.shape, [members,] P), treated as the first, and its cases."""
        values, _, cases = self.forecast(obj, lazy=lazy)
        return values, cases

    def forecast(self, obj: Labelled, *, lazy: bool = False) -> tuple[Any, dict[str, Any], Cases]:
        """As `prediction`, with each predictor as (*cases.shape, P) in between."""
        parsed, predictors, cases = self._parse_prediction(obj)
        refuse_duplicates(cases)
        if cases.init is None and TIME in cases.axes and cases.sizes[cases.axes[TIME]] > 1:
            raise ValueError(
                f"The prediction's {cases.axes[TIME]!r} has no dates, though the calibration's "
                "had. Give it a time coordinate."
            )
        sizes = _with_samples(cases, parsed) if self.member_dim else cases.sizes
        values = flatten(
            self._readings(parsed, list(sizes), cases, is_truth=False), sizes, lazy=lazy
        )
        helpers = {
            name: flatten(self._predictor_readings(parsed, cases, name, v), cases.sizes, lazy=lazy)
            for name, v in predictors.items()
        }
        return values, helpers, cases

    def field(self, obj: Labelled) -> Any:
        """Truth-like fields along ``sample``, as (K, P)."""
        parsed = ParsedInput(obj, "base")
        if SAMPLE not in parsed.dims:
            raise ValueError(
                f"Base fields need a {SAMPLE!r} dimension, but have {parsed.dims}. Rename the one "
                f"that counts them, as in .rename(time={SAMPLE!r})."
            )
        readings = self._readings(parsed, [SAMPLE], None, is_truth=True)
        return flatten(readings, {SAMPLE: parsed.sizes[SAMPLE]})

    def _rows(self, parsed: ParsedInput, cases: Cases, rows: np.ndarray, *, is_truth: bool) -> Any:
        sizes = _with_samples(cases, parsed)
        readings = self._readings(parsed, list(sizes), cases, is_truth=is_truth)
        return flat_rows(readings, sizes, cases, rows)

    def pair(
        self, prediction: Labelled, truth: Labelled, *, distinct_truths: bool = False
    ) -> MatchedCases:
        """The cases that both have. `truth` may also be an ensemble at the prediction's times.

        With `distinct_truths`, a truth that several cases share is held once, and neither side
        is rechunked to match the other.
        """
        predicted, predictors, mine = self._parse_prediction(prediction)
        observed = ParsedInput(truth, "truth")
        theirs = read_truth(observed, self.rules)
        indexers, partner, summary = pair_cases(mine, theirs, same_lead=SAMPLE in observed.dims)
        cases, kept = mine.select(indexers)
        rows = np.flatnonzero(partner[kept] >= 0)
        truths = partner[kept][rows]
        index, truths = pd.factorize(truths) if distinct_truths else (np.arange(rows.size), truths)
        sides = [
            self._rows(predicted, mine, kept[rows], is_truth=False),
            self._rows(observed, theirs, truths, is_truth=True),
        ]
        for name, predictor in predictors.items():
            readings = self._predictor_readings(predicted, mine, name, predictor)
            sides.append(flat_rows(readings, mine.sizes, mine, kept[rows]))
        if not distinct_truths and any(map(indexing.is_lazy, sides)):
            sides = chunk_alike(sides)
        samples = None
        for parsed in (observed,) if self.member_dim else (observed, predicted):
            if SAMPLE in parsed.dims:
                count = np.arange(parsed.sizes[SAMPLE])
                labels = bare(parsed.coords.get(SAMPLE, xr.Variable(SAMPLE, count)))
                samples = xr.DataArray(labels, coords={SAMPLE: labels}, name=SAMPLE)
        helpers = dict(zip(predictors, sides[2:], strict=True))
        return MatchedCases(cases, rows, sides[0], sides[1], samples, summary, index, helpers)

    def truth_cases(self, truth: Labelled) -> Cases:
        return read_truth(ParsedInput(truth, "truth"), self.rules)

    def unpaired(self, truth: Labelled) -> tuple[Cases, np.ndarray, Any]:
        """A truth's cases, the rows that the prediction's calendar has, and their fields."""
        parsed = ParsedInput(truth, "truth")
        cases = grouped(read_truth(parsed, self.rules), parsed)
        assert cases.valid is not None
        rows = np.flatnonzero(calendars.exist(cases.valid, self.rules.calendar))
        return cases, rows, self._rows(parsed, cases, rows, is_truth=True)

    def restore(
        self, array: Any, cases: Cases, *, extra_dims: Sequence[str] = (), like: Labelled
    ) -> Labelled:
        """Flat fields (*cases.shape, *extra, P) as the truth would hold them, at these cases."""
        variables = {}
        for target, block in zip(self.targets, self.blocks, strict=True):
            values = unflatten(array, block.start, target.grid)
            have = [*cases.dims, *extra_dims, *target.grid.dims]
            own_dims = [d for dim in target.dims for d in ([dim] if dim else cases.dims)]
            dims = [*extra_dims, *own_dims]
            single = [dim for dim in dims if dim not in have]
            values = values[(..., *[None] * len(single))] if single else values
            order = [(have + single).index(dim) for dim in dims]
            values = values if order == sorted(order) else values.transpose(order)
            if isinstance(like, xr.Dataset) and len(self.targets) > 1:
                own = like.variables.get(target.prediction_name)
                if own is not None and own.dtype == np.float32 != values.dtype:
                    values = values.astype(np.float32)
            attrs = dict(target.attrs)
            if SAMPLE in extra_dims and cases.init is not None and not self.rules.counted:
                # A few members' times cannot show their frequency to a later verification.
                attrs[PERIOD_ATTR] = self.rules.period
            variables[target.name] = xr.Variable(dims, values, attrs)
        coords = {k: v for k, v in self.coords.items() if k not in (*extra_dims, *cases.dims)}
        dataset = xr.Dataset(variables, {**coords, **cases.variables})
        if isinstance(like, xr.Dataset):
            dataset.attrs = {"Conventions": self.conventions} if self.conventions else {}
            return _with_bounds(dataset, {**self.bounds, **cases.bounds})
        name = self.targets[0].name
        result = dataset[name]
        result.name = None if name == UNNAMED and like.name is None else name
        return result


def _with_samples(cases: Cases, parsed: ParsedInput) -> dict[str, int]:
    return cases.sizes | ({SAMPLE: parsed.sizes[SAMPLE]} if SAMPLE in parsed.dims else {})


def _with_bounds(dataset: xr.Dataset, bounds: dict[str, tuple[str, xr.Variable]]) -> xr.Dataset:
    """Add bounds as coordinates. A DataArray cannot hold them, as they have a dimension more."""
    for name, (own, edges) in bounds.items():
        *dims, corners = edges.dims
        if name not in dataset.coords or dataset[name].dims != tuple(dims):
            continue
        if dataset.sizes.get(corners, edges.shape[-1]) != edges.shape[-1]:
            corners = f"{corners}_{edges.shape[-1]}"
        dataset = dataset.assign_coords({own: xr.Variable((*dims, corners), edges.values)})
        dataset[name].attrs = {**dataset[name].attrs, "bounds": own}
    return dataset
