"""The settings of localisation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from xcpd._checks import check_choice, check_count

FEATURES = ("prediction", "season", "track", "pooled")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Localizer:
    """How to find the past cases that resemble a new one.

    They give the new case its thresholds and the fields that its members start from.

    Parameters
    ----------
    features : str or sequence of str, optional
        ``"prediction"``: its pattern, mean and spread. ``"season"``: the time of year.
        ``"track"``: mean speed, spread of speed, mean curvature and mean turn of a predicted track.
        ``"pooled"``: the paper's mean, spread and 8 × 8 means, of the covariates if there are any
        and otherwise of the prediction. The default is the covariates alone if there are any, and
        otherwise the prediction and, for dated cases, the season.
    covariates : str, sequence of str, DataArray or Dataset, optional
        Names of coordinates or variables that come with every prediction, or labelled values that
        cover both the calibration cases and the cases to come.
    bandwidth : float, optional
        Use the paper's rule: Gaussian weights of this width on standardised features, and a
        weighted quantile. It has no coverage guarantee. As in the paper, only the thresholds are
        then local, and members start from any past case.
    effective_size : int, optional
        About how many cases stand in for a new one. The default is 4√n, and at least 30.
    shift : float, default 1
        With ``base="residuals"``, a member starts at a similar case's truth plus this share of the
        difference between the new prediction and that case's. 1 is the new prediction plus the
        past residual; 0 is the past truth itself, which keeps the dry areas of rain.

    Examples
    --------
    >>> Localizer(features="season", effective_size=60)
    Localizer(features=('season',), effective_size=60)
    """

    features: str | Sequence[str] | None = None
    covariates: Any = None
    bandwidth: float | None = None
    effective_size: int | None = None
    shift: float = 1.0

    def __post_init__(self) -> None:
        if self.features is not None:
            object.__setattr__(self, "features", _names("features", self.features))
            for feature in self.features:
                check_choice("Each of features", feature, FEATURES)
            if not self.features and self.covariates is None:
                raise ValueError(f"features is empty: choose from {FEATURES}, or give covariates.")
        if not (self.covariates is None or hasattr(self.covariates, "coords")):
            object.__setattr__(self, "covariates", _names("covariates", self.covariates))
        if self.bandwidth is not None:
            if not (isinstance(self.bandwidth, Real) and 0 < float(self.bandwidth) < float("inf")):
                raise ValueError(f"bandwidth must be a positive number; got {self.bandwidth!r}.")
            if self.effective_size is not None:
                raise ValueError("Give either bandwidth or effective_size: each sets the other.")
            if self.shift != 1:
                raise ValueError("shift needs bases from similar cases: leave bandwidth out.")
            object.__setattr__(self, "bandwidth", float(self.bandwidth))
        if self.effective_size is not None:
            size = check_count("effective_size", self.effective_size, 2)
            object.__setattr__(self, "effective_size", size)
        if not (isinstance(self.shift, Real) and 0 <= float(self.shift) <= 1):
            raise ValueError(f"shift must be a number from 0 to 1; got {self.shift!r}.")
        object.__setattr__(self, "shift", float(self.shift))

    def __repr__(self) -> str:
        shown = {name: repr(value) for name, value in vars(self).items() if value is not None}
        if not isinstance(self.covariates, tuple | None):
            shown["covariates"] = f"<{type(self.covariates).__name__}>"
        if self.shift == 1:
            del shown["shift"]
        return f"Localizer({', '.join(f'{name}={value}' for name, value in shown.items())})"


def as_localizer(localize: Localizer | bool | None) -> Localizer | None:
    if localize is None or isinstance(localize, bool):
        return Localizer() if localize else None
    if not isinstance(localize, Localizer):
        raise TypeError(f"localize must be None, True or an xcpd.Localizer; got {localize!r}.")
    return localize


def _names(option: str, value: Any) -> tuple[str, ...]:
    names = (value,) if isinstance(value, str) else value
    if not isinstance(names, tuple | list) or not all(isinstance(name, str) for name in names):
        labelled = ", or a labelled DataArray" if option == "covariates" else ""
        raise TypeError(f"{option} must be a name or a list of names{labelled}; got {value!r}.")
    return tuple(names)
