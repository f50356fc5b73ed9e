"""Reading archives: every format, many files, and damaged ones."""

import gzip
import sys
import zipfile

import dask.array as da
import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests.helpers import make_pair, no_compute
from xcpd._labels.files.opening import open_archive

CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"]


@pytest.fixture
def data():
    return make_pair(12, (3, 5), dtype="float32")[0].to_dataset()


def write(ds, path, kind="NETCDF4", **options):
    if kind.startswith("zarr"):
        ds.to_zarr(path, zarr_format=int(kind[-1]), consolidated=False)
    elif kind == "NETCDF3_64BIT_DATA":
        with netCDF4.Dataset(path, "w", format=kind) as file:
            ds.dump_to_store(xr.backends.NetCDF4DataStore(file), **options)
    else:
        ds.to_netcdf(path, format=kind, engine="netcdf4", **options)
    return path


@pytest.mark.parametrize("kind", [*CLASSIC, "NETCDF4", "zarr2", "zarr3"])
def test_formats_are_known_by_content_and_read_lazily(tmp_path, data, kind):
    path = write(data, tmp_path / "été [1] données.dat", kind)
    with no_compute():
        ds = open_archive(path)
    assert ds.tas.chunks is not None
    xr.testing.assert_identical(ds.compute(), data)


def test_names_last_from_run_to_run_but_not_past_a_change(tmp_path, data):
    path = write(data, tmp_path / "a.nc")
    name = open_archive(path).tas.data.name
    assert open_archive(path).tas.data.name == name
    write(data + 1, tmp_path / "b.nc").replace(path)
    assert open_archive(path).tas.data.name != name


@pytest.mark.parametrize("stored", [(1, 721, 1440), (3, 100, 100), (500, 20, 20)])
def test_blocks_are_bounded_and_made_of_stored_chunks(tmp_path, stored):
    empty = da.zeros((500, 721, 1440), dtype="f4", chunks=-1)
    xr.Dataset({"v": (("time", "lat", "lon"), empty)}).to_zarr(
        tmp_path / "big",
        compute=False,
        consolidated=False,
        safe_chunks=False,
        encoding={"v": {"chunks": stored}},
    )
    block = open_archive(tmp_path / "big").v.data.chunksize
    assert 16 * 2**20 < np.prod(block) * 4 <= 32 * 2**20
    assert all(b % s == 0 or b == n for b, s, n in zip(block, stored, empty.shape, strict=True))


def test_zip_and_gzip_whatever_their_names(tmp_path, data):
    rain = data.rename(tas="tp").assign_coords(time=data.time + np.timedelta64(6, "h"))
    with zipfile.ZipFile(tmp_path / "download.nc", "w") as archive:
        archive.write(write(data, tmp_path / "a.nc"), "a_instant.nc")
        archive.write(write(rain, tmp_path / "b.nc"), "b_accum.nc")
        archive.writestr("README.txt", "licence")
    xr.testing.assert_equal(open_archive(tmp_path / "download.nc"), data.assign(tp=data.tas))
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress((tmp_path / "a.nc").read_bytes()))
    xr.testing.assert_equal(open_archive(tmp_path / "a.nc.gz"), data)

    (tmp_path / "cut.nc").write_bytes((tmp_path / "download.nc").read_bytes()[:-99])
    with pytest.raises(ValueError, match="truncated or damaged ZIP"):
        open_archive(tmp_path / "cut.nc")


def write_grib(path, edition, hours=(0, 6, 12)):
    eccodes = pytest.importorskip("eccodes")
    with path.open("wb") as file:
        for hour in hours:
            message = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
            eccodes.codes_set(message, "dataTime", 100 * hour)
            size = eccodes.codes_get_size(message, "values")
            eccodes.codes_set_values(message, np.full(size, 280.0 + hour))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


@pytest.mark.parametrize("edition", [1, 2])
def test_grib_is_read_without_litter_and_refused_if_cut(tmp_path, edition):
    pytest.importorskip("cfgrib")
    path = write_grib(tmp_path / "a.grib", edition)
    write_grib(tmp_path / "b.grib", edition, hours=[18])
    (field,) = open_archive(tmp_path / "*").data_vars.values()
    assert field.mean(["latitude", "longitude"]).values.tolist() == [280, 286, 292, 298]
    assert len(list(tmp_path.iterdir())) == 2
    (tmp_path / "cut").write_bytes(path.read_bytes()[:-10])
    with pytest.raises(ValueError, match="truncated"):
        open_archive(tmp_path / "cut")


def test_a_missing_grib_reader_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    (tmp_path / "a.grib").write_bytes(b"GRIB\0\0\x0c\x017777")
    with pytest.raises(ImportError, match=r"pip install 'xcpd\[grib\]'"):
        open_archive(tmp_path / "a.grib")


