"""xcpd against EMOS, EasyUQ and a quantile forest on weather forecasts at stations.

Every netCDF file in FOLDER is one archive: `truth` on (time, ...), and `prediction` on the same
dimensions, with either a further one, `member`, or a variable `spread`. The attribute `predictors`
names further variables, and the attribute `floor` (0) marks rain. Each method is fitted on the
first 75% of the dates and makes 20 members for the rest. It needs scikit-learn.

    python -m recipes.forecasts FOLDER
    python -m recipes.forecasts --smoke
"""

import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

import xcpd
from recipes import postprocessing
from recipes.common.running import datasets, folder_parser, write_table
from recipes.postprocessing import Archive

MEMBERS, SEEDS = 20, 3
TUNED, RAW = "xcpd tune", "Raw ensemble"
PEERS = {
    "EMOS": postprocessing.emos,
    "EMOS, all predictors": partial(postprocessing.emos, predictors=True),
    "EasyUQ": postprocessing.easyuq,
    "Quantile forest": postprocessing.quantile_forest,
}


class Result(NamedTuple):
    crps: float
    energy: float
    #: The share of truths within the members' range.
    within: float


def flat(values: xr.DataArray, truth: xr.DataArray, *last: str) -> np.ndarray:
    """As (dates, cells, *last): the leads and stations of a date are one vector."""
    array = values.transpose(*truth.dims, *last).values.astype(np.float64)
    return array.reshape(len(array), -1, *array.shape[truth.ndim :])


def as_archive(data: xr.Dataset) -> Archive:
    truth, day = data.truth, data.time.dt.dayofyear.values
    members = flat(data.prediction, truth, "member") if "member" in data.dims else None
    if members is None:
        mean = flat(data.prediction, truth)
        spread = flat(data.spread, truth) if "spread" in data else None
    else:
        present = np.ma.masked_invalid(members)
        mean, spread = (a.filled(np.nan) for a in (present.mean(-1), present.std(-1, ddof=1)))
    angle, whole_year = 2 * np.pi * day / 365.25, np.unique(data.time.dt.month).size > 6
    return Archive(
        n=int(0.75 * day.size),
        truth=flat(truth, truth),
        mean=mean,
        spread=spread,
        members=members,
        predictors=[flat(data[name], truth) for name in data.attrs.get("predictors", "").split()],
        day_of_year=day,
        season=np.column_stack([np.cos(angle), np.sin(angle)])[:, : 2 * whole_year],
        rain="floor" in data.attrs,
    )


def score(archive: Archive, ensemble: np.ndarray) -> Result:
    """Means over the new dates of the plain scores of (dates, cells, members)."""
    rows = []
    for x, y, scored in zip(ensemble, archive.truth[archive.n :], archive.scored, strict=True):
        if scored.any():
            miss, apart = x[scored] - y[scored, None], x[scored, :, None] - x[scored, None]
            crps = abs(miss).mean() - abs(apart).mean() / 2
            energy = np.sqrt((miss**2).mean(0)).mean() - np.sqrt((apart**2).mean(0)).mean() / 2
            rows.append([crps, energy, np.mean((miss.min(1) <= 0) & (miss.max(1) >= 0))])
    return Result(*np.mean(rows, axis=0))


def tuned(data: xr.Dataset, n: int) -> Iterator[np.ndarray]:
    """Members for each seed, from the archive as it is: float32, members, gaps and all."""
    predictors = data.attrs.get("predictors", "").split() + ["spread"] * ("spread" in data)
    prediction = data[["prediction", *predictors]].rename(prediction="truth")
    past, new = {"time": slice(n)}, {"time": slice(n, None)}
    cal = xcpd.tune(
        prediction.isel(past),
        data[["truth"]].isel(past),
        predictors=predictors or None,
        bounds=(data.attrs.get("floor"), None),
        weights=None,
    )
    for seed in range(SEEDS):
        members = xcpd.sample(prediction.isel(new), cal, MEMBERS, seed=seed)
        yield flat(members.truth, data.truth, "sample")


def evaluate(data: xr.Dataset) -> dict[str, Result]:
    data = data.transpose("time", ...)
    archive, results = as_archive(data), {}

    def mean_score(ensembles: Iterator[np.ndarray]) -> Result:
        return Result(*np.mean([score(archive, members) for members in ensembles], axis=0))

    if archive.members is not None:
        results[RAW] = score(archive, archive.members[archive.n :])
    for name, method in PEERS.items():
        if archive.predictors or "predictors" not in name:
            shuffle = partial(postprocessing.schaake_shuffle, archive, method(archive), MEMBERS)
            results[name] = mean_score(shuffle(np.random.default_rng(s)) for s in range(SEEDS))
    return results | {TUNED: mean_score(tuned(data, archive.n))}


def synthetic_archive() -> xr.Dataset:
    """A biased and overconfident ensemble, whose truth is normal about its mean less 2."""
    rng = np.random.default_rng(0)
    signal, error = rng.normal(size=(2, 400, 3))
    noise = rng.normal(size=(400, 3, 10))
    members = 3 * signal[..., None] + 2 + 0.3 * (noise - noise.mean(axis=-1, keepdims=True))
    truth = np.where(rng.random(signal.shape) < 0.05, np.nan, 3 * signal + error)
    dims = ("time", "station", "member")
    return xr.Dataset(
        {"prediction": (dims, members), "truth": (dims[:2], truth)},
        {"time": xr.date_range("2000-01-01", periods=400), "station": list("ABC")},
    )


def rows(results: dict[str, dict[str, Result]], field: str) -> Iterator[list[str]]:
    ratios = []
    for name, row in results.items():
        values = {method: getattr(result, field) for method, result in row.items()}
        ratios.append(values[TUNED] / min(values[peer] for peer in PEERS if peer in values))
        cells = (f"{values[m]:.3f}" if m in values else "–" for m in (RAW, *PEERS, TUNED))
        yield [name, *cells, f"{ratios[-1]:.3f}"]
    yield ["geometric mean", *[""] * (len(PEERS) + 2), f"{np.exp(np.log(ratios).mean()):.3f}"]


def main(arguments: Sequence[str] | None = None) -> dict[str, dict[str, Result]]:
    parser = folder_parser("forecasts", __doc__, "forecasts")
    options = parser.parse_args(arguments)

    results = {}
    for name, data in datasets(parser, options, synthetic_archive):
        start = time.perf_counter()
        results[name] = evaluate(data)
        print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)

    header = ["Archive", RAW, *PEERS, TUNED, "tune / best peer"]
    for field, title in [("crps", "CRPS"), ("energy", "Energy score")]:
        path = options.output / f"{field}.md"
        write_table(path, header, rows(results, field), caption=f"{title}, lower is better.")
    write_table(
        options.output / "within.md",
        ["Archive", "EMOS", TUNED],
        ([n, *(f"{row[m].within:.1%}" for m in ("EMOS", TUNED))] for n, row in results.items()),
        caption=f"Truths within the range of the {MEMBERS} members.",
    )
    return results


if __name__ == "__main__":
    main()
