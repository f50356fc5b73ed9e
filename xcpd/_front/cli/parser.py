"""The commands and their arguments."""

from __future__ import annotations

import argparse
import re
import textwrap
from collections.abc import Sequence
from typing import Any, NoReturn

from xcpd._front.cli import flag_groups, values
from xcpd._version import __version__

_INPUTS = """\
An input is a netCDF or GRIB file, a zarr store or its URL, a ZIP, or a pattern in
quotes, such as 'era5/t2m_*.nc'."""
_OPTIONAL_SETTINGS = ("--localize", "--repulsion")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # A flag that is not given is not passed, so that defaults live in the API alone.
        # Abbreviations would break whenever a flag is added.
        super().__init__(
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            **options,
        )

    def error(self, message: str) -> NoReturn:
        if re.match(r"unrecognized arguments: [^-]", message):
            message = textwrap.shorten(message, 120, placeholder=" ...")
            message += ". Put a pattern in quotes, as in 'tas_*.nc'"
        self.exit(2, f"xcpd: error: {message}. See '{self.prog} --help'.\n")


def parse(argv: Sequence[str]) -> dict[str, Any]:
    """The command's name and the options that were given."""
    parser = build_parser()
    if not argv:
        parser.exit(2, parser.format_help())
    return vars(parser.parse_args(_attach_values(argv)))


