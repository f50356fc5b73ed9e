"""Reading a calibration's container, in either format, with every file accounted for."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xcpd._stores.bank_writer import BANKS, array_metadata
from xcpd._stores.checksums import (
    DamagedStoreError,
    chunk_shape,
    chunks_of,
    consolidated,
    crc,
    is_as_listed,
    is_cut_short,
    parsed,
    summary,
)
from xcpd._stores.header import (
    CALIBRATION,
    GROUPS,
    JOB,
    VERSION,
    open_checked,
    root_attrs,
    without_header,
)
from xcpd._stores.location import Location, StoreLike, staging
from xcpd._stores.object_stores import locate
from xcpd._stores.row_reader import BankArray, RowReader, damaged

ROOT = "zarr.json"
#: Root attributes of format 2: its files and banks, and the checksum of all other attributes.
CONTENTS, SEAL = "xcpd_contents", "xcpd_checksum"
#: A variable's attribute that names the type to restore, where CF alone would change it.
TYPE = "xcpd_dtype"


@dataclass(frozen=True, eq=False)
class Tree:
    format_version: int
    #: Differs between any two writes.
    identity: str
    #: In memory, so that nothing done to the store later can change them.
    groups: dict[str, xr.Dataset]
    banks: dict[str, RowReader]


def seal(attrs: Mapping[str, Any]) -> int:
    return crc(json.dumps({k: v for k, v in attrs.items() if k != SEAL}, sort_keys=True).encode())


def read_tree(store: StoreLike, *, storage_options: Mapping[str, Any] | None = None) -> Tree:
    """The groups and banks that `write_tree`, or an earlier release, wrote."""
    while True:
        place, attrs = open_checked(locate(store, storage_options), CALIBRATION)
        # Were the version itself damaged, the seal would still be there to say so.
        sealed = attrs[VERSION] > 1 or SEAL in attrs
        try:
            return (_format_2 if sealed else _format_1)(place, attrs)
        except DamagedStoreError:
            # A write that was committed meanwhile is no damage.
            if root_attrs(place).get(JOB) == attrs.get(JOB):
                raise


def _format_2(place: Location, attrs: dict[str, Any]) -> Tree:
    banks, sizes = read_banks(place, attrs), place.sizes()
    for bank in banks.values():
        _check_array(place, bank.array)
        bank.check_present(sizes)
    groups = _open_groups(_files(place, attrs, banks=False), attrs, attrs[GROUPS])
    return Tree(attrs[VERSION], attrs[JOB], groups, banks)


def _files(place: Location, attrs: dict[str, Any], *, banks: bool) -> dict[str, bytes]:
    """The verified files of the banks' tables, or of everything else."""
    listed = json.loads(attrs[CONTENTS])["files"]
    keys = [key for key in listed if key.startswith(f"{BANKS}/") == banks]
    files = {}
    for key, data in zip(keys, place.get_many(keys), strict=True):
        # It may be staged still, or have left the staging folder just now.
        elsewhere = iter([staging(attrs[JOB], key), key])
        while data is None or summary(data) != listed[key]:
            if (other := next(elsewhere, None)) is None:
                raise damaged(place, key, "is missing" if data is None else "fails its checksum")
            data = place.get(other)
        files[key] = data
    return files


def read_banks(place: Location, attrs: dict[str, Any]) -> dict[str, RowReader]:
    """The banks of format 2."""
    if attrs.get(SEAL) != seal(attrs):
        raise damaged(place, ROOT, "fails its checksum")
    tables = _open_groups(_files(place, attrs, banks=True), {}, [BANKS])[BANKS]
    banks, start = {}, 0
    for entry in json.loads(attrs[CONTENTS])["banks"]:
        dtype, rows = np.dtype(entry["dtype"]), slice(start, start + entry["rows"])
        array = BankArray(
            entry["path"], dtype, entry["cells"], entry["chunk_rows"], entry["filled"]
        )
        slots, checksums = tables["slot"].values[rows], tables["checksum"].values[rows]
        banks[entry["name"]] = RowReader(place, array, attrs[JOB], slots, checksums)
        start = rows.stop
    return banks


