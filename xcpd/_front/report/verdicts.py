"""What a reader wants to know first: is it better, by how much, and does coverage hold?"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from xcpd._front.plot import score_drawing
from xcpd._front.report import html
from xcpd._numerics.bootstrap import FEWEST, share_interval
from xcpd._workflow.compare import compare_shared
from xcpd._workflow.ensemble_dims import case_dim, dim_role

_COMPARED = {
    "crps": "CRPS (cell by cell)",
    "energy_score": "Energy score (whole fields)",
    "rmse": "Error of the ensemble mean",
}
_ALPHA = 0.1
_PARTS = 4
_LEAST_WINDOW = 30


def of_variable(scores: xr.Dataset | None, name: str) -> Any:
    if scores is None or "variable" not in scores.dims:
        return scores
    return scores.sel(variable=name, drop=True)


def of_scores(scores: xr.Dataset, raw: xr.Dataset | None) -> Iterator[str]:
    """The head of one variable's section."""
    if not scores["crps"].count():
        return
    if raw is None:
        advice = "Give it with --prediction, to see whether the ensemble is better."
        skill = [html.verdict("unsure", "Not compared with the raw prediction.", advice)]
    else:
        skill = list(_skill(scores, raw))
    coverage = list(_coverage(scores))
    yield from (skill[0], coverage[0], *skill[1:2], html.figures(skill[2:] + coverage[1:]))


def _as_series(values: Any) -> Any:
    """Along the cases in their order, with the mean over leads, which share their truths."""
    if all(dim_role(values, dim) == "lead" for dim in values.dims):
        values = values.expand_dims("case")
    along = case_dim(values)
    values = values.mean(set(values.dims) - {along}).dropna(along, how="all")
    return values.sortby(along) if dim_role(values, along) else values


def _running_mean(series: xr.DataArray) -> tuple[xr.DataArray, int]:
    window = max(series.size // 8, min(_LEAST_WINDOW, series.size // 2))
    return series.rolling({series.dims[0]: window}, center=True).mean(), window


def _skill(scores: xr.Dataset, raw: xr.Dataset) -> Iterator[str]:
    """A verdict, then a table and a figure if there is enough for them."""
    own, base = xr.align(scores[list(_COMPARED)], raw[list(_COMPARED)], join="inner")
    both = own["crps"].notnull() & base["crps"].notnull()
    if not both.any():
        reason = "It has no values where the ensemble has."
        yield html.verdict("unsure", "Not compared with the raw prediction.", reason)
        return
    own, base = _as_series(own.where(both)), _as_series(base.where(both))
    table = compare_shared({"ensemble": own, "raw": base}, "raw")[0]
    mine, theirs = table.sel({"method": "ensemble"}), table.sel({"method": "raw"})
    ratio, low, high = (float(mine[f"crps_ratio{end}"]) for end in ("", "_low", "_high"))
    evidence = f"Over {int(both.sum()):,} cases. "
    if high < 1 or low > 1:
        kind, word = ("good", "Better") if high < 1 else ("bad", "Worse")
        answer = f"{word} than the raw prediction: its CRPS is {_change(ratio)}."
    else:
        kind, answer = "unsure", "Not clearly better or worse than the raw prediction."
        evidence += f"Its CRPS is {_change(ratio)}. " if math.isfinite(ratio) else ""
    evidence += f"The 95% interval is {_span(low, high)}." if math.isfinite(low) else ""
    if raw.sizes["rank"] == 2:
        evidence += (
            " Any fitting spread beats a single prediction on CRPS; the error of the ensemble mean "
            "shows whether the centre improved too."
        )
    yield html.verdict(kind, answer, evidence)
    rows = [
        (
            meaning,
            *(html.number(side[name]) for side in (mine, theirs)),
            _change(float(mine[f"{name}_ratio"])),
            _span(float(mine[f"{name}_ratio_low"]), float(mine[f"{name}_ratio_high"])),
        )
        for name, meaning in _COMPARED.items()
    ]
    yield html.table(rows, ("Score", "Ensemble", "Raw", "Change", "95% interval"), "scores")
    if own["crps"].size >= FEWEST and math.isfinite(ratio):
        (top, window), (bottom, _) = _running_mean(own["crps"]), _running_mean(base["crps"])
        yield html.figure(
            "Skill over time. Below the line, the ensemble is better.",
            score_drawing.running,
            top / bottom.where(bottom > 0),
            "CRPS, as a share of the raw prediction's",
            window,
            (1.0, "raw prediction"),
        )


def _change(ratio: float) -> str:
    if not math.isfinite(ratio):
        return "–"
    size = abs(ratio - 1)
    if size < 0.0005:
        return "the same"
    return f"{size:.{int(size < 0.095)}%} {'lower' if ratio < 1 else 'higher'}"


def _span(low: float, high: float) -> str:
    if not math.isfinite(low + high):
        return "–"
    if high < 0.999 or low > 1.001:
        near, far = (high, low) if high < 1 else (low, high)
        return f"{_change(near).split()[0]} to {_change(far)}"
    return f"{_change(low)} to {_change(high)}"


def _coverage(scores: xr.Dataset) -> Iterator[str]:
    """A verdict, then a figure if there is enough for one."""
    if "pvalue" in scores:
        pvalues, alpha = scores["pvalue"], _ALPHA
        event = f"lay in the calibration's {1 - alpha:.0%} set"
    else:
        # K members give levels in steps of 1/(K + 1).
        pvalues, ranks = scores["field_pvalue"], scores.sizes["rank"]
        alpha = max(1, math.floor(_ALPHA * ranks)) / ranks
        event = f"were as close to the ensemble mean as the nearest {1 - alpha:.0%} of members"
    if not pvalues.count() or alpha >= 0.5:
        yield html.verdict("unsure", "Whole-field coverage is unknown.", "It needs more members.")
        return
    hits = _as_series((pvalues > alpha + 1e-9).where(pvalues.notnull()))
    level, (low, high) = 1 - alpha, share_interval(hits.values)
    evidence = (
        f"{float(hits.mean()):.0%} of the true fields {event} (95% interval: {low:.0%} to "
        f"{high:.0%})."
    )
    short = []
    if hits.size >= _PARTS * FEWEST:
        quarters = np.array_split(hits.values, _PARTS)
        evidence += f" By quarter of the period: {', '.join(f'{q.mean():.0%}' for q in quarters)}."
        short = [q for q in quarters if share_interval(q, tests=_PARTS)[1] < level]
    if high < level or short:
        when = "" if high < level else " in part of the period"
        kind, answer = "bad", f"Whole-field coverage falls short of {level:.0%}{when}."
    elif low > level:
        kind, answer = "unsure", f"Whole-field coverage is above {level:.0%}: wider than needed."
    elif high - low > 0.25:
        kind, answer = "unsure", "Too few independent cases to judge whole-field coverage."
    else:
        kind, answer = "good", f"Whole-field coverage is consistent with {level:.0%} throughout."
    yield html.verdict(kind, answer, evidence)
    if hits.size >= FEWEST:
        running, window = _running_mean(hits)
        caption = "Coverage over time. A long stay below the line means that errors have drifted."
        title = "Share of whole fields covered"
        yield html.figure(
            caption, score_drawing.running, running, title, window, (level, "nominal")
        )
