"""What names a dask task: everything that its result depends on, and where that result lives."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from xcpd._labels.fields.indexing import is_lazy
from xcpd._model.cases import CaseTable
from xcpd._numerics.device import to_host
from xcpd._numerics.digest import digest
from xcpd._version import __version__
from xcpd._workflow.graphs.lazy_stack import device_holding


def token(fingerprint: str, cases: CaseTable, fields: Mapping[str, Any], *options: Any) -> str:
    """For work on these cases and fields, with the calibration that has this fingerprint."""
    labels = (cases.identity, cases.group, cases.order, cases.phase, cases.valid)
    values = (array.name if is_lazy(array) else to_host(array) for array in fields.values())
    homes = {name: device_holding(array) for name, array in fields.items()}
    return digest(__version__, fingerprint, *labels, *values, homes, *options)


def shared(obj: Any, name: str) -> Any:
    """One key in the graph for an object that many tasks use, never hashed or searched."""
    import dask

    return dask.delayed(obj, name=name, traverse=False)
