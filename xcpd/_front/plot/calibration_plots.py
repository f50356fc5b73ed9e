"""``cal.plot``."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcpd._checks import check_level
from xcpd._front.plot import canvas
from xcpd._front.plot.canvas import ACCENT, GUIDE, MEMBERS, Sheet, literal, short, shown, split
from xcpd._labels import Labelled
from xcpd._messages import warn
from xcpd._model.novelty import seen
from xcpd._workflow.calibration import Calibration, state_of
from xcpd._workflow.ensemble_dims import case_dim, dim_role
from xcpd._workflow.evaluate import pvalue
from xcpd._workflow.reading import read_verified

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_IN_LEGEND = 8


class CalibrationPlots:
    """Figures of a calibration. Each method returns a matplotlib `Figure`.

    `ax` is where to draw. Further keywords, such as ``color`` or ``figsize``, go to matplotlib.
    """

    def __init__(self, cal: Calibration) -> None:
        self._cal = cal

    def scores(self, alpha: float = 0.1, *, ax: Axes | None = None, **style: Any) -> Figure:
        """The calibration scores in time, with the threshold at `alpha` where there is only one.

        A trend or a cycle is a sign that the cases are not exchangeable.
        """
        alpha = check_level(alpha)
        return shown(
            _draw_scores, ax, split(style, ())[1], self._cal.scores, self._thresholds(alpha), alpha
        )

    def threshold(self, *, ax: Axes | None = None, **style: Any) -> Figure:
        """The threshold against the nominal coverage 1 − α, for each group."""
        return shown(
            _draw_thresholds,
            ax,
            split(style, ())[1],
            self._thresholds((np.arange(1, 200) / 200).tolist()),
        )

    def coverage(
        self, prediction: Labelled, truth: Labelled, *, ax: Axes | None = None, **style: Any
    ) -> Figure:
        """The share of whole fields inside the conformal set, against the nominal coverage.

        Pass cases that the calibration has not seen; its own are left out, with a warning. The
        shading holds 90% of the curves that exchangeable cases would give, at each level.
        """
        style, scores = split(style, ())[1], self._cal.scores
        pvalues, name = _unseen(prediction, truth, self._cal)
        return shown(_draw_coverage, ax, style, pvalues.compute(), scores, name)

    def _thresholds(self, alpha: Any) -> xr.DataArray:
        with warnings.catch_warnings():
            # A level beyond the largest score shows as a line that ends early.
            warnings.simplefilter("ignore", UserWarning)
            thresholds = self._cal.threshold(alpha)
        return thresholds.where(np.isfinite(thresholds))


def _unseen(prediction: Labelled, truth: Labelled, cal: Calibration) -> tuple[xr.DataArray, str]:
    """The p-values without the calibration's own cases, if others remain, and what to call them."""
    pvalues, state = pvalue(prediction, truth, cal), state_of(cal)
    found, model = read_verified(state, prediction, truth, distinct=True), state.model
    if found.samples is not None:
        return pvalues, "members"
    pairs = found.as_pairs(model.geometry, model.settings.bounds, "plot.coverage")
    known = seen(model, pairs, labelled=found.labelled)
    if known.all():
        warn(
            "The calibration has seen all these cases, so their coverage says nothing of new "
            "ones. Pass cases that it has not seen."
        )
        return pvalues, "calibration cases"
    if known.any():
        warn(f"The calibration has seen {known.sum():,} of these cases, which are left out.")
        pvalues = pvalues.where(found.cases.wrap(known, found.rows) == 0)
    return pvalues, "held out"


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


def _draw_scores(sheet: Sheet, scores: xr.DataArray, threshold: xr.DataArray, alpha: float) -> None:
    axes, along = sheet.axes(), str(case_dim(scores))
    x = canvas.label_axis(axes, along, scores[along].values)
    dots = {"linestyle": "", "marker": ".", "markersize": 5 if scores.size < 500 else 2.5}
    for values, style in _curves(scores, along):
        axes.plot(x, values, **sheet.styled(**dots, **style))
    if threshold.size == 1 and threshold.notnull():
        label = f"threshold at α = {alpha:g}"
        axes.axhline(threshold.item(), color=ACCENT, linestyle="--", linewidth=1.2, label=label)
    axes.set(
        ylabel=_score_label(scores, "score"), title=f"{int(scores.count())} calibration scores"
    )
    _legend(axes, "best")


def _draw_thresholds(sheet: Sheet, thresholds: xr.DataArray) -> None:
    axes = sheet.axes()
    for values, style in _curves(thresholds, "alpha"):
        axes.plot(
            1 - thresholds["alpha"].values, values, **sheet.styled(drawstyle="steps-post", **style)
        )
    axes.set(xlim=(0, 1), xlabel="nominal coverage, 1 − α", title="Threshold against level")
    axes.set_ylabel(_score_label(thresholds, "threshold"))
    _legend(axes)


def _draw_coverage(sheet: Sheet, pvalues: xr.DataArray, scores: xr.DataArray, name: str) -> None:
    from scipy.stats import betabinom

    if all(dim_role(pvalues, dim) == "lead" for dim in pvalues.dims):
        pvalues = pvalues.expand_dims("case")
    along = str(case_dim(pvalues))
    title = f"Coverage of whole fields, {int(pvalues.count())} cases"
    axes = canvas.coverage_axes(sheet, title, "share of the cases covered")
    alpha = np.arange(1, 100) / 100
    # Leads share their truths, so chance is that of one curve's cases, not of all.
    past, new = (max(int(values.count(case_dim(values)).max()), 1) for values in (scores, pvalues))
    rank = np.minimum(np.ceil((1 - alpha) * (past + 1)), past)
    low, high = betabinom.ppf([[0.05], [0.95]], new, rank, past + 1 - rank) / new
    axes.fill_between(1 - alpha, low, high, color=GUIDE, alpha=0.2, lw=0, label="chance (90%)")
    for values, style in _curves(pvalues, along):
        if (values := values[~np.isnan(values)]).size:
            style["label"] = style["label"] if pvalues.ndim > 1 else name
            axes.plot(1 - alpha, (values[:, None] > alpha).mean(axis=0), **sheet.styled(**style))
    _legend(axes)
