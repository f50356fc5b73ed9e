"""Which library and device an array belongs to, and moving it."""

from __future__ import annotations

from typing import Any

import numpy as np

from xcpd._optional import require

#: A NumPy array or a CuPy array.
Array = Any


def is_cupy(array: Array) -> bool:
    return type(array).__module__.partition(".")[0] == "cupy"


def namespace(array: Array) -> Any:
    """The module whose functions work on `array`."""
    if isinstance(array, np.ndarray):
        return np
    if is_cupy(array):
        return cupy_module()
    return array.__array_namespace__() if hasattr(array, "__array_namespace__") else np


def device_of(array: Array) -> str:
    return "gpu" if is_cupy(array) else "cpu"


def check_device(device: str | None) -> None:
    """Refuse an unknown device, or a GPU that is not there."""
    if device not in (None, "cpu", "gpu"):
        raise ValueError(
            f"device={device!r} is not known. Use 'cpu', 'gpu', or None for where the data is."
        )
    if device != "gpu":
        return
    try:
        count = cupy_module().cuda.runtime.getDeviceCount()
        reason = "CUDA found no device"
    except ImportError as error:
        count = 0
        reason = f"{error}, or 'xcpd[cuda13]' for CUDA 13"
    except RuntimeError as error:
        count = 0
        reason = f"CUDA reported: {error}"
    if count < 1:
        raise ValueError(f"device='gpu' needs a working GPU. {reason}. Or use device='cpu'.")


def to_device(array: Array, device: str | None) -> Array:
    """`array` on `device`; None leaves it where it is."""
    if device is None:
        return array
    return cupy_module().asarray(array) if device == "gpu" else to_host(array)


def to_host(array: Array) -> np.ndarray:
    """`array` as a NumPy array. On a GPU this waits for the work queued before it."""
    return array.get() if is_cupy(array) else np.asarray(array)


def cupy_module() -> Any:
    return require("cupy", extra="cuda12", purpose="Running on a GPU")