def _attach_values(argv: Sequence[str]) -> list[str]:
    """Keep argparse from taking a file for a flag's settings, or `-2,40` for a flag."""
    words: list[str] = []
    for word, following in zip(argv, [*argv[1:], ""], strict=True):
        if word in _OPTIONAL_SETTINGS and not re.match(r"\w+=[^/]*$", following):
            words.append(f"{word}=")
        elif words[-1:] in (["--bounds"], ["--thresholds"]) and "," in word:
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="xcpd",
        description="Turn one gridded prediction into a calibrated ensemble.",
        epilog="""\
example:
  xcpd calibrate hindcast.nc era5.nc -o cal.zarr
  xcpd sample cal.zarr forecast.nc -n 50 -o ensemble.zarr
  xcpd verify ensemble.zarr observed.nc -o report.html
  xcpd update cal.zarr forecast.nc observed.nc

'xcpd COMMAND --help' lists a command's options.""",
    )
    parser.add_argument("--version", action="version", version=f"xcpd {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    cycle = (_add_calibrate, _add_sample, _add_update)
    for add in (*cycle, _add_verify, _add_backtest, _add_info, _add_demo):
        add(commands).add_argument(
            "--debug", action="store_true", help="show the traceback of an error"
        )
    return parser


def _add_command(
    commands: Any, name: str, usage: str, summary: str, about: str, example: str
) -> Any:
    return commands.add_parser(
        name,
        prog=f"xcpd {name}",
        usage=f"%(prog)s {usage}",
        help=summary,
        description=about,
        epilog="examples:\n" + textwrap.indent(textwrap.dedent(example).strip(), "  "),
    )


def _add_calibrate(commands: Any) -> Any:
    parser = _add_command(
        commands,
        "calibrate",
        "PREDICTION TRUTH -o CAL [options]",
        "learn a prediction's errors from past cases",
        "Pair past predictions with what happened, save the calibration, and print its\n"
        f"summary.\n\n{_INPUTS}",
        """
        xcpd calibrate 'cesm/*.h0.*.nc' era5.nc --var TREFHT=t2m --regrid bilinear -o cal.zarr
        xcpd calibrate pair.nc pair.nc --var prediction=truth --end 2009 --tune -o cal.zarr
        xcpd calibrate model.zarr gauges.nc --bounds 0,none --by time.season -o cal.zarr
        """,
    )
    parser.add_argument("prediction", metavar="PREDICTION", help="past predictions")
    parser.add_argument("truth", metavar="TRUTH", help="what happened; may be the same file")
    flag_groups.add_output(parser, "CAL", "the zarr store to write")
    flag_groups.add_selection(parser, "prediction")
    flag_groups.add_calibration(parser).add_argument(
        "--tune",
        action="store_true",
        help="choose the settings out of sample, except those that are given",
    )
    return parser


def _add_sample(commands: Any) -> Any:
    parser = _add_command(
        commands,
        "sample",
        "CAL PREDICTION -n N -o ENSEMBLE [options]",
        "draw an ensemble around a new prediction",
        "Draw N members for each case and stream them to a zarr store. If the write is\n"
        f"interrupted, the same command resumes it.\n\n{_INPUTS}",
        """
        xcpd sample cal.zarr forecast.nc -n 50 -o ensemble.zarr
        xcpd sample cal.zarr 'ssp370/*.nc' -n 20 --start 2040 --block 12 -o ensemble.zarr
        xcpd sample cal.zarr forecast.nc -n 10 --alpha 0.01,0.1 -o extremes.zarr
        xcpd sample cal.zarr forecast.nc -n 50 --probability below=273.15 -o frost.nc
        """,
    )
    parser.add_argument("calibration", metavar="CAL", help="a store from 'xcpd calibrate'")
    parser.add_argument("prediction", metavar="PREDICTION", help="the new prediction")
    parser.add_argument("-n", type=int, required=True, help="members for each case")
    flag_groups.add_output(parser, "ENSEMBLE", "the zarr store, or FILE.nc, to write")
    flag_groups.add_selection(parser, "prediction")
    flag_groups.add_sampling(parser)
    flag_groups.add_products(parser)
    return parser


def _add_update(commands: Any) -> Any:
    parser = _add_command(
        commands,
        "update",
        "CAL PREDICTION TRUTH [options]",
        "learn from the cases that have been verified since",
        "Add each case whose truth has arrived, and follow the recent errors. Cases that were\n"
        "seen before are skipped, so it is safe to repeat. --window and --adapt are remembered.\n"
        f"If it is killed, the old calibration or the new is left whole.\n\n{_INPUTS}",
        "xcpd update cal.zarr 'forecasts/*.nc' 'observed/*.nc' --window 1000",
    )
    parser.add_argument("calibration", metavar="CAL", help="a store from 'xcpd calibrate'")
    parser.add_argument("prediction", metavar="PREDICTION", help="recent predictions")
    parser.add_argument("truth", metavar="TRUTH", help="what has happened so far")
    flag_groups.add_output(parser, "NEW", "another store to write (default: CAL)", required=False)
    flag_groups.add_selection(parser, "prediction")
    flag_groups.add_learning(parser)
    return parser


def _add_backtest(commands: Any) -> Any:
    parser = _add_command(
        commands,
        "backtest",
        "PREDICTION TRUTH --start DATE [options]",
        "replay sampling and learning on past cases",
        "Tune on what precedes --start, then sample and learn in turn with only the truths known\n"
        f"at each time, and print the mean scores and the coverage.\n\n{_INPUTS}",
        "xcpd backtest hindcast.nc era5.nc --start 2020 --every 5 -o report.html",
    )
    add = parser.add_argument
    add("prediction", metavar="PREDICTION", help="past predictions")
    add("truth", metavar="TRUTH", help="what happened; may be the same file")
    add("--start", dest="first", required=True, metavar="DATE", help="the first time to forecast")
    add("--every", type=int, metavar="TIMES", help="sampled between updates (default: 1)")
    add("-n", type=int, help="members for each case (default: 20)")
    add("--seed", type=int, help="of the draws (default: 0)")
    add("--thresholds", type=values.numbers, metavar="X[,...]", help="values for Brier scores")
    flag_groups.add_output(parser, "FILE", "a REPORT.html, or SCORES.nc by case", required=False)
    flag_groups.add_selection(parser, "prediction", start=False)
    flag_groups.add_calibration(parser)
    flag_groups.add_learning(parser)
    return parser


def _add_info(commands: Any) -> Any:
    parser = _add_command(
        commands,
        "info",
        "STORE | --gpu",
        "describe a store, or check the GPU",
        "Say what a calibration, an ensemble or any other zarr store or netCDF file holds.",
        "xcpd info cal.zarr\nxcpd info --gpu",
    )
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("store", nargs="?", default=None, metavar="STORE", help="a path or URL")
    add("--gpu", action="store_true", help="compare the GPU's results with the CPU's")
    flag_groups.add_storage(parser.add_argument)
    return parser


def _add_verify(commands: Any) -> Any:
    parser = _add_command(
        commands,
        "verify",
        "ENSEMBLE TRUTH -o REPORT.html [options]",
        "score an ensemble and write an HTML report",
        "Score an ensemble against what happened, print the mean scores, and write one\n"
        f"self-contained HTML report.\n\n{_INPUTS}",
        "xcpd verify ensemble.zarr 'observed/*.nc' -o report.html",
    )
    parser.add_argument("ensemble", metavar="ENSEMBLE", help="any ensemble, made by xcpd or not")
    parser.add_argument("truth", metavar="TRUTH", help="what happened")
    flag_groups.add_output(parser, "REPORT.html", "the report to write")
    flag_groups.add_selection(parser, "ensemble")
    scores = parser.add_argument_group("scores")
    scores.add_argument("--prediction", metavar="RAW", help="the raw prediction, to compare with")
    flag_groups.add_weights(scores)
    return parser


def _add_demo(commands: Any) -> Any:
    parser = _add_command(
        commands,
        "demo",
        "[DIR]",
        "downscale a climate run, start to finish, offline",
        "Downscale a coarsened climate run, write a calibration, an ensemble and a figure,\n"
        "and print the coverage of held-out years. Needs: pip install 'xcpd[demo]'",
        "xcpd demo\nxcpd demo first-look",
    )
    parser.add_argument(
        "folder", nargs="?", default="xcpd-demo", metavar="DIR", help="(default: xcpd-demo)"
    )
    return parser
