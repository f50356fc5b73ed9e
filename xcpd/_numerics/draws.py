"""Random draws as pure functions of a seed and labels.

A stateful generator would tie each draw to the order of the work. Hashing the labels does not, so
members are the same for any chunks, workers, device, selection or NumPy version.
"""

from __future__ import annotations

import enum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_GOLDEN, _ROUNDS = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
#: Hashes that stay in a core's cache.
_CACHED = 2**15


class Stream(enum.IntEnum):
    """Independent uses of one seed. Changing a value would change every ensemble."""

    BASE = 1
    LEVEL = 2
    SHUFFLE = 3
    NOISE = 4
    TIES = 5
    RUN = 6
    REDRAW = 7
    DRY = 8
    GAP = 9


def hash_words(*words: ArrayLike) -> np.ndarray:
    """Mix broadcastable integers into 64 bits with the SplitMix64 finaliser."""
    state: Any = 0
    for word in words:
        values = np.asarray(word)
        # Python's integers are several times quicker than arrays of one element.
        alone = values.size == 1 and values.ndim < 2 and isinstance(state, int)
        state = _mixed(state, int(values.item()) if alone else values.astype(np.uint64))
    return np.array([state], np.uint64) if isinstance(state, int) else state


def _mixed(state: Any, word: Any) -> Any:
    state = _wrapped(word + state + _GOLDEN)
    for shift, factor in _ROUNDS:
        state = _wrapped((state ^ (state >> shift)) * factor)
    return state ^ (state >> 31)


def _wrapped(value: Any) -> Any:
    return value % 2**64 if isinstance(value, int) else value


def uniform(*words: ArrayLike) -> np.ndarray:
    """Uniform on the open interval (0, 1)."""
    return ((hash_words(*words) >> np.uint64(12)) + 0.5) / 2.0**52


def normal(*words: ArrayLike) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri(uniform(*words))


def stratified(seed: int, key: ArrayLike, n: int) -> np.ndarray:
    """One uniform draw from each of `n` equal parts of (0, 1), ascending."""
    stratum = np.arange(n)
    return (stratum + uniform(seed, Stream.LEVEL, key, stratum)) / n


def shuffled(seed: int, stream: Stream, key: ArrayLike, labels: np.ndarray) -> np.ndarray:
    """A random order of `labels`, in which any two keep their order whatever the others are."""
    return np.argsort(hash_words(seed, stream, key, labels), kind="stable")


def first_shuffled(
    seed: int, stream: Stream, keys: np.ndarray, labels: np.ndarray, n: int
) -> np.ndarray:
    """For each key, the first `n` of `shuffled`, for which the others need not be sorted."""
    if labels.size < 4 * n + 256:
        return shuffled(seed, stream, keys[:, None], labels)[:, :n]
    offsets = hash_words(seed, stream, keys) + np.uint64(_GOLDEN)
    # Some 2n + 20 hashes lie below this, and hardly ever fewer than n.
    limit = np.uint64(((2 * n + 20) * 2**31 // labels.size) << 33)
    first, step = np.empty((keys.size, n), np.int64), max(1, _CACHED // labels.size)
    buffers = np.empty((2, min(step, keys.size), labels.size), np.uint64)
    for at in range(0, keys.size, step):
        state, spare = buffers[:, : min(step, keys.size - at)]
        # `_mixed` in place, without its last step, which leaves the leading bits as they are.
        np.add(offsets[at : at + step, None], labels, out=state)
        for shift, factor in _ROUNDS:
            state ^= np.right_shift(state, np.uint64(shift), out=spare)
            state *= np.uint64(factor)
        for row, (hashes, low) in enumerate(zip(state, state < limit, strict=True), at):
            few = low.nonzero()[0]
            few = few if few.size >= n else np.arange(labels.size)
            hashes = hashes[few]
            first[row] = few[(hashes ^ (hashes >> np.uint64(31))).argsort(kind="stable")[:n]]
    return first


def weighted_order(
    seed: int, key: ArrayLike, labels: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The order of weighted draws without replacement (Efraimidis and Spirakis, 2006)."""
    return np.argsort(-np.log(uniform(seed, Stream.BASE, key, labels)) / weights, kind="stable")


def spanning_order(
    points: np.ndarray, apart: np.ndarray, weights: np.ndarray, n: int
) -> np.ndarray:
    """Choose `n` of the points to stand for all of them, beginning with the first.

    Each pick lowers the energy distance between the picks and the weighted points the most (kernel
    herding). `apart` is each point's squared length outside the space of `points`.
    """
    length = (points**2).sum(axis=1) + apart
    distance = length[:, None] + length
    distance -= 2 * points @ points.T
    np.sqrt(np.maximum(distance, 0, out=distance), out=distance)
    np.fill_diagonal(distance, 0)
    attraction = distance @ (weights / weights.sum())
    repulsion = np.zeros_like(attraction)
    picks = [0]
    while len(picks) < n:
        attraction[picks[-1]] = np.inf
        repulsion += distance[picks[-1]]
        picks.append(int((attraction - repulsion / (len(picks) + 0.5)).argmin()))
    return np.array(picks)
