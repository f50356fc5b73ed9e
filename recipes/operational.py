"""From an (init, lead) forecast archive to a zarr ensemble, and on to exceedance probabilities.

The stores are laid out as in WeatherBench 2: forecasts on (time, prediction_timedelta, longitude,
latitude), and their truth on (time, longitude, latitude). Without your own, a made-up pair is used.

    python -m recipes.operational --forecasts hres.zarr --truth era5.zarr \\
        --start 2020-12-01 --leads 24 72 120 --above 2m_temperature=303.15
"""

import argparse

import numpy as np
import pandas as pd
import xarray as xr

import xcpd
from recipes.common.archive import write_synthetic_archive
from recipes.common.running import make_parser, new_figure, write_figure, write_table

LEAD = "prediction_timedelta"
EVENTS = {"2m_temperature": 303.15, "total_precipitation_24hr": 0.005}
#: Members, and the days and latitudes of the made-up archive. The paper has no such study.
SCALES = {"smoke": (5, 60, 8), "laptop": (30, 365, 32), "paper": (50, 730, 120)}


def event(text):
    name, _, level = text.partition("=")
    try:
        return name, float(level)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 2m_temperature=303.15") from None


def parse(argv):
    parser = make_parser("operational", __doc__)
    add = parser.add_argument
    add("--forecasts", help="zarr store of forecasts")
    add("--truth", help="zarr store of analyses on the same grid")
    add("--start", type=pd.Timestamp, help="first init to sample (default: the last tenth)")
    add("--leads", type=float, nargs="+", metavar="HOURS", help="default: all")
    add("--above", type=event, nargs="+", metavar="VARIABLE=LEVEL", help=f"default: {EVENTS}")
    args = parser.parse_args(argv)
    if (args.forecasts is None) != (args.truth is None):
        parser.error("pass both --forecasts and --truth, or neither")
    return args


def brier_rows(probability, forecast, observed, climate, levels):
    """Area-weighted Brier scores, by variable and lead."""
    area = np.cos(np.deg2rad(observed.latitude)).clip(0)
    outcome = (observed > levels).where(observed.notnull())
    scores = [
        ((guess - outcome) ** 2).weighted(area).mean(set(outcome.dims) - {LEAD}).compute()
        for guess in (probability, 1.0 * (forecast > levels), climate)
    ]
    for name, level in levels.items():
        for i, hours in enumerate(observed[LEAD].values / np.timedelta64(1, "h")):
            yield f"{name} > {level:g}", f"{hours:g}", *(float(s[name][i]) for s in scores)


def draw(probability, observed, levels):
    figure, axes = new_figure(len(levels), 2, size=(9, 3 * len(levels)), width_ratios=[2.2, 1])
    for (left, right), (name, level) in zip(axes, levels.items(), strict=True):
        chance, value = xr.align(probability[name], observed[name].compute())
        first = dict.fromkeys(set(chance.dims) - {"latitude", "longitude"}, 0) | {LEAD: -1}
        options = {"x": "longitude", "y": "latitude", "ax": left}
        chance[first].plot(vmin=0, vmax=1, cmap="Blues", cbar_kwargs={"label": ""}, **options)
        value[first].plot.contour(levels=[float(level)], colors="C3", linewidths=0.8, **options)
        left.set_title(f"P({name} > {level:g}), longest lead; red: observed", size="medium")

        table = xr.Dataset({"chance": chance, "value": value}).to_dataframe().dropna()
        bins = table.assign(hit=table.value > float(level)).groupby(table.chance.round(1))
        right.plot([0, 1], [0, 1], "k:", bins.chance.mean(), bins.hit.mean(), "o-")
        right.set(xlabel="forecast probability", ylabel="observed frequency")
    return figure


def main(argv=None):
    args = parse(argv)
    members, days, rows = SCALES[args.scale]
    levels = xr.Dataset(dict(args.above or EVENTS))
    stores = args.forecasts, args.truth
    if args.forecasts is None:
        stores = write_synthetic_archive(args.output, days, rows)
    forecasts, truth = (xr.open_zarr(s, decode_timedelta=True)[list(levels)] for s in stores)
    if args.leads:
        forecasts = forecasts.sel({LEAD: pd.to_timedelta(args.leads, unit="h")})
    start = args.start or forecasts.indexes["time"][-max(forecasts.sizes["time"] // 10, 1)]

    # Once: calibrate, a lead at a time, against only the truths known by the start. Censored
    # margins regress each cell's centre and spread, and give rain its chance of being exactly 0.
    known = truth.sel(time=slice(None, start))
    bounds = {name: (0, None) for name in levels if "precipitation" in name}
    margins = "censored" if bounds else "location_scale"
    hindcasts = forecasts.sel(time=forecasts.time < start)
    cal = hindcasts.cpd.calibrate(known, bounds=bounds or None, margins=margins)
    cal.to_zarr(args.output / "calibration.zarr", overwrite=True)

    # Every cycle: sample and write. Without overwrite=True, an interrupted write resumes.
    cal = xcpd.open_calibration(args.output / "calibration.zarr")
    forecast = forecasts.sel(time=slice(start, None))
    forecast.cpd.sample(cal, members).cpd.to_zarr(args.output / "ensemble.zarr", overwrite=True)

    # Downstream needs only xarray.
    ensemble = xr.open_zarr(args.output / "ensemble.zarr", decode_timedelta=True)[list(levels)]
    probability = (ensemble > levels).where(ensemble.notnull()).mean("sample").drop_attrs()
    probability.to_netcdf(args.output / "exceedance.nc")

    # Later, when the truth is in.
    valid = forecast.time + forecast[LEAD]
    valid = valid.sel(time=valid.isin(truth.time).all(LEAD))
    if valid.size == 0:
        print(f"Wrote {args.output / 'exceedance.nc'}; there is no truth to verify it yet.")
        return
    observed = truth.rename(time="valid_time").sel(valid_time=valid)
    with xr.open_dataset(args.output / "exceedance.nc", decode_timedelta=True, chunks={}) as saved:
        write_table(
            args.output / "brier.md",
            ["Event", "Lead (h)", "Ensemble", "The forecast alone", "Past frequency"],
            brier_rows(saved, forecast, observed, (known > levels).mean("time"), levels),
            caption=f"Brier scores (lower is better): {members} members, {len(valid)} inits.",
        )
        # The figure's data are held in memory, so it shows at most a month of inits.
        figure = draw(saved, observed.isel(time=slice(31)), levels)
    write_figure(args.output / "exceedance.png", figure)


if __name__ == "__main__":
    main()
