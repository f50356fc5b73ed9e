"""The xESMF adapter: on xESMF where it is installed, and otherwise on a stand-in.

The oracle is the built-in regridding of the same cells, given as a rectilinear grid.
"""

import sys
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from tests.regrid import fake_xesmf
from tests.regrid.grids import box, field, globe, grid_of, noise, regrid, sheared
from xcpd._labels import Layout
from xcpd._labels.grid.geography import cell_edges, unit_vectors
from xcpd._labels.grid.regrid import HorizontalGrid, build_regridder
from xcpd._labels.grid.regrid.curvilinear import Mesh

METHODS = ["bilinear", "conservative"]


@pytest.fixture
def xesmf(monkeypatch):
    try:
        import xesmf
    except ImportError:
        monkeypatch.setitem(sys.modules, "xesmf", xesmf := fake_xesmf)
    return xesmf


def curvilinear(grid, *, swap=False):
    lat, lon = (values.reshape(grid.shape) for values in grid.centres())
    return HorizontalGrid(("b", "a"), *((lat.T, lon.T) if swap else (lat, lon)))


def smooth(grid):
    return (grid.points() @ [1.0, 2, 3]).reshape(grid.shape)


def regridded(prediction, truth, how):
    """In the truth's own dimensions."""
    layout = Layout.learn(prediction, truth, regrid=how)
    flat, cases = layout.prediction(prediction)
    return layout.restore(flat, cases, like=xr.DataArray()).values


def test_the_stand_in_gives_the_weights_that_xesmf_gave(real_data):
    source, target = (
        xr.load_dataset(real_data / f"iberia/{name}_Iberia_tas.nc") for name in ("CORDEX", "EOBS")
    )
    (saved,) = real_data.glob("regrid/cordex_*weights*.nc")
    faked = fake_xesmf.Regridder(source, target, "bilinear", unmapped_to_nan=True)
    ours, theirs = (build_regridder(x, grid_of(source), grid_of(target)) for x in (faked, saved))
    assert abs(ours.matrix - theirs.matrix).max() < 1e-6


def test_the_stand_in_conserves_as_xesmf_did(real_data):
    clouds = xr.load_dataset(real_data / "cesm/cesm2_cam_monthly_global_CLDHGH.nc").CLDHGH[0]
    saved = xr.load_dataset(real_data / "regrid/cesm2_cldhgh_to_5deg_expected.nc").conservative
    old = clouds.sel(lat=slice(45, 75), lon=slice(5, 45))
    new = saved.sel(lat=slice(70, 50), lon=slice(10, 40))
    grids = (
        x.to_dataset().assign({f"{k}_b": cell_edges(x[k].values) for k in x.dims})
        for x in (old, new)
    )
    faked = fake_xesmf.Regridder(*grids, "conservative")
    out = regrid(faked, grid_of(old), grid_of(new), old.values)
    np.testing.assert_allclose(out, new, rtol=0, atol=1e-6)


# North first and split at the seam, which ESMF must not be shown.
AWKWARD = box([40.1, 37.1, 34.1], [0.1, 3.1, 354.1, 357.1])
STATIONS = HorizontalGrid(("station",), [35.1, np.nan, 80, 36], [0.1, 0, 0, 359])


@pytest.mark.parametrize(
    ("method", "source", "target", "filled"),
    [
        ("bilinear", sheared(), AWKWARD, 12),
        ("bilinear", sheared(), STATIONS, 2),
        ("conservative", sheared(), AWKWARD, 12),
        ("conservative", box(np.arange(55.0, 20, -1), np.r_[0:20, 340:360]), sheared(), 180),
    ],
)
def test_each_cell_keeps_its_place(xesmf, method, source, target, filled):
    out = regrid(method, source, target, smooth(source))
    assert np.isfinite(out).sum() == filled
    assert np.nanmax(abs(out - smooth(target))) < 0.01


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize("columns", [np.r_[0:36], np.r_[0:36, 0], np.r_[35, 0:36, 0]])
def test_a_seam_is_closed_along_either_axis_and_counted_once(xesmf, method, swap, columns):
    source, target = box([-10, 0, 10], np.arange(5, 360, 10)), box([-3, 3], np.arange(0, 360, 12))
    values = noise(source)
    repeated = curvilinear(box(source.lat, source.lon[columns]), swap=swap)
    out = regrid(method, repeated, target, values[:, columns].T if swap else values[:, columns])
    np.testing.assert_allclose(out, regrid(method, source, target, values), atol=0.02)


