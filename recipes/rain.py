"""Is daily rain from `tune` rain that a hydrologist could use?

It tunes on the first three quarters of a pair of daily grids, samples the rest in runs of ten
days, and prints each property of the members over the truth's. The file holds `prediction` and
`truth`, in mm a day.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr

import xcpd
from recipes.common.running import markdown_table

MEMBERS, BLOCK, WET_DAY = 20, 10, 1.0


def properties(rain: np.ndarray, follows: np.ndarray) -> dict[str, float]:
    """Of (members, days, rows, columns). `follows` flags the days with no gap before them."""
    cells = rain[..., np.isfinite(rain).all(axis=(0, 1))]
    dry, anomaly = cells < WET_DAY, cells - cells.mean(axis=1, keepdims=True)
    spells = dry.sum() - (dry[:, 1:] & dry[:, :-1])[:, follows].sum()
    steps = np.concatenate([np.diff(np.sqrt(rain), axis=axis).ravel() for axis in (2, 3)])
    return {
        "Exact zeros": (cells == 0).mean(),
        "Mean": cells.mean(),
        "Dry spell": dry.sum() / spells,
        "Roughness": np.nanmean(steps**2),
        "99.9th percentile": np.quantile(cells, 0.999),
        "Lag-1 correlation": (anomaly[:, 1:] * anomaly[:, :-1])[:, follows].mean() / anomaly.var(),
    }


def ratios(members: xr.DataArray, truth: xr.DataArray) -> dict[str, float]:
    follows = np.diff(truth.time) == np.timedelta64(1, "D")
    members, truth = (side.where(truth.notnull().all("time")) for side in (members, truth))
    made, real = properties(members.values, follows), properties(truth.values[None], follows)
    return {name: float(made[name] / real[name]) for name in real}


def made_up() -> xr.Dataset:
    signal, error = np.random.default_rng(0).normal(size=(2, 60, 3, 3)).cumsum(axis=1) / 4
    rain = {"prediction": signal, "truth": signal + error}
    fields = {name: (("time", "y", "x"), 9 * (x - x.mean()).clip(0)) for name, x in rain.items()}
    return xr.Dataset(fields, {"time": xr.date_range("2000", periods=60)})


def measure(pair: xr.Dataset) -> dict[str, dict[str, float]]:
    prediction, truth = pair.prediction.rename("pr"), pair.truth.rename("pr")
    split = round(0.75 * len(truth))
    past, new = prediction[:split], prediction[split:]
    found = {"Prediction": ratios(new.clip(0).expand_dims("sample"), truth[split:])}
    for name, fit in (("`calibrate`", xcpd.calibrate), ("`tune`", xcpd.tune)):
        cal = fit(past, truth, bounds=(0, None), missing="keep")
        found[name] = ratios(xcpd.sample(new, cal, MEMBERS, block=BLOCK).compute(), truth[split:])
    return found


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("file", type=Path, nargs="?", help="a netCDF file")
    source.add_argument("--smoke", action="store_true", help="made-up data, to see that it runs")
    args = parser.parse_args(argv)
    found = measure(made_up() if args.smoke else xr.load_dataset(args.file))
    rows = [[name, *(f"{x:.2f}" for x in row.values())] for name, row in found.items()]
    print(markdown_table(["Over the truth's", *found["Prediction"]], rows))


if __name__ == "__main__":
    main()
