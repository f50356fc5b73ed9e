"""`xcpd demo`: downscale a coarsened climate run, through the public API alone."""

from __future__ import annotations

import hashlib
import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xcpd
from xcpd._optional import require

CALIBRATION, ENSEMBLE, FIGURE = "demo-calibration.zarr", "demo-ensemble.zarr", "demo.png"
#: Lists digests of what the demo wrote, so that it replaces nothing else.
_RECORD = ".xcpd-demo.json"
_COARSENING, _FOLDS, _MEMBERS = 4, 3, 20
_PRINTED_LEVELS = (0.5, 0.8, 0.9)


def run_demo(folder: Path) -> None:
    """Write a calibration, an ensemble and a figure into `folder`, and print the coverage."""
    samples = require("iris_sample_data", extra="demo", purpose="xcpd demo")
    require("matplotlib", extra="demo", purpose="xcpd demo")
    from xcpd._front.demo_figure import draw

    ours = _claim(folder)
    coarse, truth = _load(Path(samples.path) / "A1B_north_america.nc")
    # The run warms, so its last years are not exchangeable with its first. Shuffled years are.
    order = np.random.default_rng(0).permutation(truth.sizes["time"])
    years, fold = truth["time"].values[order], np.arange(order.size) % _FOLDS
    coarse, truth = (
        field[order].rename(time="case").assign_coords(case=np.arange(order.size))
        for field in (coarse, truth)
    )
    print(
        f"Downscaling {fold.size} years of air temperature over North America (Met Office, A1B "
        f"scenario)\nfrom {_shape(coarse)} cells to {_shape(truth)}, in random order, holding out "
        "a third of them.\n",
        flush=True,
    )
    # A fitted score is calibrated on cases that the margins never saw, so coverage is exact.
    options: dict[str, Any] = {"dim": "case", "regrid": "bilinear", "score": "gaussian"}
    cal = xcpd.tune(coarse[fold != 0], truth[fold != 0], localize=None, **options)
    assert cal.trials is not None
    correction, margins = (str(cal.trials[name].values[0]) for name in ("correction", "margins"))
    options["correction"] = None if correction == "None" else correction
    options["margins"] = None if margins == "None" else margins.split("+")
    calibrations = [cal] + [
        xcpd.calibrate(coarse[fold != k], truth[fold != k], **options) for k in range(1, _FOLDS)
    ]

    # One third alone would leave the coverage uncertain by four points or more.
    pvalues = np.concatenate(
        [
            np.asarray(xcpd.pvalue(coarse[fold == k], truth[fold == k], own))
            for k, own in enumerate(calibrations)
        ]
    )
    # A year is inside the set of level 1 − α exactly if its p-value exceeds α.
    coverage = {k / 20: float(np.mean(pvalues > 1 - k / 20)) for k in range(1, 20)}
    print(
        "\nYears drawn at random are exchangeable despite any trend; later years would not be."
        "\nWhole fields inside their prediction sets, with each third held out in turn:"
    )
    for level in _PRINTED_LEVELS:
        print(f"  nominal {level:.0%}   held-out coverage {coverage[level]:.1%}", flush=True)

    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".xcpd-demo-") as scratch:
        stage = Path(scratch)
        cal.to_zarr(stage / CALIBRATION)
        xcpd.to_zarr(xcpd.sample(coarse[fold == 0], cal, _MEMBERS, seed=0), stage / ENSEMBLE)
        ensemble = xr.open_zarr(stage / ENSEMBLE)[truth.name]
        first = (field.isel(case=0).load() for field in (coarse, truth, ensemble))
        draw(stage / FIGURE, int(years[0]), coverage, *first)
        _publish(stage, folder, ours)
    print("\nWrote", *(folder / name for name in (CALIBRATION, ENSEMBLE, FIGURE)), sep="\n  ")


def _load(path: Path) -> tuple[xr.DataArray, xr.DataArray]:
    """Block means, and the true fields between the outermost blocks' centres."""
    run = xr.load_dataset(path, decode_timedelta=False)["air_temperature"].reset_coords(drop=True)
    run = run.assign_coords(time=run["time"].dt.year.values).drop_encoding()
    run.attrs = {"units": "K", "standard_name": "air_temperature"}
    blocks = run.coarsen(latitude=_COARSENING, longitude=_COARSENING, boundary="trim")
    coarse = blocks.mean()  # type: ignore[attr-defined]
    inside = {dim: slice(*coarse[dim].values[[0, -1]]) for dim in ("latitude", "longitude")}
    return coarse, run.sel(inside)


def _shape(field: xr.DataArray) -> str:
    return f"{field.sizes['latitude']}×{field.sizes['longitude']}"


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file():
            digest.update(file.relative_to(path).as_posix().encode() + file.read_bytes())
    return digest.hexdigest()


def _claim(folder: Path) -> list[str]:
    """Digests of an earlier demo's outputs. Anything else under their names is refused."""
    try:
        recorded = list(json.loads((folder / _RECORD).read_text()))
    except (OSError, ValueError, TypeError):
        recorded = []
    ours = []
    for path in (folder / name for name in (CALIBRATION, ENSEMBLE, FIGURE)):
        if path.is_symlink() or path.exists():
            if path.is_symlink() or not recorded or (digest := _digest(path)) not in recorded:
                raise FileExistsError(
                    f"{path} exists, and is not as xcpd demo left it. Move it, or choose "
                    "another folder: xcpd demo DIR"
                )
            ours.append(digest)
    return ours


def _publish(stage: Path, folder: Path, ours: list[str]) -> None:
    made = sorted(stage.iterdir())
    # Old and new digests, so that a run cut short here can be repeated.
    (folder / _RECORD).write_text(json.dumps(ours + [_digest(path) for path in made]))
    for path in made:
        if (folder / path.name).exists():
            shutil.move(folder / path.name, stage / f"old-{path.name}")
        shutil.move(path, folder / path.name)
