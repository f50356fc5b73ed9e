"""Refusing work that no worker could hold."""

from __future__ import annotations

import os


def check_task_fits(needed: int, work: str, fix: str) -> None:
    """Refuse work that needs more bytes in one task than a worker has."""
    from xcpd._progress import active_client

    client = active_client()
    workers = client.scheduler_info()["workers"].values() if client is not None else ()
    limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
    if not limits and hasattr(os, "sysconf"):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    if limits and needed > min(limits):
        raise ValueError(
            f"{work} needs about {needed / 1e9:,.2f} GB in one task, but a worker has "
            f"{min(limits) / 1e9:,.2f} GB of memory. {fix}"
        )


def check_field_fits(field_bytes: int, copies: int, work: str) -> None:
    check_task_fits(
        field_bytes * copies,
        f"A field is never split, and {work} fields of {field_bytes / 1e6:,.1f} MB",
        "Use fewer variables or levels at once, a smaller region, or larger workers.",
    )
