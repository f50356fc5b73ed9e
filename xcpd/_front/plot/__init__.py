"""Figures of ensembles and calibrations. matplotlib is imported when one is drawn."""

from xcpd._front.plot.calibration_plots import CalibrationPlots
from xcpd._front.plot.ensemble_plots import EnsemblePlots

__all__ = ["CalibrationPlots", "EnsemblePlots"]
