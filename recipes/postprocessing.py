"""Standard post-processing of ensemble forecasts at stations, on plain arrays.

Each method returns its quantiles at `LEVELS` for the new dates, as (dates, cells, levels). A cell
is one station at one lead.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse, special

LEVELS = (np.arange(200) + 0.5) / 200
_TREES, _FEWEST_SEEN, _FEWEST_TO_REGRESS, _SEASON_DAYS = 100, 20, 100, 45


@dataclass(frozen=True)
class Archive:
    """Arrays on (dates, cells), of which the first `n` dates are for fitting."""

    n: int
    truth: np.ndarray
    mean: np.ndarray
    spread: np.ndarray | None
    #: (dates, cells, members)
    members: np.ndarray | None
    predictors: list[np.ndarray]
    day_of_year: np.ndarray
    #: The cosine and sine of the time of year; no columns if the archive has one season.
    season: np.ndarray
    rain: bool

    @property
    def known(self) -> np.ndarray:
        return np.isfinite(self.mean + self.truth)

    @property
    def past_errors(self) -> np.ndarray:
        return (self.truth - self.mean)[: self.n]

    @property
    def scored(self) -> np.ndarray:
        """(new dates, cells): where there is a truth, a forecast and some history."""
        return self.known[self.n :] & (self.known[: self.n].sum(axis=0) >= _FEWEST_SEEN)

    def histories(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each scored cell, and the dates that it is fitted on."""
        past = self.known[: self.n]
        for cell in np.flatnonzero(self.scored.any(axis=0)):
            yield cell, np.flatnonzero(past[:, cell])

    def blank(self) -> np.ndarray:
        return np.full((*self.scored.shape, LEVELS.size), np.nan)


def emos(archive: Archive, *, predictors: bool = False) -> np.ndarray:
    """For each cell, by likelihood: a normal, or for rain a censored logistic on square roots.

    The location follows the ensemble's mean and the log scale its spread, and both the season.
    """
    if archive.n < _FEWEST_TO_REGRESS:
        return _bias_and_spread(archive)
    n, rain, result = archive.n, archive.rain, archive.blank()
    root = np.sqrt if rain else np.asarray
    mean, spread = root(archive.mean), archive.spread
    if rain and archive.members is not None:
        mean, spread = root(archive.members).mean(axis=-1), root(archive.members).std(axis=-1)
    for cell, past in archive.histories():
        further = [root(values[:, cell]) for values in archive.predictors if predictors]
        doubt = [] if spread is None else [np.log(spread[:, cell] + 0.02)]
        x = _design([mean[:, cell], archive.season, *further], past)
        z = _design([archive.season, *doubt], past)
        a, b = _likeliest(x[past], z[past], root(archive.truth[past, cell]), rain)
        standard = special.logit(LEVELS) if rain else special.ndtri(LEVELS)
        values = (x[n:] @ a)[:, None] + np.exp(z[n:] @ b)[:, None] * standard
        result[:, cell] = np.maximum(values, 0) ** 2 if rain else values
    return result


def _bias_and_spread(archive: Archive) -> np.ndarray:
    """For short archives. Each cell's variance is shrunk halfway to that of all."""
    errors, count = archive.past_errors, archive.known[: archive.n].sum(axis=0)
    errors = np.ma.masked_invalid(errors)
    variance = errors.var(axis=0, ddof=1).filled(np.nan)
    scale = np.sqrt((variance + np.nanmean(variance)) / 2 * (1 + 1 / np.maximum(count, 1)))
    centre = archive.mean[archive.n :] + errors.mean(axis=0).filled(np.nan)
    values = centre[..., None] + scale[:, None] * special.ndtri(LEVELS)
    return np.maximum(values, 0) if archive.rain else values


def _design(columns: list[np.ndarray], past: np.ndarray) -> np.ndarray:
    x = np.column_stack(columns)
    x = (x - np.nanmean(x[past], axis=0)) / (np.nanstd(x[past], axis=0) + 1e-9)
    return np.column_stack([np.ones(len(x)), np.nan_to_num(x)])


def _likeliest(x: np.ndarray, z: np.ndarray, y: np.ndarray, rain: bool) -> list[np.ndarray]:
    """The coefficients of the location on `x`, and of the log scale on `z`."""
    count, wet = x.shape[1], y > 0 if rain else np.ones(len(y))

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        log_scale = z @ weights[count:]
        u = (y - x @ weights[:count]) / np.exp(log_scale)
        value, slope = u**2 / 2, u
        if rain:
            value = np.logaddexp(0, -u) + wet * np.logaddexp(0, u)
            slope = wet * special.expit(u) - special.expit(-u)
        gradient = np.r_[-x.T @ (slope / np.exp(log_scale)), z.T @ (wet - slope * u)]
        return (value + wet * log_scale).mean(), gradient / len(y)

    slopes = np.linalg.lstsq(x, y, rcond=None)[0]
    start = np.r_[slopes, np.log((y - x @ slopes).std()), np.zeros(z.shape[1] - 1)]
    return np.split(optimize.minimize(loss, start, jac=True, method="L-BFGS-B").x, [count])


