"""From the values of flags to the arguments that the API takes."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

import xcpd
from xcpd._front.cli import inputs, values
from xcpd._front.cli.inputs import Storage


def configured(kind: Callable[..., Any], settings: Mapping[str, Any], flag: str) -> Any:
    known = list(inspect.signature(kind).parameters)
    if unknown := [key for key in settings if key not in known]:
        offer = f"its settings are {', '.join(known)}" if known else "it has none"
        raise ValueError(f"{flag} has no setting {unknown[0]!r}; {offer}.")
    return kind(**settings)


def for_calibration(given: dict[str, Any], storage_options: Storage) -> dict[str, Any]:
    from xcpd._numerics.scores import resolve_score

    options = dict(given)
    if "score" in given:
        name, settings = given["score"]
        kind = type(resolve_score(name))
        options["score"] = configured(kind, settings, f"--score {name}") if settings else name
    for key in {"dim", "by", "margins"} & given.keys():
        options[key] = given[key][0] if len(given[key]) == 1 else given[key]
    if "weights" in given:
        options["weights"] = inputs.read_weights(given["weights"], storage_options)
    if "bounds" in given:
        limits = dict(given["bounds"])
        if len(limits) < len(given["bounds"]) or ("" in limits and len(limits) > 1):
            raise ValueError("Give --bounds once for all variables, or once for each by name.")
        options["bounds"] = limits.get("", limits)
    options |= {key: None for key in ("correction", "margins") if options.get(key) == "none"}
    if given.get("localize") is not None:
        options["localize"] = configured(xcpd.Localizer, given["localize"], "--localize")
    return options


def take_product(
    given: dict[str, Any], storage_options: Storage
) -> Callable[[xr.Dataset], xr.Dataset]:
    """Remove the flags that ask for a product, and return what makes it of an ensemble."""
    limits, shares = given.pop("probability", None), given.pop("quantile", None)
    region = given.pop("region", None)
    over_area = given.pop("area_mean", False) or region is not None
    if isinstance(region, str):
        region = inputs.read_field(region, "--region", values.REGIONS, storage_options)

    def product(ensemble: xr.Dataset) -> xr.Dataset:
        ensemble = xcpd.area_mean(ensemble, region) if over_area else ensemble
        ensemble = ensemble if limits is None else xcpd.probability(ensemble, **limits)
        return ensemble if shares is None else xcpd.quantile(ensemble, shares)

    return product
