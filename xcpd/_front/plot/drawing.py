"""Each picture of an ensemble, drawn on a given figure for the plots and the report alike."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcpd._front.plot import canvas
from xcpd._front.plot.canvas import ACCENT, GUIDE, MEMBERS, TRUTH, literal
from xcpd._front.plot.maps import Map
from xcpd._front.plot.view import Slice, View
from xcpd._numerics.metrics import Support, nominal_levels
from xcpd._numerics.metrics_texture import radial_spectra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SPECTRUM_CASES = 8


def _title(*parts: str) -> str:
    return literal(", ".join(filter(None, parts)))


def members(figure: Figure, view: View, field: Slice, n: int) -> None:
    chart = Map(view)
    panels = {f"member {k}": member for k, member in enumerate(field.members[:n])}
    figure.suptitle(_title(view.name, field.where))
    if chart.kind == "line":
        axes = figure.subplots()
        x = canvas.label_axis(axes, chart.names[0], chart.places[0])
        lines = axes.plot(x, field.members[:n].T, color=MEMBERS, alpha=0.5, linewidth=1)
        lines[0].set_label("members")
        if field.truth is not None:
            axes.plot(x, field.truth, color=TRUTH, label="truth")
        axes.set_ylabel(literal(view.quantity))
        axes.legend()
        return
    if field.truth is not None:
        panels = {"truth": field.truth} | panels
    columns = min(len(panels), max(3, math.ceil(math.sqrt(len(panels)))))
    rows = -(-len(panels) // columns)
    figure.set_size_inches(2.8 * columns + 1.5, (2.7 * chart.shape + 0.4) * rows + 0.9)
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    style, extend = _colour_range(np.array(list(panels.values())))
    for position, (axes, (title, values)) in enumerate(zip(grid, panels.items(), strict=False)):
        image = chart.draw(axes, values, **style)
        axes.set_title(title, fontsize="medium", weight="bold" if title == "truth" else "normal")
        if position % columns:
            axes.set(ylabel="", yticklabels=[])
        if position + columns < len(panels):
            axes.set(xlabel="", xticklabels=[])
    for axes in grid[len(panels) :]:
        axes.set_axis_off()
    figure.colorbar(image, ax=grid, label=literal(view.quantity, 30), extend=extend, aspect=30)


def _colour_range(values: np.ndarray) -> tuple[dict[str, float], str]:
    """Limits that a few extreme cells do not wash out, and the ends at which they clip."""
    values = values[~np.isnan(values)]
    if not values.size:
        return {}, "neither"
    low, high = np.quantile(values, [0.002, 0.998])
    if low == high:
        low, high = values.min(), values.max() if values.any() else 1.0
    clipped = (values.min() < low) + 2 * (values.max() > high)
    return {"vmin": low, "vmax": high}, ("neither", "min", "max", "both")[int(clipped)]


def _single(figure: Figure, view: View, values: np.ndarray, label: str, **style: Any) -> Any:
    chart, axes = Map(view), figure.subplots()
    figure.set_size_inches(canvas.SIZE[0], min(4.7 * chart.shape + 1.1, 5.6))
    image = chart.draw(axes, values, **style)
    if image is None:
        axes.set_ylabel(literal(label, 40))
        axes.set_ylim(0, style["vmax"] * 1.03 if "vmax" in style else None)
    else:
        figure.colorbar(image, ax=axes, label=literal(label, 30))
    return axes


def spread(figure: Figure, view: View, field: Slice) -> None:
    if len(field.members) < 2:
        raise ValueError("The spread needs at least 2 members; the ensemble has 1.")
    # Row by row, since a float64 copy of all members of a global field is large.
    mean = field.members.mean(axis=0, dtype=np.float64)
    variance = sum(np.square(member - mean) for member in field.members) / (len(field.members) - 1)
    label = "standard deviation" + (f" ({view.units})" if view.units else "")
    axes = _single(figure, view, np.sqrt(variance), label, cmap="magma", vmin=0)
    axes.set_title(_title(f"Spread of {view.name}", field.where))


def exceedance(figure: Figure, view: View, field: Slice, threshold: float, below: bool) -> None:
    beyond = field.members < threshold if below else field.members > threshold
    share = np.where(np.isnan(field.members).any(axis=0), np.nan, beyond.mean(axis=0))
    axes = _single(figure, view, share, "share of members", cmap="YlGnBu", vmin=0, vmax=1)
    event = f"{view.name} {'<' if below else '>'} {threshold:g} {view.units}".strip()
    axes.set_title(_title(event, field.where))


def spectra(figure: Figure, view: View, at: Mapping[str, Any]) -> None:
    from matplotlib import ticker

    if not has_spectrum(view):
        raise ValueError(
            f"Spectra need a 2-D grid or an ordered line, but {view.name!r} is {view.frame}. "
            "Regrid it first."
        )
    rows = np.sort(view.rows(at).values.ravel())
    rows = rows[~np.isnan(rows)].astype(int)
    chosen = rows[np.linspace(0, rows.size - 1, min(rows.size, _SPECTRUM_CASES)).astype(int)]
    found = []
    for row in chosen:
        field = view.case(row, at, view.surface)
        fields = [*field.members, field.members[0] if field.truth is None else field.truth]
        support = Support.find(field.members, fields[-1], field.weights)
        if support.usable:
            found.append(radial_spectra(fields, support.weights))
    axes = figure.subplots()
    axes.set(xlabel="wavenumber (cycles per cell)", ylabel="power")
    where = field.where if len(chosen) == 1 else f"mean of {len(found)} of {rows.size} cases"
    axes.set_title(_title(f"Spectra of {view.name}", where))
    if not any(power.any() for _, power in found):
        axes.text(0.5, 0.5, "no variation in space", ha="center", transform=axes.transAxes)
        return
    wavenumber, power = found[0][0], np.mean([power for _, power in found], axis=0)
    own, marker = power[:-1], "." if wavenumber.size < 12 else None
    axes.fill_between(
        wavenumber, own.min(0), own.max(0), color=MEMBERS, alpha=0.25, lw=0, label="members' range"
    )
    axes.loglog(wavenumber, own.mean(0), color=MEMBERS, marker=marker, label="members' mean")
    if view.has_truth:
        axes.loglog(wavenumber, power[-1], color=TRUTH, marker=marker, label="truth")
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    axes.legend()


def has_spectrum(view: View) -> bool:
    return bool(view.surface) and all(a.role != "cell" and a.length > 1 for a in view.surface)


def band(
    figure: Figure,
    view: View,
    line: tuple[str, np.ndarray, Slice],
    limits: np.ndarray | None = None,
) -> None:
    along, labels, values = line
    axes = figure.subplots()
    x = canvas.label_axis(axes, along, labels)
    # The k-th of K members stands at k/(K+1), as in `verify`'s coverage.
    quantiles = np.quantile(values.members, [0.05, 0.25, 0.5, 0.75, 0.95], 0, method="weibull")
    for k, (level, alpha) in enumerate(((0.9, 0.2), (0.5, 0.35))):
        reached = level in nominal_levels(len(values.members))
        if reached or k == 0:
            label = f"central {level:.0%}" if reached else "members' range"
            low, high = quantiles[k], quantiles[-1 - k]
            axes.fill_between(x, low, high, color=MEMBERS, alpha=alpha, linewidth=0, label=label)
    axes.plot(x, quantiles[2], color=MEMBERS, linewidth=1.2, label="median")
    if limits is not None:
        lines = axes.plot(x, limits.T, color=ACCENT, linestyle="--", linewidth=1.2)
        lines[0].set_label("calibrated band")
    if values.truth is not None:
        marker = "." if len(x) < 60 else None
        axes.plot(x, values.truth, color=TRUTH, linewidth=1.2, marker=marker, label="truth")
    axes.set_ylabel(literal(view.quantity, 40))
    axes.set_title(_title(view.name, values.where))
    figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize="small")


def _over_cases(values: xr.DataArray, keep: str) -> tuple[np.ndarray, str]:
    """The mean over the cases that could be verified, and how many they were."""
    count = int(values.isel({keep: 0}).count())
    return values.mean(set(values.dims) - {keep}).values, f"{count} case{'s' * (count != 1)}"


def coverage(figure: Figure, scores: xr.Dataset, name: str) -> None:
    if not scores.sizes["nominal"]:
        raise ValueError("Coverage needs at least 2 members; the ensemble has 1.")
    covered, cases = _over_cases(scores["coverage"], "nominal")
    axes = canvas.coverage_axes(
        figure, f"Pointwise coverage of {name}, {cases}", "share of the area covered"
    )
    axes.plot(scores["nominal"], covered, color=MEMBERS, marker="o", label="ensemble")
    axes.legend(loc="upper left")


def rank_histogram(figure: Figure, scores: xr.Dataset, name: str) -> None:
    from matplotlib.ticker import MaxNLocator

    shares, cases = _over_cases(scores["rank_histogram"], "rank")
    axes = figure.subplots()
    axes.bar(scores["rank"], shares, width=0.9, color=MEMBERS)
    axes.axhline(1 / shares.size, color=GUIDE, linestyle="--", linewidth=1.2, label="calibrated")
    axes.set(xlabel="members below the truth", ylabel="share of the area")
    axes.margins(x=0.01, y=0.15)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_title(_title(f"Rank histogram of {name}", cases))
    axes.legend(loc="upper center")
