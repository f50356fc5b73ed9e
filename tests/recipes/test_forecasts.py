import numpy as np
import pytest
import xarray as xr

import xcpd
from recipes import forecasts


def test_the_scores_are_those_of_verify():
    data = forecasts.synthetic_archive().isel(time=slice(40)).fillna(0)
    archive = forecasts.as_archive(data)
    result = forecasts.score(archive, archive.members[archive.n :])
    scores = xcpd.verify(data.prediction[archive.n :], data.truth, weights=None)
    assert result.crps == pytest.approx(float(scores.crps.mean()))
    assert result.energy == pytest.approx(float(scores.energy_score.mean()))


@pytest.mark.slow
def test_every_method_comes_near_the_true_distribution(tmp_path):
    pytest.importorskip("sklearn")
    row = forecasts.main(["--smoke", "--output", str(tmp_path)])["synthetic"]
    assert row.pop(forecasts.RAW).crps > 1.5
    for result in row.values():
        # A standard normal's CRPS is 1/√π. Over 285 truths, three standard errors are 13%.
        assert result.crps == pytest.approx(1 / np.sqrt(np.pi), rel=0.13)
    assert f"{row[forecasts.TUNED].crps:.3f}" in (tmp_path / "crps.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_tune_is_as_good_as_the_best_peer_in_seoul(real_data):
    pytest.importorskip("sklearn")
    row = forecasts.evaluate(xr.load_dataset(real_data / "forecasts" / "seoul_tmax.nc"))
    tuned = row.pop(forecasts.TUNED)
    assert tuned.crps < 1.015 * min(result.crps for result in row.values())
    assert 0.85 < tuned.within < 0.98
