"""The HTML report."""

import base64
import os
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr

from tests.verify import builders
from tests.verify.builders import gridded
from xcpd._front.report import write_report, write_scores
from xcpd._front.report.verdicts import of_scores
from xcpd._workflow.verify import verify

pytestmark = pytest.mark.usefixtures("pyplot")

NAME = r"<i>cost</i> in $\nope{ & $"
NOTE = '</td><script>document.title = "ran"</script>'


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = set(), [], []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)

    def after(self, cell):
        return self.text[self.text.index(cell) + 1]


def read(path):
    return Page(path.read_text(encoding="utf-8"))


def oddly_named():
    return [side.rename(NAME).assign_attrs({"<u>": NOTE}) for side in gridded()]


def scalars(members=6):
    return [side.isel(lat=0, lon=0) for side in gridded(members)]


def test_one_file_with_the_scores_and_names_as_text(tmp_path):
    ensemble, truth = oddly_named()
    truth[3, 0, 0] = np.nan
    path = tmp_path / "new folder" / "résumé.html"
    with pytest.warns(UserWarning, match="missing_share"):
        scores = write_report(ensemble.chunk(), truth, path)
        xr.testing.assert_allclose(scores, verify(ensemble, truth))
    page = read(path)
    assert list(path.parent.iterdir()) == [path]
    assert float(page.after("crps")) == pytest.approx(float(scores.crps.mean()), rel=1e-3)
    assert f"Verification of {NAME}" in page.text
    assert page.after("<u>") == NOTE
    assert not page.tags & {"script", "i", "u", "link"}
    assert any("1 of 5 cases" in text and "2000-01-04" in text for text in page.text)
    assert len(page.links) == 7
    for link in page.links:
        assert base64.b64decode(link.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"


def test_never_overwrites_unasked_and_a_failure_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "report.html"
    path.write_text("old")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_report(*scalars(), path)
    with pytest.raises(IsADirectoryError):
        write_report(*scalars(), tmp_path, overwrite=True)

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", full_disk)
        write_report(*scalars(), path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    write_report(*scalars(1), path, overwrite=True)
    assert read(path).after("fair_crps") == "–"


@pytest.mark.slow
@pytest.mark.parametrize("form", ["plain", "curvilinear", "unstructured", "line"])
def test_every_kind_of_field(form, tmp_path):
    write_report(*map(getattr(builders, form), gridded()), tmp_path / "report.html")
    assert len(read(tmp_path / "report.html").links) == 7 - (form == "unstructured")


@pytest.mark.slow
def test_leads_and_several_variables_one_of_them_dry(tmp_path, recwarn):
    ensemble, truth = (xr.Dataset({"tas": side, "pr": 0 * side}) for side in gridded())
    steps = xr.DataArray(np.array([24, 48], "m8[h]").astype("m8[ns]"), dims="step")
    scores = write_report(xr.concat([ensemble] * 2, steps), truth, tmp_path / "report.html")
    page = read(tmp_path / "report.html")
    expected = scores.energy_score.sel(variable="tas").isel(step=1).mean()
    assert float(page.after("48 h")) == pytest.approx(float(expected), rel=1e-3)
    assert len(page.links) == 14
    assert not recwarn.list


@pytest.mark.slow
def test_a_browser_reads_names_as_text(tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("no chromium on PATH")
    write_report(*oddly_named(), tmp_path / "report.html")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    address, profile = (tmp_path / "report.html").as_uri(), f"--user-data-dir={tmp_path / 'user'}"
    command = [browser, *flags.split(), profile, address]
    page = Page(subprocess.run(command, capture_output=True, timeout=120).stdout.decode())
    assert page.text.count(f"Verification of {NAME}") == 2
    assert not page.tags & {"script", "i", "u"}
    assert len(page.links) == 7


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("xcpd._front.report.html.figure", lambda *_, **__: "")


def verdicts(scores, raw=None):
    return [" ".join(Page(part).text) for part in list(of_scores(scores, raw))[:2]]


@pytest.mark.parametrize("lazy", [(), (0,), (1,)])
def test_the_gain_over_the_raw_prediction_is_on_the_same_cases_and_cells(
    lazy, tmp_path, no_figures
):
    ensemble, truth = (side.isel(lat=0, drop=True) for side in gridded(n=12))
    sampled = (truth.lon > 2 * truth.time.dt.day) & (truth.time.dt.day > 2)
    raw = (truth + xr.where(sampled, 2, 50)).assign_attrs(units="K").rename("tas")
    sides = ensemble.where(sampled)[:, 2:], raw[::-1]
    ensemble, raw = (side.chunk(time=5) if k in lazy else side for k, side in enumerate(sides))
    scores = write_report(ensemble, truth, tmp_path / "report.html", prediction=raw)
    gain = 1 - float(scores.crps.mean()) / 2
    expected = f"Better than the raw prediction: its CRPS is {gain:.0%} lower."
    assert expected in read(tmp_path / "report.html").text


@pytest.fixture(scope="module")
def year():
    """Scores of 400 days, which are the same but for noise."""
    day = verify(*(side.isel(lat=0) for side in gridded(19, n=1))).isel(time=0, drop=True)
    scores = day.expand_dims(time=xr.date_range("2000-01-01", periods=400))
    return scores.assign(crps=scores.crps * np.random.default_rng(0).uniform(1, 2, 400))


@pytest.mark.parametrize(
    ("misses", "expected"),
    [
        (np.arange(400) % 10 == 0, "consistent with 90% throughout"),
        (np.arange(400) % 4 == 0, "falls short of 90%."),
        (np.arange(400) % np.where(np.arange(400) < 300, 30, 3) == 0, "in part of the period"),
        (np.arange(400) == 7, "wider than needed"),
    ],
)
def test_the_verdict_on_coverage(misses, expected, year, no_figures):
    scores = year.assign(pvalue=("time", np.where(misses, 0.1, 0.11)))
    skill, coverage = verdicts(scores)
    assert skill.startswith("Not compared")
    assert expected in coverage
    assert f"{1 - misses.mean():.0%} of the true fields" in coverage


def test_a_loss_and_a_draw_are_called_so(year, tmp_path, no_figures):
    better = year.assign(crps=year.crps / 1.25)
    write_scores(year, tmp_path / "report.html", name="tas", raw=better)
    expected = "Worse than the raw prediction: its CRPS is 25% higher."
    assert expected in read(tmp_path / "report.html").text
    same = year.assign(crps=("time", year.crps.values[::-1]))
    assert verdicts(year, same)[0].startswith("Not clearly")


@pytest.mark.slow
def test_a_coarse_forecast_with_leads_from_the_command_line(tmp_path, monkeypatch, no_figures):
    from xcpd._front.cli import main

    monkeypatch.chdir(tmp_path)
    ensemble, truth = gridded(n=14)
    steps = xr.DataArray(np.array([24, 48], "m8[h]").astype("m8[ns]"), dims="step")
    forecast = xr.concat([ensemble.shift(time=-k) for k in (1, 2)], steps).isel(time=slice(12))
    raw = forecast.isel(sample=0, lon=[0, 4, 8, 13]).rename("T2") + 3
    for name, data in (("e", forecast.rename("T2")), ("t", truth), ("p", raw)):
        data.assign_attrs(units="K").to_netcdf(f"{name}.nc")
    arguments = "verify e.nc t.nc --prediction p.nc --var T2=tas -o report.html"
    assert not main(arguments.split())
    page = read(tmp_path / "report.html")
    assert any(text.startswith("Better than") for text in page.text)
    assert any("Over 24 cases" in text for text in page.text)
    assert "regridded: bilinear" in page.after("Raw prediction")
