"""What a calibration tells its user: its contents, its guarantee and its limits."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from html import escape

import numpy as np
import xarray as xr

from xcpd._messages import in_group, some, warn
from xcpd._model.diagnostics import diagnose
from xcpd._model.model import Model
from xcpd._numerics.quantiles import cases_needed, conformal_rank
from xcpd._stores.calibration import State


def unreachable(model: Model, groups: Iterable[str], alpha: float) -> str | None:
    """Why the threshold at `alpha` is infinite in some of these groups, if it is."""
    for name in sorted(groups, key=lambda name: model.groups[name].rows.size):
        near, n = model.groups[name].neighbourhood, model.groups[name].rows.size
        if (near is not None and near.bandwidth) or model.groups[name].thresholds.at(
            alpha
        ) < np.inf:
            continue
        if conformal_rank(alpha, n) > n:
            return (
                f"alpha={alpha:g} needs at least {cases_needed(alpha):,} calibration cases, but "
                f"there are {n:,}{in_group(name)}. Use alpha of at least 1/{n + 1}, or more cases."
            )
        return (
            f"Recent misses{in_group(name)} have adapted alpha={alpha:g} beyond the largest of the "
            f"{n:,} scores. Use a larger alpha, or a shorter window so that the scores keep up."
        )
    return None


def warn_if_unreachable(model: Model, groups: Iterable[str], levels: np.ndarray) -> None:
    if problem := unreachable(model, groups, float(levels.min())):
        warn(f"The threshold is infinite. {problem}")


def describe(state: State) -> str:
    body = [
        textwrap.fill(
            text,
            100,
            initial_indent=f"  {name:<12}",
            subsequent_indent=" " * 14,
            break_on_hyphens=False,
        )
        for name, text in _facts(state).items()
    ]
    return "\n".join(["<xcpd.Calibration>", *body])


def describe_html(state: State) -> str:
    """For notebooks. It sets no colour, so it suits light and dark themes."""
    cell = 'style="text-align: left; vertical-align: top"'
    rows = "".join(
        f"<tr><th {cell}>{name}</th><td {cell}>{escape(text)}</td></tr>"
        for name, text in _facts(state).items()
    )
    # The classes keep MathJax from reading a dollar sign in a name as mathematics.
    return (
        '<div class="tex2jax_ignore mathjax_ignore"><strong>xcpd.Calibration</strong>'
        f'<table style="max-width: 60em; margin-left: 0; table-layout: auto">{rows}</table></div>'
    )


def _facts(state: State) -> dict[str, str]:
    model, settings = state.model, state.model.settings
    cases, sizes = model.bank.cases, [group.rows.size for group in model.groups.values()]
    first, last = np.lexsort((cases.lead, cases.order))[[0, -1]]
    variables = [
        " ".join(
            filter(None, [block.name, units and f"[{units}]", "×".join(map(str, block.shape))])
        )
        for block, units in zip(model.geometry.blocks, state.layout.units, strict=True)
    ]
    fields = state.layout.names
    masked = int((~model.geometry.valid).sum())
    span = " to ".join(f"{size:,}" for size in sorted({min(sizes), max(sizes)}))
    names = sorted(model.groups, key=lambda g: (cases.lead[model.groups[g].rows[0]], len(g), g))
    groups = f"{len(sizes)}, of {span} cases each: {some(np.array(names))}"
    low, middle, high = np.quantile(model.bank.scores, [0, 0.5, 1])
    lines = {
        "cases": f"{len(cases):,}, from {cases.label[first]} to {cases.label[last]}",
        "pairing": "; ".join(state.notes),
        "field": ", ".join(variables) + (f"; {masked:,} cells masked" if masked else ""),
        "groups": groups if len(sizes) > 1 else "",
        "score": f"{settings.score.name}; from {low:.4g} to {high:.4g}, median {middle:.4g}",
        "bounds": ", ".join(f"({low:g}, {high:g})" for low, high in settings.bounds or ())
        * bool(np.isfinite(settings.bounds or np.inf).any()),
        "ordered": ", ".join(f"{fields[low]} ≤ {fields[high]}" for low, high in settings.ordered),
        "correction": settings.correction,
        "margins": settings.margins and ", ".join(map(str, settings.margins)),
        "neighbours": " and ".join(settings.neighbours),
        "localize": settings.localizer and repr(settings.localizer),
        "tuned": state.trials is not None and _tuned(state.trials),
        "learning": model.learns and "the centre and the spread follow recent errors",
        "window": state.window and f"the latest {state.window:,} cases of each group",
        "bands": _bands(state),
        "guarantee": _guarantee(state, min(sizes)),
        "dependence": _dependence(model),
    }
    return {name: str(text) for name, text in lines.items() if text}


def _tuned(trials: xr.Dataset) -> str:
    return f"best of {trials.sizes['trial']}; see .trials. {trials.attrs.get('summary', '')}"


def _bands(state: State) -> str | None:
    rule = state.bands
    if rule is None:
        return None
    if rule.delta is None:
        return f"at most {rule.alpha:.1%} of the area outside, on average"
    return f"at most {rule.delta:.1%} of the area outside, with probability {1 - rule.alpha:.1%}"


def _guarantee(state: State, fewest: int) -> str:
    model, localizer = state.model, state.model.settings.localizer
    if localizer is not None and localizer.bandwidth:
        return "none: the paper's weighted quantile has no coverage guarantee"
    if state.adapt:
        return f"the level adapts in steps of {state.adapt:g}, so coverage tends to 1 − α over time"
    split = model.settings.score.needs_fit
    reasons = {
        "the correction is cross-fitted": model.settings.correction is not None and not split,
        "the margins are cross-fitted": model.settings.margins is not None and not split,
        "gaps are filled by draws": any("are missing" in note for note in state.notes),
        "the variables' scales are cross-fitted": len(model.geometry.blocks) > 1 and not split,
        "the features are standardised on these cases": localizer is not None,
        "the settings were chosen on these cases": state.trials is not None,
    }
    caveats = " and ".join(reason for reason, applies in reasons.items() if applies)
    return (
        "a new case that is exchangeable with these lies in the set of level α with probability at "
        f"least 1 − α; sets are finite for α ≥ 1/{fewest + 1}"
        + (f". Approximate, as {caveats}" if caveats else "")
    )


def _dependence(model: Model) -> str | None:
    lagged, trend, worth = diagnose(model)
    if np.isnan(trend):
        return None
    text = "" if np.isnan(lagged) else f"lag-1 autocorrelation of scores {lagged:+.2f}, "
    text += f"trend {trend:+.2f}. "
    cases = np.unique(model.bank.cases.key).size
    remarks = []
    if lagged > 2.5 / np.sqrt(cases) and worth < 0.8 * cases:
        remarks.append(
            f"Neighbouring cases are alike, so these are worth about {worth:,.0f} independent "
            "ones: coverage holds on average but misses come in runs. Sample with block= for "
            "time means"
        )
    if abs(trend) > 2.5 / np.sqrt(worth):
        effect = (
            "grow with time, so coverage may fall short"
            if trend > 0
            else ("shrink with time, so sets may be wider than needed")
        )
        remarks.append(f"Errors {effect}: the cases are not exchangeable. See update(learn=True)")
    return text + (". ".join(remarks) or "Neither speaks against exchangeability")
