"""Weights files, and the xESMF adapter against a stand-in with xESMF's interface."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from tests.regrid.grids import box, globe, noise, regrid, sheared
from xcpd._labels.grid.geography import unit_vectors
from xcpd._labels.grid.regrid import HorizontalGrid, build_regridder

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


class StandIn:
    """Takes and exposes what xesmf.Regridder does, but picks the nearest cell within 2°."""

    def __init__(
        self,
        ds_in,
        ds_out,
        method,
        locstream_out=False,
        periodic=False,
        *,
        unmapped_to_nan=False,
        ignore_degenerate=None,
    ):
        type(self).last = self
        self.ds_in, self.ds_out, self.method, self.periodic = ds_in, ds_out, method, periodic
        old, new = self.mesh(ds_in, False), self.mesh(ds_out, locstream_out)
        self.shape_in, self.shape_out = old.shape[:2], new.shape[:2]
        closeness = new.reshape(-1, 3) @ old.reshape(-1, 3).T
        mapped = closeness.max(axis=1) > np.cos(np.radians(2))
        coords = np.stack([np.arange(mapped.size), closeness.argmax(axis=1) * mapped])
        data = np.where(mapped, 1, np.nan if unmapped_to_nan else 0)
        self.weights = SimpleNamespace(data=SimpleNamespace(coords=coords, data=data))

    def mesh(self, ds, locations):
        lon, lat = ds["lon"].values, ds["lat"].values
        if locations:
            lon, lat = lon[None], lat[None]
        elif lon.ndim == 1:
            lon, lat = np.meshgrid(lon, lat)
        if self.method == "conservative":
            assert abs(ds["lat_b"]).max() <= 90
            assert ds["lat_b"].shape == tuple(n + 1 for n in ds["lat"].shape)
            assert ds["lon_b"].shape == tuple(n + 1 for n in ds["lon"].shape)
        return unit_vectors(lat, lon)


@pytest.fixture
def xesmf(monkeypatch):
    monkeypatch.setitem(sys.modules, "xesmf", SimpleNamespace(Regridder=StandIn))


# North first and split at the seam, which ESMF must not be shown.
AWKWARD = box([90, 40.1, 37.1, 34.1], [0.1, 3.1, 354.1, 357.1])
STATIONS = HorizontalGrid(("station",), [35.1, 80], [0.1, 0])


@pytest.mark.parametrize(
    ("method", "source", "target"),
    [
        ("bilinear", sheared(), AWKWARD),
        ("bilinear", sheared(), STATIONS),
        ("conservative", sheared(), AWKWARD),
        ("conservative", AWKWARD, sheared()),
    ],
)
def test_the_adapter_keeps_each_cell_in_its_place(xesmf, method, source, target):
    values = noise(source)
    closeness = target.points() @ source.points().T
    expected = values.ravel()[closeness.argmax(axis=1)]
    expected[closeness.max(axis=1) < np.cos(np.radians(2))] = np.nan
    np.testing.assert_array_equal(regrid(method, source, target, values).ravel(), expected)
    assert not StandIn.last.periodic
    for ds in (StandIn.last.ds_in, StandIn.last.ds_out):
        if ds.lon.dims == ("lon",):
            np.testing.assert_allclose(np.diff(ds.lon), 3)


def as_curvilinear(grid, **bounds):
    return HorizontalGrid(("y", "x"), *(c.reshape(grid.shape) for c in grid.centres()), **bounds)


def test_a_global_curvilinear_source_is_periodic(xesmf):
    build_regridder("bilinear", as_curvilinear(globe(10)), globe(10))
    assert StandIn.last.periodic


def test_corners_are_the_files_or_else_estimated(xesmf):
    grid = box([10, 11, 12], [178, 179, 180, 181])
    plain = as_curvilinear(grid)
    bounds = {
        "lat_bounds": plain.lat[..., None] + [0.6, -0.4, -0.4, 0.6],
        "lon_bounds": plain.lon[..., None] + [0.5, 0.5, -0.5, -0.5],
    }
    for source, south in ((plain, 9.5), (as_curvilinear(grid, **bounds), 9.6)):
        build_regridder("conservative", source, grid)
        lon, lat = np.meshgrid(177.5 + np.arange(5), south + np.arange(4))
        np.testing.assert_allclose(StandIn.last.ds_in.lat_b, lat, atol=0.01)
        np.testing.assert_allclose(StandIn.last.ds_in.lon_b % 360, lon, atol=0.01)


def test_a_users_regridder_must_fit():
    source, target = globe(6), globe(6, west=0.5)
    theirs = StandIn(
        *({"lat": xr.DataArray(g.lat), "lon": xr.DataArray(g.lon)} for g in (source, target)),
        "patch",
    )
    values = noise(source)
    np.testing.assert_array_equal(regrid(theirs, source, target, values), values)
    with pytest.raises(ValueError, match=r"maps shape \(30, 60\)"):
        build_regridder(theirs, globe(10), target)
    for other in (box(source.lat[::-1], source.lon), globe(6, west=-180)):
        with pytest.raises(ValueError, match="km away"):
            build_regridder(theirs, other, target)


def test_missing_xesmf_is_named_with_the_alternatives(monkeypatch):
    monkeypatch.setitem(sys.modules, "xesmf", None)
    with pytest.raises(ImportError, match=r"conda install -c conda-forge xesmf.*weights file"):
        build_regridder("bilinear", sheared(), globe(10))


@pytest.mark.parametrize("method", ["bilinear", "conservative"])
def test_real_xesmf_agrees_with_the_built_in_weights(method):
    pytest.importorskip("xesmf")
    source, target = globe(4), globe(9, west=-179)
    values = source.points().sum(axis=1).reshape(source.shape)
    out = regrid(method, as_curvilinear(source), target, values)
    np.testing.assert_allclose(out, regrid(method, source, target, values), atol=0.01)
