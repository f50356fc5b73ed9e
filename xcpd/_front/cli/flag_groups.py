"""The groups of flags, which are spelled as the API's options are."""

from __future__ import annotations

import argparse
from typing import Any

from xcpd._front.cli import values
from xcpd._model.gaps import MISSING_RULES
from xcpd._model.margins.shift import CORRECTIONS

_SCORES = (
    "l2 (default), l1, huber, knn, gaussian, student_t, sobolev, psd, wavelet, sobolev_psd, "
    "l2_spectral or trajectory; with parameters as in huber:delta=0.5"
)


def add_output(parser: Any, name: str, what: str, *, required: bool = True) -> None:
    add = parser.add_argument
    add("-o", "--output", required=required, metavar=name, help=what)
    add("--overwrite", action="store_true", help="replace the output if it exists")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show progress bars (default: on a terminal)",
    )


def add_selection(parser: Any, timed: str, *, start: bool = True) -> None:
    add = parser.add_argument_group("choosing the data").add_argument
    add(
        "--var",
        action="append",
        type=values.variable,
        metavar="MODEL=TRUTH",
        help="a variable's name on each side, or one NAME for both; repeat for several "
        "(default: all that match)",
    )
    if start:
        forms = "2001, 2001-03, 2001-03-15 or 2001-03-15T06"
        add("--start", type=values.date, metavar="DATE", help=f"the first time to use: {forms}")
    add("--end", type=values.date, metavar="DATE", help=f"the {timed}'s last; 2010 is all of 2010")
    add(
        "--attr",
        action="append",
        type=values.attribute,
        metavar="INPUT:VARIABLE.KEY=VALUE",
        help="set an attribute that a file lacks or has wrong, as in truth:tp.units=m/day",
    )
    add_storage(add)


def add_storage(add: Any) -> None:
    add(
        "--storage-options",
        type=values.mapping,
        metavar="JSON",
        help="""fsspec options for every URL, such as '{"anon": true}'""",
    )


def add_weights(group: Any) -> None:
    group.add_argument(
        "--weights",
        metavar="WEIGHTS",
        help="area (default), none (equal), or FILE[:VARIABLE] with a weight per cell",
    )


def add_device(group: Any) -> None:
    group.add_argument("--device", choices=("cpu", "gpu"), help="where to compute (default: cpu)")


def add_calibration(parser: Any) -> Any:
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
    add_weights(group)
    add(
        "--bounds",
        action="append",
        type=values.bounds,
        metavar="[VARIABLE=]LOW,HIGH",
        help="limits of the members in the truth's units, such as 0,none; repeat by variable",
    )
    add(
        "--ordered",
        action="append",
        type=values.chain,
        metavar="LOW,HIGH",
        help="variables that members keep in order, such as tasmin,tasmax; repeat for several",
    )
    add(
        "--correction",
        choices=[kind or "none" for kind in (*CORRECTIONS, "climate")],
        help="remove systematic error first; climate is for a free run (default: none, or chosen "
        "by tuning)",
    )
    add(
        "--margins",
        **listed,
        metavar="KIND[,...]",
        help="location_scale, censored, kernel, forest, spatial or blend; several are blended "
        "(default: none, or chosen by tuning)",
    )
    add("--predictors", **listed, metavar="NAME[,...]", help="further variables for the margins")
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
        help="keep tuning from trying it",
    )
    add(
        "--regrid",
        metavar="METHOD",
        help="bilinear, conservative, nearest, or an ESMF or SCRIP weights file "
        "(default: the grids must match)",
    )
    add(
        "--missing",
        choices=MISSING_RULES,
        help="on gaps beyond a fixed mask: stop (default), leave out the cells or the cases, or "
        "use what is there (default when tuning)",
    )
    add_device(group)
    return group


def add_sampling(parser: Any) -> None:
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
    add_device(group)
    add = parser.add_argument_group("the store").add_argument
    add("--append", action="store_true", help="add the times that the store lacks")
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


def add_products(parser: Any) -> None:
    group = parser.add_argument_group("products, written in place of the members")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--probability",
        type=values.limits,
        metavar="LIMITS",
        help="the share of members above=300, below=0, or between both; above=1+10 lists several",
    )
    add("--quantile", type=values.numbers, metavar="Q[,...]", help="such as 0.1,0.5,0.9")
    add = group.add_argument
    add("--area-mean", action="store_true", help="average each member over the area first")
    add("--region", type=values.region, help=f"that area: {values.REGIONS} (default: all)")


def add_learning(parser: Any) -> None:
    add = parser.add_argument_group("learning").add_argument
    add("--window", type=int, metavar="CASES", help="keep this many of the latest in each group")
    add("--adapt", type=float, metavar="STEP", help="of the level after a case (default: 0.01)")
    add("--no-adapt", dest="adapt", action="store_false", help="keep the level fixed")
    add(
        "--learn",
        action=argparse.BooleanOptionalAction,
        help="let the centre and the spread follow recent errors (default), or only add the cases",
    )
