"""The wording of messages, and warnings that point at the user's own line."""

import os
import sys
import uuid
import warnings
from typing import ClassVar

import numpy as np

_PACKAGE = os.path.dirname(__file__)


def warn(message: str) -> None:
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE + os.sep):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)


class WarnOnce:
    """Warns of each topic once in a process, however many tasks hold a copy of it."""

    _first: ClassVar[dict[tuple[str, str], object]] = {}

    def __init__(self) -> None:
        self._name = uuid.uuid4().hex

    def __call__(self, message: str, topic: str = "") -> None:
        # One atomic step, as tasks run in threads.
        if self._first.setdefault((self._name, topic or message), mine := object()) is mine:
            warn(message)

    def __dask_tokenize__(self) -> str:
        return "WarnOnce"


def in_group(name: str) -> str:
    """Words that name a group in a message, if there are groups."""
    return f" in the group {name}" if name else ""


def some(labels: np.ndarray, limit: int = 4) -> str:
    """The first few labels, and how many more there are."""
    more = f" and {len(labels) - limit:,} more" if len(labels) > limit else ""
    return ", ".join(map(str, labels[:limit])) + more
