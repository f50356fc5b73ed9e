"""From labelled archives to a calibration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from xcpd._labels import Labelled
from xcpd._model.analogues.localizer import Localizer, as_localizer
from xcpd._model.margins import KINDS
from xcpd._model.settings import Settings
from xcpd._numerics.scores import Score, resolve_score
from xcpd._progress import passes
from xcpd._workflow.bounds import Limits, warn_of_missing_bounds
from xcpd._workflow.calibration import Calibration
from xcpd._workflow.ordered import Ordered
from xcpd._workflow.training import prepare

Names = str | Sequence[str] | None


def calibrate(
    prediction: Labelled,
    truth: Labelled,
    *,
    score: str | Score = "l2",
    dim: Names = None,
    by: Names = None,
    weights: str | xr.DataArray | None = "area",
    bounds: Limits | Mapping[str, Limits] | None = None,
    correction: str | None = None,
    localize: Localizer | bool | None = None,
    regrid: Any = None,
    missing: str = "raise",
    ordered: Ordered = None,
    margins: Any = None,
    predictors: Names = None,
    device: str | None = None,
) -> Calibration:
    """Learn from past predictions and truths how far a prediction lies from what happens.

    The threshold at level α is the k-th smallest of the n scores, k = ⌈(1 − α)(n + 1)⌉. A new case
    that is exchangeable with the old ones scores no more with probability at least 1 − α.

    Parameters
    ----------
    prediction, truth : DataArray or Dataset
        Paired by time, cell and variable, whatever their names, order, units and calendars. A
        prediction with a member dimension that the truth lacks is an ensemble: its mean is the
        prediction, and `margins` use its spread.
    score : str or xcpd.scores.Score
        How the distance between two fields is measured. A score that needs fitting takes the
        earliest cases for that, and is calibrated on the rest.
    dim : str or sequence of str, optional
        The dimensions that count cases; time by default. All others are sampled jointly.
    by : str or sequence of str, optional
        Calibrate separately per ``"time.season"``, ``"time.month"`` or any coordinate. Lead times
        are always separate.
    weights : "area", None or DataArray
        True cell areas, equal weights, or your own.
    bounds : (low, high) or mapping of them by variable, optional
        Limits for members, in the truth's units. None is no limit.
    correction : {None, "bias", "linear", "pattern", "climate"}
        Remove the seasonal mean error; also a slope per cell; also a regression on leading EOFs.
        "climate" is for a free-running climate model: members have the observed weather and the
        run's slow change, so they depend on the prediction's other times. See :doc:`/climate`.
    localize : bool or Localizer, optional
        Take thresholds and base fields from the past cases that resemble each new one.
    regrid : {"bilinear", "conservative", "nearest"}, xesmf.Regridder or path, optional
        How to bring the prediction onto the truth's grid, if they differ.
    missing : {"raise", "keep", "mask", "drop"}
        For gaps beyond a fixed mask: refuse, use every value that is there, leave out those cells,
        or leave out those cases.
    ordered : list of tuples of names, optional
        Variables that members keep in order at every cell, as in ``[("tasmin", "tasmax")]``.
    margins : str, scikit-learn regressor or list of these, optional
        Model each cell's own distribution, in place of a `correction`: "location_scale";
        "censored", for values with mass at a bound; or those improved by a "forest", a "kernel"
        regression on patterns, a "blend" of those two, the "spatial" structure of the prediction,
        or your own regressor. A list is blended too. See :doc:`/margins`.
    predictors : str or sequence of str, optional
        Further variables of the prediction, which the margins use and which are not sampled.
    device : {"cpu", "gpu"}, optional
        Where scores are computed; by default, where the data is.
    """
    asked = parse_margins(margins, correction, predictors, bounds)
    settings = Settings(
        resolve_score(score), correction, as_localizer(localize), missing=missing, margins=asked
    )
    options = {"dim": dim, "by": by, "weights": weights, "regrid": regrid, "predictors": predictors}
    with passes("Calibrating"):
        training = prepare(prediction, truth, settings, bounds, device, options, ordered)
        if evident := training.evident_bounds():
            if "censored" in (settings.margins or ()):
                training = training.within(evident)
            else:
                warn_of_missing_bounds(evident, training.layout)
        return Calibration(training.calibrated(training.settings))


def parse_margins(
    margins: Any, correction: str | None, predictors: Names, bounds: object
) -> tuple[Any, ...] | None:
    if margins is None and predictors:
        margins = "location_scale" if bounds is None else "censored"
    if margins is None:
        return None
    if correction == "climate":
        raise ValueError(
            "correction='climate' uses only a free run's slow change, so it takes no margins or "
            "predictors: those regress on the run's weather, which would remove that change. Leave "
            "them out, or leave out the correction if this is a forecast."
        )
    if correction is not None:
        raise ValueError(
            f"margins and predictors take the place of correction={correction!r}. Give only one."
        )
    asked = tuple(margins) if isinstance(margins, list | tuple) else (margins,)
    names = [name for kind in KINDS for name in kind.names]
    for item in asked or [margins]:
        is_estimator = (
            hasattr(item, "fit") and hasattr(item, "predict") and not isinstance(item, type)
        )
        if not (item in names if isinstance(item, str) else is_estimator):
            raise ValueError(
                f"margins must be one of {', '.join(map(repr, names))}, a scikit-learn regressor "
                f"such as Ridge(), or a list of these; got {item!r}."
            )
    return asked
