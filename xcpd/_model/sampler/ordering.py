"""Keeping one variable at or below another, without leaving the level sets."""

from __future__ import annotations

import numpy as np

from xcpd._model.fields import clipped
from xcpd._model.model import LatentSpace
from xcpd._model.settings import Settings
from xcpd._numerics.device import Array, namespace, to_host
from xcpd._numerics.flow import flow_members
from xcpd._numerics.flow.batch import OUT_OF_REACH

_ROUNDS = 24


def put_in_order(
    space: LatentSpace,
    settings: Settings,
    latent: Array,
    status: np.ndarray,
    thresholds: np.ndarray,
) -> None:
    """Change (cases, members, cells) latent fields, and their status, in place.

    Values that cross trade places, and the member flows back to its level set. That can make others
    cross, by less, so the two steps alternate. No member's fate depends on another's.
    """
    xp, cells = namespace(latent), [block.cells for block in space.geometry.blocks]
    pairs = [(cells[low], cells[high]) for low, high in settings.ordered]

    def crossed(values: Array) -> np.ndarray:
        found = [(values[..., low] > values[..., high]).any(axis=-1) for low, high in pairs]
        return np.any([to_host(each) for each in found], axis=0)

    case, member = np.nonzero(crossed(space.maps.decode(latent.copy())))
    for attempt in range(_ROUNDS + 1):
        if not case.size:
            return
        own, at = space[case], (xp.asarray(case), xp.asarray(member))
        # A flow that pulls towards crossed values is outrun by parting them further each time.
        fields = _parted(own, settings, pairs, latent[at][:, None], 1.3 ** max(0, attempt - 2))
        if attempt == _ROUNDS:
            latent[at], status[case, member] = fields[:, 0], OUT_OF_REACH
            return
        flowed = flow_members(
            own.group.score,
            own.geometry,
            own.centre,
            fields[:, 0] - own.centre,
            np.arange(case.size)[:, None],
            thresholds[case, member, None],
            scale=own.scale,
            bounds=own.maps.bounds,
        )
        latent[at], status[case, member] = flowed.fields[:, 0], flowed.status[:, 0]
        left = crossed(own.maps.decode(flowed.fields))[:, 0]
        case, member = case[left], member[left]


def _parted(
    space: LatentSpace,
    settings: Settings,
    pairs: list[tuple[slice, slice]],
    latent: Array,
    factor: float,
) -> Array:
    """Crossed values on each other's side, `factor` times as far apart as they were."""
    xp, values = namespace(latent), space.maps.decode(latent.copy())
    before = values.copy()
    for low, high in pairs * len(pairs):
        excess = values[..., low] - values[..., high]
        least = 8 * np.finfo(values.dtype).eps * abs(values[..., low])
        step = xp.where(excess > 0, (1 + factor) / 2 * xp.maximum(excess, least), 0)
        values[..., low] -= step
        values[..., high] += step
    values = clipped(values, space.geometry, settings.bounds)
    # A value on a bound stands for many latent ones, so those that did not move keep theirs.
    return xp.where(abs(values - before) > 0, space.maps.encode(values), latent)
