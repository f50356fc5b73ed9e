"""Find an input's time and lead axes, and turn one into the other."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xcpd._labels import tables
from xcpd._labels.coordinates import is_dated, label_values, role_of
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.time import calendars
from xcpd._labels.time.stamps import Stamps

_MONTH_HOURS = 365.25 * 2


def spread(variable: xr.Variable, values: np.ndarray, sizes: dict[str, int]) -> np.ndarray:
    """One value per case, flat in C order, from values laid out like `variable`."""
    order = [variable.dims.index(dim) for dim in sizes if dim in variable.dims]
    shape = [size if dim in variable.dims else 1 for dim, size in sizes.items()]
    values = values.reshape(variable.shape).transpose(order).reshape(shape)
    return np.broadcast_to(values, tuple(sizes.values())).ravel()


def _counts_time(variable: xr.Variable) -> bool:
    if variable.dtype.kind not in "fiu":
        return is_dated(variable)
    values = label_values(variable)
    return bool(np.all(values == np.rint(values)) and np.abs(values).max() < 1e10)


def _valid_beside(parsed: ParsedInput, time: str) -> str | None:
    """The valid times of forecasts that are listed by their starts, with no lead of their own."""
    roles, start = parsed.roles, parsed.coords[time]
    for name, variable in parsed.coords.items():
        if name == time or variable.dims != start.dims or roles[name] not in ("time", "valid"):
            continue
        if roles[time] == "init" and (is_dated(variable) or roles[name] == "time"):
            return name if _counts_time(variable) else None
        if (roles[time], roles[name]) == ("time", "valid") and is_dated(variable):
            begin, end = (calendars.encode(label_values(v)) for v in (start, variable))
            # An earlier valid time is a stale one, left behind when the times were shifted.
            if is_dated(start) and (end > begin).all():
                return name
    return None


@dataclass(frozen=True, eq=False)
class Timing:
    """The names of an input's time and lead coordinates; either may be absent."""

    parsed: ParsedInput
    time: str | None
    lead: str | None
    #: As in `Stamps`.
    utc_offset: float | None = 0.0
    #: The calibration's leads closed their periods, so these do unless they say otherwise.
    closing: bool = False

    @classmethod
    def find(
        cls, parsed: ParsedInput, within: tuple[str, ...] | None = None, *, dated: bool = False
    ) -> Timing:
        """Recognise the axes. A time must be the index of one of `within`, if that is given.

        With `dated`, it must hold dates, and may lie beside such a dimension instead.
        """
        roles, coords = parsed.roles, parsed.coords
        leads = [name for name, role in roles.items() if role == "lead"]
        along = [name for name in leads if name in parsed.dims]
        if len(along) > 1:
            raise ValueError(
                f"The {parsed.side} has several lead-time dimensions, {along}. Select one value "
                "of all but one, or rename those that are not leads."
            )
        scalar = [name for name in leads if name in coords and coords[name].ndim == 0]
        lead = next(iter(along + scalar), None)
        times = [
            name
            for name, variable in coords.items()
            if roles[name] in tables.TIME_ROLES
            and variable.ndim <= 1
            and set(variable.dims) <= set(parsed.dims if within is None else within) - {lead}
            and (dated or variable.ndim == 0 or within is None or name in within)
            and (is_dated(variable) if dated else _counts_time(variable))
            and (name in parsed.dims or is_dated(variable) or roles[name] != "valid")
        ]
        indexes = [name for name in times if name in parsed.dims and parsed.sizes[name] > 1]
        if len(indexes) > 1:
            raise ValueError(
                f"The {parsed.side} has several time dimensions, {indexes}. Say which counts "
                f"the cases, as in dim={indexes[0]!r}, or give forecasts on (init, lead)."
            )
        preference = ("time", "init", "valid") if lead else ("valid", "time", "init")
        times.sort(
            key=lambda name: (
                -coords[name].size,
                name not in parsed.dims,
                not is_dated(coords[name]),
                preference.index(roles[name]),
            )
        )
        time = times[0] if times else None
        if time is None and role_of(str(lead), coords.get(str(lead))) == "time":
            # Without starts, elapsed time is an axis like any other.
            lead = None
        if lead is not None or time is None:
            return cls(parsed, time, lead)
        # Forecasts listed one by one, each with its own lead or valid time.
        listed = cls(parsed, time, cls(parsed, time, None)._lead_beside_time())
        valid = _valid_beside(parsed, time)
        if listed.lead is not None and "init" in roles.values() and listed.time_is_valid:
            # Valid times that repeat are told apart by their leads.
            if np.unique(listed.stamps.codes).size < coords[time].size:
                return listed
        elif listed.lead is not None and not listed.time_is_valid:
            steps = np.unique(label_values(listed.lead_variable))
            if steps.astype(bool).any() and (valid is None or steps.size == 1):
                return listed
        return cls(parsed, valid or time, None)

    def _lead_beside_time(self) -> str | None:
        coords, dims = self.parsed.coords, self.dims_of(self.time)
        leads = (k for k, v in coords.items() if self.parsed.roles[k] == "lead" and v.dims == dims)
        return next(leads, None)

    def with_leads(self, unit: str) -> Timing:
        """With the leads that a calibration in this unit needs, if the input has them in any form.

        One forecast along its valid times has them in a coordinate, or has only its start.
        """
        if self.time is None or self.lead in self.parsed.dims:
            return self
        coords, dims = self.parsed.coords, self.dims_of(self.time)
        # In a selection of GraphCast's output, they are timedeltas called "time".
        elapsed = (k for k, v in coords.items() if v.dtype.kind == "m" and v.dims in (dims, ()))
        found = replace(self, lead=self.lead or self._lead_beside_time() or next(elapsed, None))
        if self.start is None or (found.lead and unit != "months"):
            return found
        self.parsed.add_coord(found.lead or "step", self.leads_since_start(unit), "lead")
        return replace(self, lead=found.lead or "step")

    @cached_property
    def start(self) -> str | None:
        """The coordinate with the starts of forecasts that are laid out by their valid times."""
        if self.time is None or self.stamps.numbered or self.lead in self.parsed.dims:
            return None
        for name, coord in self.parsed.coords.items():
            beside = coord.size == 1 or coord.dims == self.stamps.variable.dims
            if self.parsed.roles[name] == "init" and beside and is_dated(coord):
                return name if self.time_is_valid else None
        return None

    def leads_since_start(self, unit: str = "") -> xr.Variable:
        """From `start` to each time: in months if the values are monthly, or else in hours."""
        stamps = self.stamps
        start = calendars.encode(label_values(self.parsed.coords[str(self.start)])).ravel()
        attrs = {"standard_name": "forecast_period"}
        if unit == "months" or (not unit and stamps.period in ("month", "year")):
            months = stamps.settled_periods("month") // calendars.MONTH - start // calendars.MONTH
            values, attrs["units"] = months, "months"
        else:
            begin, end = (calendars.elapsed(c, stamps.calendar) for c in (start, stamps.codes))
            values = (end - begin).astype("m8[s]").astype("m8[ns]")
            if stamps.bounded and stamps.convention(str(stamps.period)).stamp == "end":
                attrs[tables.STAMP_ATTR] = "end"
        return xr.Variable(stamps.variable.dims, values.reshape(stamps.variable.shape), attrs)

    @property
    def is_count(self) -> bool:
        """Whether the time is small whole numbers, which more likely count cases than years."""
        return self.time is not None and self.stamps.numbered and self.stamps.dates.min() < 1000

    def without_zero_lead(self) -> Timing:
        """An analysis read from GRIB has a single step of zero, and is no forecast."""
        lead = self.parsed.coords.get(self.lead or "")
        if lead is None or lead.ndim or label_values(lead).astype(bool).any():
            return self
        return replace(self, lead=None)

    def without_idle_lead(self) -> Timing:
        """Also drop a single lead that does not move the time, which is already the valid one.

        Unified Model runs record how long they have run, which is a scalar once a time is picked.
        """
        if self.time and self.lead and not self.dims_of(self.lead) and self.time_is_valid:
            return replace(self, lead=None)
        return self.without_zero_lead()

    @cached_property
    def stamps(self) -> Stamps:
        assert self.time is not None
        return Stamps(self.parsed, self.time, self.utc_offset)

    def dims_of(self, name: str | None) -> tuple[str, ...]:
        if name in self.parsed.coords:
            return tuple(map(str, self.parsed.coords[name].dims))
        return (name,) if name in self.parsed.dims else ()

    @cached_property
    def lead_variable(self) -> xr.Variable:
        assert self.lead is not None
        if self.lead in self.parsed.coords:
            return self.parsed.coords[self.lead]
        if self.time is not None:
            raise ValueError(
                f"The {self.parsed.side}'s lead dimension {self.lead!r} has no coordinate. "
                f"Give it one: .assign_coords({self.lead}=pd.to_timedelta([...], unit='h'))."
            )
        return xr.Variable(self.lead, np.arange(self.parsed.sizes[self.lead]))

    @cached_property
    def closes(self) -> bool:
        """Whether each lead marks the end of the day or month that its values stand for."""
        if self.lead is None or self.time is None or self._given_leads[0] != "hours":
            return False
        stated = self.lead_variable.attrs.get(tables.STAMP_ATTR)
        if stated not in (None, "start", "middle", "end"):
            raise ValueError(
                f"The attribute {tables.STAMP_ATTR} of the {self.parsed.side}'s {self.lead!r} is "
                f"{stated!r}; it must be 'start', 'middle' or 'end'."
            )
        implied = self.closing or bool(self.grib("dataType") & tables.GRIB_PERIOD_TYPES)
        return stated == "end" if stated else implied and bool(self._given_leads[1].min() > 0)

    def grib(self, key: str) -> set[str]:
        """The values of a GRIB key among the fields."""
        return {str(v.attrs.get(f"GRIB_{key}")) for v in self.parsed.data.values()}

    @cached_property
    def leads(self) -> tuple[str, np.ndarray]:
        """The leads' unit ("hours", "months" or "plain") and their values in it."""
        unit, values = self._given_leads
        if not self.closes or self.time_is_valid or (self.stamps.codes % calendars.MONTH).any():
            return unit, values
        months = np.rint(values / _MONTH_HOURS)
        if months.min() < 1 or np.abs(values - months * _MONTH_HOURS).max() > 72:
            return unit, values
        if self.lead in self.parsed.dims and np.unique(months).size < months.size:
            raise ValueError(
                f"The {self.parsed.side}'s monthly means are spread over several values of "
                f"{self.lead!r} each, since months differ in length. Open the GRIB file with "
                "backend_kwargs={'time_dims': ('forecastMonth', 'time')}."
            )
        return "months", months - 1

    @cached_property
    def _given_leads(self) -> tuple[str, np.ndarray]:
        name, variable = str(self.lead), self.lead_variable
        values = label_values(variable)
        if values.dtype.kind == "m":
            return "hours", calendars.seconds_in(values) / 3600
        implied, first = tables.LEAD_BY_NAME.get(name.lower(), ("", 0))
        units = str(variable.attrs.get("units", "")).strip().lower()
        numbered = self.time is not None and self.stamps.numbered
        if units not in tables.LEAD_UNITS:
            units = implied or ("years" if numbered else "")
        if values.dtype.kind in "fiu" and units:
            unit, factor = tables.LEAD_UNITS[units]
            scaled = (values.astype(np.float64) - first) * factor
            # Some centres label the first month 0.5, after its middle.
            return unit, np.floor(scaled) if unit == "months" else np.rint(scaled * 3600) / 3600
        if values.dtype.kind in "fiu" and self.time is None:
            return "plain", values.astype(np.float64)
        if (hours := self._hours_to_valid_times()) is not None:
            return "hours", hours
        raise ValueError(
            f"The {self.parsed.side}'s lead {name!r} ({values.ravel()[:3].tolist()}...) has no "
            f"known unit. Set data[{name!r}].attrs['units'] to 'hours', 'days', 'months' or "
            "'years', or make it a timedelta."
        )

    def _hours_to_valid_times(self) -> np.ndarray | None:
        """The leads that a valid-time coordinate shows, if they are the same for every start."""
        if self.time is None or self.stamps.numbered:
            return None
        start, along = self.stamps.variable, self.lead_variable
        for name, valid in self.parsed.coords.items():
            usable = self.parsed.roles[name] == "valid" and name != self.time and is_dated(valid)
            if usable and set(valid.dims) == {*start.dims, *along.dims}:
                ends = calendars.encode(label_values(valid.transpose(*start.dims, ...)))
                begin, end = (
                    calendars.elapsed(codes.reshape(start.size, -1), self.stamps.calendar)
                    for codes in (self.stamps.codes, ends)
                )
                hours = (end - begin) / 3600
                return hours[0].reshape(along.shape) if (hours == hours[0]).all() else None
        return None

    @property
    def time_is_valid(self) -> bool:
        """Whether the time coordinate of a forecast is when it verifies, not when it starts."""
        roles = self.parsed.roles
        role = roles[str(self.time)]
        elapsed = roles.get(str(self.lead)) == "time"
        return role == "valid" or (role == "time" and (elapsed or "init" in roles.values()))

    def init_and_valid(self, sizes: dict[str, int]) -> tuple[np.ndarray, np.ndarray]:
        """The codes of each forecast's start and of the time it is valid for."""
        unit, values = self.leads
        stamps = self.stamps
        sign = -1 if self.time_is_valid else 1
        leads = sign * spread(self.lead_variable, values, sizes)
        given = spread(stamps.variable, stamps.codes, sizes)
        if stamps.numbered and (unit != "months" or (values % 12).any()):
            raise ValueError(
                f"The {self.parsed.side}'s {self.time!r} holds whole numbers, read as years, but "
                f"its leads {self.lead!r} are in {unit}. Give {self.time!r} real dates."
            )
        if unit == "months":
            if self.start is not None:
                given = spread(stamps.variable, stamps.settled_periods("month"), sizes)
            other = given + leads.astype(np.int64) * calendars.MONTH
        else:
            dates = spread(stamps.variable, stamps.dates, sizes)
            other = calendars.encode(calendars.shift(dates, leads * 3600))
        return (other, given) if self.time_is_valid else (given, other)

    def periods(self, sizes: dict[str, int], period: str) -> tuple[np.ndarray, np.ndarray]:
        """The codes of each forecast's start and of the period that it is a forecast of."""
        init, valid = self.init_and_valid(sizes)
        if self.leads[0] == "months":
            init = calendars.floor(init, period)
        elif self.closes and period != "instant":
            valid = calendars.second_before(valid, self.stamps.calendar)
        return init, calendars.floor(valid, period)


def describe_lead(unit: str, value: float) -> str:
    if unit == "hours":
        return f"{value:.10g} h"
    if unit == "plain":
        return f"{value:.10g}"
    count, word = (value / 12, "year") if value and value % 12 == 0 else (value, "month")
    return f"{count:g} {word}{'' if count == 1 else 's'}"