def test_a_repeated_column_of_the_truth_gets_its_twins_values(xesmf):
    source, lon = box([-10, 0, 10], np.arange(5, 360, 10)), np.arange(0, 361, 12)
    out = regrid("conservative", source, curvilinear(box([-3, 3], lon)), noise(source))
    expected = regrid("conservative", source, box([-3, 3], lon), noise(source))
    np.testing.assert_allclose(out, expected, atol=0.02)


def test_a_repeated_row_along_a_fold_counts_once(xesmf):
    lat, lon = np.meshgrid([0.0, 1, 2, 1], np.arange(4.0), indexing="ij")
    bounds = lat[..., None] + [-0.5, -0.5, 0.5, 0.5], lon[..., None] + [-0.5, 0.5, 0.5, -0.5]
    folded = HorizontalGrid(("y", "x"), lat, lon, *bounds)
    coverage = build_regridder("conservative", folded, box([0.5, 1.5], [1, 2])).coverage
    assert coverage.max() < 1 + 1e-6


@pytest.mark.parametrize(("south", "north"), [(-30, 30), (30, 60), (40, 85), (-85, 85), (-90, 90)])
def test_bilinear_fills_only_the_poles_that_a_grid_reaches(xesmf, south, north):
    source = box(np.arange(south, north + 1, 5), np.arange(2, 360, 8))
    target = box([-89.5, -87, -50, -31, -29, 29, 31, 42, 59, 61, 84, 87, 89.5], [0, 100, 225])
    out = regrid("bilinear", curvilinear(source), target, smooth(source))
    np.testing.assert_allclose(out, regrid("bilinear", source, target, smooth(source)), atol=0.02)


