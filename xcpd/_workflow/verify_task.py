"""The work of `verify` on flat cases, at once or as dask tasks."""

from __future__ import annotations

import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from xcpd._labels import MatchedCases
from xcpd._messages import WarnOnce
from xcpd._numerics import metrics, metrics_counts
from xcpd._numerics.device import Array, device_of, to_device
from xcpd._numerics.geometry import Block
from xcpd._numerics.metrics_texture import texture_scores
from xcpd._progress import steps
from xcpd._workflow.graphs.memory import check_task_fits

#: Name -> (long name, whether it is in the field's units), in the order of a result's columns.
SCORES = {
    "energy_score": ("energy score", True),
    "fair_energy_score": ("fair energy score", True),
    "crps": ("continuous ranked probability score", True),
    "fair_crps": ("fair continuous ranked probability score", True),
    "variogram_score": ("variogram score of order 1/2", True),
    "lsd": ("log spectral distance", False),
    "patch_mmd": ("squared maximum mean discrepancy of patches", False),
    "spread": ("root mean variance of the members", True),
    "rmse": ("root mean square error of the ensemble mean", True),
    "spread_error_ratio": ("spread over error, adjusted for ensemble size", False),
    "field_pvalue": ("share of the members and truth at least as outlying as the truth", False),
    "spectral_entropy": ("entropy of the eigenvalues of the members' covariance", False),
    "missing_share": ("share of the ensemble's area left out for missing values", False),
}
_TASK_BYTES = 64 << 20
#: With fewer values in a case, threads mostly wait for the interpreter.
_WORTH_A_THREAD = 2**18


@dataclass(frozen=True)
class Verifier:
    """Some cases -> (case, variable, column): SCORES, the ranks, then each threshold's table."""

    blocks: tuple[Block, ...]
    seed: int
    #: A row for each variable, with NaN for the thresholds that are another's.
    thresholds: np.ndarray
    #: How far to go: ranks and events, then the scores of distances, then those of structure.
    extent: Literal["counts", "distances", "structure"] = "structure"
    #: None to say nothing of gaps.
    warn: WarnOnce | None = field(default_factory=WarnOnce)

    def width(self, count: int) -> int:
        return len(SCORES) + (count + 1) * (1 + 2 * self.thresholds.shape[1])

    def __call__(
        self, parts: list[Array], truths: Array, keys: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        count = sum(part.shape[1] for part in parts)
        values = np.full((len(keys), len(self.blocks), self.width(count)), np.nan)
        for case, key in enumerate(keys):
            truth = to_device(truths[case], device_of(parts[0]))
            for index, block in enumerate(self.blocks):
                members = [part[case, :, block.cells] for part in parts]
                support = metrics.Support.find(members, truth[block.cells], weights[block.cells])
                if self.warn is not None:
                    _warn_of_gaps(self.warn, support, block.name)
                self._fill(values[case, index], index, members, truth[block.cells], support, key)
        return values

    def at_once(self, pairs: MatchedCases, keys: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Large cases in memory are shared among as many threads as dask would use."""
        import dask.system

        members, truths = pairs.prediction, pairs.truth
        shared = device_of(members) == "cpu" and members[0].size >= _WORTH_A_THREAD
        threads = dask.config.get("num_workers", None) or dask.system.CPU_COUNT

        def run(row: int) -> np.ndarray:
            case = slice(row, row + 1)
            return self([members[case]], truths[case], keys[case], weights)

        with ThreadPoolExecutor(threads) as pool:
            results = (pool.map if shared else map)(run, range(len(keys)))
            return np.concatenate(list(steps(results, "Verifying", total=len(keys))))

    def of_blocks(self, parts: list[Any], *others: list[Any]) -> np.ndarray:
        # dask nests one list per summed-over axis; only the members' axis has several blocks.
        return self([part[0] for part in parts], *(blocks[0] for blocks in others))

    def _fill(
        self,
        out: np.ndarray,
        index: int,
        members: metrics.Members,
        truth: Array,
        support: metrics.Support,
        key: np.ndarray,
    ) -> None:
        block, case = self.blocks[index], (members, truth, support.weights)
        scores = {"missing_share": support.missing_share}
        if support.usable:
            rng = np.random.default_rng([self.seed, *key.tolist(), zlib.crc32(block.name.encode())])
            ranks = metrics_counts.rank_histogram(*case, rng)
            out[len(SCORES) :][: ranks.size] = ranks
            tables = out[len(SCORES) + ranks.size :].reshape(-1, ranks.size, 2)
            for table, threshold in zip(tables, self.thresholds[index].tolist(), strict=True):
                if not np.isnan(threshold):
                    table[:] = metrics_counts.reliability_table(*case, threshold)
        if support.usable and self.extent != "counts":
            scores |= metrics.distance_scores(*case)
        if support.usable and self.extent == "structure":
            scores["variogram_score"] = metrics.variogram_score(*case)
            scores |= texture_scores(*case, block.shape) if block.gridded else {}
        out[: len(SCORES)] = [scores.get(name, np.nan) for name in SCORES]

    def lazily(self, pairs: MatchedCases, keys: np.ndarray, weights: np.ndarray) -> Any:
        import dask.array as da

        members = pairs.prediction
        _, count, size = members.shape
        case_bytes = count * size * members.dtype.itemsize
        check_task_fits(
            case_bytes,
            f"A case's members are verified together, and holding {count:,} of them",
            "Verify fewer members, variables or levels at once, or a smaller region.",
        )
        most = max(1, _TASK_BYTES // case_bytes)
        # Only split: merging chunks of cases would copy them.
        cases = tuple(
            min(most, chunk - start)
            for chunk in members.chunks[0]
            for start in range(0, chunk, most)
        )
        return da.blockwise(
            self.of_blocks,
            "nvm",
            *(members.rechunk({0: cases, 2: -1}), "nsp"),
            *(pairs.truth.rechunk((cases, -1)), "np"),
            *(da.from_array(keys, chunks=(cases, -1)), "nk"),
            *(da.from_array(weights, chunks=-1), "p"),
            new_axes={"v": len(self.blocks), "m": self.width(count)},
            # Joining the members' blocks would double the memory of a task.
            concatenate=False,
            meta=np.empty((0, 0, 0)),
            token="verify",
        )


def _warn_of_gaps(warn: WarnOnce, support: metrics.Support, name: str) -> None:
    # The text leaves out the case so that it is said once; the result says which they are.
    if not support.usable:
        warn(f"In some cases of {name!r}, no cell has a truth and all members. They score NaN.")
    elif support.missing_share > 0:
        lacking = "some members have" if support.ragged else "the truth has"
        warn(
            f"In some cases of {name!r}, {lacking} no value at cells that the ensemble covers. "
            "Those cells are left out of those cases; `missing_share` in the result says when, "
            "and how much of the area."
        )
