"""Saving a calibration, and opening one of any format."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

from xcpd._stores.calibration import format_1, format_2
from xcpd._stores.calibration.state import State
from xcpd._stores.location import StoreLike
from xcpd._stores.tree import write_tree
from xcpd._stores.tree_reader import read_tree

#: Marks storage options that are not plain data; such a calibration travels whole instead.
_OPAQUE = "<opaque>"


def write_state(state: State, store: StoreLike, **options: Any) -> None:
    bank = state.model.bank
    banks = {"residual": bank.residuals.pieces(), "truth": bank.truths.pieces()}
    write_tree(store, format_2.dump(state), banks=banks, **options)


def read_state(store: StoreLike, storage_options: Mapping[str, Any] | None) -> State:
    return _read(store, storage_options)[0]


def _read(store: StoreLike, storage_options: Mapping[str, Any] | None) -> tuple[State, str]:
    tree = read_tree(store, storage_options=storage_options)
    reader = format_1 if tree.format_version == 1 else format_2
    state = format_2.load(reader.contents(tree.groups), tree.groups, tree.banks)
    if isinstance(store, str | os.PathLike):
        path = str(store) if "://" in str(store) else os.path.abspath(os.path.expanduser(store))
        options = json.dumps(dict(storage_options or {}), default=lambda _: _OPAQUE)
        if _OPAQUE not in options:
            object.__setattr__(state, "reopen", partial(_reopen, path, options, tree.identity))
    return state, tree.identity


@lru_cache(maxsize=2)
def _reopen(path: str, options: str, identity: str) -> State:
    state, found = _read(path, json.loads(options) or None)
    if found != identity:
        raise ValueError(
            f"The calibration at {path} has been replaced since it was opened. Open it again."
        )
    return state
