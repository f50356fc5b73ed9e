"""Verification of any ensemble against the truth, case by case."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xcpd._checks import check_count
from xcpd._labels import Cases, Labelled, Layout, MatchedCases
from xcpd._labels.cases.rules import as_names
from xcpd._labels.fields.indexing import is_lazy
from xcpd._model.cases import CaseTable
from xcpd._numerics import metrics_counts
from xcpd._numerics.missing import LARGEST_VALUE
from xcpd._version import __version__
from xcpd._workflow.ensemble_dims import along_sample, member_dims
from xcpd._workflow.reading import check_labelled
from xcpd._workflow.verify_task import SCORES, Verifier

Thresholds = ArrayLike | Mapping[str, ArrayLike] | None


def verify(
    ensemble: xr.DataArray | xr.Dataset,
    truth: xr.DataArray | xr.Dataset,
    *,
    weights: str | xr.DataArray | None = "area",
    dim: str | Sequence[str] | None = None,
    seed: int = 0,
    thresholds: Thresholds = None,
) -> xr.Dataset:
    """Score an ensemble against what happened, case by case.

    With K members x_k, the truth y and ‖·‖ the weighted root mean square over the field,

        energy_score = (1/K) Σ_k ‖x_k − y‖ − 1/(2K²) Σ_kl ‖x_k − x_l‖

    (Gneiting and Raftery 2007). `crps` is the same at each cell, averaged by weight. The fair
    versions have K(K−1) for K², which makes ensembles of different sizes comparable if their
    members are independent. They flatter members that were spread evenly, as xcpd's are.

    Parameters
    ----------
    ensemble
        Any ensemble, made by xcpd or not, with its members along `sample` or a dimension of
        another usual name, such as `member`, `number` or `realization`.
    truth
        Paired with the ensemble by label, as in `calibrate`. Scores are in its units.
    weights
        ``"area"``, ``None`` for equal weights, or a `DataArray` on the field.
    dim
        The dimension(s) that count cases. By default those of an xcpd ensemble; otherwise a
        dimension called `case`, or time. With none of these, the ensemble is a single case.
    seed
        Breaks ties between the truth and members. A case's draws depend only on this and on
        its own label.
    thresholds
        Values in the truth's units, or a mapping from variables to values. Each is an event, that
        of a cell being above it, whose forecast probability is scored.

    Returns
    -------
    Dataset
        On the case dimensions, and lazy if an input is: `energy_score`, `fair_energy_score`,
        `crps`, `fair_crps`, `variogram_score`, `lsd`, `patch_mmd`, `spread`, `rmse`,
        `spread_error_ratio`, `field_pvalue`, `spectral_entropy`, `missing_share`, `coverage`
        (along `nominal`) and `rank_histogram` (along `rank`). `thresholds` adds `brier_score`,
        `fair_brier_score` and `reliability`, along `threshold`. Several variables are verified
        one by one, along `variable`. `lsd` and `patch_mmd` are NaN without a 2-D grid.
        :doc:`/verification` defines them all.

    Warns
    -----
    UserWarning
        On computing, if the truth or a member has gaps inside the ensemble's mask. Those cells are
        left out of that case and counted in `missing_share`; a case with none left scores NaN.

    Examples
    --------
    >>> scores = xcpd.verify(ensemble, observed).compute()  # doctest: +SKIP
    >>> scores.energy_score.mean(), scores.coverage.sel(nominal=0.9).mean()  # doctest: +SKIP
    """
    seed = check_count("seed", seed, 0)
    layout, pairs = pair_ensemble(ensemble, truth, weights=weights, dim=dim)
    return verify_pairs(layout, pairs, seed=seed, thresholds=thresholds)


def verify_raw(
    prediction: Labelled,
    truth: Labelled,
    *,
    beside: MatchedCases | None = None,
    thresholds: Thresholds = None,
    **pairing: Any,
) -> xr.Dataset:
    """The scores of an uncalibrated prediction, which is one member unless it has its own.

    To compare it with an ensemble, give that one's pairs as `beside`: only its cases and cells are
    then scored. Gaps are not warned of, since a prediction usually covers more than its truth.
    """
    check_labelled(prediction=prediction)
    if not member_dims(prediction, as_names(pairing.get("dim"), "dim")):
        prediction = prediction.drop_vars("sample", errors="ignore").expand_dims("sample")
    layout, pairs = pair_ensemble(prediction, truth, **pairing)
    if beside is None:
        return verify_pairs(layout, pairs, thresholds=thresholds, warn=None)
    pairs = _within(pairs, beside)
    return verify_pairs(layout, pairs, thresholds=thresholds, warn=None, extent="distances")


def _within(pairs: MatchedCases, other: MatchedCases) -> MatchedCases:
    """The cases that `other` has too, without a truth wherever its members have no value."""
    mine, theirs = (side.cases.table.identity[side.rows] for side in (pairs, other))
    _, own, their = np.intersect1d(mine, theirs, return_indices=True)
    if not own.size or pairs.truth.shape[1:] != other.truth.shape[1:]:
        raise ValueError(
            "The raw prediction and the ensemble have no cases in common, or cover different "
            "variables or regions. Give the prediction that the ensemble was sampled from."
        )
    own, their = np.sort(own), their[np.argsort(own)]
    sampled = abs(other.prediction[:, 0][their]) < LARGEST_VALUE
    truth: Any = np.where(sampled, pairs.truth[own], np.nan)
    members = pairs.prediction[own]
    if is_lazy(truth) and not is_lazy(members):
        truth = truth.compute()
    return replace(pairs, rows=pairs.rows[own], prediction=members, truth=truth)


def pair_ensemble(
    ensemble: Labelled, truth: Labelled, *, dim: str | Sequence[str] | None = None, **options: Any
) -> tuple[Layout, MatchedCases]:
    """Members and truths, flattened and matched by label."""
    ensemble = along_sample(ensemble, as_names(dim, "dim"))
    if "sample" in getattr(truth, "dims", ()):
        raise ValueError(
            "The truth has a 'sample' dimension. Pass the ensemble first and one truth second; "
            "to verify against a member, select it: .isel(sample=0, drop=True)."
        )
    if dim is None and "case" in ensemble.dims and "cpd_status" not in ensemble.coords:
        dim = "case"
    layout = Layout.learn(ensemble, truth, dim=dim, **options)
    return layout, layout.pair(ensemble, truth)


def verify_pairs(
    layout: Layout,
    pairs: MatchedCases,
    *,
    seed: int = 0,
    thresholds: Thresholds = None,
    **options: Any,
) -> xr.Dataset:
    """`verify` on cases already paired, with the `options` of `Verifier`."""
    keys = case_keys(pairs.cases.table)[pairs.rows]
    verifier = Verifier(layout.blocks, seed, threshold_table(thresholds, layout), **options)
    run = verifier.lazily if is_lazy(pairs.prediction) else verifier.at_once
    values = run(pairs, keys, layout.weights)
    count, levels = pairs.prediction.shape[1], verifier.thresholds
    return label_scores(values, layout, pairs.cases, pairs.rows, count, levels, pairs.summary)


def case_keys(table: CaseTable) -> np.ndarray:
    """What each case's random draws depend on."""
    lead = table.lead.astype(np.float64) + 0.0
    return np.stack([table.key, lead.view(np.uint64)], axis=1)


