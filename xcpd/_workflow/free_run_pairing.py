"""Pairing a free run with observations, which need not be of the same years."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xcpd._labels import Labelled, Layout
from xcpd._labels.cases.cases import refuse_duplicates
from xcpd._labels.fields.plausibility import probe_cells
from xcpd._messages import warn
from xcpd._model.cases import CaseTable
from xcpd._model.climate.timeline import NORMAL_PERIOD
from xcpd._model.filling import cell_means, with_nan
from xcpd._model.pairs import TRUTH
from xcpd._model.settings import Settings
from xcpd._numerics.geometry import Bounds
from xcpd._workflow.bounds import evident_bounds
from xcpd._workflow.covariates import covariate_fields, without_covariates
from xcpd._workflow.free_run import FreeRun
from xcpd._workflow.graphs.lazy_stack import as_stacks, loaded_if_small
from xcpd._workflow.reading import Reader, Verified

#: Shared years that are enough by themselves, however much longer the archives are.
_ENOUGH_YEARS = 20


def paired_with_run(
    reader: Reader,
    settings: Settings,
    prediction: Labelled,
    truth: Labelled,
    found: Verified | None,
) -> tuple[Verified, Settings]:
    """The cases to calibrate on, and the settings with what is remembered of the run.

    `found` has the pairs by date, if they have been read already.
    """
    layout, localizer = reader.layout, reader.localizer
    run = FreeRun.read(layout, settings, without_covariates(prediction, localizer, ()))
    observed = layout.truth_cases(truth)
    when = None if observed.valid is None else _standing_for(run.run.years, observed.table.valid)
    if when is None:
        found = found or reader.verified(prediction, truth, distinct=True)
        years = found.table.valid
    else:
        refuse_duplicates(observed)
        cases, rows, values = layout.unpaired(truth)
        fields = {TRUTH: values, **covariate_fields(localizer, truth, cases, rows)}
        table, years = cases.table[rows], np.full(rows.size, when)
        if not np.isin(table.series, run.run.series).all():
            raise ValueError(
                "The run and the truth share too few years to be paired by date, so they need the "
                f"same cases otherwise; they are on {run.cases.dims} and {cases.dims}. Select the "
                "same stations in both, and leave a run's members out of `dim`."
            )
        note = f"{rows.size} observed cases, standing for the run's climate around {when:.0f}"
        found = Verified(cases, rows, table, fields, np.arange(rows.size), None, (note,))
    _warn_of_lost_daily_cycle(found.table)
    if settings.bounds is None:
        found, bounds = _with_evident_bounds(layout, found)
        settings = replace(settings, bounds=bounds)
    settings = run.with_reference(settings, years, found.table.valid)
    # Whichever year a case stands for, it keeps its own time of year.
    dates = found.table.valid if when is None else np.floor(when) + found.table.valid % 1
    fields = run.in_place_of_weather(found.fields, found.table, dates.shape, dates)
    first, last = int(run.run.years.min()), int(run.run.years.max())
    summary = (*found.summary, f"the run's slow change is remembered for {first} to {last}")
    return replace(found, fields=fields, summary=summary), settings


def _with_evident_bounds(layout: Layout, found: Verified) -> tuple[Verified, Bounds | None]:
    """Bounds decide how the run's change is measured, so they come from the truth alone."""
    truth, cells = loaded_if_small({TRUTH: found.fields[TRUTH]}), probe_cells(layout.blocks)
    parts = as_stacks(truth)[TRUTH].map(lambda _, batch: batch[:, cells])
    values = with_nan(np.concatenate(parts))
    bounds = evident_bounds(layout, values, values - cell_means(values))
    return replace(found, fields=found.fields | truth), bounds


def _warn_of_lost_daily_cycle(cases: CaseTable) -> None:
    steps = [np.diff(np.unique(cases.valid[rows])) for _, rows in cases.by_group()]
    if any(own.size and np.median(own) < 0.75 / 366 for own in steps):
        warn(
            "There are several values a day, and correction='climate' draws weather from any hour, "
            "so members will have no daily cycle. Pass by='time.hour' to keep it."
        )


def _standing_for(run: np.ndarray, observed: np.ndarray) -> float | None:
    """The date in a run whose climate all observations are to stand for; None to go by their own.

    Where the two share too few years, that is the middle of the run's nearest 30.
    """
    years = [np.unique(side.astype(int)) for side in (run, observed)]
    shared_years = np.intersect1d(years[0], years[1]).size
    if shared_years >= min(_ENOUGH_YEARS, min(side.size for side in years) / 2):
        return None
    nearest = np.argsort(abs(years[0] - np.median(years[1])), kind="stable")[:NORMAL_PERIOD]
    first, last = years[0][nearest].min(), years[0][nearest].max()
    warn(
        f"The run and the truth share {shared_years or 'no'} years, so the truth of {years[1][0]} "
        f"to {years[1][-1]} is taken to show the climate of the run's {first} to {last}. Any real "
        "change between those periods counts as the model's bias. If you can, include the run's "
        "files for the observed years."
    )
    return float(np.floor(years[0][nearest].mean()) + 0.5)
