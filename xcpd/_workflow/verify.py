"""Verification of any ensemble against the truth, case by case."""

from __future__ import annotations

import zlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xcpd._checks import check_count
from xcpd._labels import Layout, Pairs
from xcpd._labels.fields.indexing import is_lazy
from xcpd._messages import warn
from xcpd._numerics import metrics
from xcpd._numerics.device import to_host
from xcpd._numerics.geometry import Block
from xcpd._numerics.metrics_texture import texture_scores
from xcpd._version import __version__

#: Name -> (long name, whether it is in the field's units), in the order of a result's columns.
SCORES = {
    "energy_score": ("energy score", True),
    "fair_energy_score": ("fair energy score", True),
    "crps": ("continuous ranked probability score", True),
    "fair_crps": ("fair continuous ranked probability score", True),
    "lsd": ("log spectral distance", False),
    "patch_mmd": ("squared maximum mean discrepancy of patches", False),
    "spread": ("root mean variance of the members", True),
    "rmse": ("root mean square error of the ensemble mean", True),
    "spread_error_ratio": ("spread over error, adjusted for ensemble size", False),
    "spectral_entropy": ("entropy of the eigenvalues of the members' covariance", False),
    "missing_share": ("share of the ensemble's area left out for missing values", False),
}
_TASK_BYTES = 64 << 20


