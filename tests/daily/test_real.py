"""The daily cycle on real pairs: tuned on the first 75% of the times, and run on the rest."""

import pytest
import xarray as xr

from recipes import skill

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "every", "most"),
    [("iberia_tas_ncep_vs_eobs", 5, 0.85), ("alps_t2m_cesm_vs_era5", 3, 0.97)],
)
def test_learning_keeps_the_level_and_beats_the_classical_methods(real_data, name, every, most):
    pair = xr.load_dataset(real_data / "pairs" / f"{name}.nc")
    split = skill.Split.of(pair)
    whole = xr.concat([split.past, split.new], "time")
    scores = whole.prediction.cpd.backtest(
        whole.truth, start=split.new.time[0], every=every, weights=None
    )
    coverage = float((scores.pvalue > 0.1).mean())
    ratio = float(scores.energy_score.mean()) / skill.REFERENCE[name]
    print(f"{name}: the 90% set held {coverage:.1%}; the energy score's ratio is {ratio:.3f}")
    assert scores.sizes["time"] == split.new.sizes["time"]
    assert 0.86 <= coverage <= 0.95
    assert ratio <= most
