"""Run the recipes one after another, each in its own process, and say how long each took."""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

from recipes.common.running import SCALES, write_table

RECIPES = (
    "operational",
    "projection",
    "hurricanes",
    "bands",
    "convergence",
    "repulsion",
    "scaling",
    "gp_regression",
    "elliptic_inversion",
    "navier_stokes",
    "precipitation_downscaling",
    "climate_debiasing",
)
#: Measurements of xcpd itself, which have command lines of their own.
MEASUREMENTS = ("skill", "forecasts", "rain", "solver_table", "benchmarks")
#: The options that name real files, and where those lie in the data folder.
FILES = {
    "projection": {
        "--historical": "cmip/tas*historical*.nc",
        "--scenario": "cmip/tas*ssp*.nc",
        "--era5": "era5/*france*.nc",
    },
    "hurricanes": {"--hurdat2": "hurdat2/hurdat2*"},
    "precipitation_downscaling": {"--era5": "era5/*france*.nc"},
    "climate_debiasing": {"--cesm": "cesm/*TREFHT*.nc", "--era5": "era5/*alps_t2m*.nc"},
}


def command_options(name, scale, output, data):
    """The arguments of one recipe. Raises FileNotFoundError if `data` lacks a file it needs."""

    def find(pattern):
        path = min(data.glob(pattern), default=None) if data else None
        if path is None:
            raise FileNotFoundError(f"--data has no {pattern}")
        return str(path.resolve())

    smoke = scale == "smoke"
    if name == "skill":
        return ["--smoke" if smoke else find("pairs"), "--output", str(output)]
    if name == "forecasts":
        return ["--smoke" if smoke else find("forecasts"), "--output", str(output)]
    if name == "rain":
        return ["--smoke" if smoke else find("pairs/*_pr_*.nc")]
    if name == "solver_table":
        return ["", "--scores", "l2"] if smoke else [str(data.resolve()) if data else ""]
    if name == "benchmarks":
        return ["--smoke"] if smoke else []
    options = ["--scale", scale, "--output", str(output)]
    for option, pattern in {} if smoke else FILES.get(name, {}).items():
        options += [option, find(pattern)]
    return options


def main(argv=None):
    known = (*RECIPES, *MEASUREMENTS)
    parser = argparse.ArgumentParser(prog="python -m recipes", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"default: {', '.join(RECIPES)}")
    add("--all", action="store_true", help=f"also {', '.join(MEASUREMENTS)}")
    add("--scale", choices=SCALES, default="laptop")
    add("--output", type=Path, default=Path(__file__).parent / "output")
    add("--data", type=Path, default=os.environ.get("XCPD_DATA"), help="default: $XCPD_DATA")
    args = parser.parse_args(argv)
    if unknown := set(args.names) - set(known):
        parser.error(f"no recipe {', '.join(sorted(unknown))}; choose from {', '.join(known)}")

    rows = []
    for name in known if args.all else args.names or RECIPES:
        try:
            options = command_options(name, args.scale, args.output.resolve() / name, args.data)
        except FileNotFoundError as error:
            rows.append([name, f"skipped: {error}", ""])
            continue
        print(f"\n=== {name} ===", flush=True)
        start = time.perf_counter()
        command = [sys.executable, "-m", f"recipes.{name}", *options]
        failed = subprocess.run(command, cwd=Path(__file__).parents[1]).returncode
        rows.append([name, "failed" if failed else "done", f"{time.perf_counter() - start:.0f}"])
    write_table(args.output / "summary.md", ["Recipe", "Result", "Seconds"], rows)
    return int(any(result == "failed" for _, result, _ in rows))


if __name__ == "__main__":
    sys.exit(main())
