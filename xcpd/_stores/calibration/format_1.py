"""Format 1, read as the contents of format 2. Its keys are fixed for good."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

_CASE_COLUMNS = ("key", "series", "group", "strand", "lead", "order", "phase", "label")


def contents(tree: Mapping[str, xr.Dataset]) -> dict[str, Any]:
    root = tree[""]
    described, count = json.loads(root.attrs["cpd_settings"]), root.sizes["case"]
    groups = [
        (entry, {str(name): v.values for name, v in tree[f"group_{i}"].variables.items()})
        for i, entry in enumerate(described["groups"])
    ]
    cases = {name: root[f"case_{name}"].values for name in _CASE_COLUMNS}
    unknown = np.full(count, np.nan)
    shift = {
        "corrections": [_correction(*g) for g in groups if "correction_coefficients" in g[1]],
        "slack": {entry["name"]: 1e-3 * arrays["error"] for entry, arrays in groups},
        "sticky": None,
    }
    return {
        **{key: described[key] for key in ("correction", "localizer", "bounds", "missing")},
        **{key: described[key] for key in ("case_dims", "notes", "adapt", "bands")},
        **{key: root[key].values for key in ("score", "erred", "valid", "weight", "fitted_on")},
        "truth_rows": np.arange(count),
        "asked_margins": None,
        "neighbours": [],
        "filler": None,
        "case": {
            **cases,
            "valid": unknown,
            "start": unknown,
            "occasion": np.arange(count, dtype=float),
        },
        "margins": {"kind": "shift", **shift},
        "group": [_group(*group) for group in groups],
    }


def _components(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray] | None:
    if f"{prefix}_axes" not in arrays:
        return None
    return {part: arrays[f"{prefix}_{part}"] for part in ("centre", "axes", "variance")}


def _correction(entry: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return {
        "group": entry["name"],
        "harmonics": entry["harmonics"],
        "coefficients": arrays["correction_coefficients"],
        "slope": arrays.get("correction_slope"),
        "mean": arrays["correction_mean"],
        "patterns": _components("correction_eof", arrays),
    }


def _group(entry: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    near = shapes = None
    if "features" in arrays:
        near = {
            "centre": arrays["feature_centre"],
            "projection": arrays["feature_projection"],
            "features": arrays["features"],
        }
        shapes = {
            "axes": _components("shape_eof", arrays),
            "metric": arrays["shape_metric"],
            "points": arrays["shapes"],
            "apart": arrays["shapes_apart"],
        }
    return {
        "name": entry["name"],
        "rows": arrays["rows"],
        "error": arrays["error"],
        "score": entry["score"],
        "fitted": {
            k.removeprefix("score_"): v for k, v in arrays.items() if k.startswith("score_")
        },
        # This format put the levels in order only when it used them.
        "levels": np.sort(arrays["levels"]) if "levels" in arrays else None,
        "neighbourhood": near,
        "shapes": shapes,
        "arrangement": None,
    }
