"""The daily cycle from a shell, and what `xcpd sample` can write."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.daily.build import persistent, with_leads
from xcpd._stores.location import Location

FIXED = "--score l2 --correction none --no-localize"


@pytest.fixture
def cal(pair, tmp_path):
    """The first fifty days, also as cal.zarr."""
    cal = xcpd.calibrate(pair[0].isel(time=slice(50)), pair[1])
    cal.to_zarr(tmp_path / "cal.zarr")
    return cal


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*") if path.is_file()}


def test_update_learns_remembers_its_window_and_can_be_repeated(run, pair, cal):
    assert (
        "Added 2000-02-20"
        in run("update cal.zarr model.nc obs.nc --end 2000-02-23 --window 45").out
    )
    assert "holds 45 cases" in run("update cal.zarr model.nc obs.nc --var tas=t2m").out
    cal = cal.update(pair[0].isel(time=slice(54)), pair[1], learn=True, window=45)
    xr.testing.assert_equal(xcpd.open_calibration("cal.zarr").scores, cal.update(*pair).scores)
    before = stamps("cal.zarr")
    assert "Nothing new" in run("update cal.zarr model.nc obs.nc").out
    run("update cal.zarr model.nc obs.nc -o copy.zarr")
    assert stamps("cal.zarr") == before
    assert "xcpd calibration" in run("info copy.zarr").out


@pytest.mark.slow
def test_update_without_learning_is_also_safe_to_repeat(run, pair, cal):
    run("update cal.zarr model.nc obs.nc --no-learn --window 45 --end 2000-02-23")
    run("update cal.zarr model.nc obs.nc --no-learn")
    expected = cal.update(pair[0].isel(time=slice(50, None)), pair[1], window=45)
    xr.testing.assert_equal(xcpd.open_calibration("cal.zarr").scores, expected.scores)


@pytest.mark.slow
@pytest.mark.parametrize("margins", [None, "kernel"])
def test_an_update_stopped_after_any_write_leaves_the_old_or_the_new(
    run, pair, margins, monkeypatch
):
    cal = xcpd.calibrate(pair[0].isel(time=slice(50)), pair[1], margins=margins)
    cal.to_zarr("cal.zarr")
    copies = []

    def then_copy(action):
        def act(*arguments):
            action(*arguments)
            copies.append(shutil.copytree("cal.zarr", f"stopped-{len(copies)}.zarr"))

        return act

    with monkeypatch.context() as patch, dask.config.set(scheduler="sync"):
        for name in ("put", "copy", "delete", "remove"):
            patch.setattr(Location, name, then_copy(getattr(Location, name)))
        run("update cal.zarr model.nc obs.nc --window 20")

    def members(store):
        return xcpd.sample(pair[0].isel(time=[0]), xcpd.open_calibration(store), 20).compute()

    new, old = members("cal.zarr"), xcpd.sample(pair[0].isel(time=[0]), cal, 20)
    found = [(members(copy).equals(old), members(copy).equals(new)) for copy in copies]
    assert set(found) == {(True, False), (False, True)}
    for copy in copies:
        run(f"update {copy} model.nc obs.nc --window 20")
        assert members(copy).equals(new)


@pytest.mark.parametrize(
    ("flags", "product"),
    [
        ("", lambda e: e),
        ("--probability above=288+290", lambda e: e.cpd.probability(above=[288, 290])),
        ("--probability t2m:below=290", lambda e: e.cpd.probability(below=290)),
        ("--area-mean", lambda e: e.cpd.area_mean()),
        (
            "--quantile 0.1,0.9 --region lat=30:45,lon=-5:12",
            lambda e: e.cpd.area_mean({"lat": (30, 45), "lon": (-5, 12)}).cpd.quantile([0.1, 0.9]),
        ),
    ],
)
def test_members_and_products_go_to_netcdf(run, pair, cal, flags, product):
    run(f"sample cal.zarr model.nc -n 6 --start 2000-02-27 {flags} -o out.nc")
    expected = product(xcpd.sample(pair[0].isel(time=slice(57, None)), cal, 6)).t2m
    np.testing.assert_allclose(xr.load_dataset("out.nc").t2m.transpose(*expected.dims), expected)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("sample cal.zarr model.nc -n 2 -o out.nc --append", 1, "--append is for zarr"),
        ("sample cal.zarr model.nc -n 2 -o out --probability over=3", 2, "above=VALUE"),
        (
            "sample cal.zarr model.nc -n 2 -o out --probability above=3 --quantile 1",
            2,
            "not allowed",
        ),
        ("sample cal.zarr model.nc -n 2 -o out --region lat=3", 2, "lat=36:44"),
        ("update cal.zarr model.nc obs.nc -o obs.nc", 1, "write over the input"),
        ("update cal.zarr model.nc obs.nc --adapt 2", 1, "between 0 and 1"),
        ("backtest model.nc obs.nc --start 2000-02 -o scores.csv", 1, "must end in .html"),
        ("backtest model.nc obs.nc --start 2030", 1, "no case to forecast"),
        ("calibrate model.nc obs.nc -o new --ordered tas", 2, "tasmin,tasmax"),
        ("calibrate model.nc obs.nc -o new --predictors wind", 1, "model.nc has tas"),
        ("info", 2, "STORE"),
        ("info absent.zarr", 1, "no store"),
    ],
)
def test_bad_lines(fails, cal, line, status, message):
    assert message in fails(line, status)


@pytest.mark.slow
def test_start_does_not_hide_the_previous_prediction_from_the_margins(run):
    prediction, truth = persistent(120, 0.0)
    truth = (truth + (prediction.shift(time=1) - 288).fillna(0)).assign_attrs(units="K")
    cal = prediction[:100].cpd.tune(truth, score="l2", localize=None)
    assert cal.trials.neighbours[0] == "times"
    cal.to_zarr("cal.zarr")
    prediction.to_netcdf("model.nc")
    for day in ("2000-04-20", "2000-04-21", "2000-04-21"):
        run(f"sample cal.zarr model.nc --start {day} --end {day} -n 5 -o out.zarr --append")
    members = xcpd.open_ensemble("out.zarr").tas
    np.testing.assert_allclose(members, prediction.cpd.sample(cal, 5)[:, 110:112], rtol=1e-6)


@pytest.mark.slow
def test_backtest_prints_and_writes_what_the_function_gives(run, pair):
    out = run(f"backtest model.nc obs.nc --start 2000-02-20 --every 5 -n 4 {FIXED} -o s.nc").out
    options = {"score": "l2", "correction": None, "localize": None}
    expected = xcpd.backtest(*pair, start="2000-02-20", every=5, n=4, **options)
    xr.testing.assert_allclose(xr.load_dataset("s.nc"), expected)
    assert f"held {float((expected.pvalue > 0.1).mean()):.1%}" in out


@pytest.mark.slow
def test_predictors_may_share_a_file_with_both_sides(run, fails):
    pytest.importorskip("matplotlib")
    model, seen = persistent(60, 0.0)
    hint = persistent(60, 0.0, seed=1)[0]
    xr.Dataset({"model": model, "seen": seen, "hint": hint}).to_netcdf("a.nc")
    line = "backtest a.nc a.nc --var model=seen --start 2000-02-25 --margins location_scale"
    assert "is the truth" in fails(f"{line} --predictors hint,seen", 1)
    assert "warning" not in run(f"{line} --score l2 --predictors hint -o report.html").err


@pytest.mark.slow
def test_backtest_writes_a_report(run, pair):
    pytest.importorskip("matplotlib")
    run(f"backtest model.nc obs.nc --start 2000-02 --every 5 {FIXED} -o report.html")
    text = Path("report.html").read_text(encoding="utf-8")
    assert "Better than the raw prediction" in text
    assert "Over 29 cases" in text


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("sh"), reason="needs a POSIX shell")
def test_the_manuals_cron_job(run):
    page = (Path(__file__).parents[2] / "docs" / "daily.md").read_text(encoding="utf-8")
    once, daily = re.findall(r"^```sh\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    prediction, truth = (side - 14 for side in persistent(66, 0.7))
    runs = with_leads(prediction.assign_attrs(units="K"))
    truth.attrs["units"] = "K"
    runs[:60].to_netcdf("hindcast.nc")
    truth[:62].to_netcdf("archive.nc")
    os.mkdir("forecasts")
    os.mkdir("observed")

    def shell(script, day=""):
        # The shell expands each line, and it runs here, which spares starting Python ten times.
        program = f'xcpd() {{ printf "\'%s\' " "$@"; echo; }}\nday={day}\n{script}'
        for line in subprocess.check_output(["sh", "-c", program], text=True).splitlines():
            run(line)

    shell(once)
    for today in (60, 63, 63):
        dates = runs.time.dt.strftime("%Y-%m-%d").values
        for day in range(60, today + 1):
            runs[day : day + 1].to_netcdf(f"forecasts/{dates[day]}.nc")
            truth[day - 1 : day].to_netcdf(f"observed/{dates[day - 1]}.nc")
        shell(daily, dates[today])

    cal, members = xcpd.open_calibration("cal.zarr"), xcpd.open_ensemble("ensemble.zarr").tas
    assert cal.scores.count("time").values.tolist() == [62, 61]
    np.testing.assert_array_equal(members.time, runs.time[[60, 63]])
    np.testing.assert_array_equal(members[:, 1], runs[63].cpd.sample(cal, 50))
    frost = (members[:, 1] < 273.15).mean("sample")
    np.testing.assert_allclose(xr.load_dataset("frost.nc").tas, frost, rtol=1e-6)
