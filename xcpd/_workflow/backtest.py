"""The daily cycle replayed on an archive, with only what was known at each time."""

from __future__ import annotations

import inspect
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xcpd._checks import check_count
from xcpd._labels import Cases, Labelled
from xcpd._labels.cases.cases import TIME, read_prediction, read_truth
from xcpd._labels.cases.labels import CaseLabels
from xcpd._labels.cases.rules import learn_rules
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.time import calendars
from xcpd._model import folds
from xcpd._model.judging import Judge
from xcpd._model.pairs import TRUTH, Pairs
from xcpd._model.sampler.bases import Base
from xcpd._model.sampler.levels import Levels
from xcpd._model.sampler.sampler import FlowOptions, Sampler
from xcpd._model.stacks import MemoryStack
from xcpd._progress import steps
from xcpd._stores.calibration import State
from xcpd._workflow.calibration import state_of
from xcpd._workflow.reading import check_labelled, read_verified
from xcpd._workflow.tune import tune
from xcpd._workflow.update import Updater
from xcpd._workflow.verify import case_keys, label_scores, threshold_table
from xcpd._workflow.verify_task import Verifier

_OWN_OPTIONS = ("window", "adapt", "learn", "seed", "thresholds")
#: Later cases are read once if they fit in the first, and members are made the second at a time.
_LOADED_BYTES, _MEMBER_BYTES = 2**29, 2**26


def backtest(
    prediction: Labelled,
    truth: Labelled,
    *,
    start: Any,
    every: int = 1,
    n: int = 20,
    **options: Any,
) -> xr.Dataset:
    """Tune on what precedes `start`, then sample and learn in turn, as a daily job would have.

    A forecast uses only the truths of times before its own start, so a long lead is learnt from
    that much later.

    Parameters
    ----------
    prediction, truth : DataArray or Dataset
        The whole archives.
    start : date
        The first time to forecast, such as ``"2015-01"``. For cases without dates, a label or
        position along their dimension.
    every : int
        How many times are sampled between one update and the next.
    n : int
        Members for each case.
    **options
        Those of `tune`; ``window``, ``adapt`` and ``learn`` (True here) of `Calibration.update`;
        ``seed`` of `sample`; and ``thresholds`` of `verify`.

    Returns
    -------
    Dataset
        The scores of `verify` for each case from `start` on, and its conformal ``pvalue``. The
        share of p-values above α is the coverage of the set of level α.
    """
    check_labelled(prediction=prediction, truth=truth)
    every, n = check_count("every", every), check_count("n", n)
    own = {name: options.pop(name) for name in _OWN_OPTIONS if name in options}
    if unknown := options.keys() - inspect.signature(tune).parameters.keys():
        raise TypeError(
            f"backtest has no option {min(unknown)!r}. It takes those of tune, and "
            f"{', '.join(_OWN_OPTIONS)}."
        )
    seed, thresholds = check_count("seed", own.pop("seed", 0), 0), own.pop("thresholds", None)
    state, tuned_until = _tuned(prediction, truth, start, options)
    model, layout = state.model, state.layout
    updater = Updater.of(state, **{"learn": True, **own}, repeatable=True)
    verifier = Verifier(layout.blocks, seed, threshold_table(thresholds, layout))

    found = read_verified(state, prediction, truth, distinct=True)
    clock = _Clock.of(found.cases)
    later = np.flatnonzero(clock.issued[found.rows] > tuned_until)
    rows = found.rows[later]
    issued, observed = clock.issued[rows], clock.observed[rows]
    tested = np.flatnonzero(issued >= clock.reading(start))
    if not tested.size:
        raise ValueError(f"No case from start={start!r} on has a truth. Choose an earlier start.")
    tested = tested[np.argsort(issued[tested], kind="stable")]
    pairs = _loaded(found.as_pairs(model.geometry, model.settings.bounds, "backtest")[later])
    labels = CaseLabels.of(found.cases, rows, state.labels)

    unlearnt, results = np.ones(rows.size, bool), []
    for turn in steps(folds.runs(issued[tested], every), "Backtesting"):
        known = np.flatnonzero(unlearnt & (observed <= issued[tested[turn.start]]))
        if known.size:
            state, unlearnt[known] = updater.added(state, pairs[known], labels[known]), False
        results += _forecast(state, pairs[tested[turn]], n, verifier)

    values, pvalues = (np.concatenate(parts) for parts in zip(*results, strict=True))
    positions = np.unique(found.cases.positions(clock.dim)[rows[tested]])
    cases, flat = found.cases.select({clock.dim: positions})
    at = np.searchsorted(flat, rows[tested])
    scores = label_scores(values, layout, cases, at, n, verifier.thresholds, found.summary)
    pvalue = cases.wrap(pvalues, at).assign_attrs(long_name="conformal p-value", units="1")
    return scores.assign(pvalue=pvalue)


