"""What counts as a case: learnt once from a prediction and its truth."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from xcpd._labels import tables
from xcpd._labels.cases.groups import digits_to_tell_apart
from xcpd._labels.cases.identifiers import differing_dates, is_labelled
from xcpd._labels.coordinates import is_dated, label_values
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.time import calendars
from xcpd._labels.time.cadence import ADJECTIVE, RANK, Cadence, common_period
from xcpd._labels.time.calendars import DAY, MONTH
from xcpd._labels.time.doubts import warn_of_doubts
from xcpd._labels.time.leads import Timing
from xcpd._labels.time.stamps import Convention, apparent_period, typical_gap

Names = str | Iterable[Hashable] | None


@dataclass(frozen=True)
class CaseRules:
    """The case axes, their groups, and how their times are read. All fields are plain data."""

    #: The prediction's time coordinate, or None if cases are not paired by time.
    time: str | None = None
    #: Case dimensions other than time and lead.
    others: tuple[str, ...] = ()
    #: "hours", "months", "plain", or "" without leads.
    lead_unit: str = ""
    #: Groups besides the lead, as (source, part): the source is "time", "valid_time" or a
    #: coordinate, and the part is one of `calendars.DATE_PARTS` or "".
    by: tuple[tuple[str, str], ...] = ()
    #: The significant digits of fractional labels in groups' names; None in format 1.
    digits: int | None = 7
    #: Times are paired when they lie in the same one of `calendars.PERIODS`.
    period: str = "instant"
    prediction: Convention = Convention()  # noqa: RUF009 (frozen)
    truth: Convention = Convention()  # noqa: RUF009 (frozen)
    #: `order` is (time - origin) / step, in months or in seconds of this calendar.
    calendar: str = "standard"
    origin: float = 0.0
    step: float = 1.0
    #: Hours ahead of UTC of the local days that are paired; None if times are paired in UTC.
    utc_offset: float | None = 0.0
    #: Each lead marks the end of its day or month.
    closing: bool = False

    @property
    def counted(self) -> bool:
        """Small whole numbers are paired like years, but are more likely counts."""
        return self.period == "year" and self.origin < 12 * 1000

    def clock(self, codes: np.ndarray) -> np.ndarray:
        if self.calendar == "months":
            return codes // MONTH
        return calendars.elapsed(codes, self.calendar)

    def timing(self, parsed: ParsedInput, *, counted: bool = False) -> Timing:
        """The time and lead axes of a later input."""
        if self.time is None:
            return Timing(parsed, None, Timing.find(parsed, ()).lead)
        within = (self.time,) if self.time in parsed.dims else None
        if self.lead_unit and parsed.sizes.get(self.time) == 1 and Timing.find(parsed).start:
            # One forecast along its valid times, whose start is a dimension of size 1.
            within = None
        timing = Timing.find(parsed, within)
        if not timing.dims_of(timing.time) or (timing.is_count and not (counted or self.counted)):
            dated = Timing.find(parsed, within, dated=True)
            timing = dated if dated.dims_of(dated.time) else timing
        return replace(timing, utc_offset=self.utc_offset, closing=self.closing)


def as_names(value: Names, option: str) -> tuple[str, ...]:
    if value is None or isinstance(value, str):
        return () if value is None else (value,)
    names = tuple(value) if isinstance(value, list | tuple | set) else (value,)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"`{option}` must be a name or a list of names, not {value!r}.")
    return tuple(dict.fromkeys(map(str, sorted(names) if isinstance(value, set) else names)))


def find_dim(parsed: ParsedInput, name: str) -> str | None:
    """The dimension or scalar coordinate called `name`, or the only one with the same role."""
    names = [*parsed.dims, *(k for k, v in parsed.coords.items() if v.ndim == 0)]
    if name in names:
        return name
    role = tables.ROLE_BY_NAME.get(name.lower())
    alike = [n for n in names if n.lower() == name.lower() or (role and parsed.roles[n] == role)]
    alike = [n for n in alike if n in parsed.dims] or alike
    return alike[0] if len(alike) == 1 else None


def learn_rules(
    prediction: ParsedInput, truth: ParsedInput, dim: Names, by: Names
) -> tuple[CaseRules, list[str]]:
    """The rules, and notes on how the times were read."""
    timing, others = _case_axes(prediction, truth, dim)
    wanted = as_names(by, "by")
    if timing.lead not in wanted:
        timing = timing.without_zero_lead()
    if _lacks_valid_times(timing) and Timing.find(truth, ()).lead in truth.dims:
        # Both sides are on (init, lead), so they can be paired by those labels as they are.
        others = [*timing.dims_of(timing.time), *others]
        timing = Timing(prediction, None, timing.lead)
    groups = [_group(name, timing, truth, others) for name in wanted]
    labels = [label_values(prediction.coords[n]) for n in wanted if n in prediction.coords]
    rules = CaseRules(
        time=timing.time,
        others=tuple(others),
        lead_unit=timing.leads[0] if timing.lead else "",
        by=tuple(dict.fromkeys(group for group in groups if group)),
        digits=max(map(digits_to_tell_apart, labels), default=7),
        closing=timing.closes,
    )
    if timing.time is None:
        return rules, []
    observed = rules.timing(truth, counted=timing.is_count)
    if observed.time is None:
        undated = find_dim(truth, timing.time)
        if undated in truth.coords or (undated is None and timing.dims_of(timing.time)):
            raise ValueError(
                f"The prediction has times along {timing.time!r}, but none of the truth's "
                f"dimensions {truth.dims} holds dates or whole years. Give it a time coordinate."
            )
        # With no labels to go by, cases are paired by position.
        observed = timing
    observed = replace(observed, closing=rules.closing and observed.lead in truth.dims)
    return _learn_times(rules, timing, observed.without_idle_lead())


def _lacks_valid_times(timing: Timing) -> bool:
    if timing.time is None or timing.lead is None:
        return False
    try:
        Cadence.of(timing)
    except ValueError:
        return True
    return False


def _no_cases_error(prediction: ParsedInput) -> ValueError:
    if tables.WEIGHTS_VARIABLES.intersection(prediction.data):
        return ValueError(
            "The prediction is a file of regridding weights or a grid description, not an archive "
            "of fields. Weights go in regrid=."
        )
    spatial = ("lat", "lon", "y", "x", "level")
    free = [d for d in prediction.dims if prediction.roles[d] not in spatial]
    example = next((d for d in free if d.lower() not in tables.POINT_DIMS), "case")
    return ValueError(
        f"The prediction has no time dimension among {prediction.dims}. If another counts the "
        f"cases, name it, as in dim={example!r}. If this is a single field, it is not yet an "
        "archive: join many with xr.concat(fields, 'time')."
    )


def _case_axes(prediction: ParsedInput, truth: ParsedInput, dim: Names) -> tuple[Timing, list[str]]:
    names = as_names(dim, "dim")
    if tables.SAMPLE in names:
        raise ValueError(
            f"dim={tables.SAMPLE!r} is the name that xcpd gives to an ensemble's members. Rename "
            f"the cases first: .rename({tables.SAMPLE}='case'), with dim='case'."
        )
    if dim is None and prediction.sampled_dims is not None:
        names = tuple(d for d in prediction.dims if d in prediction.sampled_dims)
    elif dim is None and {tables.SAMPLE, "case"} <= set(prediction.dims):
        names = ("case",)
    elif dim is None:
        timing = Timing.find(prediction)
        if timing.time is not None and timing.dims_of(timing.time):
            counted = timing.dims_of(timing.time) if timing.is_count else ()
            return _by_dates(prediction, truth, counted, named=False) or timing, []
        # A time dimension without dates still counts the cases.
        names = tuple(d for d in prediction.dims if prediction.roles[d] in ("time", "init"))[:1]
        if not (names or timing.time or tables.SAMPLE in prediction.dims + truth.dims):
            raise _no_cases_error(prediction)
    found = []
    for name in names:
        match = find_dim(prediction, name)
        if match is None and tables.ROLE_BY_NAME.get(name) in tables.TIME_ROLES:
            timing = Timing.find(prediction)
            match = next(iter(timing.dims_of(timing.time)), None)
        if match is None:
            raise ValueError(
                f"dim={name!r} is not a dimension of the prediction, which has {prediction.dims}."
            )
        found.append(match)
    timing = Timing.find(prediction, tuple(found))
    if not timing.dims_of(timing.time) or timing.is_count:
        plain = [d for d in found if not is_labelled(prediction.coords, d) or d == timing.time]
        timing = _by_dates(prediction, truth, tuple(plain), named=dim is not None) or timing
    along = timing.dims_of(timing.time)
    others = [name for name in found if name not in (timing.time, timing.lead, *along)]
    if timing.time is not None and not along and others:
        # A scalar time beside other cases matters only if it picks one of the truth's times.
        observed = Timing.find(truth)
        if set(observed.dims_of(observed.time)) <= set(others):
            timing = Timing(prediction, None, timing.lead)
    if prediction.sampled_dims is not None and dim is None:
        others += _picked_cases(timing, truth)
    return timing, others


def _by_dates(
    prediction: ParsedInput, truth: ParsedInput, dims: tuple[str, ...], *, named: bool
) -> Timing | None:
    """The dates beside case dimensions that have no labels, if pairing needs them."""
    timing = Timing.find(prediction, dims, dated=True)
    for dim in timing.dims_of(timing.time):
        twin = find_dim(truth, dim)
        observed = Timing.find(truth, (twin,) if twin in truth.dims else None, dated=True)
        if observed.time is None:
            return None
        members = prediction.sampled_dims is not None
        timed = members and any(tables.PERIOD_ATTR in v.attrs for v in prediction.data.values())
        if timed or twin is None or twin not in truth.dims or observed.time == twin:
            return timing
        # Cases that the user counts along a dimension of their own are checked, but not moved.
        movable = not named or timing.lead or prediction.roles[dim] in tables.TIME_ROLES
        if movable and differing_dates(prediction.coords, dim, truth.coords, twin):
            return timing
    return None


def _picked_cases(timing: Timing, truth: ParsedInput) -> list[str]:
    """The truth's dimensions of which an ensemble holds one case, as after `.sel(storm=...)`."""
    ensemble = timing.parsed
    return [
        name
        for name, coord in ensemble.coords.items()
        if coord.ndim == 0
        and name in truth.dims
        and name in truth.coords
        and name not in (timing.time, timing.lead)
        and ensemble.roles[name] in ("", "member", *["time"] * (timing.time is None))
    ]


