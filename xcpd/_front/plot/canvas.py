"""Figures, colours, and users' text in matplotlib."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from xcpd._optional import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MEMBERS, TRUTH, GUIDE, ACCENT = "#2a6fb0", "#111111", "#8a8a8a", "#d1600a"
SIZE = (6.4, 4.2)


#: Keywords of matplotlib's drawing functions that are not properties of what they draw.
_NOT_PROPERTIES = ("figsize", "title", "vmin", "vmax", "s", "shading", "width")


@dataclass(frozen=True)
class Sheet:
    """Where one plot goes, and how the user wants it to look."""

    figure: Figure
    #: The user's own axes, if any.
    given: tuple[Axes, ...] = ()
    style: Mapping[str, Any] = field(default_factory=dict)
    resizable: bool = True

    def axes(self) -> Axes:
        return self.given[0] if self.given else self.figure.subplots()

    def resize(self, width: float, height: float) -> None:
        if self.resizable:
            self.figure.set_size_inches(width, height)

    def styled(self, **defaults: Any) -> dict[str, Any]:
        """The defaults of a plot's main artist, under the user's keywords."""
        from matplotlib.cbook import normalize_kwargs
        from matplotlib.lines import Line2D

        own = normalize_kwargs(dict(self.style), Line2D)
        # matplotlib takes limits or a norm, but not both.
        dropped = ("vmin", "vmax") if "norm" in own else ()
        return {key: value for key, value in defaults.items() if key not in dropped} | own


def blank_sheet() -> Sheet:
    """A figure that pyplot does not know of, and so needs no display and no closing."""
    module = require("matplotlib.figure", extra="plot", purpose="Plotting")
    return Sheet(module.Figure(figsize=SIZE, layout="compressed"))


def split(keywords: Mapping[str, Any], dims: Collection[str]) -> tuple[dict, dict]:
    """The keywords that select along dimensions, and those that are for matplotlib."""
    collections = require("matplotlib.collections", extra="plot", purpose="Plotting")
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    artists = (Line2D, Patch, collections.QuadMesh, collections.PathCollection)
    style = {name: value for name, value in keywords.items() if name not in dims}
    for name in style:
        if name not in _NOT_PROPERTIES and not any(hasattr(a, f"set_{name}") for a in artists):
            raise ValueError(
                f"{name!r} is neither a keyword of matplotlib's nor a dimension to select along; "
                f"the dimensions are {list(dims)}."
            )
    return {name: value for name, value in keywords.items() if name in dims}, style


def shown(draw: Callable[..., None], ax: Any, style: Mapping[str, Any], *args: Any) -> Figure:
    """Draw on `ax`, or on a new pyplot figure, which notebooks and ``plt.show()`` display."""
    pyplot = require("matplotlib.pyplot", extra="plot", purpose="Plotting")
    style = dict(style)
    size, title = style.pop("figsize", None), style.pop("title", None)
    given = () if ax is None else tuple(np.ravel(ax))
    if ax is not None and not (given and all(isinstance(each, pyplot.Axes) for each in given)):
        raise TypeError(f"ax must be matplotlib Axes, as from plt.subplots(); got {ax!r}.")
    if given and size is not None:
        raise ValueError("The figure of `ax` already has a size. Pass figsize to plt.subplots.")
    if given:
        # A subfigure's own figure is the whole one.
        figure = given[0].figure.figure
    else:
        figure = pyplot.figure(figsize=SIZE if size is None else size, layout="compressed")
    try:
        draw(Sheet(figure, given, style, resizable=not given and size is None), *args)
    except BaseException:
        if not given:
            pyplot.close(figure)
        raise
    if title is not None and not given and figure.get_suptitle():
        figure.suptitle(title)
    elif title is not None:
        (given or figure.axes)[0].set_title(title)
    figure._repr_mimebundle_ = partial(_on_display, figure)
    return figure


def _on_display(figure: Figure, **_: Any) -> dict:
    """A notebook shows a cell's value and then every open figure, so close one that is shown.

    IPython calls this hook of its display protocol, and then draws the figure as it usually does.
    """
    from matplotlib import pyplot

    if "inline" in pyplot.get_backend():
        pyplot.close(figure)
    return {}


def literal(text: object, width: int = 60) -> str:
    """A user's text on at most two lines, with no dollar sign read as mathematics."""
    printable = "".join(char if char.isprintable() else " " for char in str(text))
    lines = textwrap.wrap(printable, width, max_lines=2, placeholder=" …")
    return "\n".join(lines).replace("$", r"\$")


def heading(*parts: str) -> str:
    return literal(", ".join(filter(None, parts)))


def label_axis(axes: Axes, name: str, labels: np.ndarray) -> np.ndarray:
    """Name the x axis, and return positions on it for labels of any kind."""
    from matplotlib import dates, ticker

    axes.set_xlabel(literal(name))
    if labels.dtype.kind == "m":
        axes.set_xlabel(literal(f"{name} (hours)"))
        return labels / np.timedelta64(1, "h")
    if labels.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    if labels.dtype.kind in "fiuM":
        return labels

    # Strings, and dates in calendars that matplotlib does not know.
    dated = hasattr(labels[0], "calendar")
    unit = min(np.diff(np.unique(labels)), default=timedelta(1)) if dated else None

    def text(position: float, _: object) -> str:
        if unit is not None:
            return short(labels[0] + position * min(unit, timedelta(1)))
        inside = position == int(position) and 0 <= position < len(labels)
        return literal(short(labels[int(position)]), 14) if inside else ""

    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    axes.xaxis.set_major_formatter(ticker.FuncFormatter(text))
    if unit is None:
        return np.arange(len(labels))
    return np.array([(label - labels[0]) / min(unit, timedelta(1)) for label in labels])


def broken_at_gaps(x: np.ndarray, *series: np.ndarray) -> tuple[np.ndarray, ...]:
    """Positions and series (..., position) with a NaN in each unusually long step."""
    steps = np.diff(x).astype(np.float64)
    if not steps.size or (steps <= 0).any():
        return x, *series
    usual = np.quantile(steps, 0.5, method="lower")
    after = np.flatnonzero(steps > 1.5 * usual) + 1
    return np.insert(x, after, x[after - 1]), *(np.insert(y, after, np.nan, -1) for y in series)


def alone(values: np.ndarray) -> np.ndarray:
    """Which values a line would not show, having no neighbour."""
    present = np.pad(~np.isnan(values), 1)
    return present[1:-1] & ~present[:-2] & ~present[2:]


def short(label: Any) -> str:
    """A coordinate's value, briefly."""
    if isinstance(label, np.timedelta64):
        return f"{label / np.timedelta64(1, 'h'):g} h"
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    if isinstance(label, float | np.floating):
        return f"{label:.5g}"
    return str(label).removesuffix(" 00:00:00")


def coverage_axes(sheet: Sheet, title: str, ylabel: str) -> Axes:
    """Unit axes with the diagonal on which a calibrated forecast lies."""
    axes = sheet.axes()
    axes.plot([0, 1], [0, 1], color=GUIDE, linestyle="--", linewidth=1, label="calibrated")
    axes.set(xlim=(0, 1), ylim=(0, 1.02), xlabel="nominal coverage", ylabel=ylabel)
    axes.set_title(literal(title))
    return axes
