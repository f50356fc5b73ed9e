"""What a calibration tells its user: its contents, its guarantee and its limits."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable

import numpy as np
import xarray as xr

from xcpd._messages import in_group, some, warn
from xcpd._numerics.quantiles import cases_needed, conformal_rank
from xcpd._workflow.fitting.model import Model
from xcpd._workflow.state import State


def unreachable(model: Model, groups: Iterable[str], alpha: float) -> str | None:
    """Why the threshold at `alpha` is infinite in some of these groups, if it is."""
    for name in sorted(groups, key=lambda name: model.groups[name].rows.size):
        near, n = model.groups[name].neighbourhood, model.groups[name].rows.size
        if (near is not None and near.bandwidth) or np.isfinite(
            model.plain_laws[name].threshold(alpha)
        ):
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


def diagnose(model: Model) -> xr.Dataset:
    """Rank correlations of the scores with the next case's and with time, within groups."""
    from scipy.stats import rankdata

    keys = model.keys
    rank, time = np.zeros(len(keys)), np.zeros(len(keys))
    for group in model.groups.values():
        for target, values in ((rank, model.scores), (time, keys.order)):
            target[group.rows] = (rankdata(values[group.rows]) - 0.5) / group.rows.size - 0.5
    rows = np.lexsort((keys.order, keys.series, keys.lead))
    follows = np.rint(np.diff(keys.order[rows])) == 1
    follows &= (np.diff(keys.series[rows]) == 0) & (np.diff(keys.lead[rows]) == 0)
    lagged = _correlation(rank[rows[:-1][follows]], rank[rows[1:][follows]])
    trend = _correlation(rank, time)
    # A trend alone also correlates neighbours, which must not excuse it.
    rest = rank - np.nan_to_num(trend) * time
    memory = np.clip(
        np.nan_to_num(_correlation(rest[rows[:-1][follows]], rest[rows[1:][follows]])), 0, 0.99
    )
    worth = np.unique(keys.key).size * (1 - memory) / (1 + memory)
    return xr.Dataset({"autocorrelation": lagged, "trend": trend, "effective_cases": worth})


def _correlation(one: np.ndarray, other: np.ndarray) -> float:
    if one.size < 8 or not (np.ptp(one) > 1e-12 and np.ptp(other) > 1e-12):
        return np.nan
    return float(np.corrcoef(one, other)[0, 1])


def describe(state: State) -> str:
    model, settings = state.model, state.model.settings
    keys, sizes = model.keys, [group.rows.size for group in model.groups.values()]
    first, last = np.lexsort((keys.lead, keys.order))[[0, -1]]
    variables = [
        " ".join(
            filter(None, [block.name, units and f"[{units}]", "×".join(map(str, block.shape))])
        )
        for block, units in zip(model.geometry.blocks, state.layout.units, strict=True)
    ]
    masked = int((~model.geometry.valid).sum())
    span = " to ".join(f"{size:,}" for size in sorted({min(sizes), max(sizes)}))
    names = sorted(model.groups, key=lambda g: (keys.lead[model.groups[g].rows[0]], len(g), g))
    groups = f"{len(sizes)}, of {span} cases each: {some(np.array(names))}"
    low, middle, high = np.quantile(model.scores, [0, 0.5, 1])
    lines = {
        "cases": f"{len(keys):,}, from {keys.label[first]} to {keys.label[last]}",
        "pairing": "; ".join(state.notes),
        "field": ", ".join(variables) + (f"; {masked:,} cells masked" if masked else ""),
        "groups": groups if len(sizes) > 1 else "",
        "score": f"{settings.score.name}; from {low:.4g} to {high:.4g}, median {middle:.4g}",
        "bounds": ", ".join(f"({low:g}, {high:g})" for low, high in settings.bounds or ()),
        "correction": settings.correction,
        "localize": settings.localizer and repr(settings.localizer),
        "tuned": state.trials is not None and f"best of {state.trials.sizes['trial']}; see .trials",
        "bands": _bands(state),
        "guarantee": _guarantee(state, min(sizes)),
        "dependence": _dependence(model),
    }
    body = [
        textwrap.fill(
            str(text),
            100,
            initial_indent=f"  {name:<12}",
            subsequent_indent=" " * 14,
            break_on_hyphens=False,
        )
        for name, text in lines.items()
        if text
    ]
    return "\n".join(["<xcpd.Calibration>", *body])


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
    found = diagnose(model)
    lagged, trend, worth = (float(found[name]) for name in found.data_vars)
    if np.isnan(trend):
        return None
    text = "" if np.isnan(lagged) else f"lag-1 autocorrelation of scores {lagged:+.2f}, "
    text += f"trend {trend:+.2f}. "
    cases = np.unique(model.keys.key).size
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
        remarks.append(
            f"Errors {effect}: the cases are not exchangeable. See update(window=, adapt=)"
        )
    return text + (". ".join(remarks) or "Neither speaks against exchangeability")
