"""Daily rain over Iberia, from NCEP to E-OBS."""

import pytest
import xarray as xr

from recipes import rain

pytestmark = pytest.mark.slow


def test_tuned_rain_has_the_truths_dry_days_spells_texture_and_extremes(real_data):
    pair = xr.load_dataset(real_data / "pairs" / "iberia_pr_ncep_vs_eobs.nc")
    found = rain.measure(pair)["`tune`"]
    assert found["Exact zeros"] == pytest.approx(1, abs=0.08)
    assert found["Dry spell"] == pytest.approx(1, abs=0.15)
    assert found["Roughness"] <= 1.5
    assert found["99.9th percentile"] == pytest.approx(1, abs=0.2)
    assert found["Lag-1 correlation"] == pytest.approx(1, abs=0.2)