def _group(
    name: str, timing: Timing, truth: ParsedInput, others: list[str]
) -> tuple[str, str] | None:
    """Understand one entry of `by`. A field dimension that it names joins `others`."""
    parsed = timing.parsed
    source, _, part = (name, "", "") if name in parsed.roles else name.partition(".")
    role = parsed.roles.get(source) or tables.ROLE_BY_NAME.get(source, truth.roles.get(source))
    if part and part not in calendars.DATE_PARTS:
        raise ValueError(
            f"by={name!r}: the part after the dot must be one of {list(calendars.DATE_PARTS)}."
        )
    if not part and timing.lead is not None and role == "lead":
        return None
    if part and timing.time is not None and role in tables.TIME_ROLES:
        return ("valid_time" if role == "valid" and timing.lead else "time"), part
    if not part and source in parsed.dims and source not in timing.dims_of(timing.time):
        if source not in others:
            others.append(source)
        return source, ""
    coord = parsed.coords.get(source)
    case_dims = {*others, *timing.dims_of(timing.time), *timing.dims_of(timing.lead)}
    usable = coord is not None and set(coord.dims) <= case_dims and source != timing.time
    if coord is not None and usable and (not part or is_dated(coord)):
        return source, part
    raise ValueError(
        f"by={name!r} names no dimension of the prediction, no coordinate along its cases and no "
        f"part of a date. It has the dimensions {parsed.dims} and the coordinates "
        f"{tuple(parsed.coords)}; dates are grouped as in by='time.season' or by='time.month'."
    )


