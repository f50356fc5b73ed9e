"""What identifies a group: its label's value and type, written as text that can be read back."""

from __future__ import annotations

import json
import re
from contextlib import suppress

import numpy as np
import pandas as pd

from xcpd._labels.cases import keys

_PART = re.compile(r'(?:^|, )([^=]+)=("(?:[^"\\]|\\.)*"|.*?)(?=, [\w.]+=|$)', re.DOTALL)


def digits_to_tell_apart(labels: np.ndarray) -> int:
    """Seven digits make float32 and float64 agree; more are used only where labels need them."""
    distinct = np.unique(labels) if labels.dtype.kind == "f" else np.zeros(0)
    enough = (d for d in range(7, 12) if len(set(keys.as_text(distinct, d))) == distinct.size)
    return next(enough, 12)


def name_groups(name: str, labels: np.ndarray, digits: int | None) -> np.ndarray:
    """A "name=label" for each label. Text is quoted if it could pass for something else.

    Without `digits`, names are those of format 1, which quotes nothing and rounds whole floats.
    """
    index, distinct = pd.factorize(labels, use_na_sentinel=False)
    if digits is None and labels.dtype.kind == "f":
        texts = [f"{value:.7g}" for value in distinct.tolist()]
    elif digits is not None and labels.dtype.kind == "m":
        texts = [str(value) for value in pd.to_timedelta(distinct)]
    else:
        texts = keys.as_text(distinct, digits or 7).tolist()
    if digits is not None and isinstance(distinct[0], str | bytes):
        plain = ("=" not in t and _typed([t]).dtype.kind == "U" and t[:1] != '"' for t in texts)
        texts = [t if ok else json.dumps(t) for t, ok in zip(texts, plain, strict=True)]
    return np.array([f"{name}={text}" for text in texts])[index]


def labels_of(names: np.ndarray) -> dict[str, np.ndarray]:
    """The labels in some groups' names, by what they are labels of."""
    columns = zip(*(_PART.findall(name) for name in names), strict=True)
    return {column[0][0]: _typed([text for _, text in column]) for column in columns}


def _typed(texts: list[str]) -> np.ndarray:
    with suppress(ValueError):
        return np.asarray(pd.to_numeric(texts)) if all(texts) else np.array(texts)
    if set(texts) <= {"True", "False"}:
        return np.array(texts) == "True"
    with suppress(ValueError):
        if all(re.match(r"\d{4}-\d\d-\d\d(T|$)", text) for text in texts):
            return np.array(texts, dtype="M8[s]")
        if all(re.fullmatch(r"-?\d+ days \+?[\d:.]+", text) for text in texts):
            return pd.to_timedelta(texts).to_numpy()
    return np.array([json.loads(t) if re.fullmatch(r'".*"', t) else t for t in texts])
