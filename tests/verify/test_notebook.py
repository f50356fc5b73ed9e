"""What a user sees in Jupyter."""

import sys

import pytest

import xcpd
from tests.helpers import make_pair
from tests.verify.test_report import NAME, Page


def test_a_calibration_s_html_holds_its_summary_as_text():
    cal = xcpd.calibrate(*(side.rename(NAME) for side in make_pair()))
    page = Page(cal._repr_html_())
    assert page.after("cases").startswith("40, from 2000-01-01")
    assert NAME in page.after("field")
    assert "i" not in page.tags


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the kernel is reached through a socket file")
def test_in_a_kernel_plots_complete_and_show_once(tmp_path, pyplot, monkeypatch):
    pytest.importorskip("ipykernel")
    from jupyter_client import KernelManager

    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", xcpd.__path__[0] + "/..")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.chdir(tmp_path)
    kernel = KernelManager(transport="ipc", ip="kernel")
    kernel.start_kernel()
    client = kernel.client()

    def shown(code):
        messages = []
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=120)
        assert reply["content"]["status"] == "ok"
        return [kind for message in messages for kind in message["content"].get("data", ())]

    try:
        client.start_channels()
        client.wait_for_ready(120)
        xcpd.calibrate(*make_pair()).to_zarr("cal.zarr")
        assert "text/html" in shown("import xcpd; cal = xcpd.open_calibration('cal.zarr'); cal")
        assert client.complete("cal.plot.th", reply=True)["content"]["matches"] == ["threshold"]
        for code in (
            "cal.plot.scores()",
            "figure = cal.plot.scores()",
            "import matplotlib.pyplot as plt; cal.plot.scores(); plt.show()",
            "cal.plot.scores(ax=plt.subplots()[1])",
        ):
            assert shown(code).count("image/png") == 1
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
