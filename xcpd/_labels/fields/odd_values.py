"""Faults that run through a whole archive. Each check returns its advice, or None."""

from __future__ import annotations

import re

import numpy as np

_UNIT_FACTORS = {
    100: "Pa against hPa, or a fraction against per cent",
    1000: "m against mm",
    86400: "per second against per day",
    86400000: "m/s against mm/day",
}
#: Numbers that people choose to mean "no value": runs of one digit, and the ends of integer types.
_SENTINEL = re.compile(r"-?(9\.?9[9.]*|999+[08]|888+|777+|3276[678]|6553[45])(e\+\d+)?|-[19]|255")


def is_sentinel(value: float) -> bool:
    return bool(_SENTINEL.fullmatch(f"{value:.6g}"))


def _is_fill(value: float, own: np.ndarray, other: np.ndarray) -> bool:
    """Whether a side's least or greatest value stands too far from all the rest to be data."""
    kept = own != value
    count, rest = own.size - kept.sum(), own[kept]
    if not rest.size or rest.min() == rest.max():
        return False
    gap = max(rest.min() - value, value - rest.max())
    spread = np.ptp(np.append(rest, other[kept & (other != value)]))
    if is_sentinel(value):
        # As -1 among amounts of rain.
        impossible = value < 0 == rest.min() and rest.max() > gap
        return bool(gap > 3 * spread or (count > 2 and (impossible or gap > 5 * rest.std())))
    # Converted or unpacked, a fill can be any number. But a flood can dwarf all other values too.
    far = gap > (2 if value < rest.min() else 100) * spread
    return bool(far and count > 2 and not (other == value).any())


def undeclared_fill(name: str, prediction: np.ndarray, truth: np.ndarray) -> str | None:
    for side, own, other in (("truth", truth, prediction), ("prediction", prediction, truth)):
        for value in (own.min(), own.max()):
            if _is_fill(value, own, other):
                converted = " (in the truth's units)" * (side == "prediction")
                return (
                    f"About {100 * np.mean(own == value):.2g}% of the {side}'s values of {name!r} "
                    f"are exactly {value:.6g}{converted}, far from all the others. If that is a "
                    "fill value, it is being used as data: put the file's number for it in "
                    ".attrs['missing_value'], or replace it with NaN."
                )
    return None


def running_total(name: str, sides: np.ndarray, labels: np.ndarray) -> str | None:
    """One side only grows from each case to the next, while the other rises and falls.

    `sides` is (side, case, cell) for consecutive cases, in which a forecast's leads are adjacent.
    """
    sizes = abs(sides)
    totals = np.nansum(sizes, axis=(1, 2))
    larger = int(totals.argmax())
    if totals[larger] <= 1.25 * totals[1 - larger]:
        return None
    starts = np.array([str(label).rpartition("step=")[0] for label in labels])
    steps = np.diff(sizes, axis=1)[:, starts[1:] == starts[:-1]]
    # Packing lets a total slip back a little.
    noise = 1e-4 * np.nanmax(sizes, axis=(1, 2), keepdims=True)
    falls, changes = (steps < -noise).sum(axis=(1, 2)), (abs(steps) > noise).sum(axis=(1, 2))
    share = falls / np.maximum(changes, 1)
    if changes.min() < 30 or share[larger] > 0.15 or share[1 - larger] < 0.35:
        return None
    mine, theirs = ("truth", "prediction") if larger else ("prediction", "truth")
    return (
        f"The {mine} of {name!r} keeps growing while the {theirs} rises and falls: it looks "
        "accumulated since the start of each run. Take the amount in each interval first, with "
        f".diff() along its {'lead' if starts[0] else 'time'} dimension."
    )


def other_units(
    name: str, prediction: np.ndarray, truth: np.ndarray, known: bool, corrected: bool, slow: bool
) -> str | None:
    fix = "Check their `units` attributes." if known else "Give both a `units` attribute."
    offset, scatter = (truth - prediction).mean(), (truth - prediction).std()
    if 255 < abs(offset) < 310 and scatter < 30:
        return (
            f"The truth and the prediction of {name!r} differ by {abs(offset):.0f} on average: one "
            f"is probably in kelvin (K) and the other in degrees Celsius or an anomaly. {fix}"
        )
    centred = [abs(side.mean()) < side.std() / 2 for side in (prediction, truth)]
    if centred[0] != centred[1] and abs(offset) > 4 * scatter:
        if corrected:
            return None
        return (
            f"The {'prediction' if centred[0] else 'truth'} of {name!r} looks like an anomaly and "
            f"the other like full values: they differ by {abs(offset):.3g} on average. Give both "
            "in the same form, or use correction='bias'."
        )
    if slow and centred[1]:
        return None
    small, large = sorted([abs(prediction).mean(), abs(truth).mean()])
    for factor, cause in _UNIT_FACTORS.items():
        if small > 0 and factor / 3 < large / small < factor * 3:
            return (
                f"The truth and the prediction of {name!r} differ by a factor of about "
                f"{large / small:,.0f}: their units probably differ ({cause}). {fix}"
            )
    return None


def outside(name: str, truth: np.ndarray, limits: tuple[float, float]) -> str | None:
    slack = 1e-3 * abs(truth).max()
    share = np.mean((truth < limits[0] - slack) | (truth > limits[1] + slack))
    if share <= 0.01:
        return None
    return (
        f"About {share:.0%} of the truth's values of {name!r} lie outside bounds={limits}, where "
        "no member can go. Bounds are in the truth's units."
    )
