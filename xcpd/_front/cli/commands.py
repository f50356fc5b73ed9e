"""What each command does. Options that are not named here go to the API as they are."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

import xcpd
from xcpd._front.cli import inputs, outputs
from xcpd._front.cli.inputs import Storage
from xcpd._front.cli.job import Job
from xcpd._progress import passes, progress_bar

_BASES = ("residuals", "responses", "gaussian")
_STORE_OPTIONS = ("chunks", "shards", "codec", "zarr_format", "keepbits", "check_space")
_HEADLINE_SCORES = ("energy_score", "crps", "rmse", "spread")


def calibrate(prediction: str, truth: str, *, tune: bool = False, **options: Any) -> None:
    job = Job.taken_from(options, sides=("prediction", "truth"))
    outputs.check_place(job.output, [prediction, truth])
    outputs.check_store_name(job.output)
    outputs.check_new_store(job.output, job.overwrite, job.storage_options)
    options = _calibration_options(options, job.storage_options)
    covariates = _covariate_names(options.get("localize"))

    predicted = job.read_cases(prediction, "prediction", job.names, covariates)
    observed = job.read(truth, "truth", job.names.values())
    same_file = os.path.realpath(prediction) == os.path.realpath(truth)
    if same_file and (not job.var or any(mine == theirs for mine, theirs in job.var)):
        raise ValueError(
            f"{truth} is both the prediction and the truth. Say which variable is which with "
            f"--var MODEL=TRUTH; it has {', '.join(map(str, job.read(truth, 'truth')))}."
        )

    fit: Callable[..., Any] = xcpd.tune if tune else xcpd.calibrate
    with passes("Tuning" if tune else "Calibrating", job.progress):
        cal = fit(predicted, observed, **options)
    cal.to_zarr(job.output, **job.writing)
    print(cal)
    print(f"Wrote {job.output}")


def sample(calibration: str, prediction: str, n: int, **options: Any) -> None:
    job = Job.taken_from(options, sides=("prediction",))
    layout = {name: options.pop(name) for name in _STORE_OPTIONS if name in options}
    sources = [calibration, prediction]
    if (base := options.get("base", _BASES[0])) not in _BASES:
        inputs.require_file(base, f"--base must be {', '.join(_BASES)} or a file")
        sources.append(base)
        options["base"] = job.read(base, "base")
    outputs.check_place(job.output, sources)
    outputs.check_store_name(job.output)
    if "repulsion" in options:
        options["repulsion"] = _configured(xcpd.Repulsion, options["repulsion"], "--repulsion")

    remote = inputs.for_url(calibration, job.storage_options)
    cal = xcpd.open_calibration(calibration, storage_options=remote)
    # A lone --var NAME only picks: the calibration knows which truth it has.
    names = {mine: None if mine == theirs else theirs for mine, theirs in job.names.items()}
    covariates = _covariate_names(cal._state.model.settings.localizer)
    predicted = job.read_cases(prediction, "prediction", names, covariates)
    ensemble = xcpd.sample(predicted, cal, n, **options)
    xcpd.to_zarr(ensemble, job.output, **job.writing, **layout)

    for name, members in ensemble.data_vars.items():
        sizes = ", ".join(f"{dim}: {size}" for dim, size in members.sizes.items())
        print(f"{job.output} holds {name} ({sizes})")
    if options.get("on_failure") == "flag":
        status = job.read(job.output, "ensemble")["cpd_status"]
        print(f"{int((status != 0).sum()):,} of {status.size:,} members are flagged in cpd_status")


def verify(
    ensemble: str,
    truth: str,
    *,
    prediction: str | None = None,
    weights: str = "area",
    **options: Any,
) -> None:
    from xcpd._front.report import write_report

    job = Job.taken_from(options, sides=("ensemble", "truth", *["prediction"] * bool(prediction)))
    outputs.check_place(job.output, [name for name in (ensemble, truth, prediction) if name])
    outputs.check_new_report(job.output, job.overwrite)
    names = job.names
    if names:
        # xcpd names members after the truth, and the --var that made them must serve here too.
        whole = job.read(ensemble, "ensemble")
        if "cpd_status" in whole.coords and set(names.values()) <= set(whole):
            names = {name: name for name in names.values()}
    members = job.read_cases(ensemble, "ensemble", names)
    observed = job.read(truth, "truth", names.values())
    raw = job.read_cases(prediction, "prediction", job.names) if prediction else None
    cells = inputs.read_weights(weights, job.storage_options)

    with progress_bar("Verifying", job.progress):
        scores = write_report(
            members, observed, job.output, prediction=raw, weights=cells, overwrite=job.overwrite
        )
    print(_mean_scores(scores))
    print(f"Wrote {job.output}")


def demo(folder: str) -> None:
    from xcpd._front.demo import run_demo

    path = Path(folder).expanduser()
    outputs.check_writable(path.absolute())
    run_demo(path)


def _covariate_names(localizer: xcpd.Localizer | None) -> tuple[str, ...]:
    """The variables that must stay beside those that --var picks."""
    names = None if localizer is None else localizer.covariates
    return names if isinstance(names, tuple) else ()


def _configured(kind: Callable[..., Any], settings: Mapping[str, Any], flag: str) -> Any:
    known = list(inspect.signature(kind).parameters)
    if unknown := [key for key in settings if key not in known]:
        offer = f"its settings are {', '.join(known)}" if known else "it has none"
        raise ValueError(f"{flag} has no setting {unknown[0]!r}; {offer}.")
    return kind(**settings)


def _calibration_options(given: dict[str, Any], storage_options: Storage) -> dict[str, Any]:
    from xcpd._numerics.scores import resolve_score

    options = dict(given)
    if "score" in given:
        name, settings = given["score"]
        kind = type(resolve_score(name))
        options["score"] = _configured(kind, settings, f"--score {name}") if settings else name
    for key in {"dim", "by"} & given.keys():
        options[key] = given[key][0] if len(given[key]) == 1 else given[key]
    if "weights" in given:
        options["weights"] = inputs.read_weights(given["weights"], storage_options)
    if "bounds" in given:
        limits = dict(given["bounds"])
        if len(limits) < len(given["bounds"]) or ("" in limits and len(limits) > 1):
            raise ValueError("Give --bounds once for all variables, or once for each by name.")
        options["bounds"] = limits.get("", limits)
    if given.get("correction") == "none":
        options["correction"] = None
    if given.get("localize") is not None:
        options["localize"] = _configured(xcpd.Localizer, given["localize"], "--localize")
    return options


def _mean_scores(scores: xr.Dataset) -> str:
    table = scores[list(_HEADLINE_SCORES)]
    if "variable" not in table.dims:
        table = table.drop_vars("variable", errors="ignore").expand_dims(variable=["mean"])
    means = table.mean([dim for dim in table.dims if dim != "variable"])
    cases = int(table.energy_score.isel(variable=0).count())
    rows = [(f"cases: {cases:,}", *map(str, means["variable"].values))]
    rows += [(name, *(f"{x:.4g}" for x in means[name].values)) for name in _HEADLINE_SCORES]
    return "\n".join(f"{row[0]:<20}" + "".join(f" {x:>11}" for x in row[1:]) for row in rows)
