"""Hashes of labels that are the same on every machine and in every run."""

from __future__ import annotations

from hashlib import blake2b

import numpy as np

from xcpd._labels.time import calendars


def mix(state: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fold 64-bit integers into a hash, with the SplitMix64 finaliser."""
    z = (state ^ values.astype(np.uint64)) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def as_text(labels: np.ndarray) -> np.ndarray:
    """Labels as text that does not depend on their dtype."""
    if labels.dtype.kind == "f":
        return np.array([f"{value:.7g}" for value in labels.tolist()])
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
        return labels.astype("m8[s]").astype(np.int64)
    if kind in "iub":
        return labels.astype(np.int64)
    if kind == "f":
        whole = (labels == np.rint(labels)) & (np.abs(labels) < 2**62)
        fractions = labels.astype(np.float32).view(np.int32).astype(np.int64) + 2**62
        return np.where(whole, np.where(whole, labels, 0).astype(np.int64), fractions)
    digests = b"".join(blake2b(t.encode(), digest_size=8).digest() for t in labels.astype(str))
    return np.frombuffer(digests, dtype="<i8").astype(np.int64)
