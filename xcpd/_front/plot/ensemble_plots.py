"""``ensemble.cpd.plot``."""

from __future__ import annotations

import math
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcpd._checks import check_count
from xcpd._front.plot import drawing
from xcpd._front.plot.canvas import shown
from xcpd._front.plot.view import Labelled, View, first_member
from xcpd._workflow.verify import verify_pairs

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class EnsemblePlots:
    """Figures of an ensemble. Each method returns a matplotlib `Figure`.

    `variable` picks one of a `Dataset`'s variables; the default is the first. Further keywords
    select by label, as in ``time="2003-01-17", level=500``. A dimension that is neither shown nor
    selected is taken at its first label, and the title says which. `truth` is paired by label, as
    in `verify`, and values are then shown in its units.
    """

    def __init__(self, ensemble: xr.DataArray | xr.Dataset) -> None:
        self._ensemble = ensemble

    def members(
        self, truth: Labelled | None = None, *, n: int = 5, variable: str | None = None, **at: Any
    ) -> Figure:
        """The first `n` members of one case beside the truth, on one colour scale."""
        n = check_count("n", n)
        view = View.of(self._ensemble, truth, variable)
        return shown(drawing.members, view, view.field(at), n)

    def spread(self, *, variable: str | None = None, **at: Any) -> Figure:
        """A map of the members' standard deviation in one case."""
        view = View.of(self._ensemble, None, variable)
        return shown(drawing.spread, view, view.field(at))

    def exceedance(
        self, threshold: float, *, below: bool = False, variable: str | None = None, **at: Any
    ) -> Figure:
        """A map of the share of members above `threshold`, or below it, in one case."""
        if not isinstance(threshold, Real | xr.DataArray | np.ndarray) or np.ndim(threshold):
            raise TypeError(f"threshold must be one number, such as 273.15; got {threshold!r}.")
        if math.isnan(threshold):
            raise ValueError("threshold must be a number, such as 273.15; got nan.")
        view = View.of(self._ensemble, None, variable)
        return shown(drawing.exceedance, view, view.field(at), float(threshold), below)

    def coverage(
        self, truth: Labelled, *, weights: Any = "area", variable: str | None = None
    ) -> Figure:
        """Pointwise coverage of the members' central intervals against their nominal level."""
        return shown(drawing.coverage, *self._verified(truth, weights, variable))

    def rank_histogram(
        self, truth: Labelled, *, weights: Any = "area", variable: str | None = None
    ) -> Figure:
        """The truth's rank among the members, over all cells and cases. Flat is calibrated."""
        return shown(drawing.rank_histogram, *self._verified(truth, weights, variable))

    def spectra(
        self,
        truth: Labelled | None = None,
        *,
        weights: Any = "area",
        variable: str | None = None,
        **at: Any,
    ) -> Figure:
        """Power against wavenumber, averaged over up to 8 evenly spaced cases."""
        return shown(drawing.spectra, View.of(self._ensemble, truth, variable, weights=weights), at)

    def band(
        self,
        truth: Labelled | None = None,
        *,
        along: str | None = None,
        bands: Labelled | None = None,
        variable: str | None = None,
        **at: Any,
    ) -> Figure:
        """The members' median and central intervals along one dimension.

        `along` may be a dimension of the field or of the cases. By default the line runs along the
        middle row of the grid. `bands` adds the result of ``prediction.cpd.bands(cal)``.
        """
        view = View.of(self._ensemble, truth, variable)
        line = view.line(along, at)
        if bands is None:
            return shown(drawing.band, view, line)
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
        return shown(drawing.band, view, line, limits.members)

    def _verified(
        self, truth: Labelled, weights: Any, variable: str | None
    ) -> tuple[xr.Dataset, str]:
        if truth is None:
            raise TypeError("This plot needs the truth; got None.")
        view = View.of(self._ensemble, truth, variable, weights=weights)
        scores = verify_pairs(view.layout, view.pairs, texture=False)
        scores = scores.isel(variable=view.index, missing_dims="ignore")
        return scores[["coverage", "rank_histogram"]].compute(), view.name
