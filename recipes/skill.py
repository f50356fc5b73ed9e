"""xcpd against the classical ways of making an ensemble from one prediction.

Every netCDF file in FOLDER is one pair: `prediction` and `truth` on (time, ...) of one grid.
Each method is fitted on the first 75% of the times and makes 20 members for the rest. Scores
are unweighted, over the cells that are never NaN. A truth in mm/day is bounded at 0.

    python -m recipes.skill FOLDER
    python -m recipes.skill --smoke
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

import xcpd
from recipes import classical
from recipes.common.running import datasets, folder_parser, write_table

MEMBERS = 20
ALPHA = 0.1
TUNED = "xcpd tune"

#: The best energy score of a separate implementation of the five baselines, on the same splits:
#: a check that ours are not too weak. Only the table's last column uses it.
REFERENCE = {
    "alps_t2m_cesm_vs_era5": 1.174,
    "france_t2m_ipsl_vs_era5": 1.079,
    "france_tp_coarse_vs_era5": 0.170,
    "iberia_pr_ncep_vs_eobs": 1.626,
    "iberia_tas_ncep_vs_eobs": 1.164,
    "vietnam_tp_coarse_vs_era5": 0.755,
}


@dataclass(frozen=True)
class Split:
    past: xr.Dataset
    new: xr.Dataset
    bounds: tuple[float, None] | None

    @classmethod
    def of(cls, pair: xr.Dataset) -> "Split":
        pair = pair[["prediction", "truth"]].sortby("time").transpose("time", ...)
        pair = pair.where((pair.prediction.notnull() & pair.truth.notnull()).all("time"))
        cut = int(0.75 * pair.sizes["time"])
        if cut < MEMBERS:
            raise ValueError(f"{cut} times to fit on are too few for {MEMBERS} members.")
        bounds = (0, None) if pair.truth.attrs.get("units") == "mm/day" else None
        return cls(pair.isel(time=slice(cut)), pair.isel(time=slice(cut, None)), bounds)


#: An ensemble, and the calibration if the method has one.
Forecast = tuple[xr.DataArray, "xcpd.Calibration | None"]


def papers_method(split: Split, seed: int) -> Forecast:
    cal = xcpd.calibrate(split.past.prediction, split.past.truth, weights=None, bounds=split.bounds)
    return xcpd.sample(split.new.prediction, cal, MEMBERS, base="responses", seed=seed), cal


def tuned(split: Split, seed: int) -> Forecast:
    cal = xcpd.tune(
        split.past.prediction, split.past.truth, weights=None, bounds=split.bounds, missing="mask"
    )
    return xcpd.sample(split.new.prediction, cal, MEMBERS, seed=seed), cal


def baseline(method: Callable[..., np.ndarray], split: Split, seed: int) -> Forecast:
    valid = split.past.truth[0].notnull().values

    def cells(field: xr.DataArray) -> np.ndarray:
        return field.values[:, valid].astype(np.float64)

    def phase(part: xr.Dataset) -> np.ndarray:
        return ((part.time.dt.dayofyear - 1) / part.time.dt.days_in_year).values

    past, new = split.past, split.new
    problem = classical.Problem(
        cells(past.prediction), cells(past.truth), phase(past), cells(new.prediction), phase(new)
    )
    members = method(problem, MEMBERS, np.random.default_rng(seed))
    template = new.truth.expand_dims(sample=MEMBERS, axis=1)
    values = np.full(template.shape, np.nan)
    values[:, :, valid] = members if split.bounds is None else members.clip(*split.bounds)
    return template.copy(data=values), None


METHODS: dict[str, Callable[[Split, int], Forecast]] = {
    "Paper's, raw": papers_method,
    "Past errors added": partial(baseline, classical.past_errors),
    "MOS + past errors": partial(baseline, classical.mos),
    "EMOS + Schaake": partial(baseline, classical.emos_schaake),
    "Analogs": partial(baseline, classical.analogs),
    TUNED: tuned,
}


@dataclass(frozen=True)
class Result:
    energy: float
    field_coverage: float
    pointwise_coverage: float
    seconds: float


def evaluate(method: str, split: Split, seed: int) -> Result:
    start = time.perf_counter()
    ensemble, cal = METHODS[method](split, seed)
    ensemble = ensemble.compute()
    seconds = time.perf_counter() - start
    truth = split.new.truth
    scores = xcpd.verify(ensemble, truth, weights=None)
    if cal is None:
        inside = inside_members(ensemble, truth)
    else:
        inside = xcpd.contains(split.new.prediction, truth, cal, ALPHA)
    pointwise = scores.coverage.sel(nominal=1 - ALPHA)
    means = (
        float(values.mean(skipna=False)) for values in (scores.energy_score, inside, pointwise)
    )
    return Result(*means, seconds)


def inside_members(ensemble: xr.DataArray, truth: xr.DataArray) -> xr.DataArray:
    """Field coverage for a method without conformal sets, by rank.

    Truth and members are ranked by their distance from the mean of them all. If the truth is like
    a member its rank is uniform, and this averages to 1 − α.
    """
    centre = (ensemble.sum("sample", skipna=False) + truth) / (MEMBERS + 1)
    cells = [dim for dim in truth.dims if dim != "time"]
    own, members = (np.square(side - centre).mean(cells) for side in (truth, ensemble))
    return ((1 - ALPHA) * (MEMBERS + 1) - (members < own).sum("sample")).clip(0, 1)


def synthetic_pair() -> xr.Dataset:
    """Ten years of months from a model with a seasonal bias and too strong anomalies."""
    rng = np.random.default_rng(0)
    season = np.cos(2 * np.pi * np.arange(120) / 12)[:, None, None]
    signal, error = rng.normal(size=(2, 120, 4, 5)).cumsum(axis=2).cumsum(axis=3) / 3
    dims, attrs = ("time", "lat", "lon"), {"units": "K"}
    return xr.Dataset(
        {
            "prediction": (dims, 282 + 6 * season + 2 * signal, attrs),
            "truth": (dims, 280 + 9 * season + signal + 0.5 * error, attrs),
        },
        {
            "time": xr.date_range("2000-01-01", periods=120, freq="MS"),
            "lat": 40.0 + np.arange(4),
            "lon": np.arange(5.0),
        },
    )


def energy_rows(results: dict[str, dict[str, Result]]) -> Iterator[list[str]]:
    own, reference = [], []
    for name, row in results.items():
        best = min(result.energy for method, result in row.items() if method != TUNED)
        own.append(row[TUNED].energy / best)
        reference.append(row[TUNED].energy / REFERENCE.get(name, np.nan))
        cells = [
            f"{r.energy:.3f} ({r.field_coverage:.0%}, {r.pointwise_coverage:.0%})"
            for r in row.values()
        ]
        yield [name, *cells, _ratio(own[-1]), _ratio(reference[-1])]
    means = (_ratio(np.exp(np.log(ratios).mean())) for ratios in (own, reference))
    yield ["geometric mean", *[""] * len(METHODS), *means]


def _ratio(value: float) -> str:
    return "–" if np.isnan(value) else f"{value:.3f}"


def main(arguments: Sequence[str] | None = None) -> dict[str, dict[str, Result]]:
    parser = folder_parser("skill", __doc__, "pairs")
    parser.add_argument("--seed", type=int, default=0, help="for the draws (default: 0)")
    options = parser.parse_args(arguments)

    results: dict[str, dict[str, Result]] = {}
    for name, data in datasets(parser, options, synthetic_pair):
        split = Split.of(data)
        results[name] = {}
        for method in METHODS:
            result = results[name][method] = evaluate(method, split, options.seed)
            print(f"{name}: {method}: {result.energy:.3f} in {result.seconds:.1f} s", flush=True)

    write_table(
        options.output / "energy.md",
        ["Pair", *METHODS, "tune / best here", "tune / best reference"],
        energy_rows(results),
        caption="Energy score, lower is better (field and pointwise coverage, nominally 90%).",
    )
    write_table(
        options.output / "seconds.md",
        ["Pair", *METHODS],
        ([name, *(f"{r.seconds:.1f}" for r in row.values())] for name, row in results.items()),
        caption="Seconds to fit and to make the members.",
    )
    return results


if __name__ == "__main__":
    main()
