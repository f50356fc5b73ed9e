"""Inputs that were opened without dask."""

import subprocess
import sys

import pytest
import xarray as xr

from tests.helpers import make_pair
from xcpd._labels.fields.indexing import chunked, on_disk


@pytest.mark.parametrize("engine", ["netcdf4", "scipy", "zarr"])
def test_a_variable_is_on_disk_until_it_is_read(tmp_path, engine):
    field, path = make_pair()[0], tmp_path / "field"
    field.to_zarr(path, zarr_format=2) if engine == "zarr" else field.to_netcdf(path, engine=engine)
    with xr.open_dataset(path, engine=engine) as opened:
        variable = opened.tas.variable
        assert on_disk(variable[[3, 1]].T)
        assert on_disk(variable)
        assert not on_disk(variable.chunk())
        assert not on_disk(variable.load())
        assert not on_disk(variable.T[::2])


def test_a_name_tells_selections_and_groups_apart_and_is_the_same_in_another_run(tmp_path):
    path = tmp_path / "fields.nc"
    for field, group in zip(make_pair(), "ab", strict=True):
        field.to_netcdf(path, group=group, mode="a" if path.exists() else "w")

    def name(group, times):
        with xr.open_dataset(path, group=group) as opened:
            return chunked(opened.tas.variable[times], "tas", {"time": 1}).data.name

    assert len({name("a", [0, 1]), name("a", [0, 2]), name("b", [0, 1])}) == 3
    code = (
        "import sys, xarray; from xcpd._labels.fields.indexing import chunked;"
        "tas = xarray.open_dataset(sys.argv[1], group='a').tas.variable;"
        "print(chunked(tas[[0, 1]], 'tas', {'time': 1}).data.name)"
    )
    other = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert other.stdout.strip() == name("a", [0, 1])
