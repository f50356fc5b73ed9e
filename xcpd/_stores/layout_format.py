"""A layout as small datasets. Saved calibrations hold this format, so it only ever grows.

The group ``layout`` has one JSON attribute, ``layout``, and the arrays that it refers to by
name. Each regridder has a group of its own, ``regridder_0`` and so on.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels.cases.rules import CaseRules
from xcpd._labels.fields.targets import Regridding, Target
from xcpd._labels.grid.field_grid import Axis, FieldGrid
from xcpd._labels.grid.regrid import Regridder
from xcpd._labels.layout import Layout
from xcpd._labels.time.stamps import Convention

VERSION = 1
_GROUP = "layout"
_PLAIN = (
    "name",
    "prediction_name",
    "units",
    "prediction_units",
    "seconds",
    "prediction_seconds",
    "difference",
    "same_order",
)
_EPOCH = "seconds since 1970-01-01"


def _plain(value: Any) -> Any:
    """An attribute as something JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    return value if isinstance(value, str | int | float | None) else str(value)


class _Writer:
    """Collects arrays, storing each once."""

    def __init__(self) -> None:
        self.arrays: dict[str, xr.Variable] = {}

    def array(self, values: np.ndarray) -> str:
        for name, known in self.arrays.items():
            if known.dtype == values.dtype and np.array_equal(known.values, values, equal_nan=True):
                return name
        name = f"array_{len(self.arrays)}"
        self.arrays[name] = xr.Variable([f"{name}_{i}" for i in range(values.ndim)], values)
        return name

    def coords(self, coords: Mapping[str, xr.Variable]) -> dict[str, Any]:
        return {name: self._coord(variable) for name, variable in coords.items()}

    def _coord(self, variable: xr.Variable) -> dict[str, Any]:
        values = variable.values
        entry = {"dims": variable.dims, "attrs": _plain(variable.attrs), "dtype": values.dtype.str}
        if values.dtype.kind == "O" and hasattr(values.flat[0], "calendar"):
            import cftime

            entry["calendar"] = values.flat[0].calendar
            values = np.asarray(cftime.date2num(values, _EPOCH))
        if values.dtype.kind in "OUS":
            # Zarr 3 has no settled type for text.
            return {**entry, "text": values.astype(str).tolist()}
        values = values.view(np.int64) if values.dtype.kind in "Mm" else values
        return {**entry, "array": self.array(values)}

    def frame(self, frame: FieldGrid) -> dict[str, Any]:
        axes = [
            {**vars(axis), "order": None if axis.order is None else self.array(axis.order)}
            for axis in frame.axes
        ]
        return {
            "axes": axes,
            "coords": self.coords(frame.coords),
            "horizontal": frame.horizontal,
            "places": frame.places,
        }


def dump_layout(layout: Layout) -> dict[str, xr.Dataset]:
    writer = _Writer()
    groups: dict[str, xr.Dataset] = {}
    regridders: dict[int, str] = {}
    targets = []
    for target, weights in zip(layout.targets, layout.cell_weights, strict=True):
        entry = {key: getattr(target, key) for key in _PLAIN}
        entry.update(calendar=target.calendar, dims=target.dims, attrs=_plain(target.attrs))
        entry.update(frame=writer.frame(target.grid), weights=writer.array(np.asarray(weights)))
        if target.regridding is not None:
            regridder = target.regridding.regridder
            group = regridders.setdefault(id(regridder), f"regridder_{len(regridders)}")
            groups[group] = regridder.dump()
            entry["regridding"] = {
                "group": group,
                "source": writer.frame(target.regridding.source),
                "stored_order": target.regridding.stored_order,
            }
        targets.append(entry)
    description = {
        "version": VERSION,
        "scheme": asdict(layout.rules),
        "targets": targets,
        "coords": writer.coords(layout.coords),
        "notes": layout.notes,
    }
    return {_GROUP: xr.Dataset(writer.arrays, attrs={_GROUP: json.dumps(description)}), **groups}


def _coords(entries: dict[str, Any], arrays: xr.Dataset) -> dict[str, xr.Variable]:
    coords = {}
    for name, entry in entries.items():
        values = np.array(entry["text"]) if "text" in entry else arrays[entry["array"]].values
        if "calendar" in entry:
            import cftime

            values = np.asarray(cftime.num2date(values, _EPOCH, entry["calendar"]))
        coords[name] = xr.Variable(entry["dims"], values.astype(entry["dtype"]), entry["attrs"])
    return coords


def _frame(entry: dict[str, Any], arrays: xr.Dataset) -> FieldGrid:
    axes = tuple(
        Axis(**{**axis, "order": axis["order"] and arrays[axis["order"]].values})
        for axis in entry["axes"]
    )
    coords = _coords(entry["coords"], arrays)
    return FieldGrid(axes, coords, entry["horizontal"], tuple(entry["places"]))


def _scheme(entry: dict[str, Any]) -> CaseRules:
    sides = {
        side: Convention(**{**entry[side], "clues": tuple(entry[side]["clues"])})
        for side in ("prediction", "truth")
    }
    by = tuple((source, part) for source, part in entry["by"])
    return CaseRules(**{**entry, **sides, "others": tuple(entry["others"]), "by": by})


def load_layout(groups: dict[str, xr.Dataset]) -> Layout:
    arrays = groups[_GROUP]
    description = json.loads(arrays.attrs[_GROUP])
    if description["version"] != VERSION:
        raise ValueError(
            f"This calibration's layout has format version {description['version']}, but this "
            f"xcpd reads version {VERSION}. Upgrade xcpd."
        )
    regridders: dict[str, Any] = {}
    targets, weights = [], []
    for entry in description["targets"]:
        regridding = None
        if (stored := entry.get("regridding")) is not None:
            if stored["group"] not in regridders:
                regridders[stored["group"]] = Regridder.load(groups[stored["group"]])
            source = _frame(stored["source"], arrays)
            regridding = Regridding(regridders[stored["group"]], source, stored["stored_order"])
        targets.append(
            Target(
                grid=_frame(entry["frame"], arrays),
                dims=tuple(entry["dims"]),
                attrs=entry["attrs"],
                calendar=entry.get("calendar", ""),
                regridding=regridding,
                **{key: entry[key] for key in _PLAIN},
            )
        )
        weights.append(arrays[entry["weights"]].values)
    coords = _coords(description["coords"], arrays)
    rules = _scheme(description["scheme"])
    return Layout(rules, tuple(targets), tuple(weights), coords, tuple(description["notes"]))
