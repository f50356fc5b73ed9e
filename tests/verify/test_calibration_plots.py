"""Figures of a calibration, and verification of xcpd's own ensembles."""

import io

import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.helpers import make_pair, no_compute


def test_scores_one_to_nineteen_and_their_thresholds(pyplot, recwarn):
    prediction, _ = make_pair(19)
    sizes = xr.DataArray(np.arange(1.0, 20), {"time": prediction.time})
    cal = xcpd.calibrate(prediction, (prediction + sizes).assign_attrs(units="K"))
    recwarn.clear()
    points, threshold = cal.plot.scores().axes[0].lines
    np.testing.assert_allclose(points.get_ydata(), sizes)
    assert threshold.get_ydata()[0] == pytest.approx(18)
    level, value = cal.plot.threshold().axes[0].lines[0].get_xydata().T
    rank = np.ceil(20 * level - 1e-9)
    np.testing.assert_allclose(value, np.where(rank <= 19, rank, np.nan))
    assert not recwarn.list


def test_held_out_coverage_is_that_of_contains(pyplot):
    cal = xcpd.calibrate(*make_pair(99))
    new = make_pair(60, seed=1, error=1.1)
    level, covered = cal.plot.coverage(*new).axes[0].lines[-1].get_xydata().T
    for k in (9, 29, 49):
        assert covered[k] == xcpd.contains(*new, cal, round(1 - level[k], 2)).mean()
    assert covered[49] < 0.35


def test_the_calibration_s_own_cases_are_not_called_held_out(pyplot):
    prediction, truth = make_pair(60)
    cal = xcpd.calibrate(prediction[:40], truth)
    with pytest.warns(UserWarning, match="seen all"):
        assert cal.plot.coverage(prediction[:40], truth).axes[0].lines[-1].get_label() != "held out"
    with pytest.warns(UserWarning, match="seen 40"):
        mixed = cal.plot.coverage(prediction, truth).axes[0].lines[-1]
    assert mixed.get_label() == "held out"
    new = cal.plot.coverage(prediction[40:], truth).axes[0].lines[-1]
    np.testing.assert_array_equal(mixed.get_ydata(), new.get_ydata())


def test_one_curve_for_each_lead_and_group(pyplot):
    prediction, truth = (side.convert_calendar("noleap") for side in make_pair(50))
    steps = xr.DataArray(np.array([24, 48], "m8[h]").astype("m8[ns]"), dims="step")
    forecast = xr.concat([prediction] * 2, steps)
    cal = xcpd.calibrate(forecast[:, :40], truth)
    for figure in (
        cal.plot.scores(),
        cal.plot.threshold(),
        cal.plot.coverage(forecast[:, 42:], truth),
    ):
        labels = [text.get_text().strip() for text in figure.axes[0].get_legend().get_texts()]
        assert labels[-2:] == ["step=24 h", "step=48 h"]
        figure.savefig(io.BytesIO(), dpi=30)
    monthly = xcpd.calibrate(prediction, truth, by="time.month")
    assert len(monthly.plot.threshold().axes[0].lines) == 2


def test_an_xcpd_ensemble_is_verified_lazily_and_is_reliable():
    cal = xcpd.calibrate(*make_pair(200))
    prediction, truth = make_pair(100, seed=1)
    with no_compute():
        lazy = prediction.cpd.sample(cal, 19).cpd.verify(truth)
    scores = lazy.compute().mean("time")
    np.testing.assert_allclose(scores.coverage, scores.nominal, atol=0.03)
    assert float(scores.fair_crps) == pytest.approx(np.pi**-0.5, abs=0.03)


def test_an_xcpd_ensemble_knows_its_case_dimension(pyplot):
    pair = [side.drop_vars("time").rename(time="storm") for side in make_pair(30)]
    ensemble = xcpd.sample(pair[0], xcpd.calibrate(*pair, dim="storm"), 4)
    assert ensemble.cpd.verify(pair[1]).crps.dims == ("storm",)
    image = ensemble.cpd.plot.spread(storm=3).axes[0].collections[0].get_array()
    np.testing.assert_allclose(image, ensemble.isel(storm=3).std("sample", ddof=1))
