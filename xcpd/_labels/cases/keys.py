"""Hashes of labels that are the same on every machine and in every run."""

from __future__ import annotations

from collections.abc import Iterable
from hashlib import blake2b

import numpy as np

from xcpd._labels.time import calendars
from xcpd._numerics.draws import hash_words


def combine(columns: Iterable[np.ndarray], size: int) -> np.ndarray:
    """One hash for each row of some columns of 64-bit integers."""
    state = np.zeros(size, dtype=np.uint64)
    for column in columns:
        state = hash_words(state ^ column.astype(np.uint64))
    return state


def as_text(labels: np.ndarray, digits: int = 7) -> np.ndarray:
    """Labels as text that does not depend on their dtype. Only fractions are rounded."""
    if labels.dtype.kind == "f":
        texts = (f"{v:.{17 if v.is_integer() else digits}g}" for v in labels.tolist())
        return np.array(list(texts))
    if labels.dtype.kind == "M":
        return np.datetime_as_string(labels, unit="auto")
    return labels.astype(str)


def identify(labels: np.ndarray) -> np.ndarray:
    """An int64 for each label, equal for 3 and 3.0, and for float32 and float64 of one value."""
    labels = labels.ravel()
    kind = labels.dtype.kind
    if kind == "M" or (kind == "O" and hasattr(labels[0], "calendar")):
        return calendars.encode(labels)
    if kind == "m":
        return calendars.seconds_in(labels)
    if kind in "iub":
        return labels.astype(np.int64)
    if kind == "f":
        whole = (labels == np.rint(labels)) & (np.abs(labels) < 2**62)
        fractions = labels.astype(np.float32).view(np.int32).astype(np.int64) + 2**62
        return np.where(whole, np.where(whole, labels, 0).astype(np.int64), fractions)
    digests = b"".join(blake2b(t.encode(), digest_size=8).digest() for t in labels.astype(str))
    return np.frombuffer(digests, dtype="<i8").astype(np.int64)


def same(first: np.ndarray, second: np.ndarray) -> bool:
    return np.array_equal(identify(first), identify(second))