def threshold_table(thresholds: Thresholds, layout: Layout) -> np.ndarray:
    """(variable, threshold), with NaN where a variable does not have that threshold."""
    names = layout.names
    if thresholds is None:
        return np.empty((len(names), 0))
    given = thresholds if isinstance(thresholds, Mapping) else dict.fromkeys(names, thresholds)
    if not given:
        raise ValueError(f"thresholds names none of the variables, which are {names}.")
    rows = layout.positions(given, "thresholds")
    lists = dict(zip(rows, map(_threshold_list, given.values()), strict=True))
    every = np.array(list(dict.fromkeys(np.concatenate(list(lists.values())))))
    return np.where([np.isin(every, lists.get(i, [])) for i in range(len(names))], every, np.nan)


def _threshold_list(given: Any) -> np.ndarray:
    values = np.atleast_1d(given)
    a_field = isinstance(given, xr.DataArray) and not set(given.dims) <= {"threshold", "quantile"}
    if values.dtype.kind not in "fiu" or values.ndim > 1 or not values.size or a_field:
        raise TypeError(
            "thresholds must be a number, a list such as [1, 10], or a mapping such as "
            f"{{'pr': [1, 10]}}; got a {type(given).__name__} of shape {np.shape(given)}. For "
            "thresholds that vary by cell, subtract them from both sides and pass 0."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"thresholds must be finite; got {values.tolist()}.")
    return values.astype(np.float64)


