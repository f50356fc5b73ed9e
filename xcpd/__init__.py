"""Calibrated ensembles from one gridded prediction.

Importing this package adds the accessor ``.cpd`` to xarray's Dataset and DataArray.
"""

import typing as _typing
from importlib import import_module as _import_module

from xcpd._front import accessor as _accessor  # noqa: F401
from xcpd._version import __version__

if _typing.TYPE_CHECKING:
    from xcpd._front.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> _typing.Any:
        # Loading the package on first use keeps the import itself nearly free.
        if name not in __all__:
            raise AttributeError(f"module 'xcpd' has no attribute {name!r}")
        return getattr(_import_module("xcpd._front.api"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


# ruff: noqa: F405
__all__ = [
    "Calibration",
    "Localizer",
    "Repulsion",
    "__version__",
    "area_mean",
    "backtest",
    "bands",
    "calibrate",
    "compare",
    "contains",
    "from_local_km",
    "open_calibration",
    "open_ensemble",
    "probability",
    "pvalue",
    "quantile",
    "read_hurdat2",
    "sample",
    "score",
    "scores",
    "threshold",
    "to_local_km",
    "to_netcdf",
    "to_zarr",
    "tune",
    "verify",
]
