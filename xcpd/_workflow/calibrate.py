"""From labelled archives to a calibration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xcpd._checks import Limits, check_bounds, check_choice
from xcpd._labels import Layout
from xcpd._labels.cases.labels import CaseLabels
from xcpd._labels.cases.pairing import NoSharedDate
from xcpd._labels.fields.plausibility import probe_cells, warn_if_implausible
from xcpd._messages import in_group, some, warn
from xcpd._model import folds
from xcpd._model.analogues.describer import resolve_features
from xcpd._model.analogues.localizer import Localizer, as_localizer
from xcpd._model.completing import prediction_filler
from xcpd._model.fields import variable_of
from xcpd._model.fitting import check_sizes, fit_margins, fit_thresholds
from xcpd._model.gaps import MISSING_RULES
from xcpd._model.margins import KINDS
from xcpd._model.margins.shift import CORRECTIONS
from xcpd._model.model import Model
from xcpd._model.pairs import PREDICTION, Pairs
from xcpd._model.screening import screen
from xcpd._model.settings import Settings
from xcpd._numerics.device import check_device
from xcpd._numerics.digest import digest
from xcpd._numerics.geometry import Bounds, Geometry
from xcpd._numerics.scores import Score, dump_score, resolve_score
from xcpd._progress import passes
from xcpd._stores.calibration import State
from xcpd._workflow import covariates
from xcpd._workflow.bounds import by_name, evident_bounds, warn_of_missing_bounds
from xcpd._workflow.calibration import Calibration
from xcpd._workflow.free_run_pairing import paired_with_run
from xcpd._workflow.graphs.lazy_stack import device_holding
from xcpd._workflow.graphs.memory import check_field_fits
from xcpd._workflow.ordered import Ordered, check_order, parse_order
from xcpd._workflow.probes import Probes
from xcpd._workflow.reading import Labelled, Reader, check_labelled

Names = str | Sequence[str] | None


def calibrate(
    prediction: Labelled,
    truth: Labelled,
    *,
    score: str | Score = "l2",
    dim: Names = None,
    by: Names = None,
    weights: str | xr.DataArray | None = "area",
    bounds: Limits | Mapping[str, Limits] | None = None,
    correction: str | None = None,
    localize: Localizer | bool | None = None,
    regrid: Any = None,
    missing: str = "raise",
    ordered: Ordered = None,
    margins: Any = None,
    predictors: Names = None,
    device: str | None = None,
) -> Calibration:
    """Learn from past predictions and truths how far a prediction lies from what happens.

    The threshold at level α is the k-th smallest of the n scores, k = ⌈(1 − α)(n + 1)⌉. A new case
    that is exchangeable with the old ones scores no more with probability at least 1 − α.

    Parameters
    ----------
    prediction, truth : DataArray or Dataset
        Paired by time, cell and variable, whatever their names, order, units and calendars. A
        prediction with a member dimension that the truth lacks is an ensemble: its mean is the
        prediction, and `margins` use its spread.
    score : str or xcpd.scores.Score
        How the distance between two fields is measured. A score that needs fitting takes the
        earliest cases for that, and is calibrated on the rest.
    dim : str or sequence of str, optional
        The dimensions that count cases; time by default. All others are sampled jointly.
    by : str or sequence of str, optional
        Calibrate separately per ``"time.season"``, ``"time.month"`` or any coordinate. Lead times
        are always separate.
    weights : "area", None or DataArray
        True cell areas, equal weights, or your own.
    bounds : (low, high) or mapping of them by variable, optional
        Limits for members, in the truth's units. None is no limit.
    correction : {None, "bias", "linear", "pattern", "climate"}
        Remove the seasonal mean error; also a slope per cell; also a regression on leading EOFs.
        "climate" is for a free-running climate model: members have the observed weather and the
        run's slow change, so they depend on the prediction's other times. See :doc:`/climate`.
    localize : bool or Localizer, optional
        Take thresholds and base fields from the past cases that resemble each new one.
    regrid : {"bilinear", "conservative", "nearest"}, xesmf.Regridder or path, optional
        How to bring the prediction onto the truth's grid, if they differ.
    missing : {"raise", "keep", "mask", "drop"}
        For gaps beyond a fixed mask: refuse, use every value that is there, leave out those cells,
        or leave out those cases.
    ordered : list of tuples of names, optional
        Variables that members keep in order at every cell, as in ``[("tasmin", "tasmax")]``.
    margins : str, scikit-learn regressor or list of these, optional
        Model each cell's own distribution, in place of a `correction`: "location_scale";
        "censored", for values with mass at a bound; or those improved by a "forest", a "kernel"
        regression on patterns, your own regressor, or a "blend" of forest and kernel. A list is
        blended too. See :doc:`/margins`.
    predictors : str or sequence of str, optional
        Further variables of the prediction, which the margins use and which are not sampled.
    device : {"cpu", "gpu"}, optional
        Where scores are computed; by default, where the data is.
    """
    settings = Settings(resolve_score(score), correction, as_localizer(localize), missing=missing)
    if margins is None and predictors:
        margins = "location_scale" if bounds is None else "censored"
    settings = replace(settings, margins=parse_margins(margins, correction))
    options = {"dim": dim, "by": by, "weights": weights, "regrid": regrid, "predictors": predictors}
    with passes("Calibrating"):
        training = prepare(prediction, truth, settings, bounds, device, options, ordered)
        if bounds is None and (evident := evident_bounds(training.layout, training.probes)):
            if "censored" in (settings.margins or ()):
                training = training.within(evident)
            elif correction == "climate":
                # Bounds decide how the run's change is measured.
                limits = by_name(evident, training.layout)
                training = prepare(prediction, truth, settings, limits, device, options, ordered)
            else:
                warn_of_missing_bounds(evident, training.layout)
        return Calibration(training.calibrated(training.settings))


def parse_margins(margins: Any, correction: str | None) -> tuple[Any, ...] | None:
    if margins is None:
        return None
    if correction == "climate":
        raise ValueError(
            "correction='climate' uses only a free run's slow change, so it takes no margins or "
            "predictors: those regress on the run's weather, which would remove that change. Leave "
            "them out, or leave out the correction if this is a forecast."
        )
    if correction is not None:
        raise ValueError(
            f"margins and predictors take the place of correction={correction!r}. Give only one."
        )
    asked = tuple(margins) if isinstance(margins, list | tuple) else (margins,)
    names = [name for kind in KINDS for name in kind.names]
    for item in asked or [margins]:
        is_estimator = (
            hasattr(item, "fit") and hasattr(item, "predict") and not isinstance(item, type)
        )
        if not (item in names if isinstance(item, str) else is_estimator):
            raise ValueError(
                f"margins must be one of {', '.join(map(repr, names))}, a scikit-learn regressor "
                f"such as Ridge(), or a list of these; got {item!r}."
            )
    return asked


@dataclass(frozen=True, eq=False)
class TrainingData:
    """Two archives paired and screened, on which any settings can be fitted."""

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
    ordered: Ordered = None,
) -> TrainingData:
    check_labelled(prediction=prediction, truth=truth)
    check_choice("correction", settings.correction, (*CORRECTIONS, "climate"))
    check_choice("missing", settings.missing, MISSING_RULES)
    check_device(device)
    localizer = settings.localizer
    predictors = layout_options.get("predictors") or ()
    predictors = [predictors] if isinstance(predictors, str) else predictors
    own = covariates.without_covariates(prediction, localizer, predictors)
    layout = Layout.learn(own, truth, ensemble=True, **layout_options)
    names = [block.name for block in layout.blocks]
    settings = replace(settings, bounds=check_bounds(bounds, names, layout.prediction_names))
    settings = replace(settings, ordered=parse_order(ordered, layout))
    geometry = Geometry.build(layout.blocks, layout.weights)
    if localizer is not None and not isinstance(localizer.covariates, tuple | None):
        localizer = covariates.summarised(localizer, layout.prediction(own, lazy=True)[1])
    reader = Reader(layout, localizer, settings.neighbours)
    if settings.correction == "climate":
        found, settings = paired_with_run(reader, settings, prediction, truth)
    else:
        try:
            found = reader.verified(prediction, truth, distinct=True)
        except NoSharedDate as error:
            hint = "A climate model's free run needs no overlap: pass correction='climate'."
            raise ValueError(str(error) if layout.has_lead else f"{error} {hint}") from None

    # Refuse what the labels alone rule out, before any field is read.
    check_field_fits(geometry.size * found.fields[PREDICTION].itemsize, 12, "calibrating")
    settings.score.check(geometry)
    check_sizes(replace(found.table, occasion=np.arange(len(found.table))), settings)
    if localizer is not None:
        settings = replace(
            settings, localizer=resolve_features(localizer, geometry, found.table.phase)
        )

    device = device or device_holding(found.fields[PREDICTION])
    pairs = replace(found.as_pairs(geometry, settings.bounds, "calibrate"), device=device)
    columns = covariates.checked_covariates(pairs)
    cells = probe_cells(layout.blocks)
    screened = screen(pairs, cells, settings.missing, layout.locate, device)
    pairs = screened.pairs
    settings.score.check(pairs.geometry)
    probes = Probes(screened.probes, cells, variable_of(cells, geometry), pairs.cases)
    check_order(settings.ordered, probes.values[:, 1], probes.variable, layout)
    warn_if_implausible(
        screened.probes,
        pairs.errors,
        pairs.cases.label,
        layout.blocks,
        layout.units_known,
        settings.bounds,
        settings.fits_margins,
        slow=settings.correction == "climate",
    )
    data = (screened.probes, screened.checksums, pairs.errors, *columns)
    fingerprint = digest(*data, pairs.cases.identity, pairs.cases.group, layout.notes)
    labels = CaseLabels.of(found.cases, found.rows[screened.rows])
    notes = (*found.summary, *layout.notes, *screened.notes)
    return TrainingData(
        layout, pairs, labels, settings, notes, fingerprint, device, probes, screened.gaps
    )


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
