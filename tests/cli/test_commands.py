"""Each command gives what the API gives."""

import io
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.helpers import make_pair
from xcpd._front.cli import inputs


def scores(store="cal"):
    return xcpd.open_calibration(store).scores


def test_calibrate_sample_verify(run, pair, tmp_path):
    pytest.importorskip("matplotlib")
    prediction, truth = pair
    past, new = (
        prediction.sel(time=slice("2000-02-19")),
        prediction.sel(time=slice("2000-02-20", None)),
    )
    printed = run("calibrate model.nc obs.nc --end 2000-02-19 -o cal")
    assert "50" in printed.out
    assert printed.err == ""
    cal = xcpd.calibrate(past, truth)
    np.testing.assert_allclose(scores(), cal.scores, rtol=1e-12)

    assert run("sample cal model.nc --start 2000-02-20 -n 5 --seed 3 -o ens").err == ""
    expected = xcpd.sample(new, cal, 5, seed=3).compute()
    xr.testing.assert_allclose(xr.open_zarr("ens"), expected, rtol=1e-12)

    printed = run("verify ens obs.nc --var tas=t2m -o report.html")
    assert f"{float(xcpd.verify(expected, truth).crps.mean()):.4g}" in printed.out
    assert "<html" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_both_sides_in_one_file(run, fails, pair):
    xr.Dataset({"prediction": pair[0].tas, "truth": pair[1].t2m}).to_netcdf("pair.nc")
    assert "--var MODEL=TRUTH" in fails("calibrate pair.nc ./pair.nc -o cal")
    run("calibrate pair.nc pair.nc --var prediction=truth -o cal")
    cal = xcpd.calibrate(*pair)
    np.testing.assert_allclose(scores(), cal.scores)
    run("sample cal pair.nc -n 2 -o ens")
    np.testing.assert_allclose(xr.open_zarr("ens").truth, xcpd.sample(pair[0], cal, 2).t2m)


def test_several_variables_from_a_pattern_are_remembered(run):
    (a, x), (b, y) = make_pair(30), make_pair(30, seed=1)
    for name, field in {"a": a, "b": b, "spare": a[:, :2]}.items():
        field[:10].rename(name).to_netcdf(f"modèle {name} 1.nc")
        field[10:].rename(name).to_netcdf(f"modèle {name} 2.nc")
    # The names are crossed, so that matching by name would be wrong.
    xr.Dataset({"b": x, "a": y}).to_zarr("obs.zarr", consolidated=False)
    run("calibrate 'modèle *.nc' obs.zarr --var a=b --var b=a -o cal")
    prediction = xr.Dataset({"b": a, "a": b})
    cal = xcpd.calibrate(prediction, xr.Dataset({"b": x, "a": y}))
    np.testing.assert_allclose(scores(), cal.scores)
    for flags in ("", "--var a=b --var b=a"):
        run(f"sample cal 'modèle [ab] *.nc' -n 2 -o ens --overwrite {flags}")
        xr.testing.assert_allclose(xr.open_zarr("ens"), xcpd.sample(prediction, cal, 2))


def test_an_attribute_settles_what_a_file_leaves_open(run, fails):
    rate, amount = make_pair(24, freq="MS")
    (rate / 86400).assign_attrs(units="m/s").rename("PRECT").to_netcdf("model.nc")
    amount.assign_attrs(units="m").rename("tp").to_netcdf("era5.nc")
    assert "--attr" in fails("calibrate model.nc era5.nc -o cal")
    run("calibrate model.nc era5.nc -o cal --attr truth:tp.units=m/day")
    np.testing.assert_allclose(scores(), xcpd.calibrate(rate, amount).scores)


class Called(BaseException):
    """Carries a call's options out past the command's own handling of errors."""


@pytest.fixture
def passed(run, monkeypatch):
    """The options that a command line hands to one function of the API."""

    def passed(function, line):
        def record(*args, **options):
            raise Called(options)

        monkeypatch.setattr(xcpd, function, record)
        with pytest.raises(Called) as call:
            run(line)
        return call.value.args[0]

    return passed


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {}),
        ("--score l1 --weights none", {"score": "l1", "weights": None}),
        ("--dim time --by time.season,step", {"dim": "time", "by": ["time.season", "step"]}),
        ("--bounds -2,none --missing mask", {"bounds": (-2, None), "missing": "mask"}),
        ("--bounds pr=0, --bounds t=,9", {"bounds": {"pr": (0, None), "t": (None, 9)}}),
        ("--regrid w.nc --device gpu", {"regrid": "w.nc", "device": "gpu"}),
        ("--tune --correction none --no-localize", {"correction": None, "localize": None}),
        ("--tune --correction bias", {"correction": "bias"}),
    ],
)
def test_calibrate_flags(passed, pair, flags, expected):
    function = "tune" if "--tune" in flags else "calibrate"
    assert passed(function, f"calibrate {flags} model.nc obs.nc -o cal") == expected


def test_flags_with_settings(passed, pair):
    line = "calibrate --localize {} model.nc obs.nc -o cal --score huber:delta=0.5"
    options = passed("calibrate", line.format("features=prediction+season,effective_size=40"))
    assert options["score"].delta == 0.5
    assert options["localize"].features == ("prediction", "season")
    assert options["localize"].effective_size == 40
    assert repr(passed("calibrate", line.format(""))["localize"]) == repr(xcpd.Localizer())


