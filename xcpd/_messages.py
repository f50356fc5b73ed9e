"""The wording of messages, and warnings that point at the user's own line."""

import os
import sys
import warnings

import numpy as np

_PACKAGE = os.path.dirname(__file__)


def warn(message: str) -> None:
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE + os.sep):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)


def in_group(name: str) -> str:
    """Words that name a group in a message, if there are groups."""
    return f" in the group {name}" if name else ""


def some(labels: np.ndarray, limit: int = 4) -> str:
    """The first few labels, and how many more there are."""
    more = f" and {len(labels) - limit:,} more" if len(labels) > limit else ""
    return ", ".join(map(str, labels[:limit])) + more
