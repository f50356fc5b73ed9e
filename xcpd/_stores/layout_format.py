"""A layout as small datasets. Saved calibrations hold this format, so it only ever grows.

The group ``layout`` has one JSON attribute, ``layout``, and the arrays that it refers to by
name. Each regridder has a group of its own, ``regridder_0`` and so on. Every key is
spelled out here, so that the classes can be renamed without touching what is stored.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcpd._labels.cases.rules import CaseRules
from xcpd._labels.fields.grid_fit import Regridding
from xcpd._labels.fields.targets import Target
from xcpd._labels.grid.field_grid import Axis, FieldGrid, in_degrees
from xcpd._labels.grid.projection import Projection, described
from xcpd._labels.grid.regrid import Regridder
from xcpd._labels.layout import Layout
from xcpd._labels.time.stamps import Convention

VERSION = 1
_GROUP = "layout"
_EPOCH = "seconds since 1970-01-01"


def _plain(value: Any) -> Any:
    """An attribute that JSON cannot hold, as something that it can."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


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
        entry = {"dims": variable.dims, "attrs": variable.attrs, "dtype": values.dtype.str}
        if values.dtype.kind == "O" and hasattr(values.flat[0], "calendar"):
            import cftime

            entry["calendar"] = values.flat[0].calendar
            values = np.asarray(cftime.date2num(values, _EPOCH))
        if values.dtype.kind in "OUS":
            # Zarr 3 has no settled type for text.
            return {**entry, "text": values.astype(str).tolist()}
        values = values.view(np.int64) if values.dtype.kind in "Mm" else values
        return {**entry, "array": self.array(values)}

    def grid(self, grid: FieldGrid) -> dict[str, Any]:
        axes = [
            {
                "dim": axis.dim,
                "role": axis.role,
                "size": axis.size,
                "label": axis.label,
                "order": None if axis.order is None else self.array(axis.order),
            }
            for axis in grid.axes
        ]
        coords = self.coords(grid.coords)
        return {
            "axes": axes,
            "coords": coords,
            "horizontal": grid.horizontal,
            "places": grid.places,
            "mapping": grid.mapping,
        }


def _dump_rules(rules: CaseRules) -> dict[str, Any]:
    prediction, truth = (
        {"stamp": side.stamp, "span": side.span, "clues": side.clues, "offset": side.offset}
        for side in (rules.prediction, rules.truth)
    )
    return {
        "time": rules.time,
        "others": rules.others,
        "lead_unit": rules.lead_unit,
        "by": rules.by,
        "digits": rules.digits,
        "period": rules.period,
        "prediction": prediction,
        "truth": truth,
        "calendar": rules.calendar,
        "origin": rules.origin,
        "step": rules.step,
        "utc_offset": rules.utc_offset,
        "closing": rules.closing,
    }


def dump_layout(layout: Layout) -> dict[str, xr.Dataset]:
    writer = _Writer()
    groups: dict[str, xr.Dataset] = {}
    regridders: dict[int, str] = {}
    targets = []
    for target, weights in zip(layout.targets, layout.cell_weights, strict=True):
        entry = {
            "name": target.name,
            "prediction_name": target.prediction_name,
            "units": target.units,
            "prediction_units": target.prediction_units,
            "seconds": target.seconds,
            "prediction_seconds": target.prediction_seconds,
            "difference": target.difference,
            "same_order": target.same_order,
            "calendar": target.calendar,
            "dims": target.dims,
            "attrs": target.attrs,
            "frame": writer.grid(target.grid),
            "weights": writer.array(np.asarray(weights)),
        }
        if target.regridding is not None:
            regridder = target.regridding.regridder
            group = regridders.setdefault(id(regridder), f"regridder_{len(regridders)}")
            groups[group] = regridder.dump()
            entry["regridding"] = {
                "group": group,
                "source": writer.grid(target.regridding.source),
                "stored_order": target.regridding.stored_order,
            }
        targets.append(entry)
    description = {
        "version": VERSION,
        "scheme": _dump_rules(layout.rules),
        "targets": targets,
        "coords": writer.coords(layout.coords),
        "notes": layout.notes,
        "bounds": {name: writer.coords(dict([edges])) for name, edges in layout.bounds.items()},
        "conventions": layout.conventions,
        "member_dim": layout.member_dim,
        "predictors": list(layout.predictors.items()),
    }
    text = json.dumps(description, default=_plain)
    return {_GROUP: xr.Dataset(writer.arrays, attrs={_GROUP: text}), **groups}


