"""Errors and warnings as single lines that speak of flags, not of keyword arguments."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_KEYWORDS = (
    "score|dim|by|weights|bounds|correction|localize|regrid|missing|device|alpha|base|seed|block|"
    "repulsion|solver|on_failure|overwrite|codec|zarr_format|keepbits|check_space|append|window|"
    "adapt|learn|start|every|margins|predictors|ordered"
)
_VALUE = (
    r"""'[^']*'|"[^"]*"|True|False|None|\([^()]*\)|\[[^][]*\]|\d+(?:\.\d+)?|(?=\.?(?:[\s`,]|$))"""
)
_ARGUMENT = re.compile(rf"(?<![\w(-])({_KEYWORDS})=({_VALUE})")
# What users can mend themselves; anything else is a fault of xcpd's or of a library's.
_EXPECTED = (ValueError, TypeError, OSError, ImportError, RuntimeError)


def _as_flag(match: re.Match[str]) -> str:
    flag, value = match[1].replace("_", "-"), match[2]
    if value == "False" or (value == "None" and flag == "localize"):
        return f"--no-{flag}"
    if value in ("True", ""):
        return f"--{flag}"
    if value[0] in "([":
        value = value.replace(" ", "")
    return f"--{flag} " + re.sub(r"""[]['"()]""", "", value).replace("None", "none")


def one_line(text: str) -> str:
    if found := re.search(r"\.attrs\['(\w+)'\]|`(units)` attribute", text):
        key = found[1] or found[2]
        text += f" The flag for that is --attr prediction:NAME.{key}=VALUE (or truth:...)."
    return " ".join(_ARGUMENT.sub(_as_flag, text).split())


def explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror and error.filename:
        return one_line(f"{error.filename}: {error.strerror}.")
    if isinstance(error, MemoryError):
        return one_line(f"out of memory. {error} Set DASK_NUM_WORKERS to run fewer tasks at once.")
    if re.match(r"NetCDF: |error during blosc|Zstd decompression", str(error)):
        return f"an input is damaged ({error}). Download or copy it again."
    if isinstance(error, _EXPECTED) and str(error):
        return one_line(str(error))
    return one_line(f"{type(error).__name__}: {error} (--debug shows the traceback)")


def tell(text: str) -> None:
    """Print to standard error, above any progress bar."""
    from tqdm import tqdm

    tqdm.write(f"xcpd: {text}", file=sys.stderr)


@contextmanager
def one_line_warnings() -> Iterator[None]:
    seen: set[str] = set()

    def show(message: Warning | str, *args: object, **kwargs: object) -> None:
        if (text := one_line(str(message))) not in seen:
            seen.add(text)
            tell(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        if not sys.warnoptions:
            # These are addressed to programmers.
            for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", category)
        yield
