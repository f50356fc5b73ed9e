"""Several files as one archive: periods end to end, variables side by side."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xcpd._labels.coordinates import is_dated, is_identifier
from xcpd._labels.fields.parsed_input import ParsedInput
from xcpd._labels.files.labelling import Parts, labelled, places_cells
from xcpd._labels.grid import projection

# Scalars that differ from file to file without telling files apart.
_INCIDENTAL = {"expver"}


def join_files(parts: Parts) -> xr.Dataset:
    """Join datasets, given by file name. Nothing is padded, dropped or taken from just one."""
    if len(parts) <= 1:
        return next(iter(parts.values()), xr.Dataset())
    by_variables: dict[frozenset[Hashable], Parts] = {}
    for label, ds in labelled(parts).items():
        by_variables.setdefault(frozenset(_fields(ds)), {})[label] = ds
    return _merge({next(iter(group)): _concatenate(group) for group in by_variables.values()})


def _fields(ds: xr.Dataset) -> list[str]:
    """The data variables, less bounds, areas and the like."""
    return list(ParsedInput(ds, "file").data)


def _same(a: xr.DataArray, b: xr.DataArray) -> bool:
    if a.shape != b.shape:
        return False
    if a.dtype.kind == b.dtype.kind == "f" and a.dtype != b.dtype:
        return np.array_equal(a.values.astype("f4"), b.values.astype("f4"), equal_nan=True)
    return a.variable.equals(b.variable)


def _concatenate(parts: Parts) -> xr.Dataset:
    """Files of the same variables, along each coordinate that tells them apart."""
    (first_label, first), *others = parts.items()
    if not others:
        return first
    for label, ds in others:
        _check_alike(first_label, first, label, ds)
    differing = [
        name
        for name, coord in first.coords.items()
        if (coord.dims == (name,) or (coord.ndim == 0 and name not in _INCIDENTAL))
        and all(name in ds.coords for _, ds in others)
        and not all(_same(coord, ds[name]) for _, ds in others)
    ]
    if not differing:
        raise ValueError(
            f"{first_label} and {others[0][0]} hold the same variables at the same coordinates, "
            "so they cannot be joined. Pass only one of them."
        )
    dim = min(differing, key=lambda name: _precedence(str(name), first[name].variable))

    slabs: dict[tuple[object, ...], Parts] = {}
    for label, ds in parts.items():
        slabs.setdefault(tuple(ds[dim].values.ravel()), {})[label] = ds
    pieces = {next(iter(slabs[key])): _concatenate(slabs[key]) for key in sorted(slabs)}
    owners: dict[object, str] = {}
    for label, ds in pieces.items():
        for value in ds[dim].values.ravel():
            if owners.setdefault(value, label) != label:
                raise ValueError(
                    f"{owners[value]} and {label} both hold {dim} = {value}. "
                    "Pass files that do not overlap."
                )

    pieces = _on_one_grid(pieces, dim)
    stacked = [ds if dim in ds.dims else _with_axis(ds, dim) for ds in pieces.values()]
    try:
        return xr.concat(
            stacked,
            str(dim),
            data_vars="minimal",
            coords="different",
            compat="equals",
            join="exact",
            combine_attrs="override",
        )
    except ValueError as error:
        raise ValueError(
            f"{first_label} and the files beside it cannot be joined along {dim}: {error}"
        ) from error


def _precedence(name: str, coord: xr.Variable) -> tuple[bool, ...]:
    """Lowest for the coordinate to join along, from which the others that differ follow."""
    # A GRIB file's valid_time follows from its time and step.
    derived = name == "valid_time" and not coord.ndim
    return derived, not is_dated(coord), not coord.ndim, not is_identifier(name, coord)


def _with_axis(ds: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """Turn a scalar coordinate into a dimension of the fields and of its own bounds."""
    names = [*_fields(ds), *({ds[dim].attrs.get("bounds")} & set(ds.data_vars))]
    return ds.drop_vars([*names, dim]).merge(ds[names].expand_dims(dim), compat="override")


def _check_alike(first_label: str, first: xr.Dataset, label: str, ds: xr.Dataset) -> None:
    for name in first.variables.keys() & ds.variables.keys():
        a, b = first.variables[name], ds.variables[name]
        mappings = projection.described(a.attrs), projection.described(b.attrs)
        if projection.differ(*mappings):
            raise ValueError(
                f"{first_label} is on the projection {projection.as_text(mappings[0])}, but "
                f"{label} on {projection.as_text(mappings[1])}. Pass files of one grid."
            )
        kinds = [
            (var.attrs.get("units"), getattr(var.values.flat[0], "calendar", "standard"))
            if name in first.coords and var.size
            else (var.attrs.get("units"), None)
            for var in (a, b)
        ]
        for what, one, other in zip(("units", "calendar"), *kinds, strict=True):
            if one != other:
                raise ValueError(
                    f"{name} has the {what} {one!r} in {first_label} but {other!r} in {label}. "
                    "Convert one of them, or pass files of one source."
                )


def _on_one_grid(parts: Parts, along: Hashable = None) -> Parts:
    """Give all files the first one's labels, where they differ only in precision or hour."""
    known: dict[Hashable, tuple[str, xr.DataArray]] = {}
    aligned = {}
    for label, ds in parts.items():
        coords = {str(k): v for k, v in ds.coords.variables.items() if along not in (k, *v.dims)}
        names = [name for name in coords if name in ds.indexes]
        if along is None or is_dated(ds[along].variable):
            names += [k for k, v in coords.items() if v.ndim and places_cells(k, v)]
        if along is None:
            names += [k for k, v in coords.items() if is_dated(v) or v.dtype.kind == "m"]
        for name in dict.fromkeys(names):
            owner, coord = known.setdefault(name, (label, ds[name]))
            if not (_same(coord, ds[name]) or _same_days(coord, ds[name])):
                raise ValueError(
                    f"{owner} and {label} cannot be joined, since their {name} differs: "
                    f"{_extent(coord)}, against {_extent(ds[name])}. Pass files of one grid and "
                    "period, or pick one variable with --var."
                )
            ds = ds.assign_coords({name: coord.variable})
        aligned[label] = ds
    return aligned


def _same_days(a: xr.DataArray, b: xr.DataArray) -> bool:
    """ERA5 stamps its monthly accumulations at 06:00, and everything else at 00:00."""
    if not (a.dtype.kind == b.dtype.kind == "M" and a.shape == b.shape):
        return False
    days = a.values.astype("M8[D]")
    return np.unique(days).size == days.size and np.array_equal(days, b.values.astype("M8[D]"))


def _extent(coord: xr.DataArray) -> str:
    first, last = (str(value)[:19] for value in coord.values.ravel()[[0, -1]])
    return f"{coord.size} values of {coord.name} from {first} to {last}"


def _merge(parts: Parts) -> xr.Dataset:
    owners: dict[Hashable, str] = {}
    for label, ds in parts.items():
        for name in _fields(ds):
            owner = owners.setdefault(name, label)
            # CESM repeats its constants in every variable's file.
            if owner != label and not ds[name].variable.equals(parts[owner][name].variable):
                raise ValueError(
                    f"{owner} and {label} both hold {name}, beside different variables. "
                    "Pick the variables to use with --var."
                )
    aligned = _on_one_grid(parts).values()
    return xr.merge(aligned, compat="override", join="exact", combine_attrs="override")
