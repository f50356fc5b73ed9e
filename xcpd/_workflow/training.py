"""Two archives paired and screened, ready for any settings to be fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcpd._checks import check_choice
from xcpd._labels import Labelled, Layout
from xcpd._labels.cases.labels import CaseLabels
from xcpd._labels.cases.pairing import NoSharedDate
from xcpd._labels.cases.rules import as_names
from xcpd._labels.fields.plausibility import probe_cells, warn_if_implausible
from xcpd._messages import in_group, some, warn
from xcpd._model import folds
from xcpd._model.analogues.describer import resolve_features
from xcpd._model.climate.detection import Verdict
from xcpd._model.climate.timeline import is_long_enough
from xcpd._model.completing import prediction_filler
from xcpd._model.fields import variable_of
from xcpd._model.filling import with_nan
from xcpd._model.fitting import check_sizes, fit_margins, fit_thresholds
from xcpd._model.gaps import MISSING_RULES
from xcpd._model.margins.shift import CORRECTIONS
from xcpd._model.model import Model
from xcpd._model.pairs import PREDICTION, Pairs
from xcpd._model.screening import screen
from xcpd._model.settings import Settings
from xcpd._numerics.device import check_device
from xcpd._numerics.digest import digest
from xcpd._numerics.geometry import Bounds, Geometry
from xcpd._numerics.scores import dump_score
from xcpd._stores.calibration import State
from xcpd._workflow import covariates
from xcpd._workflow.bounds import (
    Limits,
    evident_bounds,
    parse_bounds,
)
from xcpd._workflow.free_run_pairing import paired_with_run
from xcpd._workflow.graphs.lazy_stack import device_holding, loaded_if_small
from xcpd._workflow.graphs.memory import check_field_fits
from xcpd._workflow.ordered import Ordered, check_order, parse_order
from xcpd._workflow.probes import TAKES_CLIMATE, Probes
from xcpd._workflow.reading import Reader, Verified


@dataclass(frozen=True, eq=False)
class TrainingData:
    layout: Layout
    pairs: Pairs
    labels: CaseLabels
    settings: Settings
    notes: tuple[str, ...]
    fingerprint: str
    device: str | None
    probes: Probes
    #: With missing="keep", words that count the gaps, if there are any.
    gaps: str | None

    def evident_bounds(self) -> Bounds | None:
        """Those that the variables plainly have, unless the question is settled."""
        if self.settings.bounds is not None or self.settings.correction == "climate":
            return None
        prediction, truth = with_nan(self.probes.values).swapaxes(0, 1)
        return evident_bounds(self.layout, truth, truth - prediction)

    def within(self, bounds: Bounds) -> TrainingData:
        settings = replace(self.settings, bounds=bounds)
        return replace(self, pairs=replace(self.pairs, bounds=bounds), settings=settings)

    def calibrated(self, settings: Settings) -> State:
        cases, order = self.pairs.cases, np.arange(len(self.pairs))
        check_sizes(cases, settings)
        if "censored" in (settings.margins or ()) and settings.bounds is None:
            raise ValueError(
                "margins='censored' is for values with a bound, and none is known. Give one, as in "
                "bounds=(0, None), or use margins='location_scale'."
            )
        if "spatial" in (settings.margins or ()) and not any(b.gridded for b in self.layout.blocks):
            raise ValueError(
                "margins='spatial' learns from the cells around each cell, and no variable is on a "
                "grid. Use margins='kernel' or 'forest'."
            )
        if settings.fits_margins:
            # A lazy archive is then shuffled into its groups once, and not back again.
            order = np.concatenate([folds.in_order(cases, rows) for _, rows in cases.by_group()])
        pairs = self.pairs.with_neighbours(settings.neighbours)
        fitted = fit_margins(pairs[order], settings, self.device)
        model, kept = fit_thresholds(*fitted, settings, self.device)
        if settings.missing == "keep":
            model = replace(model, filler=prediction_filler(pairs))
        notes = self.notes
        if spent := len(cases) - kept.size:
            notes += (
                f"the earliest {spent:,} cases were used for fitting and are not calibrated on",
            )
        _warn_of_small_samples(model)
        described, arrays = dump_score(next(iter(model.groups.values())).score)
        chosen = repr({**vars(settings), "score": described})
        fingerprint = digest(self.fingerprint, chosen, model.bank.scores, *arrays.values())
        self.probes.warn_if_misused(settings)
        state = State(self.layout, model, self.labels[order[kept]], notes, fingerprint)
        inputs = self.probes.familiar_inputs(pairs)
        return replace(state, familiar=self.probes.familiar, familiar_inputs=inputs)


def prepare(
    prediction: Labelled,
    truth: Labelled,
    settings: Settings,
    bounds: Limits | Mapping[str, Limits] | None,
    device: str | None,
    layout_options: dict[str, Any],
    ordered: Ordered,
    *,
    may_be_free_run: bool = False,
) -> TrainingData:
    """With `may_be_free_run`, a prediction that proves to be one gets correction="climate"."""
    check_choice("correction", settings.correction, (*CORRECTIONS, "climate"))
    check_choice("missing", settings.missing, MISSING_RULES)
    check_device(device)
    localizer, predictors = settings.localizer, as_names(layout_options["predictors"], "predictors")
    own = covariates.without_covariates(prediction, localizer, predictors)
    layout = Layout.learn(own, truth, ensemble=True, **layout_options)
    limits, order = parse_bounds(bounds, layout), parse_order(ordered, layout)
    settings = replace(settings, bounds=limits, ordered=order)
    if localizer is not None and not isinstance(localizer.covariates, tuple | None):
        localizer = covariates.summarised(localizer, layout.prediction(own, lazy=True)[1])
    reader, found = Reader(layout, localizer, settings.neighbours), None
    if settings.correction != "climate":
        try:
            found = reader.verified(prediction, truth, distinct=True)
        except NoSharedDate as error:
            hint = "A climate model's free run needs no overlap: pass correction='climate'."
            raise ValueError(str(error) if layout.has_lead else f"{error} {hint}") from None
        training, found = _screened(reader, found, settings, device)
        if may_be_free_run and _is_long_run(own, training):
            warn(TAKES_CLIMATE)
            settings = replace(settings, correction="climate", neighbours=())
    if settings.correction == "climate":
        found, settings = paired_with_run(reader, settings, prediction, truth, found)
        training = _screened(reader, found, settings, device)[0]
    probes, pairs = training.probes, training.pairs
    check_order(order, probes.values[:, 1], probes.variable, layout)
    warn_if_implausible(
        probes.values,
        pairs.errors,
        pairs.cases.label,
        layout.blocks,
        layout.units_known,
        limits,
        settings.fits_margins,
        slow=settings.correction == "climate",
    )
    return training


def _is_long_run(prediction: Labelled, training: TrainingData) -> bool:
    """A free run that can show its slow change, however few of its years were observed."""
    if training.probes.verdict is not Verdict.FREE_RUN:
        return False
    return is_long_enough(training.layout.prediction(prediction, lazy=True)[1].table.valid)


def _screened(
    reader: Reader, found: Verified, settings: Settings, device: str | None
) -> tuple[TrainingData, Verified]:
    """One pass over the cases found; and those again, in memory if they are small."""
    layout, geometry = reader.layout, Geometry.build(reader.layout.blocks, reader.layout.weights)
    # Refuse what the labels alone rule out, before any field is read.
    check_field_fits(geometry.size * found.fields[PREDICTION].itemsize, 12, "calibrating")
    settings.score.check(geometry)
    check_sizes(replace(found.table, occasion=np.arange(len(found.table))), settings)
    if reader.localizer is not None:
        localizer = resolve_features(reader.localizer, geometry, found.table.phase)
        settings = replace(settings, localizer=localizer)

    device = device or device_holding(found.fields[PREDICTION])
    found = replace(found, fields=loaded_if_small(found.fields))
    pairs = replace(found.as_pairs(geometry, settings.bounds, "calibrate"), device=device)
    columns, cells = covariates.checked_covariates(pairs), probe_cells(layout.blocks)
    screened = screen(pairs, cells, settings.missing, layout.locate, device)
    pairs = screened.pairs
    settings.score.check(pairs.geometry)
    probes = Probes(screened.probes, cells, variable_of(cells, geometry), pairs.cases)
    data = (screened.probes, screened.checksums, pairs.errors, *columns)
    fingerprint = digest(*data, pairs.cases.identity, pairs.cases.group, layout.notes)
    labels = CaseLabels.of(found.cases, found.rows[screened.rows])
    notes = (*found.summary, *layout.notes, *screened.notes)
    training = TrainingData(
        layout, pairs, labels, settings, notes, fingerprint, device, probes, screened.gaps
    )
    return training, found


def _warn_of_small_samples(model: Model) -> None:
    small = {name: group.rows.size for name, group in model.groups.items() if group.rows.size < 9}
    if small and len(model.groups) > 1:
        warn(
            f"The group {some(np.array([f'{name} ({n} cases)' for name, n in small.items()]))} is "
            "too small: a 90% set needs 9 cases, and a 95% set needs 19. Use a coarser `by` or a "
            "longer archive."
        )
    for name, group in model.groups.items():
        near = group.neighbourhood
        if near is not None and near.bandwidth and (size := near.typical_effective_size()) < 10:
            warn(
                f"bandwidth={near.bandwidth:g} leaves a typical case{in_group(name)} an effective "
                f"sample of {size:.1f}, so its sets will cover far less than they claim. Leave "
                "bandwidth out, or widen it."
            )
            return
