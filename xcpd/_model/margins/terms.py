"""The terms on which one variable's location and scale are regressed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from xcpd._model import folds
from xcpd._model.cases import CaseTable, sees_seasons
from xcpd._model.filling import cell_means, root_mean_square, with_nan
from xcpd._model.margins.base import Stored
from xcpd._model.margins.scaled import LOGISTIC_SPREAD, Variable
from xcpd._model.pairs import DOUBT, INPUT, NEIGHBOUR, PREDICTION, Batch
from xcpd._numerics.device import Array, namespace
from xcpd._numerics.missing import LARGEST_VALUE
from xcpd._numerics.pooled_ridge import Columns
from xcpd._numerics.regression import harmonics
from xcpd._numerics.resident import resident

#: With fewer years than this, a trend is weather.
_TREND_YEARS = 3
#: A trend is continued for a quarter of the archive's length, and then stays level.
_FURTHEST = 1.5
_KEYS = ("harmonics", "years", "names", "powered", "means", "slopes", "spreads", "unit", "bends")


class Design(NamedTuple):
    """location = offset + unit × its terms, and logistic scale = unit × exp(its terms)."""

    offset: Array
    unit: Array | float
    location: Columns
    scale: Columns
    #: For each of the last terms of the location, where its input is missing, or None.
    lacking: list[Array | None]
    #: The standard error of the offset, if some of it is a guess.
    doubt: Array | None = None


class Terms(Protocol):
    @property
    def floor(self) -> float:
        """The least that a local term's coefficient in the location may be."""

    @classmethod
    def fit(cls, sample: Batch, cases: CaseTable, variable: Variable) -> Self:
        """From a `sample` of one group's `cases`."""

    @property
    def kinds(self) -> tuple[list[str], list[str]]:
        """For the location and the scale, each term's kind. Terms of a kind share a penalty."""

    def design(self, batch: Batch, variable: Variable, part: slice) -> Design:
        """At some of the variable's cells."""

    def dump(self) -> Stored: ...


def cells_of(batch: Batch, name: str, variable: Variable, part: slice = slice(None)) -> Array:
    return batch.fields[name][:, variable.block.cells][:, part]


