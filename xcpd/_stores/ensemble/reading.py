"""Opening an ensemble store."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from xcpd._stores.checksums import DamagedStoreError
from xcpd._stores.ensemble.stored_form import restored
from xcpd._stores.header import ENSEMBLE, JOB, open_checked, root_attrs
from xcpd._stores.location import Location, StoreLike
from xcpd._stores.object_stores import locate

if TYPE_CHECKING:
    from xcpd._stores.ensemble.checked_store import CheckedStore


def open_ensemble(
    store: StoreLike, *, storage_options: Mapping[str, Any] | None = None
) -> xr.Dataset | xr.DataArray:
    """Open an ensemble that `to_zarr` wrote, lazily.

    Unlike `xarray.open_zarr`, this refuses a half-written store, an unknown format version and a
    store that lacks a file, and checks each chunk as it is read.

    Parameters
    ----------
    store
        A path, an fsspec URL or a zarr `Store`.
    storage_options
        Passed to the fsspec file system of a URL.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        Whichever was written.
    """
    files = open_files(locate(store, storage_options))
    files.check_whole()
    return restored(open_dataset(files))


def open_files(place: Location) -> CheckedStore:
    from xcpd._stores.ensemble.checked_store import CheckedStore

    while True:
        current, attrs = open_checked(place, ENSEMBLE)
        try:
            files = CheckedStore(current, attrs)
        except DamagedStoreError:
            if root_attrs(current).get(JOB) == attrs.get(JOB):
                raise
        else:
            # An append that was committed meanwhile may have been read in part.
            if root_attrs(current).get(JOB) == attrs.get(JOB):
                return files


def open_dataset(files: CheckedStore, **options: Any) -> xr.Dataset:
    """The store as it is, with its header."""
    dataset = xr.open_zarr(files, consolidated=True, **options)
    dataset.encoding["source"] = str(files.place)
    return dataset
