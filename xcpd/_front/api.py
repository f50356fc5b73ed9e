"""Where each name in `xcpd.__all__` comes from. `xcpd` loads this on first use."""

# ruff: noqa: F401
import xcpd.scores as scores
from xcpd._labels.files.hurdat2 import read_hurdat2
from xcpd._labels.grid.local_km import from_local_km, to_local_km
from xcpd._model.analogues.localizer import Localizer
from xcpd._numerics.flow import Repulsion
from xcpd._stores import open_ensemble, to_netcdf, to_zarr
from xcpd._workflow.backtest import backtest
from xcpd._workflow.bands import bands
from xcpd._workflow.calibrate import calibrate
from xcpd._workflow.calibration import Calibration, open_calibration
from xcpd._workflow.compare import compare
from xcpd._workflow.evaluate import contains, pvalue, score, threshold
from xcpd._workflow.products import area_mean, probability, quantile
from xcpd._workflow.sample import sample
from xcpd._workflow.tune import tune
from xcpd._workflow.verify import verify
