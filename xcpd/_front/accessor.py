"""`.cpd` on Dataset and DataArray. Each method is the function of the same name."""

from __future__ import annotations

from importlib import import_module
from types import MethodType
from typing import TYPE_CHECKING, Any

import xarray as xr

from xcpd._workflow import plot_hook

if TYPE_CHECKING:
    from xcpd._front.plot import CalibrationPlots, EnsemblePlots
    from xcpd._workflow.calibration import Calibration


class _Method:
    """The public function of this name, loaded when first used and bound to the xarray object."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, accessor: Accessor | None, owner: type) -> Any:
        function = getattr(import_module("xcpd._front.api"), self._name)
        return function if accessor is None else MethodType(function, accessor._obj)


@xr.register_dataset_accessor("cpd")
@xr.register_dataarray_accessor("cpd")
class Accessor:
    """Conformal predictive distributions for this prediction, or tools for this ensemble."""

    def __init__(self, obj: xr.DataArray | xr.Dataset) -> None:
        self._obj = obj

    calibrate = _Method()
    tune = _Method()
    score = _Method()
    threshold = _Method()
    pvalue = _Method()
    contains = _Method()
    sample = _Method()
    bands = _Method()
    to_zarr = _Method()
    to_netcdf = _Method()
    verify = _Method()
    backtest = _Method()
    probability = _Method()
    quantile = _Method()
    area_mean = _Method()

    @property
    def plot(self) -> EnsemblePlots:
        """Figures of this ensemble."""
        from xcpd._front.plot import EnsemblePlots

        return EnsemblePlots(self._obj)


def _calibration_plots(cal: Calibration) -> CalibrationPlots:
    from xcpd._front.plot import CalibrationPlots

    return CalibrationPlots(cal)


plot_hook.Plots.make = _calibration_plots
