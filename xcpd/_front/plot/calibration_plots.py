"""``cal.plot``."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcpd._checks import check_level
from xcpd._front.plot import canvas
from xcpd._front.plot.canvas import ACCENT, GUIDE, MEMBERS, literal, short, shown
from xcpd._workflow.evaluate import pvalue

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from xcpd._workflow.calibration import Calibration

_MOST_IN_LEGEND = 8


class CalibrationPlots:
    """Figures of a calibration. Each method returns a matplotlib `Figure`."""

    def __init__(self, cal: Calibration) -> None:
        self._cal = cal

    def scores(self, alpha: float = 0.1) -> Figure:
        """The calibration scores in time, with the threshold at `alpha` where there is only one.

        A trend or a cycle is a sign that the cases are not exchangeable.
        """
        alpha = check_level(alpha)
        return shown(_draw_scores, self._cal.scores, self._thresholds(alpha), alpha)

    def threshold(self) -> Figure:
        """The threshold against the nominal coverage 1 − α, for each group."""
        return shown(_draw_thresholds, self._thresholds((np.arange(1, 200) / 200).tolist()))

    def coverage(
        self, prediction: xr.DataArray | xr.Dataset, truth: xr.DataArray | xr.Dataset
    ) -> Figure:
        """The share of whole fields inside the conformal set, against the nominal coverage.

        Pass cases that the calibration has not seen. The shading holds 90% of the curves that
        exchangeable cases would give, at each level, with these numbers of cases.
        """
        pvalues = pvalue(prediction, truth, self._cal)
        return shown(_draw_coverage, pvalues.compute(), self._cal.scores)

    def _thresholds(self, alpha: Any) -> xr.DataArray:
        with warnings.catch_warnings():
            # A level beyond the largest score shows as a line that ends early.
            warnings.simplefilter("ignore", UserWarning)
            thresholds = self._cal.threshold(alpha)
        return thresholds.where(np.isfinite(thresholds))


def _longest(values: xr.DataArray) -> str:
    """The dimension that counts the cases: time if there is one."""

    def rank(dim: Any) -> tuple[bool, int]:
        index = values.indexes.get(dim)
        dated = isinstance(index, xr.CFTimeIndex) or values[dim].dtype.kind == "M"
        return dated, values.sizes[dim]

    return str(max(values.dims, key=rank))


def _curves(values: xr.DataArray, along: str) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
    """The values along one dimension, and a style, for each combination of the others."""
    from matplotlib import colormaps

    others = [dim for dim in values.dims if dim != along]
    table = values.transpose(*others, along).values
    positions = list(np.ndindex(table.shape[:-1]))
    named = np.linspace(0, len(positions) - 1, _MOST_IN_LEGEND).round()
    for k, position in enumerate(positions):
        pairs = zip(others, position, strict=True)
        label = ", ".join(f"{dim}={short(values[dim].values[i])}" for dim, i in pairs)
        colour = colormaps["viridis"](0.88 * k / (len(positions) - 1)) if positions[1:] else MEMBERS
        # matplotlib hides a label that starts with an underscore.
        text = " " + literal(label, 30) if label and k in named else None
        yield table[position], {"color": colour, "label": text}


def _legend(axes: Axes, where: Any = "upper left") -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc=where, fontsize="small")


def _score_label(values: xr.DataArray, name: str) -> str:
    units = values.attrs.get("units")
    return literal(f"{name} ({units})" if units and units != "1" else name)


def _draw_scores(
    figure: Figure, scores: xr.DataArray, threshold: xr.DataArray, alpha: float
) -> None:
    axes, along = figure.subplots(), _longest(scores)
    x = canvas.label_axis(axes, along, scores[along].values)
    for values, style in _curves(scores, along):
        axes.plot(x, values, ".", markersize=5 if scores.size < 500 else 2.5, **style)
    if threshold.size == 1 and threshold.notnull():
        label = f"threshold at α = {alpha:g}"
        axes.axhline(threshold.item(), color=ACCENT, linestyle="--", linewidth=1.2, label=label)
    axes.set(
        ylabel=_score_label(scores, "score"), title=f"{int(scores.count())} calibration scores"
    )
    _legend(axes, "best")


def _draw_thresholds(figure: Figure, thresholds: xr.DataArray) -> None:
    axes = figure.subplots()
    for values, style in _curves(thresholds, "alpha"):
        axes.plot(1 - thresholds["alpha"].values, values, drawstyle="steps-post", **style)
    axes.set(xlim=(0, 1), xlabel="nominal coverage, 1 − α", title="Threshold against level")
    axes.set_ylabel(_score_label(thresholds, "threshold"))
    _legend(axes)


def _draw_coverage(figure: Figure, pvalues: xr.DataArray, scores: xr.DataArray) -> None:
    from scipy.stats import betabinom

    along = _longest(scores)
    pvalues = pvalues if along in pvalues.dims else pvalues.expand_dims(along)
    title = f"Coverage of whole fields, {int(pvalues.count())} cases"
    axes = canvas.coverage_axes(figure, title, "share of the cases covered")
    alpha = np.arange(1, 100) / 100
    # Leads share their truths, so chance is that of one curve's cases, not of all.
    past, new = (max(int(values.count(along).max()), 1) for values in (scores, pvalues))
    rank = np.minimum(np.ceil((1 - alpha) * (past + 1)), past)
    low, high = betabinom.ppf([[0.05], [0.95]], new, rank, past + 1 - rank) / new
    axes.fill_between(1 - alpha, low, high, color=GUIDE, alpha=0.2, lw=0, label="chance (90%)")
    for values, style in _curves(pvalues, along):
        if (values := values[~np.isnan(values)]).size:
            style["label"] = style["label"] if pvalues.ndim > 1 else "held out"
            axes.plot(1 - alpha, (values[:, None] > alpha).mean(axis=0), **style)
    _legend(axes)
