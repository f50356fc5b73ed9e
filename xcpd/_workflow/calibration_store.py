"""The stored form of a calibration. Every later release must read what this one writes."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, fields
from functools import lru_cache, partial
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels.cases.labels import CaseLabels
from xcpd._model.cases import CaseTable
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.pooling import Components
from xcpd._numerics.scores import dump_score, load_score
from xcpd._stores import read_tree, write_tree
from xcpd._stores.layout_format import dump_layout, load_layout
from xcpd._stores.location import StoreLike
from xcpd._workflow.fitting.correction import Correction
from xcpd._workflow.fitting.model import Group, Model, Settings
from xcpd._workflow.fitting.neighbourhood import Neighbourhood
from xcpd._workflow.localizer import Localizer
from xcpd._workflow.state import BandRule, State

Arrays = dict[str, np.ndarray]


def write_state(
    state: State,
    store: StoreLike,
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
    progress: bool | None,
) -> None:
    model, settings = state.model, state.model.settings
    tree = dump_layout(state.layout)
    localizer = None if settings.localizer is None else dict(vars(settings.localizer))
    if localizer is not None and isinstance(localizer["covariates"], xr.Dataset):
        tree["covariates"], localizer["covariates"] = localizer["covariates"], None
    if state.trials is not None:
        tree["trials"] = state.trials
    groups = []
    for i, (name, group) in enumerate(model.groups.items()):
        described, arrays = _dump_group(group)
        groups.append({"name": name, **described})
        tree[f"group_{i}"] = xr.Dataset(
            {key: ([f"{key}_{axis}" for axis in range(a.ndim)], a) for key, a in arrays.items()}
        )
    described = {
        "correction": settings.correction,
        "localizer": localizer,
        "bounds": settings.bounds
        and [[x if np.isfinite(x) else None for x in b] for b in settings.bounds],
        "missing": settings.missing,
        "groups": groups,
        "case_dims": state.labels.dims,
        "notes": state.notes,
        "adapt": state.adapt,
        "bands": state.bands and asdict(state.bands),
    }
    banks = {"residual": [model.residual], "truth": [model.truth]}
    tree[""] = xr.Dataset(
        {
            "score": ("case", model.scores),
            "valid": ("cell", model.geometry.valid),
            "weight": ("cell", model.geometry.weights),
            "erred": ("case", model.erred),
            "fitted_on": ("fitted_case", model.fitted_on),
            **{f"case_{name}": ("case", column) for name, column in vars(model.keys).items()},
            **{
                f"label_{state.labels.dims[axis]}": ("case", labels)
                for axis, labels in state.labels.values.items()
            },
        },
        attrs={
            "cpd_score": settings.score.name,
            "cpd_calibration": state.fingerprint,
            "cpd_settings": json.dumps(described),
        },
    )
    write_tree(
        store,
        tree,
        banks=banks,
        overwrite=overwrite,
        storage_options=storage_options,
        progress=progress,
    )


def _dump_group(group: Group) -> tuple[dict[str, Any], Arrays]:
    score, fitted = dump_score(group.score)
    arrays: dict[str, Any] = {"rows": group.rows, "error": group.error, "levels": group.levels}
    arrays.update({f"score_{name}": array for name, array in fitted.items()})
    if (correction := group.correction) is not None:
        arrays.update(
            correction_coefficients=correction.coefficients,
            correction_slope=correction.slope,
            correction_mean=correction.mean_prediction,
            **_dump_components("correction_eof", correction.patterns),
        )
    if (near := group.neighbourhood) is not None:
        arrays.update(
            feature_centre=near.centre,
            feature_projection=near.projection,
            features=near.features,
            shape_metric=near.shape_metric,
            shapes=near.shapes,
            shapes_apart=near.shapes_apart,
            **_dump_components("shape_eof", near.shape_axes),
        )
    described = {"score": score, "harmonics": correction and correction.harmonics}
    return described, {name: np.asarray(a) for name, a in arrays.items() if a is not None}


def _dump_components(prefix: str, eofs: Components | None) -> Arrays:
    if eofs is None:
        return {}
    return {
        f"{prefix}_centre": eofs.centre,
        f"{prefix}_axes": eofs.axes,
        f"{prefix}_variance": eofs.variance,
    }


def read_state(store: StoreLike, storage_options: Mapping[str, Any] | None) -> State:
    stored = read_tree(store, storage_options=storage_options)
    tree = stored.groups
    root, layout = tree[""], load_layout(tree)
    described, scores = json.loads(root.attrs["cpd_settings"]), root["score"].values
    localizer = None
    if (given := described["localizer"]) is not None:
        covariates = tree["covariates"].load() if "covariates" in tree else given["covariates"]
        localizer = Localizer(**{**given, "covariates": covariates})
    groups = {
        entry["name"]: _load_group(entry, tree[f"group_{i}"], scores, localizer)
        for i, entry in enumerate(described["groups"])
    }
    bounds = described["bounds"] and tuple(
        (-np.inf if low is None else low, np.inf if high is None else high)
        for low, high in described["bounds"]
    )
    score = next(iter(groups.values())).score
    model = Model(
        Settings(score, described["correction"], localizer, bounds, described["missing"]),
        Geometry(layout.blocks, root["weight"].values, root["valid"].values),
        groups,
        CaseTable(
            **{
                f.name: root[f"case_{f.name}"].values
                if f"case_{f.name}" in root
                else np.full(scores.size, np.nan)
                for f in fields(CaseTable)
            }
        ),
        scores,
        root["erred"].values,
        stored.banks["residual"],
        stored.banks["truth"],
        root["fitted_on"].values,
    )
    dims, bands = described["case_dims"], described["bands"]
    labels = {
        axis: root[f"label_{dim}"].values for axis, dim in dims.items() if f"label_{dim}" in root
    }
    state = State(
        layout,
        model,
        CaseLabels(dims, labels),
        tuple(described["notes"]),
        root.attrs["cpd_calibration"],
        described["adapt"],
        bands
        and BandRule(**{**bands, "widening": {k: tuple(v) for k, v in bands["widening"].items()}}),
        tree["trials"].load() if "trials" in tree else None,
    )
    if isinstance(store, str | os.PathLike):
        path = str(store) if "://" in str(store) else os.path.abspath(os.path.expanduser(store))
        options = json.dumps(dict(storage_options or {}), default=lambda _: _OPAQUE)
        if _OPAQUE not in options:
            object.__setattr__(
                state, "reopen", partial(_reopen, path, options, model.residual.identity)
            )
    return state


#: Marks storage options that are not plain data; such a calibration travels whole instead.
_OPAQUE = "<opaque>"


@lru_cache(maxsize=2)
def _reopen(path: str, options: str, identity: str) -> State:
    state = read_state(path, json.loads(options) or None)
    if state.model.residual.identity != identity:
        raise ValueError(
            f"The calibration at {path} has been replaced since it was opened. Open it again."
        )
    return state


def _load_group(
    entry: dict[str, Any], stored: xr.Dataset, scores: np.ndarray, localizer: Localizer | None
) -> Group:
    a: Arrays = {str(name): variable.values for name, variable in stored.variables.items()}
    fitted = {name.removeprefix("score_"): v for name, v in a.items() if name.startswith("score_")}
    correction = near = None
    if "correction_coefficients" in a:
        correction = Correction(
            entry["harmonics"],
            a["correction_coefficients"],
            a.get("correction_slope"),
            a["correction_mean"],
            _load_components("correction_eof", a) if "correction_eof_axes" in a else None,
        )
    if localizer is not None:
        near = Neighbourhood(
            a["feature_centre"],
            a["feature_projection"],
            a["features"],
            _load_components("shape_eof", a),
            a["shape_metric"],
            a["shapes"],
            a["shapes_apart"],
            scores[a["rows"]],
            localizer.effective_size,
            localizer.bandwidth,
        )
    score = load_score(entry["score"], fitted)
    return Group(a["rows"], score, a["error"], correction, near, a.get("levels"))


def _load_components(prefix: str, arrays: Arrays) -> Components:
    return Components(*(arrays[f"{prefix}_{part}"] for part in ("centre", "axes", "variance")))
