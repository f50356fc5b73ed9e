"""Choosing the margins, localisation and score out of sample."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from xcpd._labels import Labelled
from xcpd._messages import warn
from xcpd._model.analogues.localizer import Localizer, as_localizer
from xcpd._model.pairs import INPUT, NEIGHBOUR
from xcpd._model.search import Search
from xcpd._model.settings import Settings
from xcpd._numerics.scores import Score, resolve_score
from xcpd._progress import steps
from xcpd._workflow.bounds import Limits, in_words
from xcpd._workflow.calibrate import Names, parse_margins
from xcpd._workflow.calibration import Calibration
from xcpd._workflow.ordered import Ordered
from xcpd._workflow.training import TrainingData, prepare

_LEARNERS = {
    "kernel": "a kernel regression on patterns",
    "forest": "a forest",
    "blend": "a blend of a forest and a kernel regression",
    "spatial": "the cells around it",
}


def tune(
    prediction: Labelled,
    truth: Labelled,
    *,
    score: str | Score = "auto",
    dim: Names = None,
    by: Names = None,
    weights: str | xr.DataArray | None = "area",
    bounds: Limits | Mapping[str, Limits] | None = None,
    correction: str | None = "auto",
    localize: Localizer | bool | Literal["auto"] | None = "auto",
    regrid: Any = None,
    missing: str = "keep",
    ordered: Ordered = None,
    margins: Any = "auto",
    predictors: Names = None,
    device: str | None = None,
) -> Calibration:
    """Calibrate with the settings that do best out of sample, and print what they gain.

    The archive is cut into five blocks of time. Each candidate makes 20 members for each block,
    from a fit that has not seen it, and is judged by their CRPS and energy score.
    `Calibration.trials` shows them all.

    The options are those of `calibrate`. If `score`, `localize`, `correction` or `margins` is
    given, even as None, it stays fixed; a `correction` rules out `margins`. Without `bounds`, those
    that the variable plainly has are used. A climate model's free run is recognised, and gets
    ``correction="climate"`` without a search.
    """
    given = {"score": score, "correction": correction, "localize": localize, "margins": margins}
    free = {name for name, value in given.items() if isinstance(value, str) and value == "auto"}
    correction = None if "correction" in free else correction
    if "margins" in free and "correction" not in free:
        free, margins = free - {"margins"}, None
    elif predictors and margins is None:
        raise ValueError(
            "predictors are used by margins. Leave out margins=None, or the predictors."
        )
    asked = None if "margins" in free else parse_margins(margins, correction, predictors, bounds)
    start = Settings(
        resolve_score("l2" if "score" in free else score),
        correction,
        None if "localize" in free else as_localizer(localize),  # type: ignore[arg-type]
        missing=missing,
        margins=asked,
        neighbours=("leads", "times") if "margins" in free else (),
    )
    options = {"dim": dim, "by": by, "weights": weights, "regrid": regrid, "predictors": predictors}
    unsure = "correction" in free and not (asked or predictors)
    training = prepare(
        prediction, truth, start, bounds, device, options, ordered, may_be_free_run=unsure
    )
    if training.gaps:
        warn(f"{training.gaps}. tune uses all the rest; missing='raise' would refuse gaps.")
    if evident := training.evident_bounds():
        training = training.within(evident)
    remarks = []
    if bounds is None and (taken := training.settings.bounds):
        remarks.append(f"It took bounds={in_words(taken, training.layout)} from the variable.")
    if training.settings.correction == "climate":
        remarks += ["The prediction is a free run, so only its slow change is used."] * unsure
        # Trials on the past cannot tell how other settings would carry a change of climate.
        free = set()

    start = replace(training.settings, neighbours=())
    search = Search(training.pairs, start, free - ({"correction"} if asked else set()))
    for stage in steps(search.stages(), "Tuning"):
        stage()
    best = search.best
    if best.shortfall:
        warn(
            f"In the time blocks left out, the best settings' 90% sets covered only "
            f"{best.coverage:.0%} of the cases: errors change over time, so expect as little of "
            "later cases. See .trials for other settings, and update(learn=True)."
        )
    words = " ".join([_chosen(search, training), *remarks, *search.remarks])
    state = replace(training.calibrated(best.settings), trials=_table(search, words))
    print(textwrap.fill(words, 100, break_on_hyphens=False))
    return Calibration(state)


def _margins_in_words(margins: tuple[Any, ...]) -> str:
    words = "a location and scale regressed for each cell"
    words += ", censored at the bounds" * ("censored" in margins)
    learners = [own for own in margins if own not in ("location_scale", "censored")]
    if learners:
        words += ", improved by " + " and by ".join(
            _LEARNERS.get(str(own), "your regressor") for own in learners
        )
    return f"{words} (margins={margins[0] if len(margins) == 1 else list(margins)!r})"


def _chosen(search: Search, training: TrainingData) -> str:
    best, first, settings = search.best, search.first, search.best.settings
    parts = [
        f"correction={settings.correction!r}" if settings.correction else "past errors as they are"
    ]
    if settings.margins:
        parts = [_margins_in_words(settings.margins)]
        names = [
            n for n in training.pairs.stacks if n.startswith(INPUT) and not n.startswith(NEIGHBOUR)
        ]
        count = len(training.layout.predictors)
        inputs = ["the ensemble's spread"] * (len(names) > count) + [f"{count} predictors"] * (
            count > 1
        )
        inputs += list(training.layout.predictors) * (count == 1)
        inputs += [
            {"leads": "neighbouring leads", "times": "the previous prediction"}[k]
            for k in settings.neighbours
        ]
        parts += [f"using {' and '.join(inputs)}"] * bool(inputs)
    parts += ["with errors from similar cases"] * bool(settings.localizer)
    words = f"tune chose {', '.join(parts)}, and the score {settings.score.name!r}. "
    words += "On blocks of time left out of the fit, "
    if best is not first and first.loss > 0:
        plain = (
            "the settings given"
            if first.settings.fits_margins
            else "adding past errors as they are"
        )
        gains = (1 - best.crps / first.crps, 1 - best.energy_score / first.energy_score)
        crps, energy = (f"{abs(g):.1%} {'lower' if g >= 0 else 'higher'}" for g in gains)
        words += f"the CRPS was {crps} and the energy score {energy} than from {plain}, and "
    return words + f"90% sets held {best.coverage:.0%} of the truths."


def _table(search: Search, words: str) -> xr.Dataset:
    trials = sorted(search.tried.values(), key=lambda t: (t is not search.best, t.loss))
    settings = [trial.settings for trial in trials]
    columns = {
        "score": [own.score.name for own in settings],
        "correction": [str(own.correction) for own in settings],
        "margins": ["+".join(map(str, own.margins or [None])) for own in settings],
        "neighbours": ["+".join(own.neighbours) or "None" for own in settings],
        "localize": [repr(own.localizer) for own in settings],
        **{
            name: [getattr(trial, name) for trial in trials]
            for name in ("energy_score", "crps", "coverage", "failed_members")
        },
    }
    variables = {name: ("trial", np.array(values)) for name, values in columns.items()}
    return xr.Dataset(variables, attrs={"summary": words})
