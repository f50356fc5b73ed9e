"""The commands and their flags, which are spelled as the API's options are."""

from __future__ import annotations

import argparse
import re
import textwrap
from collections.abc import Sequence
from typing import Any, NoReturn

from xcpd._front.cli import values
from xcpd._version import __version__

_INPUTS = """\
An input is a netCDF or GRIB file, a zarr store or its URL, a ZIP, or a pattern in
quotes, such as 'era5/t2m_*.nc'."""
_SCORES = (
    "l2 (default), l1, huber, knn, gaussian, student_t, sobolev, psd, wavelet, sobolev_psd, "
    "l2_spectral or trajectory; with parameters as in huber:delta=0.5"
)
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
        elif words[-1:] == ["--bounds"] and "," in word:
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

'xcpd COMMAND --help' lists a command's options.""",
    )
    parser.add_argument("--version", action="version", version=f"xcpd {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add in (_add_calibrate, _add_sample, _add_verify, _add_demo):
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


def _add_shared(parser: Any, output: str, what: str, timed: str) -> None:
    add = parser.add_argument
    add("-o", "--output", required=True, metavar=output, help=what)
    add("--overwrite", action="store_true", help="replace the output if it exists")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show progress bars (default: on a terminal)",
    )
    add = parser.add_argument_group("choosing the data").add_argument
    add(
        "--var",
        action="append",
        type=values.variable,
        metavar="MODEL=TRUTH",
        help="a variable's name on each side, or one NAME for both; repeat for several "
        "(default: all that match)",
    )
    add(
        "--start",
        type=values.date,
        metavar="DATE",
        help=f"the {timed}'s first time to use: 2001, 2001-03, 2001-03-15 or 2001-03-15T06",
    )
    add("--end", type=values.date, metavar="DATE", help="its last; 2010 includes all of 2010")
    add(
        "--attr",
        action="append",
        type=values.attribute,
        metavar="INPUT:VARIABLE.KEY=VALUE",
        help="set an attribute that a file lacks or has wrong, as in truth:tp.units=m/day",
    )
    add(
        "--storage-options",
        type=values.mapping,
        metavar="JSON",
        help="""fsspec options for every URL, such as '{"anon": true}'""",
    )


def _add_weights(group: Any) -> None:
    group.add_argument(
        "--weights",
        metavar="WEIGHTS",
        help="area (default), none (equal), or FILE[:VARIABLE] with a weight per cell",
    )


def _add_device(group: Any) -> None:
    group.add_argument("--device", choices=("cpu", "gpu"), help="where to compute (default: cpu)")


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
    _add_shared(parser, "CAL", "the zarr store to write", "prediction")
    group = parser.add_argument_group("calibration")
    add = group.add_argument
    add("--score", type=values.score, metavar="NAME", help=_SCORES)
    listed = {"action": "extend", "type": values.names}
    add("--dim", **listed, metavar="DIM[,...]", help="dimensions that count cases (default: time)")
    add(
        "--by",
        **listed,
        metavar="GROUP[,...]",
        help="calibrate separately per time.season, time.month or a dimension",
    )
    _add_weights(group)
    add(
        "--bounds",
        action="append",
        type=values.bounds,
        metavar="[VARIABLE=]LOW,HIGH",
        help="limits of the members in the truth's units, such as 0,none; repeat by variable",
    )
    add(
        "--correction",
        choices=("none", "bias", "linear", "pattern"),
        help="remove systematic error first (default: none)",
    )
    add(
        "--localize",
        nargs="?",
        type=values.settings,
        metavar="SETTINGS",
        help="use similar past cases; settings as in features=prediction+season,effective_size=60",
    )
    add(
        "--no-localize",
        dest="localize",
        action="store_const",
        const=None,
        help="keep --tune from trying it",
    )
    add(
        "--regrid",
        metavar="METHOD",
        help="bilinear, conservative, nearest, or an ESMF or SCRIP weights file "
        "(default: the grids must match)",
    )
    add(
        "--missing",
        choices=("raise", "mask", "drop"),
        help="on gaps beyond a fixed mask: stop (default), drop the cells, or drop the cases",
    )
    add(
        "--tune",
        action="store_true",
        help="choose --score, --correction and --localize out of sample, except those given",
    )
    _add_device(group)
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
        """,
    )
    parser.add_argument("calibration", metavar="CAL", help="a store from 'xcpd calibrate'")
    parser.add_argument("prediction", metavar="PREDICTION", help="the new prediction")
    parser.add_argument("-n", type=int, required=True, help="members for each case")
    _add_shared(parser, "ENSEMBLE", "the zarr store to write", "prediction")
    group = parser.add_argument_group("sampling")
    add = group.add_argument
    add(
        "--alpha",
        type=values.alpha,
        metavar="LEVELS",
        help="one level (0.1), a range (0.01,0.1), or one level per member (default: uniform)",
    )
    add(
        "--base",
        metavar="BASE",
        help="where members start: residuals (default), responses, gaussian, or a file of "
        "fields along 'sample'",
    )
    add("--seed", type=int, help="of the draws (default: 0)")
    add("--block", type=int, metavar="LENGTH", help="draw runs of this many consecutive residuals")
    add(
        "--repulsion",
        nargs="?",
        type=values.settings,
        metavar="SETTINGS",
        help="push members apart; settings as in steps=50,step_size=0.1",
    )
    add("--solver", choices=("auto", "euler"), help="euler is the paper's (default: auto)")
    add(
        "--on-failure",
        choices=("raise", "flag"),
        help="if a member misses its level: stop (default), or mark it in cpd_status",
    )
    _add_device(group)
    add = parser.add_argument_group("the store").add_argument
    sizes = {"type": values.settings, "metavar": "DIM=SIZE[,...]"}
    add("--chunks", **sizes, help="-1 is a whole dimension (default: whole fields, up to 8 MiB)")
    add("--shards", **sizes, help="put several chunks in each file")
    add("--codec", choices=("lz4", "zstd", "none"), help="compression (default: lz4)")
    add("--zarr-format", type=int, choices=(2, 3), help="(default: 3)")
    add(
        "--keepbits",
        type=values.keepbits,
        metavar="[VARIABLE=]BITS",
        help="round to this many bits of mantissa (default: keep all)",
    )
    add(
        "--no-check-space",
        dest="check_space",
        action="store_false",
        help="write even if the output, uncompressed, exceeds the free disk",
    )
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
    _add_shared(parser, "REPORT.html", "the report to write", "ensemble")
    scores = parser.add_argument_group("scores")
    scores.add_argument("--prediction", metavar="RAW", help="the raw prediction, to compare with")
    _add_weights(scores)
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
