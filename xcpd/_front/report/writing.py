"""What a report holds, in order: the verdicts, the mean scores, and pictures of the ensemble."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from xcpd._front.plot import canvas, drawing, score_drawing
from xcpd._front.plot.maps import Map
from xcpd._front.plot.view import View
from xcpd._front.report import html, verdicts
from xcpd._labels import Labelled
from xcpd._progress import progress_bar
from xcpd._workflow.ensemble_dims import dim_role
from xcpd._workflow.verify import pair_ensemble, verify_pairs, verify_raw

_READING = {
    "energy_score": "Skill for whole fields. Lower is better.",
    "fair_energy_score": "Allows for the ensemble's size, but flatters evenly spread members.",
    "crps": "Skill cell by cell. Lower is better.",
    "fair_crps": "Allows for the ensemble's size, but flatters evenly spread members.",
    "variogram_score": "Error in the differences between cells. Lower is better.",
    "lsd": "Distance between the members' spectra and the truth's. Lower is better.",
    "patch_mmd": "Distance between their local textures. 0 is best.",
    "rmse": "Error of the ensemble mean.",
    "spread": "Standard deviation of the members.",
    "spectral_entropy": "Log of the number of directions in which the members differ.",
    "missing_share": "Area left out for want of a truth or a member.",
}


def write_report(
    ensemble: Labelled,
    truth: Labelled,
    path: str | os.PathLike[str],
    *,
    prediction: Labelled | None = None,
    weights: str | xr.DataArray | None = "area",
    overwrite: bool = False,
) -> xr.Dataset:
    """Verify an ensemble, against the raw `prediction` too, and return the computed scores."""
    canvas.blank_sheet()  # A missing matplotlib should fail before the long work.
    layout, pairs = pair_ensemble(ensemble, truth, weights=weights)
    views = [View(layout, pairs, True, index) for index in range(len(layout.blocks))]
    # Pairing the raw prediction may fail, which it should do before the long work.
    raw = (
        None if prediction is None else raw_scores(prediction, truth, beside=pairs, weights=weights)
    )
    with progress_bar("Verifying"):
        scores = verify_pairs(layout, pairs).compute()
        raw = None if raw is None else raw.compute()
    facts = {
        "Members": scores.attrs["members"],
        "Cases": scores.attrs["pairing"],
        **({} if raw is None else {"Raw prediction": raw.attrs["pairing"]}),
        "Weights": "given" if isinstance(weights, xr.DataArray) else weights or "equal",
    }
    parts = []
    for view in views:
        own, base = (verdicts.of_variable(each, view.name) for each in (scores, raw))
        parts += [html.element("h2", view.quantity), *_gaps(view, scores)]
        parts += [*verdicts.of_scores(own, base), *_tables(own)]
        parts.append(html.figures([*_maps(view, scores), *_counts(own, view.name)]))
    parts += [html.element("h2", "What was verified"), html.table(facts.items())]
    parts += [html.attributes("the ensemble", ensemble.attrs)]
    parts += [html.attributes("the truth", truth.attrs)]
    html.save("Verification of " + ", ".join(view.name for view in views), parts, path, overwrite)
    return scores


def write_scores(
    scores: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    name: str,
    raw: xr.Dataset | None = None,
    overwrite: bool = False,
) -> None:
    """A report without maps, from computed scores of `name` and those of the raw prediction."""
    parts = []
    for variable in scores["variable"].values if "variable" in scores.dims else [name]:
        own, base = (verdicts.of_variable(each, variable) for each in (scores, raw))
        parts += [html.element("h2", str(variable)), *verdicts.of_scores(own, base), *_tables(own)]
        parts.append(html.figures(_counts(own, str(variable))))
    parts.append(html.attributes("the scores", scores.attrs))
    html.save(f"Verification of {name}", parts, path, overwrite)


def raw_scores(prediction: Labelled, truth: Labelled, **options: Any) -> xr.Dataset:
    """On the truth's grid: by interpolation, or from the nearest cell where that cannot be done."""
    try:
        return verify_raw(prediction, truth, regrid="bilinear", **options)
    except (ValueError, ImportError):
        return verify_raw(prediction, truth, regrid="nearest", **options)