def test_covariates_stay_beside_the_chosen_variables(run, pair):
    prediction = pair[0].assign(nao=pair[0].tas.mean(["lat", "lon"]))
    prediction.assign(spare=2 * prediction.tas).to_netcdf("model.nc")
    run("calibrate model.nc obs.nc --var tas=t2m --localize covariates=nao -o cal")
    run("sample cal model.nc --var tas -n 2 -o ens")
    cal = xcpd.calibrate(prediction, pair[1], localize=xcpd.Localizer(covariates="nao"))
    np.testing.assert_allclose(xr.open_zarr("ens").t2m, xcpd.sample(prediction, cal, 2).t2m)


def test_the_summary_prints_in_an_ascii_locale(run, pair, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii", errors="surrogateescape")
    monkeypatch.setattr(sys, "stdout", stream)
    run("calibrate model.nc obs.nc -o cal")
    assert b"Wrote cal" in stream.buffer.getvalue()


def test_weights_from_a_file(run, pair):
    weights = 1 + pair[0].lat * pair[0].lon
    xr.Dataset({"w": weights, "other": -weights}).to_netcdf("weights.nc")
    run("calibrate model.nc obs.nc --weights weights.nc:w -o cal")
    error = pair[1].t2m - pair[0].tas
    np.testing.assert_allclose(scores(), np.sqrt((error**2).weighted(weights).mean(["lat", "lon"])))


def test_sample_flags(run, passed, pair):
    run("calibrate model.nc obs.nc -o cal")
    flags = "--chunks sample=1,time=-1 --shards sample=2 --codec zstd --keepbits 12"
    run(f"sample cal model.nc -n 4 -o ens --alpha 0.2,0.4 --on-failure flag {flags}")
    ensemble = xr.open_zarr("ens")
    assert ensemble.t2m.encoding["chunks"] == (1, 60, 6, 8)
    assert ensemble.t2m.encoding["shards"] == (2, 60, 6, 8)
    assert ensemble.t2m.attrs["xcpd_keepbits"] == 12
    assert 0.2 <= ensemble.cpd_alpha.min() < ensemble.cpd_alpha.max() <= 0.4

    pair[1].isel(time=[0, 1]).drop_vars("time").rename(time="sample").to_netcdf("base.nc")
    run("sample cal model.nc -n 2 -o own --base base.nc --zarr-format 2 --codec none")
    expected = xcpd.sample(pair[0], xcpd.calibrate(*pair), 2, base=xr.load_dataset("base.nc"))
    np.testing.assert_allclose(xr.open_zarr("own").t2m, expected.t2m)

    flags = "--alpha .1,.2,.3 --base gaussian --block 7 --solver euler --repulsion steps=5"
    assert passed("sample", f"sample cal model.nc -n 3 -o new {flags}") == {
        "alpha": [0.1, 0.2, 0.3],
        "base": "gaussian",
        "block": 7,
        "solver": "euler",
        "repulsion": xcpd.Repulsion(steps=5),
    }


def test_a_time_range_follows_the_periods_not_the_stamps():
    edges = xr.date_range("2000", periods=37, freq="MS", calendar="noleap", use_cftime=True).values
    cesm = xr.Dataset(
        {
            "TREFHT": (("time", "x"), np.arange(36.0)[:, None]),
            "time_bnds": (("time", "nb"), np.stack([edges[:-1], edges[1:]], axis=1)),
        },
        {"time": ("time", edges[1:], {"bounds": "time_bnds"})},
    )
    for ds in (cesm, cesm.drop_vars("time_bnds")):
        chosen = inputs.between(ds, "prediction", (2001,), (2001, 12))
        assert chosen.TREFHT.values.ravel().tolist() == list(range(12, 24))


def test_a_time_range_on_hours_and_on_years():
    hourly = make_pair(72, freq="h")[0].to_dataset()
    assert inputs.between(hourly, "prediction", (2000, 1, 1, 6), (2000, 1, 2)).sizes["time"] == 42
    yearly = hourly.assign_coords(time=np.arange(2021, 1949, -1))
    assert inputs.between(yearly, "prediction", None, (1951,)).time.values.tolist() == [1951, 1950]


def test_progress_is_shown_on_a_terminal(run, pair, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("xcpd._progress.DELAY", 0)
    assert "100%" in run("calibrate model.nc obs.nc -o cal").err
    assert "100%" in run("sample cal model.nc -n 2 -o ens").err
    assert run("sample cal model.nc -n 2 -o quiet --no-progress").err == ""


@pytest.mark.parametrize("command", ["", "calibrate", "sample", "verify", "demo"])
def test_help_has_an_example(run, command):
    assert f"  xcpd {command}" in run(f"{command} --help").out.partition("example")[2]


@pytest.mark.slow
def test_python_dash_m_passes_on_the_exit_status(tmp_path):
    command = [sys.executable, "-m", "xcpd", "calibrate", "a.nc", "b.nc", "-o", "cal"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, "xcpd: error: a.nc: no such file or folder.\n")


def test_raw_cesm_against_raw_era5(run, real_data):
    model = real_data / "cesm/cesm1_lme_TREFHT_alps_1600-2005.nc"
    era5 = real_data / "era5/era5_old_monthly_alps_t2m.nc"
    printed = run(f"calibrate '{model}' '{era5}' --regrid bilinear -o cal")
    assert "324" in printed.out
    assert printed.err == ""
    ready = xr.load_dataset(real_data / "pairs/alps_t2m_cesm_vs_era5.nc")
    np.testing.assert_allclose(
        scores(), xcpd.calibrate(ready.prediction, ready.truth).scores, rtol=1e-4
    )