@pytest.mark.parametrize(
    "last_row", [90, *(pytest.param(x, marks=pytest.mark.slow) for x in (89, 85.5))]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_corners_meet_at_the_pole(xesmf, last_row, sign):
    source = box(sign * (last_row - np.arange(0.0, 20, 6)), np.arange(0, 360, 6))
    target = box(sign * np.array([82.5, 87.5]), np.arange(2.5, 360, 5))
    regridder = build_regridder("conservative", curvilinear(source), target)
    np.testing.assert_allclose(regridder.coverage, 1, atol=1e-6)
    expected = regrid("conservative", source, target, noise(source))
    np.testing.assert_allclose(regridder.apply(noise(source)), expected, atol=0.03)


@pytest.mark.parametrize("swap", [False, True])
def test_the_corners_of_a_sector_stop_at_the_pole_too(swap):
    sector = curvilinear(box([78, 84, 90], np.arange(0, 60, 6)), swap=swap)
    corners = Mesh.of(sector).corners(sector)
    tips = corners[:, -1] if swap else corners[-1]
    np.testing.assert_allclose(tips, np.broadcast_to([0, 0, 1], tips.shape), atol=1e-3)


def test_estimated_corners_lie_midway_across_the_date_line():
    grid = curvilinear(box([10, 11, 12], [178, 179, -180, -179]))
    lon, lat = np.meshgrid(177.5 + np.arange(5), 9.5 + np.arange(4))
    np.testing.assert_allclose(Mesh.of(grid).corners(grid), unit_vectors(lat, lon), atol=2e-4)


@pytest.mark.parametrize("side", ["prediction", "truth"])
@pytest.mark.parametrize("form", ["CF", "turned", "along time", "radians", "xESMF"])
def test_stated_vertices_are_used(xesmf, side, form):
    edges = np.cumsum([0.0] + [1, 3] * 3)
    pairs = np.c_[edges[:-1], edges[1:]]
    uneven = box(pairs.mean(1), pairs.mean(1), lat_bounds=pairs, lon_bounds=pairs)
    even = box(np.arange(1.0, 12, 2), np.arange(1.0, 12, 2))
    stated = field(replace(curvilinear(uneven), dims=("y", "x")), 3).to_dataset()
    for name, at in zip(("lon", "lat"), np.meshgrid(edges, edges), strict=True):
        if form == "xESMF":
            stated.coords[f"{name}_b"] = ("y_b", "x_b"), at
            continue
        vertices = np.stack([at[1:, 1:], at[:-1, 1:], at[:-1, :-1], at[1:, :-1]], axis=-1)
        vertices = xr.DataArray(vertices, dims=("y", "x", "nv"))
        stated[f"v_{name}"] = vertices.expand_dims(time=3) if form == "along time" else vertices
        stated[name].attrs["bounds"] = f"v_{name}"
        if form == "radians":
            stated[f"v_{name}"] = np.radians(vertices)
            stated.coords[name] = np.radians(stated[name].variable)
            stated[name].attrs = {"units": "radians", "bounds": f"v_{name}"}
    if form == "turned":
        stated = stated.assign_coords(y=np.arange(6), x=np.arange(6))
        stated = stated.isel(y=slice(None, None, -1)).transpose("nv", "x", "y", "time")

    def upright(values):
        return values.T[:, ::-1] if form == "turned" else values

    if side == "prediction":
        out = regridded(stated, field(even, 3), "conservative")
        expected = regrid("conservative", uneven, even, upright(stated.tas.values))
    else:
        out = upright(regridded(field(even, 3), stated, "conservative"))
        expected = regrid("conservative", even, uneven, noise(even, 3))
    np.testing.assert_allclose(out, expected, atol=0.01)


@pytest.mark.parametrize("blank", [np.nan, 1e20, -999])
@pytest.mark.parametrize("vertices", [False, True])
def test_cells_without_a_position_leave_their_neighbours_alone(xesmf, blank, vertices):
    plain, other = box(np.arange(9.0), np.arange(10.0)), box(*[np.arange(-0.3, 10, 0.8)] * 2)
    land = np.zeros(plain.shape, bool)
    # An island, a corner of the grid, and a channel one cell wide.
    land[2:4, 1:3] = land[7:, :2] = land[:6, 5] = land[:6, 7:] = True
    whole = curvilinear(plain)
    lat, lon = (np.where(land, blank, values) for values in (whole.lat, whole.lon))
    bounds = lat[..., None] + [-0.5, -0.5, 0.5, 0.5], lon[..., None] + [-0.5, 0.5, 0.5, -0.5]
    sea = HorizontalGrid(whole.dims, lat, lon, *(bounds if vertices else ()))
    onto = np.where(land, np.nan, regrid("conservative", other, plain, noise(other)))
    np.testing.assert_allclose(regrid("conservative", other, sea, noise(other)), onto, atol=0.01)
    out = regrid("conservative", sea, other, noise(plain))
    expected = regrid("conservative", plain, other, np.where(land, np.nan, noise(plain)))
    np.testing.assert_allclose(out, expected, atol=0.01)
    stations = HorizontalGrid(("station",), [5.5, 2.5], [3.5, 1.5])
    out = regrid("bilinear", sea, stations, smooth(plain))
    np.testing.assert_allclose(out, [smooth(stations)[0], np.nan], atol=0.01)


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize("made", [("y", "x"), ("x", "y")])
@pytest.mark.parametrize("given", [("y", "x"), ("x", "y")])
@pytest.mark.parametrize("shape", [(12, 15), (12, 12)])
def test_a_users_weights_fit_whichever_axis_comes_first(
    xesmf, tmp_path, as_file, made, given, shape
):
    source = sheared(shape)
    target = HorizontalGrid(("y", "x"), source.lat[2:9, 3:8] + 0.3, source.lon[2:9, 3:8] + 0.4)
    prediction, truth = field(source, 3).copy(data=[smooth(source)] * 3), field(target, 3)
    grids = (
        xr.Dataset(coords={k: (made, x[k].transpose(*made).values.copy()) for k in ("lat", "lon")})
        for x in (prediction, truth)
    )
    theirs = xesmf.Regridder(*grids, "bilinear", unmapped_to_nan=True)
    how = theirs.to_netcdf(str(tmp_path / "w.nc")) if as_file else theirs
    out = regridded(*(x.transpose("time", *given) for x in (prediction, truth)), how)
    expected = smooth(target) if given[0] == "y" else smooth(target).T
    np.testing.assert_allclose(out[0], expected, atol=1e-3)


def test_a_users_regridder_must_fit(xesmf):
    source, target = globe(12), globe(12, west=0.5)
    theirs = xesmf.Regridder(field(source), field(target), "bilinear")
    out = regrid(theirs, source, target, smooth(source))
    assert np.nanmax(abs(out - smooth(target))) < 0.02
    with pytest.raises(ValueError, match=r"maps shape \(15, 30\)"):
        build_regridder(theirs, globe(10), target)
    for other in (box(source.lat[::-1], source.lon), globe(12, west=-180)):
        with pytest.raises(ValueError, match="km away"):
            build_regridder(theirs, other, target)


def test_missing_xesmf_is_named_with_the_alternatives(monkeypatch):
    monkeypatch.setitem(sys.modules, "xesmf", None)
    with pytest.raises(ImportError, match=r"conda install -c conda-forge xesmf.*weights file"):
        build_regridder("bilinear", sheared(), globe(10))


@pytest.mark.parametrize("method", METHODS)
def test_real_xesmf_agrees_with_the_built_in_weights(method):
    pytest.importorskip("xesmf")
    source, target = globe(4), globe(9, west=-179)
    values = source.points().sum(axis=1).reshape(source.shape)
    out = regrid(method, curvilinear(source), target, values)
    np.testing.assert_allclose(out, regrid(method, source, target, values), atol=0.01)
