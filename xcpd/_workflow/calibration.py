"""The calibration that users hold."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xcpd._checks import check_level, check_levels
from xcpd._labels import Labelled
from xcpd._model.bands import fit_bands
from xcpd._model.diagnostics import diagnose
from xcpd._model.novelty import refuse_seen, seen
from xcpd._stores.calibration import State, read_state, write_state
from xcpd._stores.location import StoreLike
from xcpd._workflow import plot_hook, summary
from xcpd._workflow.reading import read_verified
from xcpd._workflow.update import Updater


class Calibration:
    """What past predictions and truths say about the next prediction. Immutable.

    Made by `calibrate`, `tune` or `open_calibration`. Print it to see what was paired and what is
    guaranteed.
    """

    __slots__ = ("_state",)

    def __init__(self, state: State, /) -> None:
        if not isinstance(state, State):
            raise TypeError("Make a Calibration with xcpd.calibrate, tune or open_calibration.")
        self._state = state

    def __repr__(self) -> str:
        return summary.describe(self._state)

    def _repr_html_(self) -> str:
        return summary.describe_html(self._state)

    @property
    def scores(self) -> xr.DataArray:
        """The score of each calibration case; NaN where an (init, lead) pair was not one.

        A correction, and the scales of several variables, are fitted without the case itself, so
        these can be larger than what `score` gives for the same cases.
        """
        model = self._state.model
        scores = self._state.labels.per_case(model.bank.scores.copy(), model.bank.cases)
        return scores.rename("score").assign_attrs(cpd_score=model.settings.score.name)

    @property
    def diagnostics(self) -> xr.Dataset:
        """Signs that the cases are not exchangeable.

        ``autocorrelation`` is the rank correlation of consecutive scores and ``trend`` that of
        scores with time. ``effective_cases`` is how many independent cases they are worth.
        """
        return xr.Dataset(diagnose(self._state.model)._asdict())

    @property
    def trials(self) -> xr.Dataset | None:
        """What `tune` tried, best first, or None if this calibration was not tuned."""
        return None if self._state.trials is None else self._state.trials.copy(deep=True)

    #: Figures of this calibration; see :doc:`/verification`.
    plot = plot_hook.Plots()

    def threshold(self, alpha: ArrayLike) -> xr.DataArray:
        """The k-th smallest score of each group, k = ⌈(1 − α)(n + 1)⌉, without localisation.

        It is +∞, with a warning, where k > n. A list of levels adds the dimension ``alpha``.
        """
        model, levels = self._state.model, check_levels(alpha)
        summary.warn_if_unreachable(model, model.groups, levels)
        values = np.array([group.thresholds.at(levels) for group in model.groups.values()])
        first = np.array([group.rows[0] for group in model.groups.values()])
        result = self._state.labels.per_group(
            values, model.bank.cases, first, ("alpha",)[: levels.ndim]
        )
        return result.assign_coords({"alpha": levels} if levels.ndim else {}).rename("threshold")

    def with_bands(
        self,
        prediction: Labelled,
        truth: Labelled,
        *,
        alpha: float = 0.1,
        delta: float | None = None,
        symmetric: bool = True,
    ) -> Calibration:
        """A calibration that can make pointwise `bands`, from cases that this one has not seen.

        Parameters
        ----------
        prediction, truth : DataArray or Dataset
            A second split of the archive.
        alpha, delta : float
            Without `delta`, the expected share of the area outside the band is at most `alpha`.
            With it, that share is at most `delta` with probability 1 − `alpha`.
        symmetric : bool
            Whether the members' envelope is widened equally on both sides. If not, a quarter of
            the cases balance the two sides and the rest set the width.
        """
        state, model = self._state, self._state.model
        risk = (check_level(alpha), None if delta is None else check_level(delta, "delta"))
        found = read_verified(state, prediction, truth, distinct=True)
        pairs = found.as_pairs(model.geometry, model.settings.bounds, "with_bands")
        refuse_seen(pairs, seen(model, pairs, labelled=found.labelled), "with_bands")
        rule = fit_bands(model, pairs, state.layout.locate, *risk, bool(symmetric))
        return Calibration(replace(state, bands=rule))

    def update(
        self,
        prediction: Labelled,
        truth: Labelled,
        *,
        window: int | None = None,
        adapt: float | bool | None = None,
        learn: bool | None = None,
    ) -> Calibration:
        """A calibration with these cases added. A plainly faulty one is left out, with a warning.

        Parameters
        ----------
        prediction, truth : DataArray or Dataset
        window : int, optional
            Keep only the latest `window` cases of each group.
        adapt : float or bool, optional
            Adapt the level to drift (Gibbs and Candès, 2021): after each case, the level used for
            α moves by ``adapt × (α − missed)``. True is 0.01, False returns to the fixed level, and
            None goes on as before.
        learn : bool, optional
            Let the centre and the spread follow recent errors, and adapt the level unless `adapt`
            is False. Cases that were seen before are skipped and the `window` is remembered, so
            the call is safe to repeat. None learns if the calibration has learnt before.
        """
        updater = Updater.of(self._state, window, adapt, learn)
        return Calibration(updater.updated(self._state, prediction, truth))

    def to_zarr(
        self,
        store: StoreLike,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
        progress: bool | None = None,
    ) -> None:
        """Save everything needed to sample, for `open_calibration`.

        Parameters
        ----------
        store : path or URL
        overwrite : bool
            Replace an existing store. If the write fails, the old one is left whole.
        storage_options : mapping, optional
            For fsspec, with a URL.
        progress : bool, optional
            Show a progress bar; by default, only on a terminal.
        """
        write_state(
            self._state,
            store,
            overwrite=overwrite,
            storage_options=storage_options,
            progress=progress,
        )


def open_calibration(
    store: StoreLike, *, storage_options: Mapping[str, Any] | None = None
) -> Calibration:
    """Open a saved calibration. Its past fields stay in the store and are read as needed."""
    return Calibration(read_state(store, storage_options))


def state_of(cal: Calibration) -> State:
    if not isinstance(cal, Calibration):
        raise TypeError(
            f"cal must be a Calibration; got {type(cal).__name__}. Make one with "
            "prediction.cpd.calibrate(truth), or open one with xcpd.open_calibration(path)."
        )
    return cal._state
