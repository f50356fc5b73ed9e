"""``ensemble.cpd.plot``."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcpd._checks import check_count
from xcpd._front.plot import drawing, score_drawing
from xcpd._front.plot.canvas import shown, split
from xcpd._front.plot.view import View, first_member
from xcpd._labels import Labelled
from xcpd._progress import progress_bar
from xcpd._workflow.verify import verify_pairs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class EnsemblePlots:
    """Figures of an ensemble. Each method returns a matplotlib `Figure`.

    `variable` picks one of a `Dataset`'s variables; the default is the first. `truth` is paired by
    label, as in `verify`, and values are then shown in its units. `ax` is where to draw.

    Further keywords that name a dimension select by label, as in ``time="2003-01-17", level=500``.
    A dimension that is neither shown nor selected is taken at its first label, and the title says
    which. The others go to matplotlib, as do ``cmap``, ``vmax``, ``color`` and ``figsize``.
    """

    def __init__(self, ensemble: xr.DataArray | xr.Dataset) -> None:
        self._ensemble = ensemble

    def members(
        self,
        truth: Labelled | None = None,
        *,
        n: int = 5,
        variable: str | None = None,
        ax: Axes | Sequence[Axes] | None = None,
        **at: Any,
    ) -> Figure:
        """The first `n` members of one case beside the truth, on one colour scale.

        With `ax`, there are only as many maps as axes; one `Axes` shows the first member.
        """
        n = check_count("n", n)
        view = View.of(self._ensemble, truth, variable)
        at, style = split(at, view.dims)
        return shown(drawing.members, ax, style, view, view.field(at), n)

    def spread(self, *, variable: str | None = None, ax: Axes | None = None, **at: Any) -> Figure:
        """A map of the members' standard deviation in one case."""
        view = View.of(self._ensemble, None, variable)
        at, style = split(at, view.dims)
        return shown(drawing.spread, ax, style, view, view.field(at))

    def exceedance(
        self,
        threshold: float,
        *,
        below: bool = False,
        variable: str | None = None,
        ax: Axes | None = None,
        **at: Any,
    ) -> Figure:
        """A map of the share of members above `threshold`, or below it, in one case."""
        threshold = _one_number(threshold)
        view = View.of(self._ensemble, None, variable)
        at, style = split(at, view.dims)
        return shown(drawing.exceedance, ax, style, view, view.field(at), threshold, below)

    def coverage(
        self,
        truth: Labelled,
        *,
        weights: Any = "area",
        variable: str | None = None,
        ax: Axes | None = None,
        **at: Any,
    ) -> Figure:
        """Pointwise coverage of the members' central intervals against their nominal level."""
        return self._of_counts(score_drawing.coverage, truth, weights, variable, ax, at)

    def rank_histogram(
        self,
        truth: Labelled,
        *,
        weights: Any = "area",
        variable: str | None = None,
        ax: Axes | None = None,
        **at: Any,
    ) -> Figure:
        """The truth's rank among the members, over all cells and cases. Flat is calibrated."""
        return self._of_counts(score_drawing.rank_histogram, truth, weights, variable, ax, at)

    def spectra(
        self,
        truth: Labelled | None = None,
        *,
        weights: Any = "area",
        variable: str | None = None,
        ax: Axes | None = None,
        **at: Any,
    ) -> Figure:
        """Power against wavenumber, averaged over up to 8 evenly spaced cases."""
        view = View.of(self._ensemble, truth, variable, weights=weights)
        at, style = split(at, view.dims)
        return shown(drawing.spectra, ax, style, view, at)

    def band(
        self,
        truth: Labelled | None = None,
        *,
        along: str | None = None,
        bands: Labelled | None = None,
        variable: str | None = None,
        ax: Axes | None = None,
        **at: Any,
    ) -> Figure:
        """The members' median and central intervals along one dimension.

        `along` may be a dimension of the field or of the cases. By default the line runs along the
        middle row of the grid. `bands` adds the result of ``prediction.cpd.bands(cal)``.
        """
        view = View.of(self._ensemble, truth, variable)
        at, style = split(at, view.dims)
        line = view.line(along, at)
        if bands is None:
            return shown(drawing.band, ax, style, view, line)
        if "bound" not in getattr(bands, "dims", ()):
            raise ValueError("bands needs a 'bound' dimension; pass prediction.cpd.bands(cal).")
        reference = first_member(self._ensemble) if truth is None else truth
        pairs = view.layout.pair(bands.rename(bound="sample"), reference)
        _, labels, limits = View(view.layout, pairs, False, view.index).line(line[0], at)
        if limits.where != line[2].where or not np.array_equal(labels, line[1]):
            raise ValueError(
                f"The ensemble is shown at {line[2].where} with {len(line[1])} points, but the "
                f"bands at {limits.where} with {len(labels)}. Make both from the same prediction."
            )
        return shown(drawing.band, ax, style, view, line, limits.members)

    def _of_counts(
        self,
        draw: Callable[..., None],
        truth: Labelled,
        weights: Any,
        variable: str | None,
        ax: Axes | None,
        keywords: dict[str, Any],
    ) -> Figure:
        if truth is None:
            raise TypeError("This plot needs the truth; got None.")
        view = View.of(self._ensemble, truth, variable, weights=weights)
        at, style = split(keywords, view.pairs.cases.dims)
        view.rows(at)  # Refuses a selection that holds no case.
        scores = verify_pairs(view.layout, view.pairs, extent="counts")
        scores = scores.isel(variable=view.index, missing_dims="ignore").sel(at)
        with progress_bar("Verifying"):
            scores = scores.compute()
        return shown(draw, ax, style, scores, view.name)


def _one_number(threshold: Any) -> float:
    if not isinstance(threshold, Real | xr.DataArray | np.ndarray) or np.ndim(threshold):  # type: ignore[arg-type]
        raise TypeError(f"threshold must be one number, such as 273.15; got {threshold!r}.")
    if math.isnan(threshold):
        raise ValueError("threshold must be a number, such as 273.15; got nan.")
    return float(threshold)