@pytest.mark.parametrize("records", [[], ["time"]], ids=["fixed", "records"])
@pytest.mark.parametrize("kind", [*CLASSIC, "NETCDF4"])
def test_a_file_cut_anywhere_is_refused(tmp_path, data, kind, records):
    whole = write(data, tmp_path / "whole.nc", kind, unlimited_dims=records)
    xr.testing.assert_equal(open_archive(whole), data)
    content = whole.read_bytes()
    for size in [*range(8, len(content), len(content) // 40), len(content) - 1]:
        (tmp_path / "cut.nc").write_bytes(content[:size])
        with pytest.raises(ValueError, match=r"cut\.nc is truncated"):
            open_archive(tmp_path / "cut.nc")


def test_a_lone_short_record_variable_is_not_padded(tmp_path):
    ds = xr.Dataset({"v": (("t", "x"), np.ones((9, 3), "i2"))})
    path = write(ds, tmp_path / "a.nc", CLASSIC[0], unlimited_dims=["t"])
    xr.testing.assert_equal(open_archive(path), ds)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\n<!DOCTYPE html><title>403 Forbidden</title>", "web page"),
        (b'{"error": "quota"}', "JSON"),
        (b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        (b"", "empty"),
        (b"AL011851,   UNNAMED,   14,", "read_hurdat2"),
        (b"time,tas\n", "not netCDF, zarr, GRIB"),
    ],
)
def test_impostors_are_named(tmp_path, content, message):
    (tmp_path / "era5.nc").write_bytes(content)
    with pytest.raises(ValueError, match=rf"era5\.nc .*{message}"):
        open_archive(tmp_path / "era5.nc")


def test_missing_files_and_plain_folders(tmp_path):
    with pytest.raises(FileNotFoundError, match="no such file"):
        open_archive(tmp_path / "a.nc")
    with pytest.raises(FileNotFoundError, match="No file matches"):
        open_archive(tmp_path / "*.nc")
    with pytest.raises(ValueError, match="pass a pattern"):
        open_archive(tmp_path)


def test_periods_and_variables_are_joined_in_any_file_order(tmp_path, data):
    data = data.assign(pr=2 * data.tas, area=data.tas[0].drop_vars("time"))
    for name in ("tas", "pr"):
        for label, times in (("z", slice(0, 5)), ("m", 5), ("a", slice(6, None))):
            part = data[[name, "area"]].isel(time=times)
            if label == "a":
                part = part.assign_coords(lon=part.lon.astype("f4"))
            write(part, tmp_path / f"{name}_{label}.nc")
    xr.testing.assert_equal(open_archive(tmp_path / "*.nc"), data)


def test_a_run_that_passes_2262_is_joined(tmp_path):
    for year in (2200, 2300):
        time = ("time", [0, 31], {"units": f"days since {year}-01-01"})
        write(xr.Dataset({"tas": ("time", [year, year])}, {"time": time}), tmp_path / f"{year}.nc")
    ds = open_archive(tmp_path / "*.nc")
    assert ds.time.dt.year.values.tolist() == ds.tas.values.tolist() == [2200, 2200, 2300, 2300]


def test_forecast_files_are_joined_along_start_and_lead(tmp_path, data):
    steps = xr.DataArray(np.array([6, 12], "m8[h]").astype("m8[ns]"), dims="step")
    data = data.isel(time=[0, 1]).expand_dims(step=steps.values, axis=1).cumsum("step")
    data = data.assign_coords(step=steps, valid_time=data.time + steps)
    for i, j in np.ndindex(2, 2):
        write(data.isel(time=i, step=j), tmp_path / f"{j}{i}.nc")
    xr.testing.assert_equal(open_archive(tmp_path / "*.nc").transpose(*data.tas.dims), data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.isel(time=slice(5, None)), "both hold time = 2000-01-06"),
        (lambda ds: ds.isel(time=slice(6)), "same variables at the same coordinates"),
        (lambda ds: ds.isel(time=slice(6, None), lat=[0, 1]), "3 values of lat"),
        (lambda ds: ds.isel(time=slice(6, None)).rename(tas="pr"), "values of time from"),
        (lambda ds: ds.isel(time=slice(6, None)).convert_calendar("noleap"), "calendar"),
        (lambda ds: ds.assign(tas=ds.tas.assign_attrs(units="degC")), "units 'K'.*'degC'"),
    ],
)
def test_files_that_do_not_fit_together_are_named(tmp_path, data, change, message):
    write(data.isel(time=slice(6)), tmp_path / "a.nc")
    write(change(data), tmp_path / "b.nc")
    with pytest.raises(ValueError, match=message) as caught:
        open_archive(tmp_path / "*.nc")
    assert "a.nc" in str(caught.value)
    assert "b.nc" in str(caught.value)


def test_real_downloads(real_data):
    assert {"d2m", "tp"} <= set(open_archive(real_data / "era5/era5_new_zip_named_nc.nc"))
    both = open_archive(real_data / "era5/*vietnam*.nc")
    assert both.t2m.shape == both.tp.shape
    assert both.sizes["valid_time"] == 240
