"""The flags that the commands share."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import xarray as xr

import xcpd
from xcpd._front.cli import inputs
from xcpd._labels.tables import TRUTH_NAME_ATTR


@dataclass(frozen=True)
class SharedFlags:
    """What to take from the inputs, and where the result goes."""

    output: str = ""
    overwrite: bool = False
    progress: bool | None = None
    var: Sequence[tuple[str, str]] = ()
    attr: inputs.Attributes = ()
    start: inputs.Date | None = None
    end: inputs.Date | None = None
    storage_options: inputs.Storage = None

    @classmethod
    def taken_from(cls, options: dict[str, Any], sides: Sequence[str]) -> SharedFlags:
        """Remove the shared flags from the options of a command whose inputs are `sides`."""
        flags = cls(**{f.name: options.pop(f.name) for f in fields(cls) if f.name in options})
        if others := [side for side, *_ in flags.attr if side not in sides]:
            raise ValueError(
                f"--attr names the {others[0]}, but the inputs are: {', '.join(sides)}."
            )
        if len(set(flags.names.values())) < len(set(flags.var)):
            given = " ".join(f"--var {mine}={theirs}" for mine, theirs in flags.var)
            raise ValueError(f"Each variable can be in one pair only; got {given}.")
        return flags

    @property
    def names(self) -> dict[str, str]:
        """The truth's name for each chosen variable."""
        return dict(self.var)

    @property
    def writing(self) -> dict[str, Any]:
        """The options of a `to_zarr`."""
        remote = inputs.for_url(self.output, self.storage_options)
        return {"overwrite": self.overwrite, "progress": self.progress, "storage_options": remote}

    def open_calibration(self, name: str) -> xcpd.Calibration:
        remote = inputs.for_url(name, self.storage_options)
        return xcpd.open_calibration(name, storage_options=remote)

    def read(
        self, name: str, side: str, wanted: Collection[str] = (), optional: Collection[str] = ()
    ) -> xr.Dataset:
        return inputs.read(
            name, side, wanted, optional, storage_options=self.storage_options, attributes=self.attr
        )

    def read_cases(
        self, name: str, side: str, truths: Mapping[str, str | None], optional: Collection[str] = ()
    ) -> xr.Dataset:
        """The chosen times and variables, each variable marked with the name of its truth."""
        ds = self.read(name, side, truths, optional)
        for mine, theirs in truths.items():
            # Renaming would lose what a variable's own name tells, such as that it is CESM's.
            if theirs is not None:
                ds.variables[mine].attrs[TRUTH_NAME_ATTR] = theirs
        return inputs.between(ds, side, self.start, self.end)

    def read_new(self, name: str, cal: xcpd.Calibration) -> xr.Dataset:
        """A prediction for this calibration, with the variables that only help it."""
        state = cal._state
        # A lone --var NAME only picks: the calibration knows which truth it has.
        names = {mine: None if mine == theirs else theirs for mine, theirs in self.names.items()}
        helpers = helper_names(state.model.settings.localizer, state.layout.predictors)
        return self.read_cases(name, "prediction", names, helpers)

    def read_archives(
        self, prediction: str, truth: str, options: Mapping[str, Any]
    ) -> tuple[xr.Dataset, xr.Dataset]:
        """Both sides, for a calibration with these options."""
        helpers = helper_names(options.get("localize"), options.get("predictors", ()))
        predicted = self.read_cases(prediction, "prediction", self.names, helpers)
        observed = self.read(truth, "truth", self.names.values())
        same_file = os.path.realpath(prediction) == os.path.realpath(truth)
        if same_file and (not self.var or any(mine == theirs for mine, theirs in self.var)):
            raise ValueError(
                f"{truth} is both the prediction and the truth. Say which variable is which with "
                f"--var MODEL=TRUTH; it has {', '.join(map(str, self.read(truth, 'truth')))}."
            )
        predictors = options.get("predictors", ())
        if absent := [name for name in predictors if name not in predicted.variables]:
            raise ValueError(
                f"--predictors names {absent[0]!r}, but {prediction} has "
                f"{', '.join(map(str, self.read(prediction, 'prediction')))}."
            )
        if same_file and (leaked := [name for name in predictors if name in self.names.values()]):
            raise ValueError(
                f"--predictors names {leaked[0]!r}, which is the truth. Name only variables that "
                "are known when the forecast is made."
            )
        return predicted, observed


def helper_names(localizer: xcpd.Localizer | None, predictors: Collection[str]) -> tuple[str, ...]:
    """The variables that must stay beside those that --var picks."""
    names = None if localizer is None else localizer.covariates
    return (*(names if isinstance(names, tuple) else ()), *predictors)
