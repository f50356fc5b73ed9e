"""Measure xcpd's speed, memory and recovery.

With no section named, it prints the table of docs/scaling.md. The fields are synthetic. It wants
an idle machine and 8 GB of memory, and the sections that use the disk need 50 GB there.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from recipes.benchmarks import device, growth, in_memory, jobs, kernels, on_disk, recovery
from recipes.benchmarks.data import FULL, SMOKE, Bench
from recipes.benchmarks.measure import machine

SECTIONS = {
    "jobs": jobs.jobs,
    "scores": in_memory.scores,
    "growth": growth.growth,
    "kernels": kernels.kernels,
    "device": device.host_share,
    "graph": in_memory.graph,
    "throughput": on_disk.throughput,
    "memory": on_disk.memory,
    "recovery": recovery.recovery,
    "streaming": on_disk.streaming,
}


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m recipes.benchmarks", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        metavar="SECTION",
        help=f"any of {', '.join(SECTIONS)} (default: jobs)",
    )
    parser.add_argument("--smoke", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument(
        "--score", action="append", choices=in_memory.SCORES, help="only this score (repeatable)"
    )
    parser.add_argument("--no-jax", action="store_true", help="leave out the JAX baseline")
    parser.add_argument("--scratch", type=Path, help="a folder on the disk to be measured")
    args = parser.parse_args(arguments)
    if unknown := [name for name in args.sections if name not in SECTIONS]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")

    print(machine(), flush=True)
    with tempfile.TemporaryDirectory(prefix="xcpd-benchmarks-", dir=args.scratch) as folder:
        sizes = SMOKE if args.smoke else FULL
        bench = Bench(sizes, Path(folder), args.score or in_memory.SCORES, not args.no_jax)
        for name in args.sections or ["jobs"]:
            start = time.perf_counter()
            print(f"\n{SECTIONS[name](bench)}", flush=True)
            print(f"[{name}: {time.perf_counter() - start:.0f} s]", file=sys.stderr)


if __name__ == "__main__":
    main()
