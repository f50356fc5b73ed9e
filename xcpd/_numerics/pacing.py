"""When a solver's loop looks at which of its members are done.

Each number that a solver keeps for a member stays on the device, and every update is masked by a
flag for the members that are still going. So a loop gives the same results however seldom it
looks. On a CPU it looks at every step. On a GPU a look makes the host wait, so it looks after the
usual number of steps, and at most twice more.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from xcpd._numerics.device import Array, to_host

_watched = ContextVar("watched", default=True)


def unfinished(going: Array, step: int = 0, usual: int = 0) -> np.ndarray:
    """The positions to go on with after `step` steps: those flagged, and on a GPU maybe others.

    With the defaults, exactly those flagged.
    """
    if isinstance(going, np.ndarray):
        return going.nonzero()[0]
    if not _watched.get():
        return np.arange(going.size if step < usual + usual // 2 else 0)
    if step in (usual, 2 * usual, 8 * usual):
        return to_host(going).nonzero()[0]
    return np.arange(going.size)


def candidates(flags: Array) -> np.ndarray:
    """The flagged positions on a CPU, and all of them on a GPU."""
    return flags.nonzero()[0] if isinstance(flags, np.ndarray) else np.arange(flags.size)


def possibly(flags: Array) -> bool:
    """Whether any flag is set, or that cannot be known without waiting."""
    return not isinstance(flags, np.ndarray) or bool(flags.any())


@contextmanager
def unwatched(on: bool = True) -> Iterator[None]:
    """On a GPU, loops never look: they take half as many steps again as usual, and give up.

    This is for work that is repeated, and whose failures do no harm.
    """
    token = _watched.set(_watched.get() and not on)
    try:
        yield
    finally:
        _watched.reset(token)
