"""Fitted scikit-learn models as plain arrays, which can be stored and need no scikit-learn."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcpd._numerics.pooling import rowwise_product

_ROWS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class Trees:
    """The mean of regression trees. A leaf is its own child."""

    roots: np.ndarray
    feature: np.ndarray
    threshold: np.ndarray
    #: (nodes, 2): for values up to the threshold, and above it.
    children: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, estimators: Sequence[Any]) -> Trees:
        trees = [estimator.tree_ for estimator in estimators]
        roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        pairs = [np.column_stack([tree.children_left, tree.children_right]) for tree in trees]
        children = np.vstack(
            [np.where(c < 0, -1, c + r) for c, r in zip(pairs, roots, strict=True)]
        )
        return cls(
            roots,
            np.concatenate([np.maximum(tree.feature, 0) for tree in trees]).astype(np.int32),
            np.concatenate([tree.threshold for tree in trees]),
            np.where(children < 0, np.arange(len(children))[:, None], children).astype(np.int32),
            np.concatenate([tree.value[..., 0] for tree in trees]).astype(np.float32),
        )

    def divided(self, units: np.ndarray) -> Trees:
        return replace(self, value=(self.value / units).astype(np.float32))

    def predict(self, table: np.ndarray) -> np.ndarray:
        starts = range(0, len(table), _ROWS_AT_ONCE)
        return np.concatenate([self._means(table[i : i + _ROWS_AT_ONCE]) for i in starts])

    def _means(self, table: np.ndarray) -> np.ndarray:
        leaves, flat = np.repeat(self.roots, len(table)), table.ravel()
        walking, node = np.arange(leaves.size), leaves.copy()
        row = np.tile(np.arange(len(table)) * table.shape[1], self.roots.size)
        while node.size:
            for _ in range(4):
                above = flat[row + self.feature[node]] > self.threshold[node]
                before, node = node, self.children.ravel()[2 * node + above].astype(np.intp)
            leaves[walking], moved = node, np.flatnonzero(node != before)
            walking, node, row = walking[moved], node[moved], row[moved]
        return self.value[leaves.reshape(self.roots.size, -1)].mean(axis=0, dtype=np.float64)

    def dump_arrays(self) -> dict[str, Any]:
        return dict(zip(_TREE_KEYS, vars(self).values(), strict=True))


_TREE_KEYS = ("roots", "feature", "threshold", "children", "value")


@dataclass(frozen=True, eq=False)
class Linear:
    slopes: np.ndarray
    intercept: float

    def predict(self, table: np.ndarray) -> np.ndarray:
        return rowwise_product(table.astype(np.float64), self.slopes[:, None]) + self.intercept

    def dump_arrays(self) -> dict[str, Any]:
        return {"slopes": self.slopes, "intercept": self.intercept}


def frozen(model: Any, table: np.ndarray) -> Any:
    """The model as arrays if those give its own answers on `table`, and otherwise as it is."""
    with suppress(AttributeError, TypeError, ValueError, IndexError):
        arrays: Trees | Linear
        if hasattr(model, "coef_"):
            arrays = Linear(
                np.ravel(model.coef_).astype(np.float64), float(np.ravel(model.intercept_)[0])
            )
        else:
            arrays = Trees.of(getattr(model, "estimators_", [model]))
        if np.allclose(arrays.predict(table).ravel(), np.ravel(model.predict(table)), atol=1e-3):
            return arrays
    return model


def thawed(stored: dict[str, Any]) -> Trees | Linear:
    if "slopes" in stored:
        return Linear(stored["slopes"], stored["intercept"])
    return Trees(*(stored[key] for key in _TREE_KEYS))