@dataclass(frozen=True, eq=False)
class _Clock:
    """When each case is forecast, and from when on its truth is known."""

    dim: str
    dated: bool
    issued: np.ndarray
    observed: np.ndarray

    @classmethod
    def of(cls, cases: Cases) -> _Clock:
        if cases.init is not None and cases.valid is not None and TIME in cases.axes:
            length = calendars.PERIODS[cases.rules.period]
            return cls(cases.axes[TIME], True, cases.init, cases.valid + length)
        dims = [cases.axes[name] for name in cases.rules.others if name in cases.axes]
        if cases.lead is not None or cases.init is not None or not dims:
            raise ValueError(
                "backtest cannot tell when each truth became known. Give the prediction a time "
                "dimension with dates, and any leads a unit."
            )
        return cls(dims[0], False, cases.table.order, np.nextafter(cases.table.order, np.inf))

    def reading(self, start: Any) -> float:
        start = np.asarray(start)[()]
        if not self.dated:
            with suppress(ValueError):
                return float(str(start))
        if self.dated and (date := calendars.parse(str(start))):
            return calendars.first_second(date)
        wanted = "a date such as '2015-01-31'" if self.dated else f"a number along {self.dim!r}"
        raise ValueError(f"start must be {wanted}; got {start}.")


def _tuned(
    prediction: Labelled, truth: Labelled, start: Any, options: dict[str, Any]
) -> tuple[State, float]:
    """Tuned on the forecasts that were verified in full by `start`, and the last of their times."""
    sides = ParsedInput(prediction, "prediction"), ParsedInput(truth, "truth")
    rules = learn_rules(*sides, options.get("dim"), options.get("by"))[0]
    cases = read_prediction(sides[0], rules)
    clock = _Clock.of(cases)
    first = clock.reading(start)
    ahead = clock.issued >= first
    unfinished = ahead | (clock.observed > clock.issued[ahead].min(initial=clock.issued.max()))
    before = clock.issued < clock.issued[unfinished].min()
    if not (ahead.any() and before.any()):
        ends = cases.labels[[clock.issued.argmin(), clock.issued.argmax()]]
        raise ValueError(
            f"start={start} leaves no case to {'tune on' if ahead.any() else 'forecast'}: the "
            f"prediction runs from {ends[0]} to {ends[1]}. Choose a start between them."
        )
    past = {clock.dim: np.unique(cases.positions(clock.dim)[before])}
    labelled = clock.dim in prediction.coords and clock.dim in truth.coords
    if not labelled and truth.sizes.get(clock.dim) == prediction.sizes[clock.dim]:
        truth = truth.isel(past)
    elif clock.dated and cases.lead is None and TIME in (seen := read_truth(sides[1], rules)).axes:
        # A free run can be calibrated on truths that have no prediction, so later ones must go.
        own = _Clock.of(seen)
        known = own.observed <= clock.issued[ahead].min()
        if own.dated and known.any():
            truth = truth.isel({own.dim: np.unique(seen.positions(own.dim)[known])})
    return state_of(tune(prediction.isel(past), truth, **options)), clock.issued[before].max()


def _loaded(pairs: Pairs) -> Pairs:
    if len(pairs) * sum(stack.row_bytes for stack in pairs.stacks.values()) > _LOADED_BYTES:
        return pairs
    fields = pairs.read(np.arange(len(pairs))).fields
    return pairs.with_stacks({name: MemoryStack(field) for name, field in fields.items()})


def _forecast(
    state: State, pairs: Pairs, n: int, verifier: Verifier
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The scores and p-values of these cases, a few at a time."""
    model, locate = state.model, state.layout.locate
    base = Base("residuals", shift=model.settings.shift)
    sampler = Sampler(model, pairs.cases, Levels(n), base, FlowOptions(verifier.seed), locate)
    weights, results = state.layout.weights * model.geometry.valid, []
    count = max(1, _MEMBER_BYTES // (n * pairs.stacks[TRUTH].row_bytes))
    for rows in np.split(np.arange(len(pairs)), range(count, len(pairs), count)):
        batch = pairs.read(rows)
        members, _ = sampler.ensemble(rows, {k: v for k, v in batch.fields.items() if k != TRUTH})
        scores = verifier([members], batch.truth, case_keys(batch.cases), weights)
        results.append((scores, Judge(model, locate).pvalue(batch)[:, 0]))
    return results