@dataclass(frozen=True, eq=False)
class InputTerms:
    """The season, a trend, the prediction, and what each further input adds to the prediction.

    A missing input is taken to add nothing, which is its expected value given the prediction.
    """

    floor = -np.inf

    harmonics: int
    #: The first and last valid time, and the share of a trend that lasts beyond them; or None.
    years: list[float] | None
    #: The prediction, then the further inputs; and whether each takes the variable's power.
    names: list[str]
    powered: list[bool]
    #: (inputs, cells), and for each input its slope on the prediction and its spread beyond that.
    means: np.ndarray
    slopes: list[float]
    spreads: list[float]
    unit: float
    #: Above a bound, where the response to the prediction may bend: (knot, mean, spread) of each.
    bends: list[list[float]]

    @classmethod
    def fit(cls, sample: Batch, cases: CaseTable, variable: Variable) -> InputTerms:
        names = [PREDICTION, *sorted(name for name in sample.fields if name.startswith(INPUT))]
        raw = [with_nan(cells_of(sample, name, variable)) for name in names]
        powered = [i == 0 or not (values < variable.low).any() for i, values in enumerate(raw)]
        inputs = [variable.powered(v) if p else v for v, p in zip(raw, powered, strict=True)]
        means = np.stack([cell_means(values) for values in inputs])
        own, slopes, spreads = inputs[0] - means[0], [], []
        for i, values in enumerate(inputs):
            anomaly = values - means[i]
            slopes.append(_slope(own, anomaly) if i else 0.0)
            # An input that only repeats the prediction leaves rounding, which must stay small.
            least = 1e-3 * root_mean_square(anomaly) + 1e-6 * root_mean_square(means[i])
            spreads.append(max(root_mean_square(anomaly - slopes[-1] * own), least))
        truth = variable.clipped(with_nan(sample.truth[:, variable.block.cells]))
        error = variable.powered(truth) - inputs[0]
        unit = root_mean_square(error - cell_means(error)) / LOGISTIC_SPREAD
        count = min(3, folds.count(cases.occasion) // 12) * sees_seasons(cases.phase)
        years = [float(cases.valid.min()), float(cases.valid.max())]
        trend = None
        if years[1] - years[0] >= _TREND_YEARS - 0.1:
            trend = [*years, _lasting_share(error, sample.cases.valid, *years)]
        bends = _bends(inputs[0], truth, variable)
        return cls(count, trend, names, powered, means, slopes, spreads, unit, bends)

    @property
    def kinds(self) -> tuple[list[str], list[str]]:
        season = ["season", "fine season", "fine season"][: self.harmonics] * 2
        common = [*season, *["trend"] * bool(self.years)]
        further = ["neighbour" if n.startswith(NEIGHBOUR) else "input" for n in self.names[1:]]
        kinds = [*common, *["bend"] * (len(self.bends) or 1), "own", *further]
        return ["constant", *kinds], ["log scale", *kinds]

    def common(self, cases: CaseTable) -> np.ndarray:
        columns = harmonics(cases.phase, self.harmonics)
        if self.years:
            first, last, lasting = self.years
            place = np.clip(2 * (cases.valid - first) / (last - first) - 1, -_FURTHEST, _FURTHEST)
            columns = np.column_stack([columns, 1.7 * place * np.where(abs(place) > 1, lasting, 1)])
        return columns.astype(np.float32)

    def standardised(
        self, batch: Batch, variable: Variable, part: slice = slice(None)
    ) -> tuple[Array, list[Array], list[Array | None]]:
        """The power of the prediction; each input, standardised; and where each is missing."""
        xp, columns, lacking = namespace(batch.prediction), [], []
        means = resident(self.means, batch.prediction)[:, part]
        offset = variable.powered(cells_of(batch, PREDICTION, variable, part))
        own = offset - means[0]
        for i, name in enumerate(self.names):
            values = own
            if i:
                raw = xp.asarray(cells_of(batch, name, variable, part))
                values = (variable.powered(raw) if self.powered[i] else raw) - means[i]
                values -= self.slopes[i] * own
            absent = ~(abs(raw if i else own) < LARGEST_VALUE) | xp.isnan(values)
            lacking.append(absent if xp is not np or absent.any() else None)
            values = values if lacking[-1] is None else xp.where(absent, 0, values)
            columns.append((values / self.spreads[i]).astype(np.float32, copy=False))
        return offset, columns, lacking

    def design(self, batch: Batch, variable: Variable, part: slice) -> Design:
        offset, columns, lacking = self.standardised(batch, variable, part)
        xp, common, doubt = namespace(offset), self.common(batch.cases), None
        if DOUBT in batch.fields:
            error = xp.asarray(cells_of(batch, DOUBT, variable, part))
            doubt = variable.powered(cells_of(batch, PREDICTION, variable, part) + error) - offset
        # The scale is an exponential, which inputs beyond those of the archive must not blow up.
        tame = [column / xp.sqrt(1 + column * column / 4) for column in columns]
        bends = [
            xp.nan_to_num((xp.minimum(offset, knot) - mean) / spread).astype(np.float32, copy=False)
            for knot, mean, spread in self.bends
        ] or [tame[0] * tame[0] - 0.6]
        location, scale = Columns(common, [*bends, *columns]), Columns(common, [*bends, *tame])
        return Design(offset, self.unit, location, scale, lacking[1:], doubt)

    def dump(self) -> Stored:
        return dict(zip(_KEYS, vars(self).values(), strict=True))

    @classmethod
    def load(cls, stored: Stored) -> InputTerms:
        return cls(*(stored[key] for key in _KEYS))


def _slope(own: np.ndarray, anomaly: np.ndarray) -> float:
    both = np.isfinite(anomaly + own)
    x, y = own[both].astype(np.float64), anomaly[both].astype(np.float64)
    return float(x @ y / (x @ x)) if x.any() else 0.0


def _lasting_share(error: np.ndarray, valid: np.ndarray, first: float, last: float) -> float:
    """Errors wander from year to year, so a trend counts as far as whole years establish it."""
    from scipy.special import stdtrit

    year = np.floor(last - valid).astype(int)
    years = np.unique(year[year < int(last - first + 0.1)])
    if years.size < _TREND_YEARS:
        return 0.0
    anomaly = np.nan_to_num(error - cell_means(error))
    means = np.array([anomaly[year == own].mean(axis=0, dtype=np.float64) for own in years])
    means, time = means - means.mean(axis=0), years - years.mean()
    explained = ((time @ means) ** 2).sum() / (time @ time)
    noise = max((means**2).sum() - explained, 1e-300) / (years.size - 2)
    return float(explained / (explained + noise * stdtrit(years.size - 2, 0.975) ** 2))


def _bends(prediction: np.ndarray, truth: np.ndarray, variable: Variable) -> list[list[float]]:
    """Small amounts decide whether it rains and large ones how much, so each has its own slope."""
    if not variable.bounded:
        return []
    values, wet = prediction[np.isfinite(prediction)], prediction[variable.side(truth) == 0]
    if not (variable.side(truth) != 0).any() or not np.isfinite(wet).any():
        return []
    knots = np.unique(np.nanquantile(wet, [0.2, 0.5, 0.85])).tolist()
    capped = ((knot, np.minimum(values, knot).astype(np.float64)) for knot in knots)
    return [[knot, float(own.mean()), float(own.std())] for knot, own in capped if own.std() > 0]