def easyuq(archive: Archive) -> np.ndarray:
    """For each cell, isotonic distributional regression on the ensemble's mean."""
    result = archive.blank()
    for cell, past in archive.histories():
        x, place, count = np.unique(
            archive.mean[past, cell], return_inverse=True, return_counts=True
        )
        y, new = archive.truth[past, cell], np.nan_to_num(archive.mean[archive.n :, cell])
        values = np.unique(y)
        if values.size > 500:
            values = np.unique(np.quantile(y, np.linspace(0, 1, 500), method="nearest"))
        shares = (np.bincount(place, y <= value) / count for value in values)
        fits = (optimize.isotonic_regression(s, weights=count, increasing=False) for s in shares)
        cdf = np.column_stack([np.interp(new, x, fit.x) for fit in fits])
        result[:, cell] = _quantiles(cdf, values)
    return result


def _quantiles(cdf: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values[np.minimum([np.searchsorted(row, LEVELS) for row in cdf], len(values) - 1)]


def quantile_forest(archive: Archive) -> np.ndarray:
    """One forest for all cells, on every input. It learns the error, or for rain the amount."""
    from sklearn.ensemble import RandomForestRegressor

    n, mean, scored, past = archive.n, archive.mean, archive.scored, archive.known[: archive.n]
    centre = np.zeros_like(mean) if archive.rain else mean + _cell_means(archive.past_errors)
    columns = [mean, mean - _cell_means(mean[:n]), np.arange(mean.shape[1]), *archive.predictors]
    columns += [*archive.season.T[..., None], *[archive.spread] * (archive.spread is not None)]
    table = np.stack(np.broadcast_arrays(*columns), axis=-1)
    x, y = table[:n][past], (archive.truth - centre)[:n][past]
    x, y = x[np.argsort(y)], np.sort(y)
    leaf = 40 if archive.rain or not archive.predictors else 20
    forest = RandomForestRegressor(
        _TREES, min_samples_leaf=leaf, max_features=0.4, max_samples=0.5, random_state=0
    ).fit(x, y)
    nodes = max(tree.tree_.node_count for tree in forest.estimators_)

    def leaves(rows: np.ndarray) -> sparse.csr_array:
        index = (forest.apply(rows) + nodes * np.arange(_TREES)).ravel()
        starts = np.arange(0, index.size + 1, _TREES)
        return sparse.csr_array((np.ones(index.size), index, starts), (len(rows), nodes * _TREES))

    old, new, result = leaves(x), leaves(table[n:][scored]), archive.blank()
    weights = (old * (1 / _TREES / np.maximum(old.sum(axis=0), 1))).T.tocsr()
    cdfs = ((new[i : i + 500] @ weights).toarray().cumsum(1) for i in range(0, new.shape[0], 500))
    result[scored] = np.concatenate([_quantiles(cdf, y) for cdf in cdfs])
    return result + centre[n:, :, None]


def _cell_means(values: np.ndarray) -> np.ndarray:
    return np.ma.masked_invalid(values).mean(axis=0).filled(np.nan)


def schaake_shuffle(
    archive: Archive, quantiles: np.ndarray, members: int, rng: np.random.Generator
) -> np.ndarray:
    """Evenly spaced quantiles, ranked like the errors of past dates of the same season."""
    errors, day = archive.past_errors, archive.day_of_year
    near = abs((day[: archive.n] - day[archive.n :, None] + 182) % 365 - 182) <= _SEASON_DAYS
    near[near.sum(axis=1) < members] = True
    past = np.stack([errors[rng.choice(np.flatnonzero(row), members, False)].T for row in near])
    centre = _cell_means(errors)
    spread = np.sqrt(_cell_means((errors - centre) ** 2))
    guess = centre[:, None] + spread[:, None] * rng.normal(size=past.shape)
    ranks = np.lexsort((rng.random(past.shape), np.where(np.isnan(past), guess, past))).argsort(-1)
    step = LEVELS.size // members
    spaced = (quantiles[..., step // 2 - 1 :: step] + quantiles[..., step // 2 :: step]) / 2
    return np.take_along_axis(spaced, ranks, axis=-1)
