"""Count what a block of members would cost a GPU in waits and transfers: docs/gpu.md's table.

It runs on the tests' stand-in for CuPy, so it needs no GPU and measures no time.
"""

import argparse

import xcpd
from recipes.benchmarks import data
from recipes.benchmarks.in_memory import SCORES
from recipes.common.running import markdown_table
from tests.gpu.strict_cupy import install

CASES, MEMBERS = 40, 20


def count(gpu, score, grid, bounds=None, repulsion=None):
    """Waits, and bytes up and down as multiples of the members', once the constants are there."""
    tracks = score == "trajectory"
    prediction, truth = data.tracks(CASES + 1) if tracks else data.pair(CASES + 1, grid)
    if bounds:
        prediction, truth = (side.clip(min=bounds[0]) for side in (prediction, truth))
    options = {"score": score, "bounds": bounds, "dim": "storm" if tracks else None}
    cal = xcpd.calibrate(prediction[:CASES], truth[:CASES], **options)
    for steps in (1, repulsion):
        gpu.reset()
        apart = repulsion and xcpd.Repulsion(steps)
        members = xcpd.sample(prediction[CASES:], cal, MEMBERS, repulsion=apart, device="gpu")
        members.compute()
    return gpu.syncs, *(gpu.count[way] / members.nbytes for way in ("h2d_bytes", "d2h_bytes"))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--grid", type=int, nargs=2, default=(61, 120))
    parser.add_argument("--score", action="append", choices=SCORES, help="only this (repeatable)")
    args, gpu, rows = parser.parse_args(), install(), []
    for score in args.score or SCORES:
        waits, up, down = count(gpu, score, args.grid)
        bounded = count(
            gpu, score, args.grid, bounds=(-2000 if score == "trajectory" else 285, None)
        )
        repelled = count(gpu, score, args.grid, repulsion=xcpd.Repulsion().steps)
        rows.append([f"`{score}`", waits, bounded[0], repelled[0], f"{up:.2f}", f"{down:.2f}"])
    header = ["Score", "Waits", "With bounds", "With repulsion", "Bytes up", "Bytes down"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
