"""From labelled archives to a calibration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels import Layout, Pairs
from xcpd._labels.cases.labels import CaseLabels
from xcpd._labels.fields.plausibility import probe_cells, warn_if_implausible
from xcpd._messages import in_group, some, warn
from xcpd._model.cases import CaseTable
from xcpd._numerics.device import check_device
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.scores import Score, dump_score, resolve_score
from xcpd._workflow import covariates
from xcpd._workflow.calibration import Calibration
from xcpd._workflow.checks import Limits, check_bounds, check_choice, check_field_fits
from xcpd._workflow.fitting.archive import Archive
from xcpd._workflow.fitting.correction import CORRECTIONS
from xcpd._workflow.fitting.fit import check_sizes, correct, fit
from xcpd._workflow.fitting.model import Model, Settings
from xcpd._workflow.fitting.neighbourhood import resolve_features
from xcpd._workflow.fitting.survey import MISSING_RULES, survey
from xcpd._workflow.inputs import check_labelled, refuse_samples
from xcpd._workflow.localizer import Localizer, as_localizer
from xcpd._workflow.rows import device_of_rows, hold_if_small, row_bytes
from xcpd._workflow.state import State, digest

Labelled = xr.DataArray | xr.Dataset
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
    device: str | None = None,
) -> Calibration:
    """Learn from past predictions and truths how far a prediction lies from what happens.

    The threshold at level α is the k-th smallest of the n scores, k = ⌈(1 − α)(n + 1)⌉. A new case
    that is exchangeable with the old ones scores no more with probability at least 1 − α.

    Parameters
    ----------
    prediction, truth : DataArray or Dataset
        Paired by time, cell and variable, whatever their names, order, units and calendars.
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
    correction : {None, "bias", "linear", "pattern"}
        Remove the seasonal mean error; also a slope per cell; also a regression on leading EOFs.
    localize : bool or Localizer, optional
        Take thresholds and base fields from the past cases that resemble each new one.
    regrid : {"bilinear", "conservative", "nearest"}, xesmf.Regridder or path, optional
        How to bring the prediction onto the truth's grid, if they differ.
    missing : {"raise", "mask", "drop"}
        For gaps beyond a fixed mask: refuse, leave out those cells, or leave out those cases.
    device : {"cpu", "gpu"}, optional
        Where scores are computed; by default, where the data is.
    """
    settings = Settings(resolve_score(score), correction, as_localizer(localize), missing=missing)
    layout_options = {"dim": dim, "by": by, "weights": weights, "regrid": regrid}
    paired = prepare(prediction, truth, settings, bounds, device, layout_options)
    return Calibration(paired.calibrated(paired.settings))


@dataclass(frozen=True, eq=False)
class Paired:
    """Two archives paired and surveyed, on which any settings can be fitted."""

    layout: Layout
    archive: Archive
    labels: CaseLabels
    settings: Settings
    notes: tuple[str, ...]
    fingerprint: str
    device: str | None

    def calibrated(self, settings: Settings) -> State:
        check_sizes(self.archive.keys, settings)
        corrected = correct(self.archive, settings, self.device)
        model, kept = fit(corrected, settings, self.device)
        notes = self.notes
        if spent := len(self.archive.keys) - kept.size:
            notes += (
                f"the earliest {spent:,} cases were used for fitting and are not calibrated on",
            )
        _warn_of_small_samples(model)
        described, fitted = dump_score(next(iter(model.groups.values())).score)
        chosen = [
            described,
            settings.correction,
            settings.localizer,
            settings.bounds,
            settings.missing,
        ]
        fingerprint = digest(self.fingerprint, chosen, model.scores, *fitted.values())
        return State(self.layout, model, self.labels[corrected.source[kept]], notes, fingerprint)


def prepare(
    prediction: Labelled,
    truth: Labelled,
    settings: Settings,
    bounds: Limits | Mapping[str, Limits] | None,
    device: str | None,
    layout_options: dict[str, Any],
) -> Paired:
    check_labelled(prediction=prediction, truth=truth)
    check_choice("correction", settings.correction, CORRECTIONS)
    check_choice("missing", settings.missing, MISSING_RULES)
    check_device(device)
    fields = covariates.without_covariates(prediction, settings.localizer)
    layout = Layout.learn(fields, truth, **layout_options)
    names = [block.name for block in layout.blocks]
    settings = replace(settings, bounds=check_bounds(bounds, names, layout.prediction_names))
    pairs = layout.pair(fields, truth)
    refuse_samples(pairs, "calibrate")
    keys = pairs.cases.table[pairs.rows]
    settings = _checked_against(settings, layout, pairs, keys)
    columns = covariates.covariate_columns(settings.localizer, prediction, pairs.cases, pairs.rows)
    columns = list(covariates.check_complete(hold_if_small(*columns), keys))

    device = device or device_of_rows(pairs.prediction)
    predicted, observed = hold_if_small(pairs.prediction, pairs.truth)
    found = survey(
        predicted,
        observed,
        keys,
        layout.blocks,
        layout.weights,
        probe_cells=probe_cells(layout.blocks),
        missing=settings.missing,
        locate=layout.locate,
        device=device,
    )
    columns = [column[found.rows] for column in columns]
    archive = replace(found.archive, bounds=settings.bounds, covariates=tuple(columns))
    settings.score.check(archive.geometry)
    warn_if_implausible(
        found.probes,
        archive.errors,
        archive.keys.label,
        layout.blocks,
        layout.units_known,
        settings.bounds,
        settings.correction is not None,
    )
    fingerprint = digest(
        np.nan_to_num(found.probes),
        found.checksums,
        archive.errors,
        archive.keys.identity,
        archive.keys.group,
        layout.notes,
        *columns,
    )
    labels = CaseLabels.of(pairs.cases, pairs.rows[found.rows])
    notes = (*pairs.summary, *layout.notes, *found.notes)
    return Paired(layout, archive, labels, settings, notes, fingerprint, device)


def _checked_against(settings: Settings, layout: Layout, pairs: Pairs, keys: CaseTable) -> Settings:
    """Refuse what the labels alone rule out, before any field is read."""
    check_field_fits(row_bytes(pairs.truth), 12, "calibrating")
    geometry = Geometry.build(layout.blocks, layout.weights)
    settings.score.check(geometry)
    check_sizes(keys, settings)
    if settings.localizer is None:
        return settings
    localizer = resolve_features(settings.localizer, geometry, keys.phase)
    return replace(
        settings, localizer=covariates.with_summarised_covariates(localizer, pairs.cases)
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