def _coords(entries: dict[str, Any], arrays: xr.Dataset) -> dict[str, xr.Variable]:
    coords = {}
    for name, entry in entries.items():
        values = np.array(entry["text"]) if "text" in entry else arrays[entry["array"]].values
        if "calendar" in entry:
            import cftime

            values = np.asarray(cftime.num2date(values, _EPOCH, entry["calendar"]))
        if "StringDType" in entry["dtype"] or entry["dtype"].startswith("|T"):
            # Format 1 recorded NumPy's variable-length text under a name that NumPy cannot read.
            values = np.array(values.tolist(), dtype=str)
        else:
            values = values.astype(entry["dtype"])
        coords[name] = xr.Variable(entry["dims"], values, entry["attrs"])
    return coords


def _grid(entry: dict[str, Any], arrays: xr.Dataset, mapping: Projection) -> FieldGrid:
    """Format 1 has positions in the file's units, and the truth's `mapping` only elsewhere."""
    axes = []
    for axis in entry["axes"]:
        order = axis["order"] and arrays[axis["order"]].values
        axes.append(Axis(axis["dim"], axis["role"], axis["size"], axis["label"], order))
    coords = {k: in_degrees(k, v) for k, v in _coords(entry["coords"], arrays).items()}
    mapping = entry.get("mapping", mapping)
    return FieldGrid(tuple(axes), coords, entry["horizontal"], tuple(entry["places"]), mapping)


def _rules(entry: dict[str, Any]) -> CaseRules:
    prediction, truth = (
        Convention(side["stamp"], side["span"], tuple(side["clues"]), side["offset"])
        for side in (entry["prediction"], entry["truth"])
    )
    return CaseRules(
        time=entry["time"],
        others=tuple(entry["others"]),
        lead_unit=entry["lead_unit"],
        by=tuple((source, part) for source, part in entry["by"]),
        digits=entry.get("digits"),
        period=entry["period"],
        prediction=prediction,
        truth=truth,
        calendar=entry["calendar"],
        origin=entry["origin"],
        step=entry["step"],
        # Format 1 paired stamps that were not at midnight in UTC.
        utc_offset=entry.get("utc_offset", None if prediction.offset or truth.offset else 0.0),
        closing=entry.get("closing", False),
    )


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
    coords = _coords(description["coords"], arrays)
    for entry in description["targets"]:
        mapping = coords.get(entry["attrs"].get("grid_mapping"))
        regridding = None
        if (stored := entry.get("regridding")) is not None:
            if stored["group"] not in regridders:
                regridders[stored["group"]] = Regridder.load(groups[stored["group"]])
            source = _grid(stored["source"], arrays, {})
            regridding = Regridding(regridders[stored["group"]], source, stored["stored_order"])
        targets.append(
            Target(
                name=entry["name"],
                prediction_name=entry["prediction_name"],
                grid=_grid(
                    entry["frame"], arrays, {} if mapping is None else described(mapping.attrs)
                ),
                dims=tuple(entry["dims"]),
                attrs=entry["attrs"],
                units=entry["units"],
                prediction_units=entry["prediction_units"],
                seconds=entry["seconds"],
                prediction_seconds=entry["prediction_seconds"],
                difference=entry["difference"],
                same_order=entry["same_order"],
                calendar=entry.get("calendar", ""),
                regridding=regridding,
            )
        )
        weights.append(arrays[entry["weights"]].values)
    rules = _rules(description["scheme"])
    bounds = {k: _coords(v, arrays).popitem() for k, v in description.get("bounds", {}).items()}
    return Layout(
        rules,
        tuple(targets),
        tuple(weights),
        coords,
        tuple(description["notes"]),
        bounds,
        description.get("conventions"),
        description.get("member_dim"),
        dict(description.get("predictors", ())),
    )
