"""The manual's examples run, each page from the top in an empty folder."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from docs.figures import PAGES, examples

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in sorted(ROOT.glob("docs/*.md")) if examples(page)],
    ids=lambda p: p.stem,
)
def test_the_examples_of_a_page_run(page, tmp_path):
    pytest.importorskip("matplotlib")
    pytest.importorskip("sklearn")
    script = tmp_path / "examples.py"
    script.write_text("\n".join(examples(page)), encoding="utf-8")
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    shown = re.findall(rf"images/({page.stem}_\w+\.png)", page.read_text(encoding="utf-8"))
    if page.stem in PAGES:
        assert set(shown) == {path.name for path in tmp_path.glob("*.png")}


def test_the_readme_links_to_files():
    """Sphinx checks the links of the other pages."""
    targets = re.findall(r"\]\(([\w./-]+)[#)]", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert targets
    assert not [target for target in targets if not (ROOT / target).exists()]


@pytest.mark.slow
def test_the_readme_example_runs(tmp_path, monkeypatch):
    from tests.helpers import make_pair

    hindcast, era5 = make_pair()
    names = {"hindcast": hindcast[:30], "era5": era5, "forecast": hindcast[30:], "observed": era5}
    monkeypatch.chdir(tmp_path)
    (code,) = examples(ROOT / "README.md")
    exec(code, names)
    assert names["xcpd"].open_ensemble("ensemble.zarr").sizes["sample"] == 50