def _common_clock(timing: Timing, observed: Timing) -> tuple[Timing, Timing, str]:
    """Both sides on the clock that they are paired by, and the period that they have in common."""
    sides = timing, observed
    offset: float | None = timing.stamps.utc_offset or observed.stamps.utc_offset
    local = [replace(side, utc_offset=offset) for side in sides] if offset else list(sides)
    same_instants = offset and np.isin(timing.stamps.utc_clock, observed.stamps.utc_clock).any()
    if same_instants and any((side.stamps.codes % DAY).any() for side in local):
        local = [replace(side, utc_offset=None) for side in sides]
    period = common_period(*map(Cadence.of, local))
    if period == "instant":
        local = [replace(side, utc_offset=None) for side in sides]
    return local[0], local[1], period


def _learn_times(rules: CaseRules, timing: Timing, observed: Timing) -> tuple[CaseRules, list[str]]:
    timing, observed, period = _common_clock(timing, observed)
    for source, part in rules.by:
        needed = calendars.DATE_PARTS[part][0] if source in ("time", "valid_time") else period
        if RANK[needed] < RANK[period] and not (source == "time" and timing.lead):
            raise ValueError(
                f"by='{source}.{part}' cannot group {ADJECTIVE[period]} cases; leave it out."
            )
    sides = (timing, observed)
    found = [Convention() if side.lead else side.stamps.convention(period) for side in sides]
    if period == "instant" and not all(convention.span for convention in found):
        found = [Convention(), Convention()]
    unknown = [side for side, c in zip(sides, found, strict=True) if c.stamp == "unknown"]
    # Two runs of one model pair rightly whichever it is, but their months would be misnamed.
    twins = len(unknown) == 2 and (found[0].clues == found[1].clues or "stated" in found[0].clues)
    if unknown and not (twins and not any(part for _, part in rules.by)):
        raise unknown[0].stamps.refuse_unknown(period)
    warn_of_doubts(sides, found, period)
    notes = [
        f"the {side.parsed.side}'s dates are local ones (UTC{side.stamps.utc_offset:+g})"
        for side in sides
        if side.stamps.utc_offset
    ]
    if timing.closes and period != "instant":
        notes.append(f"each lead marks the end of its {period}")
    for side, convention in zip(sides, found, strict=True):
        lost = "bounds" in convention.clues and not convention.span
        if convention.stamp == "end" or (convention.stamp == "start" and lost):
            basis = "its time bounds" if convention.span else "the evidence, without bounds"
            basis = tables.STAMP_ATTR if "stated" in convention.clues else basis
            notes.append(
                f"the {side.parsed.side}'s stamps mark the {convention.stamp} of each "
                f"{'interval' if period == 'instant' else period} (from {basis})"
            )
    names = [side.stamps.calendar for side in sides]
    if names[0] != names[1] and not any(side.stamps.numbered for side in sides):
        notes.append(f"calendars {names[0]} and {names[1]} paired by date")
    starts = timing.stamps.codes if timing.lead else timing.stamps.periods(period, found[0])
    in_months = period in ("month", "year") or (
        timing.lead is not None and apparent_period(starts) in ("month", "year")
    )
    calendar = "months" if in_months else names[0]
    rules = replace(rules, period=period, prediction=found[0], truth=found[1], calendar=calendar)
    rules = replace(rules, utc_offset=timing.utc_offset)
    ticks = rules.clock(starts if timing.lead is None else calendars.floor(starts, period))
    default = {"year": 12, "month": 1, "day": DAY, "instant": 3600}[period]
    return replace(rules, origin=float(ticks.min()), step=typical_gap(ticks) or default), notes
