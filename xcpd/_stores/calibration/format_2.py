"""Format 2: one JSON description, in which each array is the path of a zarr array."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels.cases.labels import CaseLabels
from xcpd._model.analogues.localizer import Localizer
from xcpd._model.analogues.neighbourhood import Neighbourhood
from xcpd._model.analogues.shapes import Shapes
from xcpd._model.arrangement import Arrangement
from xcpd._model.bands import BandRule
from xcpd._model.bank import Bank
from xcpd._model.cases import CaseTable
from xcpd._model.climate.reference import Reference
from xcpd._model.familiar import Familiar
from xcpd._model.filling import Filler
from xcpd._model.group import Group
from xcpd._model.margins import load_margins
from xcpd._model.memory import Memory
from xcpd._model.model import Model
from xcpd._model.settings import Settings
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.pooling import Components
from xcpd._numerics.scores import dump_score, load_score
from xcpd._stores.calibration.state import State, StoredStack
from xcpd._stores.layout_format import dump_layout, load_layout
from xcpd._stores.row_reader import RowReader

#: Stored keys, in the order of the fields that they fill.
_CASE = (
    "key",
    "series",
    "group",
    "strand",
    "lead",
    "order",
    "phase",
    "label",
    "valid",
    "start",
    "occasion",
)
_LOCALIZER = ("features", "covariates", "bandwidth", "effective_size", "shift")
_BANDS = ("alpha", "delta", "symmetric", "members", "widening")
_FAMILIAR = ("cells", "variable", "low", "high", "reach")
_MEMORY = ("means", "orders", "trail", "equations", "variances", "occasions")
_ARRANGEMENT = ("quantiles", "smooth")
_ARRAY = "zarr_array"


def dump(state: State) -> dict[str, xr.Dataset]:
    model, settings, bank = state.model, state.model.settings, state.model.bank
    tree = dump_layout(state.layout)
    localizer = settings.localizer and {k: getattr(settings.localizer, k) for k in _LOCALIZER}
    if localizer and isinstance(localizer["covariates"], xr.Dataset):
        tree["covariates"], localizer["covariates"] = localizer["covariates"], None
    if state.trials is not None:
        tree["trials"] = state.trials
    described = {
        "correction": settings.correction,
        "localizer": localizer,
        "bounds": settings.bounds
        and [[x if np.isfinite(x) else None for x in b] for b in settings.bounds],
        "missing": settings.missing,
        "ordered": settings.ordered,
        "reference": settings.reference and settings.reference.dump(),
        "familiar": state.familiar and {k: getattr(state.familiar, k) for k in _FAMILIAR},
        "familiar_inputs": [
            {"name": name, "range": {k: getattr(own, k) for k in _FAMILIAR}}
            for name, own in state.familiar_inputs.items()
        ],
        "case_dims": state.labels.dims,
        "notes": state.notes,
        "adapt": state.adapt,
        "window": state.window,
        "bands": state.bands and dict(zip(_BANDS, vars(state.bands).values(), strict=True)),
        "score": bank.scores,
        "erred": bank.erred,
        "truth_rows": bank.truth_rows,
        "valid": model.geometry.valid,
        "weight": model.geometry.weights,
        "fitted_on": model.fitted_on,
        "case": dict(zip(_CASE, vars(bank.cases).values(), strict=True)),
        "margins": model.margins.stored(),
        "asked_margins": settings.margins and [str(asked) for asked in settings.margins],
        "neighbours": settings.neighbours,
        "filler": model.filler and model.filler.dump(),
        "group": [_dump_group(name, group) for name, group in model.groups.items()],
    }
    arrays: dict[str, dict[str, Any]] = {"": {}}
    attrs = {
        "cpd_score": settings.score.name,
        "cpd_calibration": state.fingerprint,
        "cpd_settings": json.dumps(_set_arrays_aside(described, (), arrays)),
    }
    for axis, labels in state.labels.values.items():
        arrays[""][f"label_{state.labels.dims[axis]}"] = ("labelled_case", labels)
    tree.update({group: xr.Dataset(variables) for group, variables in arrays.items()})
    tree[""].attrs = attrs
    return tree


def _dump_group(name: str, group: Group) -> dict[str, Any]:
    near, shapes, (score, fitted) = group.neighbourhood, group.shapes, dump_score(group.score)
    return {
        "name": name,
        "rows": group.rows,
        "error": group.error,
        "score": score,
        "fitted": fitted,
        "levels": group.levels,
        "arrangement": group.arrangement
        and {k: getattr(group.arrangement, k) for k in _ARRANGEMENT},
        "memory": group.memory and {key: getattr(group.memory, key) for key in _MEMORY},
        "neighbourhood": near
        and {"centre": near.centre, "projection": near.projection, "features": near.features},
        "shapes": shapes
        and {
            "axes": shapes.axes.dump(),
            "metric": shapes.metric,
            "points": shapes.points,
            "apart": shapes.apart,
        },
    }


def _set_arrays_aside(value: Any, path: tuple[str, ...], arrays: dict[str, dict[str, Any]]) -> Any:
    """Each top-level dictionary, or item of a top-level list, has a zarr group for its arrays."""
    if isinstance(value, np.ndarray):
        group, name = ("", path[0]) if len(path) == 1 else (path[0], "_".join(path[1:]))
        arrays.setdefault(group, {})[name] = ([f"{name}_{i}_" for i in range(value.ndim)], value)
        return {_ARRAY: [group, name]}
    if isinstance(value, dict):
        return {k: _set_arrays_aside(v, (*path, k), arrays) for k, v in value.items()}
    if isinstance(value, list):
        return [
            _set_arrays_aside(v, (*path[:-1], f"{path[-1]}_{i}"), arrays)
            for i, v in enumerate(value)
        ]
    return value


def contents(tree: Mapping[str, xr.Dataset]) -> dict[str, Any]:
    def with_array(entry: dict[str, Any]) -> Any:
        return (
            tree[entry[_ARRAY][0]].variables[entry[_ARRAY][1]].values if _ARRAY in entry else entry
        )

    return json.loads(tree[""].attrs["cpd_settings"], object_hook=with_array)


def load(
    stored: Mapping[str, Any], tree: Mapping[str, xr.Dataset], banks: Mapping[str, RowReader]
) -> State:
    root, layout = tree[""], load_layout(dict(tree))
    localizer = None
    if (given := stored["localizer"]) is not None:
        localizer = Localizer(
            **{**given, "covariates": tree.get("covariates", given["covariates"])}
        )
    bounds = stored["bounds"] and tuple(
        (-np.inf if low is None else low, np.inf if high is None else high)
        for low, high in stored["bounds"]
    )
    bank = Bank(
        CaseTable(*(stored["case"][key] for key in _CASE)),
        stored["score"],
        stored["erred"],
        StoredStack(banks["residual"]),
        StoredStack(banks["truth"]),
        stored["truth_rows"],
    )
    groups = {entry["name"]: _load_group(entry, bank, localizer) for entry in stored["group"]}
    score = next(iter(groups.values())).score
    settings = Settings(score, stored["correction"], localizer, bounds, stored["missing"])
    settings = replace(
        settings,
        ordered=tuple(map(tuple, stored.get("ordered", ()))),
        margins=stored["asked_margins"] and tuple(stored["asked_margins"]),
        neighbours=tuple(stored["neighbours"]),
        reference=(reference := stored.get("reference")) and Reference.load(reference),
    )
    geometry = Geometry(layout.blocks, stored["weight"], stored["valid"])
    margins = load_margins(stored["margins"], geometry, bounds)
    filler = stored["filler"] and Filler.load(stored["filler"])
    dims = stored["case_dims"]
    labels = {axis: root[f"label_{d}"].values for axis, d in dims.items() if f"label_{d}" in root}
    return State(
        layout,
        Model(settings, geometry, margins, groups, bank, stored["fitted_on"], filler),
        CaseLabels(dims, labels),
        tuple(stored["notes"]),
        root.attrs["cpd_calibration"],
        stored["adapt"],
        stored["bands"] and BandRule(*(stored["bands"][key] for key in _BANDS)),
        tree.get("trials"),
        familiar=(familiar := stored.get("familiar")) and Familiar(**familiar),
        familiar_inputs={
            own["name"]: Familiar(**own["range"]) for own in stored.get("familiar_inputs", ())
        },
        window=stored.get("window"),
    )


def _load_group(entry: Mapping[str, Any], bank: Bank, localizer: Localizer | None) -> Group:
    rows, near, shapes = entry["rows"], entry["neighbourhood"], entry["shapes"]
    if localizer is not None:
        sizes = (localizer.effective_size, localizer.bandwidth)
        near = Neighbourhood(near["centre"], near["projection"], near["features"], *sizes)
    if shapes is not None:
        axes = Components.load(shapes["axes"])
        shapes = Shapes(axes, shapes["metric"], shapes["points"], shapes["apart"])
    score = load_score(entry["score"], entry["fitted"])
    cases = (rows, bank.scores[rows], bank.cases.occasion[rows])
    memory = Memory(*(entry["memory"][key] for key in _MEMORY)) if entry.get("memory") else None
    arrangement = entry["arrangement"] and Arrangement(
        *(entry["arrangement"][k] for k in _ARRANGEMENT)
    )
    return Group(*cases, score, entry["error"], near, shapes, entry["levels"], memory, arrangement)
