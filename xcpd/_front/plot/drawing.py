"""Each picture of an ensemble, drawn on a given figure for the plots and the report alike."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from xcpd._front.plot import canvas
from xcpd._front.plot.canvas import ACCENT, MEMBERS, TRUTH, Sheet, heading, literal
from xcpd._front.plot.maps import Map
from xcpd._front.plot.view import Slice, View
from xcpd._labels.cases.cases import LEAD
from xcpd._numerics.metrics import Support
from xcpd._numerics.metrics_counts import nominal_levels
from xcpd._numerics.metrics_texture import radial_spectra

_SPECTRUM_CASES = 8


def members(sheet: Sheet, view: View, field: Slice, n: int) -> None:
    chart, title = Map(view), heading(view.name, field.where)
    if chart.kind == "line":
        axes = sheet.axes()
        x = canvas.label_axis(axes, chart.names[0], chart.places[0])
        style = sheet.styled(color=MEMBERS, alpha=0.5, linewidth=1, **chart.joined)
        label = style.pop("label", "members")
        axes.plot(x, field.members[:n].T, **style)[0].set_label(label)
        if field.truth is not None:
            axes.plot(x, field.truth, color=TRUTH, label="truth", **chart.joined)
        axes.set(ylabel=literal(view.quantity), title=title)
        axes.legend()
        return
    panels = {f"member {k}": member for k, member in enumerate(field.members[:n])}
    if field.truth is not None and len(sheet.given) != 1:
        panels = {"truth": field.truth} | panels
    panels = dict(list(panels.items())[: len(sheet.given) or None])
    grid = list(sheet.given[: len(panels)]) or _panel_axes(sheet, len(panels), chart.shape, title)
    limits, extend = _colour_range(np.array(list(panels.values())))
    for axes, (name, values) in zip(grid, panels.items(), strict=True):
        image = chart.draw(axes, values, **sheet.styled(**limits))
        axes.set_title(name, fontsize="medium", weight="bold" if name == "truth" else "normal")
    if not sheet.given:
        columns = grid[0].get_gridspec().ncols  # type: ignore[union-attr]
        for position, axes in enumerate(grid):
            if position % columns:
                axes.set(ylabel="", yticklabels=[])
            if position + columns < len(grid):
                axes.set(xlabel="", xticklabels=[])
    label = literal(view.quantity, 30)
    grid[0].figure.colorbar(image, ax=grid, label=label, extend=extend, aspect=30)


def _panel_axes(sheet: Sheet, count: int, shape: float, title: str) -> list[Any]:
    columns = min(count, max(3, math.ceil(math.sqrt(count))))
    rows = -(-count // columns)
    sheet.resize(2.8 * columns + 1.5, (2.7 * shape + 0.4) * rows + 0.9)
    sheet.figure.suptitle(title)
    return [sheet.figure.add_subplot(rows, columns, k + 1) for k in range(count)]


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


def _single(sheet: Sheet, view: View, values: np.ndarray, label: str, **style: Any) -> Any:
    chart, axes = Map(view), sheet.axes()
    sheet.resize(canvas.SIZE[0], min(4.7 * chart.shape + 1.1, 5.6))
    if chart.kind == "line":
        x = canvas.label_axis(axes, chart.names[0], chart.places[0])
        axes.plot(x, values, **sheet.styled(color=MEMBERS, **chart.joined))
        axes.set_ylabel(literal(label, 40))
        axes.set_ylim(0, style["vmax"] * 1.03 if "vmax" in style else None)
    else:
        image = chart.draw(axes, values, **sheet.styled(**style))
        axes.figure.colorbar(image, ax=axes, label=literal(label, 30))
    return axes


def spread(sheet: Sheet, view: View, field: Slice) -> None:
    if len(field.members) < 2:
        raise ValueError("The spread needs at least 2 members; the ensemble has 1.")
    # Row by row, since a float64 copy of all members of a global field is large.
    mean = field.members.mean(axis=0, dtype=np.float64)
    variance = sum(np.square(member - mean) for member in field.members) / (len(field.members) - 1)
    label = "standard deviation" + (f" ({view.units})" if view.units else "")
    axes = _single(sheet, view, np.sqrt(variance), label, cmap="magma", vmin=0)
    axes.set_title(heading(f"Spread of {view.name}", field.where))


def exceedance(sheet: Sheet, view: View, field: Slice, threshold: float, below: bool) -> None:
    beyond = field.members < threshold if below else field.members > threshold
    share = np.where(np.isnan(field.members).any(axis=0), np.nan, beyond.mean(axis=0))
    axes = _single(sheet, view, share, "share of members", cmap="YlGnBu", vmin=0, vmax=1)
    event = f"{view.name} {'<' if below else '>'} {threshold:g} {view.units}".strip()
    axes.set_title(heading(event, field.where))


def spectra(sheet: Sheet, view: View, at: Mapping[str, Any]) -> None:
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
        support = Support.find([field.members], fields[-1], field.weights)
        if support.usable:
            found.append(radial_spectra(fields, support.weights))
    axes = sheet.axes()
    axes.set(xlabel="wavenumber (cycles per cell)", ylabel="power")
    where = field.where if len(chosen) == 1 else f"mean of {len(found)} of {rows.size} cases"
    axes.set_title(heading(f"Spectra of {view.name}", where))
    if not any(power.any() for _, power in found):
        axes.text(0.5, 0.5, "no variation in space", ha="center", transform=axes.transAxes)
        return
    wavenumber, power = found[0][0], np.mean([power for _, power in found], axis=0)
    own, marker = power[:-1], "." if wavenumber.size < 12 else None
    style = sheet.styled(color=MEMBERS, marker=marker, label="members' mean")
    shading = {"color": style["color"], "alpha": 0.25, "lw": 0, "label": "members' range"}
    axes.fill_between(wavenumber, own.min(0), own.max(0), **shading)
    axes.loglog(wavenumber, own.mean(0), **style)
    if view.has_truth:
        axes.loglog(wavenumber, power[-1], color=TRUTH, marker=marker, label="truth")
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    axes.legend()


def has_spectrum(view: View) -> bool:
    return bool(view.surface) and all(view.is_ordered(a) and a.length > 1 for a in view.surface)


def band(
    sheet: Sheet,
    view: View,
    line: tuple[str, np.ndarray, Slice],
    limits: np.ndarray | None = None,
) -> None:
    along, labels, values = line
    axes = sheet.axes()
    x = canvas.label_axis(axes, along, labels)
    # The k-th of K members stands at k/(K+1), as in `verify`'s coverage.
    quantiles = np.quantile(values.members, [0.05, 0.25, 0.5, 0.75, 0.95], 0, method="weibull")
    truth = np.full(len(x), np.nan) if values.truth is None else values.truth
    limits = np.empty((0, len(x))) if limits is None else limits
    axis = next((axis for axis in view.frame.axes if axis.dim == along), None)
    joined = labels.dtype.kind not in "SUT" and not isinstance(labels[0], str)
    joined = joined if axis is None else view.is_ordered(axis)
    if axis is None and along != view.pairs.cases.axes.get(LEAD):
        x, quantiles, truth, limits = canvas.broken_at_gaps(x, quantiles, truth, limits)

    def curve(y: np.ndarray, **style: Any) -> None:
        lone = canvas.alone(y) if joined else np.ones(len(y), dtype=bool)
        dots = {"marker": ".", "markevery": lone.tolist()} if lone.any() else {}
        axes.plot(
            x, y, **{"linewidth": 1.2, **dots, **style, **({} if joined else {"linestyle": ""})}
        )

    style = sheet.styled(color=MEMBERS, label="median")
    bars = canvas.alone(quantiles[2]) if joined else np.ones(len(x), dtype=bool)
    for k, (level, alpha) in enumerate(((0.9, 0.2), (0.5, 0.35))):
        reached = level in nominal_levels(len(values.members))
        if reached or k == 0:
            label = f"central {level:.0%}" if reached else "members' range"
            low, high, shade = quantiles[k], quantiles[-1 - k], (style["color"], alpha)
            axes.fill_between(x, low, high, ~bars, color=shade, linewidth=0, label=label)
            if bars.any():
                width = float(np.clip(200 / len(x), 1, 6))
                axes.vlines(x[bars], low[bars], high[bars], color=shade, linewidth=width)
    curve(quantiles[2], **style)
    for k, limit in enumerate(limits):
        curve(limit, color=ACCENT, linestyle="--", label=None if k else "calibrated band")
    if values.truth is not None:
        dots = {"marker": ".", "markevery": None} if len(x) < 60 else {}
        curve(truth, color=TRUTH, label="truth", **dots)
    axes.set_ylabel(literal(view.quantity, 40))
    axes.set_title(heading(view.name, values.where))
    if sheet.given:
        axes.legend(fontsize="small")
    else:
        sheet.figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize="small")
