"""Host arrays that stay on the GPU between calls."""

from __future__ import annotations

import weakref

import numpy as np

from xcpd._numerics.device import Array, namespace

_COPIES: dict[int, Array] = {}


def resident(array: np.ndarray, like: Array) -> Array:
    """`array`, which never changes, on the device of `like`. It is moved once while it lives."""
    xp = namespace(like)
    if xp is np:
        return array
    if not isinstance(_COPIES.get(id(array)), xp.ndarray):
        _COPIES[id(array)] = xp.asarray(array)
        weakref.finalize(array, _COPIES.pop, id(array), None)
    return _COPIES[id(array)]


def fits_beside(array: np.ndarray, like: Array) -> bool:
    """Whether `array` is on the device of `like`, or would leave most of its memory free."""
    xp = namespace(like)
    if xp is np or id(array) in _COPIES:
        return True
    memory = getattr(xp.cuda.runtime, "memGetInfo", None)
    return array.nbytes < (memory()[0] // 4 if memory else 2**30)
