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
from xcpd._front.report import write_report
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
