"""The demo's figure. Importing this needs matplotlib."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

_INK, _ACCENT = "#2b2f36", "#0b6e8a"
_STYLE: Any = {
    "font.size": 9.5,
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.06,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.edgecolor": "#b4b9c0",
    "axes.linewidth": 0.6,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), _INK),
}


def draw(
    path: Path,
    year: int,
    coverage: Mapping[float, float],
    coarse: xr.DataArray,
    truth: xr.DataArray,
    members: xr.DataArray,
) -> None:
    """One year's prediction, truth, members and spread, and the coverage of all years."""
    members = members.sortby("cpd_alpha", ascending=False)
    count, mean = members.sizes["sample"], members.mean("sample")
    central, outer = members.isel(sample=count // 4), members.isel(sample=count - 2)

    with rc_context(_STYLE):
        figure = Figure(figsize=(12, 4.9), layout="constrained")
        top, bottom = figure.subplots(2, 4)
        figure.suptitle(
            f"From one coarse field to a calibrated ensemble: air temperature over North America "
            f"in {year}, a held-out year",
            x=0.005,
            ha="left",
            fontsize=12.5,
            fontweight="bold",
        )

        def row(axes: Any, fields: dict[str, xr.DataArray], unit: str, **style: Any) -> None:
            for ax, (title, field) in zip(axes, fields.items(), strict=True):
                mesh = _map(ax, field, truth, title, style)
            bar = figure.colorbar(mesh, ax=axes, pad=0.02 / len(axes), aspect=22, fraction=0.05)
            bar.ax.set_title(unit, fontsize=9, loc="center")
            bar.outline.set_visible(False)  # type: ignore[operator]

        fields = {"Prediction": coarse, "Truth": truth, f"One of {count} members": central}
        celsius = {title: field - 273.15 for title, field in fields.items()}
        row(top[:3], celsius, "°C", cmap="RdYlBu_r", vmin=-10, vmax=30)
        row(top[3:], {"Spread of the members": members.std("sample")}, "K", cmap="magma_r", vmin=0)

        departures = {
            "Truth − ensemble mean": truth - mean,
            f"Member − mean, α = {float(central['cpd_alpha']):.2f}": central - mean,
            f"Member − mean, α = {float(outer['cpd_alpha']):.2f}": outer - mean,
        }
        limit = float(np.quantile(np.abs(list(departures.values())), 0.995))
        row(bottom[:3], departures, "K", cmap="RdBu_r", vmin=-limit, vmax=limit)
        _coverage(bottom[3], coverage)
        figure.savefig(path, dpi=120)


def _map(ax: Any, field: xr.DataArray, truth: xr.DataArray, title: str, style: Any) -> Any:
    values = field.transpose("latitude", "longitude").values
    mesh = ax.pcolormesh(field["longitude"], field["latitude"], values, **style)
    lon, lat = (truth[name].values[[0, -1]] for name in ("longitude", "latitude"))
    ax.set(title=title, xlim=lon, ylim=lat)
    ax.set_xticks([240, 270, 300], ["120°W", "90°W", "60°W"])
    ax.set_yticks([25, 35, 45, 55], ["25°N", "35°N", "45°N", "55°N"])
    ax.tick_params(length=0, labelsize=8, labelleft=ax.get_subplotspec().is_first_col())
    return mesh


def _coverage(ax: Any, coverage: Mapping[float, float]) -> None:
    ax.plot([0, 1], [0, 1], color=_INK, lw=0.7, label="nominal")
    ax.plot(
        list(coverage), list(coverage.values()), "o", color=_ACCENT, ms=4, label="held-out years"
    )
    ax.set(title="Coverage of whole fields", xlim=(0, 1), ylim=(0, 1))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
        axis.set_ticks([0, 0.5, 1])
    ax.tick_params(length=0, labelsize=8)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="lower right", fontsize=9)