def verify(
    ensemble: xr.DataArray | xr.Dataset,
    truth: xr.DataArray | xr.Dataset,
    *,
    weights: str | xr.DataArray | None = "area",
    dim: str | Sequence[str] | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Score an ensemble against what happened, case by case.

    With K members x_k, the truth y and ‖·‖ the weighted root mean square over the field,

        energy_score = (1/K) Σ_k ‖x_k − y‖ − 1/(2K²) Σ_kl ‖x_k − x_l‖

    (Gneiting and Raftery 2007). `crps` is the same at each cell, averaged by weight. The fair
    versions have K(K−1) for K², which makes ensembles of different sizes comparable.

    Parameters
    ----------
    ensemble
        Any ensemble with a `sample` dimension, made by xcpd or not.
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

    Returns
    -------
    Dataset
        On the case dimensions, and lazy if an input is: `energy_score`, `fair_energy_score`,
        `crps`, `fair_crps`, `lsd`, `patch_mmd`, `spread`, `rmse`, `spread_error_ratio`,
        `spectral_entropy`, `missing_share`, `coverage` (along `nominal`) and `rank_histogram`
        (along `rank`). Several variables are verified one by one, along `variable`. `lsd` and
        `patch_mmd` are NaN without a 2-D grid.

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
    return verify_pairs(*pair_ensemble(ensemble, truth, weights=weights, dim=dim), seed=seed)


def verify_pairs(
    layout: Layout, pairs: Pairs, *, seed: int = 0, texture: bool = True
) -> xr.Dataset:
    """`verify` on cases already paired. Without `texture`, `lsd` and `patch_mmd` are skipped."""
    table = pairs.cases.table
    lead = table.lead.astype(np.float64) + 0.0
    keys = np.stack([table.key, lead.view(np.uint64)], axis=1)[pairs.rows]
    verifier = _Verifier(layout.blocks, seed, texture)
    if is_lazy(pairs.prediction):
        values = _lazily(verifier, pairs, keys, layout.weights)
    else:
        values = verifier([pairs.prediction], pairs.truth, keys, layout.weights)
    return _label(values, layout, pairs)


def check_ensemble(ensemble: object) -> None:
    """Refuse anything but labelled data with members along `sample`."""
    if not isinstance(ensemble, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"The ensemble must be an xarray DataArray or Dataset; got {type(ensemble).__name__}. "
            "Wrap it: xr.DataArray(values, dims=('sample', 'case', 'y', 'x'))."
        )
    if not ensemble.sizes.get("sample"):
        raise ValueError(
            f"The ensemble needs members along a dimension called 'sample'; its sizes are "
            f"{dict(ensemble.sizes)}. Rename the members' dimension, as in "
            ".rename(number='sample'), or use .expand_dims('sample') on a single forecast."
        )


def pair_ensemble(
    ensemble: xr.DataArray | xr.Dataset,
    truth: xr.DataArray | xr.Dataset,
    *,
    weights: str | xr.DataArray | None = "area",
    dim: str | Sequence[str] | None = None,
) -> tuple[Layout, Pairs]:
    """Members and truths, flattened and matched by label."""
    check_ensemble(ensemble)
    if "sample" in getattr(truth, "dims", ()):
        raise ValueError(
            "The truth has a 'sample' dimension. Pass the ensemble first and one truth second; "
            "to verify against a member, select it: .isel(sample=0, drop=True)."
        )
    if dim is None and "case" in ensemble.dims and "cpd_status" not in ensemble.coords:
        dim = "case"
    layout = Layout.learn(ensemble, truth, dim=dim, weights=weights)
    return layout, layout.pair(ensemble, truth)


@dataclass(frozen=True)
class _Verifier:
    """The task: some cases -> (case, variable, SCORES and then the rank histogram)."""

    blocks: tuple[Block, ...]
    seed: int
    texture: bool

    def __call__(
        self, parts: list[Any], truths: Any, keys: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        count = sum(part.shape[1] for part in parts)
        values = np.full((len(keys), len(self.blocks), len(SCORES) + count + 1), np.nan)
        for case, key in enumerate(keys):
            members = [member for part in parts for member in to_host(part[case])]
            truth = to_host(truths[case])
            for out, block in zip(values[case], self.blocks, strict=True):
                rows = [member[block.cells] for member in members]
                self._fill(out, block, rows, truth[block.cells], weights[block.cells], key)
        return values

    def of_blocks(self, parts: list[Any], *others: list[Any]) -> np.ndarray:
        # dask nests one list per summed-over axis; only the members' axis has several blocks.
        return self([part[0] for part in parts], *(blocks[0] for blocks in others))

    def _fill(
        self,
        out: np.ndarray,
        block: Block,
        members: list[np.ndarray],
        truth: np.ndarray,
        weights: np.ndarray,
        key: np.ndarray,
    ) -> None:
        support = metrics.Support.find(members, truth, weights)
        _warn_of_gaps(support, block.name)
        scores = {"missing_share": support.missing_share}
        if support.usable:
            rng = np.random.default_rng([self.seed, *key.tolist(), zlib.crc32(block.name.encode())])
            found, out[len(SCORES) :] = metrics.ensemble_scores(
                members, truth, support.weights, rng
            )
            scores |= found
            if block.gridded and self.texture:
                scores |= texture_scores(members, truth, support.weights, block.shape)
        out[: len(SCORES)] = [scores.get(name, np.nan) for name in SCORES]


def _warn_of_gaps(support: metrics.Support, name: str) -> None:
    # The text leaves out the case so that Python shows it once; the result says which they are.
    if not support.usable:
        warn(f"In some cases of {name!r}, no cell has a truth and all members. They score NaN.")
    elif support.missing_share > 0:
        lacking = "some members have" if support.ragged else "the truth has"
        warn(
            f"In some cases of {name!r}, {lacking} no value at cells that the ensemble covers. "
            "Those cells are left out of those cases; `missing_share` in the result says when, "
            "and how much of the area."
        )


def _lazily(verifier: _Verifier, pairs: Pairs, keys: np.ndarray, weights: np.ndarray) -> Any:
    import dask.array as da

    members = pairs.prediction
    _, count, size = members.shape
    most = max(1, _TASK_BYTES // (count * size * members.dtype.itemsize))
    # Only split: merging chunks of cases would copy them.
    cases = tuple(
        min(most, chunk - start) for chunk in members.chunks[0] for start in range(0, chunk, most)
    )
    return da.blockwise(
        verifier.of_blocks,
        "nvm",
        *(members.rechunk({0: cases, 2: -1}), "nsp"),
        *(pairs.truth.rechunk((cases, -1)), "np"),
        *(da.from_array(keys, chunks=(cases, -1)), "nk"),
        *(da.from_array(weights, chunks=-1), "p"),
        new_axes={"v": len(verifier.blocks), "m": len(SCORES) + count + 1},
        # Joining the members' blocks would double the memory of a task.
        concatenate=False,
        meta=np.empty((0, 0, 0)),
        token="verify",
    )


def _label(values: Any, layout: Layout, pairs: Pairs) -> xr.Dataset:
    count = pairs.prediction.shape[1]
    levels = metrics.nominal_levels(count)
    histogram = values[..., len(SCORES) :]
    coverage = (histogram[..., None] * metrics.coverage_matrix(count, levels)).sum(axis=-2)
    several = len(layout.blocks) > 1

    def wrap(array: Any, long_name: str, units: str | None, *extra: str) -> xr.DataArray:
        dims = ("variable", *extra) if several else extra
        labelled = pairs.cases.wrap(array if several else array[:, 0], pairs.rows, extra_dims=dims)
        return labelled.assign_attrs({"long_name": long_name} | ({"units": units} if units else {}))

    units = layout.units[0] if len(set(layout.units)) == 1 else None
    variables = {
        name: wrap(values[..., column], long_name, units if dimensional else "1")
        for column, (name, (long_name, dimensional)) in enumerate(SCORES.items())
    }
    variables["coverage"] = wrap(
        coverage, "share of the area inside the members' central interval", "1", "nominal"
    )
    variables["rank_histogram"] = wrap(histogram, "share of the area at each rank", "1", "rank")
    coords: dict[Hashable, Any] = {
        "nominal": ("nominal", levels, {"long_name": "nominal coverage"}),
        "rank": ("rank", np.arange(count + 1), {"long_name": "members below the truth"}),
    }
    if several:
        coords["variable"] = [block.name for block in layout.blocks]
        coords["variable_units"] = ("variable", [unit or "" for unit in layout.units])
    attrs = {
        "members": count,
        "pairing": "\n".join((*pairs.summary, *layout.notes)),
        "xcpd_version": __version__,
    }
    return xr.Dataset(variables, attrs=attrs).assign_coords(coords)
