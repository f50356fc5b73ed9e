"""Warnings for archives that pair up but look wrong, judged from a few cells of every case."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xcpd._messages import some, warn
from xcpd._numerics.geometry import Block, Bounds

_PROBES = 256
_UNIT_FACTORS = {
    100: "Pa against hPa, or a fraction against per cent",
    1000: "m against mm",
    86400: "per second against per day",
    86400000: "m/s against mm/day",
}


def probe_cells(blocks: Sequence[Block]) -> np.ndarray:
    """For each variable, cells spread over it and then their north-south mirror images."""
    chosen = []
    for block in blocks:
        # Steps of the golden ratio never fall in with the length of a row.
        spread = (np.arange(_PROBES) * 0.6180339887 % 1 * block.size).astype(int)
        index = list(np.unravel_index(spread, block.shape or (1,)))
        if block.gridded:
            index[-2] = block.shape[-2] - 1 - index[-2]
        mirrored = np.ravel_multi_index(index, block.shape or (1,))
        chosen += [block.start + spread, block.start + mirrored]
    return np.concatenate(chosen)


def warn_if_implausible(
    probes: np.ndarray,
    errors: np.ndarray,
    labels: np.ndarray,
    blocks: Sequence[Block],
    units_known: Sequence[bool],
    bounds: Bounds | None,
    corrected: bool,
) -> None:
    probes = probes.astype(np.float64).reshape(len(probes), 2, len(blocks), 2, _PROBES)
    for i, block in enumerate(blocks):
        present = np.isfinite(probes[0, 0, i, 0])
        if not present.any():
            continue
        prediction, truth = probes[:, 0, i, 0][:, present], probes[:, 1, i, 0][:, present]
        _check_units(block.name, prediction, truth, units_known[i], corrected)
        if bounds is not None:
            _check_bounds(block.name, truth, bounds[i])
        if len(labels) < 8:
            continue
        mirrored = np.isfinite(probes[0, 1, i, 1][present])
        flipped = np.zeros(len(labels), bool)
        if block.gridded and mirrored.any():
            sides = probes[:, :, i][..., present][..., mirrored]
            flipped = _flipped(sides[:, 1, 0], sides[:, 1, 1], sides[:, 0, 0])
            if flipped.any():
                # Mirroring either side mends the pair, so the blame goes to the more unusual one.
                anomalies = (sides - np.median(sides, axis=0))[flipped][:, :, 0]
                side = ("prediction", "truth")[int((anomalies**2).sum(axis=(0, 2)).argmax())]
                warn(
                    f"The {side} of {block.name!r} looks flipped north-south in "
                    f"{some(labels[flipped])}. Such a case becomes the ensemble's tail: "
                    "correct it or leave it out."
                )
        usual = np.quantile(errors[:, i], 0.9)
        if usual > 0 and (wild := ~flipped & (errors[:, i] > 10 * usual)).any():
            warn(
                f"The error of {block.name!r} in {some(labels[wild])} is over ten times that of "
                "nine cases in ten. Such a case becomes the ensemble's tail: check it for fill "
                "values or other units, and leave it out if it is faulty."
            )


def _flipped(field: np.ndarray, mirror: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Cases that stand far out as they are, and look ordinary when mirrored."""
    bias = np.median(field - other, axis=0)
    plain, turned = (np.sqrt(((f - other - bias) ** 2).mean(axis=1)) for f in (field, mirror))
    usual = np.quantile(plain, 0.85)
    return (plain > 1.5 * usual) & (turned < 0.5 * plain) & (turned < 1.25 * usual)


def _check_units(
    name: str, prediction: np.ndarray, truth: np.ndarray, known: bool, corrected: bool
) -> None:
    fix = "Check their `units` attributes." if known else "Give both a `units` attribute."
    offset = (truth - prediction).mean()
    if 255 < abs(offset) < 310 and (truth - prediction).std() < 30:
        warn(
            f"The truth and the prediction of {name!r} differ by {abs(offset):.0f} on average: one "
            f"is probably in kelvin (K) and the other in degrees Celsius or an anomaly. {fix}"
        )
        return
    centred = [abs(side.mean()) < side.std() / 2 for side in (prediction, truth)]
    if centred[0] != centred[1] and abs(offset) > 4 * (truth - prediction).std():
        if not corrected:
            warn(
                f"The {'prediction' if centred[0] else 'truth'} of {name!r} looks like an "
                f"anomaly and the other like full values: they differ by {abs(offset):.3g} on "
                "average. Give both in the same form, or use correction='bias'."
            )
        return
    small, large = sorted([abs(prediction).mean(), abs(truth).mean()])
    for factor, cause in _UNIT_FACTORS.items():
        if small > 0 and factor / 3 < large / small < factor * 3:
            warn(
                f"The truth and the prediction of {name!r} differ by a factor of about "
                f"{large / small:,.0f}: their units probably differ ({cause}). {fix}"
            )


def _check_bounds(name: str, truth: np.ndarray, limits: tuple[float, float]) -> None:
    slack = 1e-3 * abs(truth).max()
    outside = (truth < limits[0] - slack) | (truth > limits[1] + slack)
    if outside.mean() > 0.01:
        warn(
            f"About {outside.mean():.0%} of the truth's values of {name!r} lie outside bounds="
            f"{limits}, where no member can go. Bounds are in the truth's units."
        )