def _by_case(view: View, scores: xr.Dataset, name: str) -> np.ndarray:
    """One score of each paired case."""
    values = scores[name].isel(variable=view.index, missing_dims="ignore")
    return values.values.ravel()[view.pairs.rows]


def _gaps(view: View, scores: xr.Dataset) -> Iterator[str]:
    unscored, paired = np.isnan(_by_case(view, scores, "energy_score")), view.pairs.rows
    partial = (_by_case(view, scores, "missing_share") > 0) & ~unscored
    for flagged, problem in (
        (unscored, "could not be verified, for want of members or a truth"),
        (partial, "lack a truth or a member at some cells, which are left out"),
    ):
        if flagged.any():
            first = view.pairs.cases.labels[paired[flagged][0]]
            text = f"{flagged.sum()} of {paired.size} cases {problem} (first: {first})."
            yield html.element("p", text, "warning")


def _tables(scores: xr.Dataset) -> Iterator[str]:
    yield html.element("h3", "Mean scores")
    yield html.table(_means(scores), ("Score", "Mean", "Cases", "Reading"), "scores")
    names = ("energy_score", "crps", "rmse", "spread")
    for dim in scores["crps"].dims:
        if dim_role(scores, dim) == "lead" and scores.sizes[dim] > 1:
            rows = (
                [canvas.short(lead), *(html.number(scores[n].isel({dim: k}).mean()) for n in names)]
                for k, lead in enumerate(scores[dim].values)
            )
            yield html.table(rows, (str(dim), *names), "scores")


def _means(scores: xr.Dataset) -> Iterator[list[Any]]:
    for name, reading in _READING.items():
        yield [name, html.number(scores[name].mean()), int(scores[name].count()), reading]
    count = int(scores["spread"].count())
    variance, error = (float((scores[name] ** 2).mean()) for name in ("spread", "rmse"))
    ratio = np.sqrt((1 + 1 / (scores.sizes["rank"] - 1)) * variance / error) if error else np.nan
    yield [
        "spread / error",
        html.number(ratio),
        count,
        "Over all cases. 1 is right; less is too narrow.",
    ]
    if levels := [level for level in scores["nominal"].values if level <= 0.9]:
        covered = scores["coverage"].sel(nominal=levels[-1]).mean()
        reading = f"Area inside the members' central {levels[-1]:.0%} interval."
        yield ["coverage", html.number(covered), count, reading]


def _counts(scores: xr.Dataset, name: str) -> Iterator[str]:
    if not scores["crps"].count():
        return
    if scores.sizes["nominal"]:
        caption = "Coverage cell by cell. Below the diagonal, the ensemble is overconfident."
        yield html.figure(caption, score_drawing.coverage, scores, name)
    caption = "Ranks of the truth. A U is too narrow, a dome too wide, a slope biased."
    yield html.figure(caption, score_drawing.rank_histogram, scores, name)


def _maps(view: View, scores: xr.Dataset) -> Iterator[str]:
    energy = _by_case(view, scores, "energy_score")
    if np.isnan(energy).all():
        return
    # A typical case says more than the first, which may be a dry day or a gap.
    row = int(np.argsort(energy)[np.count_nonzero(~np.isnan(energy)) // 2])
    if view.surface:
        field = view.case(row, {}, view.surface)
        caption = "Members beside the truth, in the case with the median energy score."
        yield html.figure(caption, drawing.members, view, field, 5, wide=Map(view).kind != "line")
        if len(field.members) > 1:
            yield html.figure("Where the members disagree.", drawing.spread, view, field)
        high = _round_high_value(field.members[0])
        caption = "The probability of a value near the top tenth of this field."
        yield html.figure(caption, drawing.exceedance, view, field, high, False)
    if drawing.has_spectrum(view):
        caption = "Spectra. Members below the truth on the right are too smooth; above, too noisy."
        yield html.figure(caption, drawing.spectra, view, {})
    if view.surface or view.pairs.rows.size > 1:
        line = view.typical_line(row)
        yield html.figure("The ensemble along one line.", drawing.band, view, line)


def _round_high_value(values: np.ndarray) -> float:
    """About the 90th percentile, with no more digits than the field's variation needs."""
    values = values[~np.isnan(values)].astype(np.float64)
    if not values.size or not values.std():
        return float(values.max(initial=0))
    return round(float(np.quantile(values, 0.9)), -int(np.floor(np.log10(values.std() / 2))))
