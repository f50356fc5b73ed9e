"""Weighted ridge regression for each cell, shrunk towards one fit that all cells share.

A cell's coefficients are shared + own, and each part has its penalty. The fit needs only sums,
which add across batches of cases, and from which a fold's share can be taken away again.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from xcpd._numerics.device import Array, namespace, to_host
from xcpd._numerics.pooling import rowwise_product
from xcpd._numerics.threads import in_threads

#: Penalties, as a number of cases that would speak for no effect. The last one removes a term.
_LADDER = (0.03, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1e3, 1e4, 1e6)
#: For a cell's own part, and for the shared part.
Penalty = tuple[float, float]
_USUAL: Penalty = (100.0, 3.0)
#: Cells differ much in their mean, but in their log scale only by about 1/√10.
_CONSTANTS: dict[str, Penalty] = {"constant": (1.0, _LADDER[0]), "log scale": (10.0, _LADDER[0])}
#: Larger sums are reduced twice, rather than held twice.
_KEPT_BYTES = 2**26


class Columns(NamedTuple):
    #: (cases, k) on the host: terms that are the same in all cells. The first is a constant.
    common: np.ndarray
    #: Terms of (cases, cells).
    local: Sequence[Array]

    def times(self, coefficients: Array) -> Array:
        count = self.common.shape[1]
        common = namespace(coefficients).asarray(self.common)
        total = rowwise_product(common, coefficients[:count])
        for i, column in enumerate(self.local):
            total += column * coefficients[count + i]
        return total

    def add_to(self, sums: Array, weight: Array, weighted: Array) -> None:
        """`sums` is (terms, terms + 1, cells): the upper triangle of XᵀWX, then XᵀWy."""
        xp, k = namespace(sums), self.common.shape[1]
        common, rows, columns = map(xp.asarray, (self.common, *np.triu_indices(k)))
        sums[rows, columns] += (common[:, rows] * common[:, columns]).T @ weight
        sums[:k, -1] += common.T @ weighted
        for i, column in enumerate(self.local, k):
            product = column * weight
            sums[:k, i] += common.T @ product
            for j, other in enumerate([*self.local[i - k :], weighted], i):
                sums[i, j] += xp.einsum("nc,nc->c", column if other is weighted else product, other)


def _symmetric(sums: Array) -> Array:
    full = sums.astype(np.float64)
    rows, columns = map(namespace(sums).asarray, np.triu_indices(len(full), 1))
    full[columns, rows] = full[rows, columns]
    return full


def _reduce(sums: Array, penalty: np.ndarray) -> Array:
    """(XᵀWX + Λ)⁻¹ times the sums, by Gauss–Jordan steps that run over all cells at once."""
    count = len(sums)
    system = namespace(sums).concatenate([sums[:, :count], sums], axis=1)
    for i in range(count):
        system[i, i] += float(penalty[i])
    for i in range(count):
        row = system[i, i + 1 :] / system[i, i]
        system[:, i + 1 :] -= system[:, i, None] * row
        system[i, i + 1 :] = row
    return system[:, count:]


def solve(sums: Array, penalties: Sequence[Penalty]) -> np.ndarray:
    """(terms, ..., cells) coefficients on the host. Axes before the cells are separate problems."""
    xp, (own, shared) = namespace(sums), np.array(penalties).T
    step = max(64, (2**16 if xp is np else 2**24) // sums[..., 0].size)
    starts, large = range(0, sums.shape[-1], step), sums.nbytes > _KEPT_BYTES
    each: Any = in_threads if large and xp is np else map

    @lru_cache(0 if large else None)
    def reduced(start: int) -> Array:
        return _reduce(_symmetric(sums[..., start : start + step]), own).astype(sums.dtype)

    def of_cells(start: int) -> Array:
        solved = reduced(start)
        return mean + solved[:, -1] - xp.einsum("ij...,j...->i...", solved[:, :-1], mean)

    total: Any = sum(each(lambda start: reduced(start).sum(axis=-1, dtype=np.float64), starts))
    system = np.moveaxis(to_host(total), (0, 1), (-2, -1)) * own[:, None]
    cells = np.maximum(to_host(xp.count_nonzero(sums[0, 0] > 0, axis=-1)), 1)
    gram = system[..., :-1] + np.asarray(cells)[..., None, None] * np.diag(shared)
    mean = np.moveaxis(np.linalg.solve(gram, system[..., -1:]), -2, 0).astype(sums.dtype)
    mean = xp.asarray(mean)
    return to_host(xp.concatenate(list(each(of_cells, starts)), axis=-1))


def usual_penalties(kinds: Sequence[str]) -> dict[str, Penalty]:
    return {kind: _CONSTANTS.get(kind, _USUAL) for kind in kinds}


def choose_penalties(by_fold: np.ndarray, kinds: Sequence[str]) -> dict[str, Penalty]:
    """A penalty for each kind of term, by the weighted squared error of the folds left out.

    `by_fold` holds sums as (terms, terms + 1, problems, folds, cells).
    """
    held = _symmetric(by_fold)
    others = held.sum(axis=-2, keepdims=True) - held

    def loss(tried: dict[str, Penalty]) -> float:
        fit = solve(others, [tried[kind] for kind in kinds])
        return float(
            (fit * (np.einsum("ij...,j...->i...", held[:, :-1], fit) / 2 - held[:, -1])).sum()
        )

    best = usual_penalties(kinds)
    moves = [(kind, 1) for kind in list(best)[1:]]
    if by_fold.shape[-1] > 1:
        moves = [(kinds[0], 0), *moves, *((kind, 0) for kind, _ in moves)]
    else:
        best = {kind: (_LADDER[-1], shared) for kind, (_, shared) in best.items()}
    least = loss(best)
    for kind, part in moves:
        start = _LADDER.index(best[kind][part])
        for rungs in (_LADDER[start + 1 :], _LADDER[:start][::-1]):
            for value in rungs:
                penalty = (best[kind][0], value) if part else (value, best[kind][1])
                if (found := loss({**best, kind: penalty})) >= least:
                    break
                best[kind], least = penalty, found
            if best[kind][part] != _LADDER[start]:
                break
    return best
