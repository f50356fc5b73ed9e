"""A climate projection as an ensemble, beside xsdba's quantile delta mapping.

It takes a model's monthly "tas" for the past and for a scenario, and ERA5's monthly "t2m".

The model: any CMIP6 model's table "Amon" from ESGF, for "historical" and for one "ssp".
ERA5: make an account at https://cds.climate.copernicus.eu and request from
"reanalysis-era5-single-levels-monthly-means" the product "monthly_averaged_reanalysis" and the
variable "2m_temperature", as unarchived netCDF, for a region.
"""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xcpd
from recipes.common import monthly
from recipes.common.running import make_parser, new_figure, write_figure, write_table

MEMBERS = 20
OBSERVED, MODEL, TUNED, QDM = "Observed", "Raw model", "xcpd tune", "xsdba QDM"


def with_xcpd(run: xr.DataArray, observed: xr.DataArray, correction: str) -> xr.DataArray:
    """The whole job. The run and the observations keep their own grids."""
    fit = xcpd.tune if correction == "auto" else xcpd.calibrate
    cal = fit(run, observed, correction=correction, regrid="bilinear")
    return xcpd.sample(run, cal, MEMBERS).compute()


def with_xsdba(run: xr.DataArray, observed: xr.DataArray, periods: list[slice]) -> xr.DataArray:
    """Each calendar month and each period by itself, as is usual."""
    from xsdba import QuantileDeltaMapping

    past = run.sel(time=observed.time)
    fit = QuantileDeltaMapping.train(observed, past, nquantiles=15, group="time.month", kind="+")
    return xr.concat([fit.adjust(run.sel(time=period)) for period in periods], "time")


def weather(field: xr.DataArray) -> xr.DataArray:
    """Departures from each member's monthly means and straight trend."""
    left = field.groupby("time.month") - field.groupby("time.month").mean()
    return left - xr.polyval(left.time, left.polyfit("time", 1).polyfit_coefficients)


def figures(field: xr.DataArray, observed: xr.DataArray, past: slice, future: slice) -> list[str]:
    before = field.sel(time=past)
    bias = (before - observed).groupby("time.month").mean().mean(set(field.dims) & {"sample"})
    usual = weather(before)
    row = [np.sqrt((bias**2).mean()), usual.std(), (usual - usual.mean(["lat", "lon"])).std()]
    if (after := field.sel(time=future)).size:
        seasons = [part.groupby("time.season").mean(...) for part in (before, after)]
        warming = seasons[1] - seasons[0]
        row += [after.mean() - before.mean(), warming.loc["DJF"], warming.loc["JJA"]]
        row += [weather(after).std() / usual.std()]
    return [f"{float(value):.2f}" for value in row] + [""] * (7 - len(row))


def draw(results: dict[str, xr.DataArray], future: slice, path: Path) -> None:
    figure, ((left, right),) = new_figure(1, 2, size=(10, 3.6), width_ratios=[2, 1])
    means = {name: field.mean(["lat", "lon"]) for name, field in results.items()}
    colours = {MODEL: "0.6", QDM: "C1", "xcpd linear": "C3", "xcpd bias": "C4", OBSERVED: "k"}
    for name, colour in {TUNED: "C0", **colours}.items():
        if name not in means:
            continue
        years = means[name].groupby("time.year").mean()
        if name == TUNED:
            band = years.quantile([0.05, 0.95], "sample")
            left.fill_between(years.year, *band, color=colour, alpha=0.25, lw=0)
        if name != "xcpd bias":
            middle = years.mean(set(years.dims) & {"sample"})
            left.plot(years.year, middle, color=colour, lw=1.2, label=name)
        if name not in (MODEL, "xcpd linear"):
            own = means[name] if name == OBSERVED else means[name].sel(time=future)
            share, edges = np.histogram(weather(own), np.arange(-8.5, 9), density=True)
            right.plot(edges[1:] - 0.5, share, color=colour, lw=1.2, label=name)
    left.set(title="Yearly means, with 90% of the tuned members", ylabel="K")
    right.set(title="Monthly departures", xlabel="K", ylabel="share per K")
    for axes in (left, right):
        axes.legend(frameon=False, fontsize="small", loc="upper left")
    write_figure(path, figure)


def made_up() -> tuple[xr.DataArray, xr.DataArray]:
    """A run that is 2 K too warm and warms by 3 K, and observations of its first half."""
    rng, years = np.random.default_rng(0), np.arange(720)[:, None, None] / 12
    climate = 283 - 8 * np.cos(2 * np.pi * years) + years / 20
    noise = rng.normal(size=(2, 720, 1, 1)) + 0.3 * rng.normal(size=(2, 720, 3, 3))
    run = monthly.made_up(climate + 2 + noise[0], "tas", "K")
    return run, monthly.made_up(climate + 1.5 * noise[1], "t2m", "K")[:360]


def main(argv: list[str] | None = None) -> None:
    parser = make_parser("projection", __doc__)
    for option in ("--historical", "--scenario", "--era5"):
        parser.add_argument(option, type=Path, nargs="+", help="netCDF file(s)")
    args = parser.parse_args(argv)
    if args.historical and args.scenario and args.era5:
        run = monthly.read_monthly([*args.historical, *args.scenario], ("tas", "TREFHT"))
        last = monthly.read_monthly(args.historical, ("tas", "TREFHT")).time[-1]
        observed = monthly.read_monthly(args.era5, ("t2m",)).sel(time=slice(last))
    elif args.scale == "smoke":
        run, observed = made_up()
    else:
        parser.error("give --historical, --scenario and --era5; --help says how to get them")

    _, observed = monthly.interpolate(run, observed)
    past = slice(*observed.time.values[[0, -1]])
    future = slice(*run.time.values[run.time > past.stop][[0, -1]])
    results = {OBSERVED: observed, MODEL: run.interp(lat=observed.lat, lon=observed.lon)}
    try:
        results[QDM] = with_xsdba(results[MODEL], observed, [past, future])
    except ImportError:
        print("Install xsdba to see it in the comparison.")
    results[TUNED] = with_xcpd(run, observed, "auto")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*free run")
        results |= {f"xcpd {how}": with_xcpd(run, observed, how) for how in ("linear", "bias")}

    header = ["Bias", "Weather", "Local detail", "Warming", "Winter", "Summer", "Later weather"]
    write_table(
        args.output / "projection.md",
        ["Method", *header],
        ([name, *figures(field, observed, past, future)] for name, field in results.items()),
        caption="In K, except for the last column, which is a ratio to the past's.",
    )
    draw(results, future, args.output / "projection.png")


if __name__ == "__main__":
    main()
