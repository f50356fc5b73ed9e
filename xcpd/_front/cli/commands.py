"""What each command does. Options that are not named here go to the API as they are."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xcpd
from xcpd._front.cli import inputs, options, outputs
from xcpd._front.cli.inputs import Storage
from xcpd._front.cli.shared_flags import SharedFlags, helper_names
from xcpd._messages import some
from xcpd._progress import passes, progress_bar
from xcpd._workflow.describe import describe_store
from xcpd._workflow.update import Updater

_BASES = ("residuals", "responses", "gaussian")
_STORE_OPTIONS = ("append", "chunks", "shards", "codec", "zarr_format", "keepbits", "check_space")
_HEADLINE_SCORES = ("energy_score", "crps", "rmse", "spread")


def calibrate(prediction: str, truth: str, *, tune: bool = False, **given: Any) -> None:
    flags = SharedFlags.taken_from(given, sides=("prediction", "truth"))
    outputs.check_place(flags.output, [prediction, truth])
    outputs.check_store_name(flags.output)
    outputs.check_new_store(flags.output, flags.overwrite, flags.storage_options)
    given = options.for_calibration(given, flags.storage_options)
    predicted, observed = flags.read_archives(prediction, truth, given)
    fit: Callable[..., Any] = xcpd.tune if tune else xcpd.calibrate
    with passes("Tuning" if tune else "Calibrating", flags.progress):
        cal = fit(predicted, observed, **given)
    cal.to_zarr(flags.output, **flags.writing)
    print(cal)
    print(f"Wrote {flags.output}")


def sample(calibration: str, prediction: str, n: int, **given: Any) -> None:
    flags = SharedFlags.taken_from(given, sides=("prediction",))
    layout = {name: given.pop(name) for name in _STORE_OPTIONS if name in given}
    sources = [calibration, prediction]
    if (base := given.get("base", _BASES[0])) not in _BASES:
        inputs.require_file(base, f"--base must be {', '.join(_BASES)} or a file")
        sources.append(base)
        given["base"] = flags.read(base, "base")
    outputs.check_place(flags.output, sources)
    as_file = outputs.is_netcdf(flags.output, store_flags=layout)
    product = options.take_product(given, flags.storage_options)
    if "repulsion" in given:
        given["repulsion"] = options.configured(xcpd.Repulsion, given["repulsion"], "--repulsion")

    cal = flags.open_calibration(calibration)
    # Margins may use the previous prediction, and --start must not hide it from them.
    looks_back = "times" in cal._state.model.settings.neighbours and base in _BASES
    whole = replace(flags, start=None, end=None).read_new(prediction, cal)
    predicted, chosen = inputs.with_time_before(
        whole, "prediction", flags.start, flags.end, wanted=looks_back
    )
    ensemble = xcpd.sample(predicted, cal, n, **given).isel(chosen)
    result = product(ensemble)
    if as_file:
        xcpd.to_netcdf(result, flags.output, overwrite=flags.overwrite, progress=flags.progress)
    else:
        xcpd.to_zarr(result, flags.output, **flags.writing, **layout)

    for name, field in (flags.read(flags.output, "") if "append" in layout else result).items():
        sizes = ", ".join(f"{dim}: {size}" for dim, size in field.sizes.items())
        print(f"{flags.output} holds {name} ({sizes})")
    if given.get("on_failure") == "flag":
        status = (flags.read(flags.output, "") if "cpd_status" in result else ensemble).cpd_status
        print(f"{int((status != 0).sum()):,} of {status.size:,} members are flagged in cpd_status")


def update(calibration: str, prediction: str, truth: str, **given: Any) -> None:
    flags = SharedFlags.taken_from(given, sides=("prediction", "truth"))
    if in_place := flags.output in ("", calibration):
        flags = replace(flags, output=calibration, overwrite=True)
    cal = flags.open_calibration(calibration)
    outputs.check_place(flags.output, [prediction, truth, *[calibration] * (not in_place)])
    outputs.check_store_name(flags.output)
    outputs.check_new_store(flags.output, flags.overwrite, flags.storage_options)
    before = cal._state
    updater = Updater.of(before, **{"learn": True, **given}, repeatable=True)
    observed = flags.read(truth, "truth", [theirs for mine, theirs in flags.var if mine != theirs])
    with progress_bar("Updating", flags.progress):
        after = updater.updated(before, flags.read_new(prediction, cal), observed)
    if after is not before or not in_place:
        xcpd.Calibration(after).to_zarr(flags.output, **flags.writing)
    cases = after.model.bank.cases
    new = cases.label[~np.isin(cases.identity, before.model.bank.cases.identity)]
    added = f"Added {some(new, 2)}" if new.size else "Nothing new"
    print(f"{added}; {flags.output} holds {len(cases):,} cases")


def backtest(prediction: str, truth: str, first: str, **given: Any) -> None:
    flags = SharedFlags.taken_from(given, sides=("prediction", "truth"))
    output, as_report = flags.output, flags.output.lower().endswith(".html")
    if output:
        outputs.check_place(output, [prediction, truth])
        outputs.check_new_scores(output, flags.overwrite)
    given = options.for_calibration(given, flags.storage_options)
    predicted, observed = flags.read_archives(prediction, truth, given)
    if as_report:
        from xcpd._front.plot import canvas
        from xcpd._front.report import raw_scores, write_scores

        # Whatever the report lacks should fail before the long work.
        canvas.blank_sheet()
        pairing = {key: given[key] for key in ("dim", "weights") if key in given}
        helpers = {*helper_names(given.get("localize"), given.get("predictors", ()))}
        unpaired = (helpers & {*predicted.data_vars}) - {*flags.names, *observed.data_vars}
        raw = raw_scores(predicted.drop_vars(unpaired), observed, **pairing)
    with progress_bar("Backtesting", flags.progress):
        scores = xcpd.backtest(predicted, observed, start=first, **given)
    print(_mean_scores(scores))
    held = (scores.pvalue > 0.1).sum() / scores.pvalue.count()
    print(f"The 90% set held {float(held):.1%} of the truths")
    if as_report:
        name = ", ".join(flags.names.values()) or os.path.basename(prediction)
        write_scores(scores, output, name=name, raw=raw.compute(), overwrite=flags.overwrite)
    elif output:
        scores.to_netcdf(os.path.expanduser(output))
    if output:
        print(f"Wrote {output}")


def info(store: str | None = None, *, gpu: bool = False, storage_options: Storage = None) -> None:
    if store is not None:
        print(describe_store(store, inputs.for_url(store, storage_options)))
    if gpu:
        from xcpd._workflow.gpu_report import gpu_report

        text, passed = gpu_report()
        print(text)
        if not passed:
            raise RuntimeError("The GPU failed a check. Use --device cpu until that is mended.")


def verify(
    ensemble: str,
    truth: str,
    *,
    prediction: str | None = None,
    weights: str = "area",
    **given: Any,
) -> None:
    from xcpd._front.report import write_report

    flags = SharedFlags.taken_from(
        given, sides=("ensemble", "truth", *["prediction"] * bool(prediction))
    )
    outputs.check_place(flags.output, [name for name in (ensemble, truth, prediction) if name])
    outputs.check_new_report(flags.output, flags.overwrite)
    names = flags.names
    if names:
        # xcpd names members after the truth, and the --var that made them must serve here too.
        whole = flags.read(ensemble, "ensemble")
        if "cpd_status" in whole.coords and set(names.values()) <= set(whole):
            names = {name: name for name in names.values()}
    members = flags.read_cases(ensemble, "ensemble", names)
    observed = flags.read(truth, "truth", names.values())
    raw = flags.read_cases(prediction, "prediction", flags.names) if prediction else None
    cells = inputs.read_weights(weights, flags.storage_options)

    with progress_bar("Verifying", flags.progress):
        scores = write_report(
            members,
            observed,
            flags.output,
            prediction=raw,
            weights=cells,
            overwrite=flags.overwrite,
        )
    print(_mean_scores(scores))
    print(f"Wrote {flags.output}")


def demo(folder: str) -> None:
    from xcpd._front.demo import run_demo

    path = Path(folder).expanduser()
    outputs.check_writable(path.absolute())
    run_demo(path)


def _mean_scores(scores: xr.Dataset) -> str:
    table = scores[list(_HEADLINE_SCORES)]
    if "variable" not in table.dims:
        table = table.drop_vars("variable", errors="ignore").expand_dims(variable=["mean"])
    means = table.mean([dim for dim in table.dims if dim != "variable"])
    cases = int(table.energy_score.isel(variable=0).count())
    rows = [(f"cases: {cases:,}", *map(str, means["variable"].values))]
    rows += [(name, *(f"{x:.4g}" for x in means[name].values)) for name in _HEADLINE_SCORES]
    return "\n".join(f"{row[0]:<20}" + "".join(f" {x:>11}" for x in row[1:]) for row in rows)
