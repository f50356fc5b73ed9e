"""The command line that every recipe has, and the writers of its tables and figures."""

import argparse
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

SCALES = ("smoke", "laptop", "paper")


def _parser(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"python -m recipes.{name}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=Path(__file__).parents[1] / "output" / name,
        help=f"folder for the tables and figures (default: recipes/output/{name})",
    )
    return parser


def make_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    """A parser with ``--scale`` and ``--output``, to which a recipe may add its own options."""
    parser = _parser(name, description)
    parser.add_argument(
        "--scale",
        choices=SCALES,
        default="laptop",
        help="smoke: seconds, to see that it runs; laptop (default): minutes; "
        "paper: the paper's sizes",
    )
    return parser


def folder_parser(name: str, description: str | None, kind: str) -> argparse.ArgumentParser:
    """For a recipe that goes through a folder of files, which may be the subfolder `kind`."""
    parser = _parser(name, description)
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        default=os.environ.get("XCPD_DATA"),
        help=f"the {kind}, or a folder with them in {kind}/ (default: $XCPD_DATA)",
    )
    parser.add_argument("--smoke", action="store_true", help="one small synthetic file instead")
    parser.add_argument("--only", default="", help="only the files whose names contain this")
    parser.set_defaults(kind=kind)
    return parser


def datasets(
    parser: argparse.ArgumentParser,
    options: argparse.Namespace,
    synthetic: Callable[[], xr.Dataset],
) -> Iterator[tuple[str, xr.Dataset]]:
    """What the options of a `folder_parser` select, loaded one at a time."""
    if options.smoke:
        yield "synthetic", synthetic()
        return
    if options.folder is None:
        parser.error(f"give the folder of {options.kind}, or --smoke")
    inner = options.folder / options.kind
    folder = inner if inner.is_dir() else options.folder
    paths = [path for path in sorted(folder.glob("*.nc")) if options.only in path.name]
    if not paths:
        parser.error(f"{folder} has no file like *{options.only}*.nc")
    yield from ((path.stem, xr.load_dataset(path)) for path in paths)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table; floats get three significant digits."""

    def line(cells: Sequence[Any]) -> str:
        texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "| " + " | ".join(texts) + " |"

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)])


def write_table(
    path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]], *, caption: str = ""
) -> None:
    """Write a Markdown table under its caption, and print it."""
    text = f"{caption}\n\n{markdown_table(header, rows)}\n".lstrip()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    print(f"\n{text}\nWrote {path}", flush=True)


def new_figure(rows: int = 1, columns: int = 1, *, size: tuple[float, float], **options: Any):
    """A figure that needs no display, and its axes as a 2-D array. `size` is in inches."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def write_figure(path: Path, figure: Any, *, dpi: int = 100) -> None:
    """Save a matplotlib figure."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=dpi)
    print(f"Wrote {path}", flush=True)