def label_scores(
    values: Any,
    layout: Layout,
    cases: Cases,
    rows: np.ndarray,
    count: int,
    thresholds: np.ndarray,
    summary: Sequence[str],
) -> xr.Dataset:
    """What a `Verifier` with these `thresholds` gave for `count` members, at these rows."""
    thresholds = np.fmax.reduce(thresholds)
    several = len(layout.blocks) > 1
    units = layout.units[0] if len(set(layout.units)) == 1 else None

    def described(long_name: str, units: str | None) -> dict[str, str]:
        return {"long_name": long_name} | ({"units": units} if units else {})

    def wrap(array: Any, long_name: str, units: str | None, *extra: str) -> xr.DataArray:
        dims = ("variable", *extra) if several else extra
        labelled = cases.wrap(array if several else array[:, 0], rows, extra_dims=dims)
        return labelled.assign_attrs(described(long_name, units))

    variables = {
        name: wrap(values[..., column], long_name, units if dimensional else "1")
        for column, (name, (long_name, dimensional)) in enumerate(SCORES.items())
    }
    levels, end = metrics_counts.nominal_levels(count), len(SCORES) + count + 1
    histogram = values[..., len(SCORES) : end]
    coverage = (histogram[..., None] * metrics_counts.coverage_matrix(count, levels)).sum(axis=-2)
    variables["coverage"] = wrap(
        coverage, "share of the area inside the members' central interval", "1", "nominal"
    )
    variables["rank_histogram"] = wrap(histogram, "share of the area at each rank", "1", "rank")
    coords: dict[Hashable, Any] = {
        "nominal": ("nominal", levels, {"long_name": "nominal coverage"}),
        "rank": ("rank", np.arange(count + 1), {"long_name": "members below the truth"}),
    }
    if thresholds.size:
        table = values[..., end:].reshape((*values.shape[:2], thresholds.size, count + 1, 2))
        for prefix in ("", "fair "):
            brier = table * metrics_counts.brier_matrix(count, fair=bool(prefix))
            variables[prefix.replace(" ", "_") + "brier_score"] = wrap(
                brier.sum(axis=(-2, -1)), f"{prefix}Brier score", "1", "threshold"
            )
        meaning = "share of the area with this forecast probability and outcome"
        variables["reliability"] = wrap(table, meaning, "1", "threshold", "probability", "event")
        chances = np.arange(count + 1) / count
        coords |= {
            "threshold": ("threshold", thresholds, described("value to be exceeded", units)),
            "probability": ("probability", chances, described("share of members above", "1")),
            "event": ("event", [0, 1], {"long_name": "1 if the truth is above the threshold"}),
        }
    if several:
        coords["variable"] = layout.names
        coords["variable_units"] = ("variable", [unit or "" for unit in layout.units])
    attrs = {
        "members": count,
        "pairing": "\n".join((*summary, *layout.notes)),
        "xcpd_version": __version__,
    }
    return xr.Dataset(variables, attrs=attrs).assign_coords(coords)