def _check_array(place: Location, array: BankArray) -> None:
    key = f"{array.path}/{ROOT}"
    # A write that was never committed may have lengthened it.
    if {**parsed(place.get(key)), "shape": 0} != {**array_metadata(array), "shape": 0}:
        raise damaged(place, key, "is missing or changed")


def _format_1(place: Location, attrs: dict[str, Any]) -> Tree:
    """Its banks are the root's 2-D arrays. Only they have checksums; the rest must decompress."""
    nodes, sizes = consolidated(place, place.get), place.sizes()
    if not {JOB, GROUPS} <= attrs.keys():
        raise damaged(place, ROOT, "lacks attributes")
    files, banks = {}, {}
    keys = [f"{path}/{ROOT}" for path in nodes]
    for (path, node), key, text in zip(nodes.items(), keys, place.get_many(keys), strict=True):
        if not is_as_listed(text, node):
            raise damaged(place, key, "is missing or changed")
        if "/" in path or len(node.get("shape", ())) != 2:
            files[key] = text or b""
            files.update(_chunks_1(place, path, node))
            continue
        (cases, cells), (rows, width) = node["shape"], chunk_shape(node)
        if [codec["name"] for codec in node["codecs"]] != ["bytes", "crc32c"] or width != cells:
            raise damaged(place, key, "has been rewritten by another program")
        array = BankArray(path, np.dtype(node["data_type"]), cells, rows, cases)
        banks[path] = RowReader(place, array, attrs[JOB], np.arange(cases), None)
        banks[path].check_present(sizes)
    try:
        groups = _open_groups(files, attrs, attrs[GROUPS])
    except Exception as error:
        raise damaged(place, "one of its arrays", f"cannot be decoded ({error})") from error
    if root_attrs(place).get(JOB) != attrs[JOB]:
        raise damaged(place, ROOT, "was replaced while it was read")
    return Tree(1, attrs[JOB], groups, banks)


def _chunks_1(place: Location, path: str, node: Mapping[str, Any]) -> dict[str, bytes]:
    keys, files = [key for key, _ in chunks_of(path, node)], {}
    for key, data in zip(keys, place.get_many(keys), strict=True):
        if data is None or is_cut_short(data, node):
            raise damaged(place, key, "is missing or cut short")
        files[key] = data
    return files


def _open_groups(
    files: Mapping[str, bytes], attrs: Mapping[str, Any], names: Collection[str]
) -> dict[str, xr.Dataset]:
    from zarr.buffer.cpu import Buffer
    from zarr.storage import MemoryStore

    own = {k: v for k, v in without_header(dict(attrs)).items() if k not in (CONTENTS, SEAL)}
    root = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": own}).encode()
    held: Any = {key: Buffer.from_bytes(data) for key, data in {**files, ROOT: root}.items()}
    groups = {}
    for name in names:
        dataset = xr.open_zarr(
            MemoryStore(held, read_only=True),
            group=name or None,
            chunks=None,
            consolidated=False,
            zarr_format=3,
            mask_and_scale=False,
            decode_times=False,
            decode_timedelta=False,
        ).load()
        for key in [key for key, variable in dataset.variables.items() if TYPE in variable.attrs]:
            dataset[key] = _restored(dataset.variables[key])
        groups[name] = dataset.drop_encoding()
    return groups


def _restored(stored: xr.Variable) -> xr.Variable:
    variable = xr.Variable(stored.dims, stored.values, stored.attrs)
    name = variable.attrs.pop(TYPE)
    # Some versions of xarray declare one for NaT, which decodes as NaT without it.
    variable.attrs.pop("_FillValue", None)
    if name == "cftime":
        return xr.coders.CFDatetimeCoder(use_cftime=True).decode(variable).load()
    if name.startswith("datetime64"):
        unit: Any = np.datetime_data(name)[0]
        variable = xr.coders.CFDatetimeCoder(time_unit=unit).decode(variable)
    elif name.startswith("timedelta64"):
        variable = xr.coders.CFTimedeltaCoder().decode(variable)
    values = variable.values.astype(object) if name == "str" else variable.values
    return xr.Variable(variable.dims, values.astype(name), variable.attrs)
