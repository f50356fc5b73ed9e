"""Weights files."""

import numpy as np
import pytest
import xarray as xr

from tests.regrid.grids import box, regrid
from xcpd._labels.grid.regrid import build_regridder

SOURCE, TARGET = box([0, 1], [0, 1, 2]), box([0.5], [0.5, 2.1, 2.4, 9])


def write(
    path, row=(1, 1, 2, 3, 4), col=(1, 5, 3, 6, 1), S=(0.25, 0.75, 0.8, 0.2, np.nan), **attrs
):
    entries = {"row": row, "col": col, "S": S}
    xr.Dataset({k: ("n_s", list(v)) for k, v in entries.items()}, attrs=attrs).to_netcdf(path)
    return path


def test_esmf_file_counts_from_one_and_never_gives_zeros(tmp_path):
    values = np.array([[10.0, 20, 30], [40, 50, 60]])
    out = regrid(str(write(tmp_path / "w.nc")), SOURCE, TARGET, values)
    np.testing.assert_allclose(out, [[40, 30, np.nan, np.nan]])
    areas = write(tmp_path / "a.nc", S=(1e-4, 3e-4, 1e-5, 1e-5, 0), normalization="none")
    np.testing.assert_allclose(regrid(areas, SOURCE, TARGET, values), [[40, 30, 60, np.nan]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"col": (1, 5, 3, 7, 1)}, "at least 7 cells in the prediction's grid, which has 6"),
        ({"row": (1, 1, 2, 3, 5)}, "at least 5 cells in the truth's"),
        ({"row": (0, 0, 1, 2, 3)}, "count from 1"),
    ],
)
def test_files_for_other_grids_are_refused(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        build_regridder(write(tmp_path / "w.nc", **change), SOURCE, TARGET)


def test_a_data_file_is_not_weights(tmp_path):
    xr.Dataset({"tas": ("x", [1.0])}).to_netcdf(tmp_path / "tas.nc")
    with pytest.raises(ValueError, match="not a weights file: it holds tas"):
        build_regridder(tmp_path / "tas.nc", SOURCE, TARGET)
