"""Short stand-ins for data, the same in every process."""

from __future__ import annotations

import hashlib
import json
from typing import Any

import numpy as np

from xcpd._numerics.draws import hash_words

_PIECE_BYTES = 2**17


def digest(*parts: Any) -> str:
    """A short hash of arrays and JSON-able values."""
    hashed = hashlib.sha1(usedforsecurity=False)
    for part in parts:
        if isinstance(part, np.ndarray):
            hashed.update(f"{part.dtype}{part.shape}".encode())
            hashed.update(_condensed(np.ascontiguousarray(part).reshape(-1).view(np.uint8)))
        else:
            hashed.update(json.dumps(part, sort_keys=True, default=repr).encode())
    return hashed.hexdigest()[:32]


def _condensed(raw: np.ndarray) -> bytes:
    """A field gives a checksum for each piece, which is several times faster than hashing it."""
    if raw.size <= _PIECE_BYTES:
        return raw.tobytes()
    from numcodecs.checksum32 import CRC32C

    starts = range(0, raw.size, _PIECE_BYTES)
    return np.array([CRC32C.checksum(raw[i : i + _PIECE_BYTES]) for i in starts], "<u4").tobytes()


def row_checksums(values: np.ndarray) -> np.ndarray:
    """64 bits for each row of float32 values."""
    words = np.ascontiguousarray(values).view(np.uint32)
    return np.einsum("ij,j->i", words, hash_words(np.arange(words.shape[1])), dtype=np.uint64)
