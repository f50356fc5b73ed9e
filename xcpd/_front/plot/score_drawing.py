"""Each picture of `verify`'s scores, drawn on a given sheet for the plots and the report alike."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xcpd._front.plot import canvas
from xcpd._front.plot.canvas import ACCENT, GUIDE, MEMBERS, Sheet, heading

_MOST_BARS = 200


def _over_cases(values: xr.DataArray, keep: str) -> tuple[np.ndarray, str]:
    """The mean over the cases that could be verified, and how many they were."""
    count = int(values.isel({keep: 0}).count())
    return values.mean(set(values.dims) - {keep}).values, f"{count} case{'s' * (count != 1)}"


def coverage(sheet: Sheet, scores: xr.Dataset, name: str) -> None:
    if not scores.sizes["nominal"]:
        raise ValueError("Coverage needs at least 2 members; the ensemble has 1.")
    covered, cases = _over_cases(scores["coverage"], "nominal")
    axes = canvas.coverage_axes(
        sheet, f"Pointwise coverage of {name}, {cases}", "share of the area covered"
    )
    axes.plot(
        scores["nominal"], covered, **sheet.styled(color=MEMBERS, marker="o", label="ensemble")
    )
    axes.legend(loc="upper left")


def rank_histogram(sheet: Sheet, scores: xr.Dataset, name: str) -> None:
    from matplotlib.ticker import MaxNLocator

    shares, cases = _over_cases(scores["rank_histogram"], "rank")
    axes = sheet.axes()
    if shares.size <= _MOST_BARS:
        axes.bar(scores["rank"], shares, **sheet.styled(width=0.9, color=MEMBERS))
    else:
        edges = np.arange(shares.size + 1) - 0.5
        axes.stairs(shares, edges, fill=True, **sheet.styled(color=MEMBERS))
    axes.axhline(1 / shares.size, color=GUIDE, linestyle="--", linewidth=1.2, label="calibrated")
    axes.set(xlabel="members below the truth", ylabel="share of the area")
    axes.margins(x=0.01, y=0.15)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_title(heading(f"Rank histogram of {name}", cases))
    axes.legend(loc="upper center")


def running(
    sheet: Sheet, values: xr.DataArray, title: str, window: int, guide: tuple[float, str]
) -> None:
    """A running mean along its one dimension, against a level and that level's name."""
    axes, (along,) = sheet.axes(), values.dims
    x = canvas.label_axis(axes, str(along), values[along].values)
    x, y = canvas.broken_at_gaps(x, values.values)
    axes.axhline(guide[0], color=ACCENT, linestyle="--", linewidth=1.2, label=guide[1])
    dots = {"marker": ".", "markevery": canvas.alone(y).tolist()}
    axes.plot(x, y, color=MEMBERS, label=f"running mean of {window:,}", **dots)
    axes.yaxis.set_major_formatter(lambda share, _: f"{round(100 * share, 3):g}%")
    axes.set_title(heading(title))
    sheet.figure.legend(loc="outside lower center", ncols=2, frameon=False)
