"""The public base class of scores, and its bridge to kernels."""

from __future__ import annotations

import copy
import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np

from xcpd._numerics.device import Array
from xcpd._numerics.geometry import Geometry
from xcpd._numerics.portable import beside, cast
from xcpd._numerics.scores.kernel import Context, Kernel, Slope
from xcpd._numerics.space import Space

Batches = Iterable[tuple[np.ndarray, np.ndarray]]

#: Every subclass of `Score` defined so far, by name. Stores can name nothing else.
REGISTRY: dict[str, type[Score]] = {}


class Score:
    """A nonconformity score: how badly a field fits a prediction.

    A subclass defines `value` and `gradient`. Both take `residual`, the fields minus their
    predictions, of shape (fields, values); `prediction`, of that shape or with one row for all;
    and the `Geometry` of a field. Masked cells hold 0. Several variables arrive each divided by
    its calibration error. On a GPU the arrays, and ``geometry.weights``, are CuPy's.

    A score is saved as its `name` and its attributes, which may be NumPy arrays or anything
    that JSON holds. Define or import the class before opening a calibration that uses it.

    Attributes
    ----------
    name : str
        Identifies the score in stores and outputs. The class's name by default.
    needs_fit : bool
        Whether `fit` must be called first. True if the subclass defines `fit`.
    fit_share : float
        The share of the calibration cases set aside for `fit`, and never scored.

    Examples
    --------
    >>> class Quartic(Score):
    ...     def value(self, residual, prediction, geometry):
    ...         return (geometry.weights * residual**4).sum(axis=1)
    ...
    ...     def gradient(self, residual, prediction, geometry):
    ...         return 4 * geometry.weights * residual**3
    """

    name: ClassVar[str] = "score"
    needs_fit: ClassVar[bool] = False
    fit_share: float = 0.0

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "name" not in vars(cls):
            cls.name = cls.__name__
        if "fit" in vars(cls) and "needs_fit" not in vars(cls):
            cls.needs_fit = True
        if cls.needs_fit and not cls.fit_share:
            cls.fit_share = 0.3
        taken = REGISTRY.get(cls.name)
        if taken is not None and is_built_in(taken) and not is_built_in(cls):
            raise ValueError(f"The name {cls.name!r} is a built-in score's. Choose another.")
        REGISTRY[cls.name] = cls

    def value(self, residual: Array, prediction: Array, geometry: Geometry) -> Array:
        """The score of each field, of shape (fields,)."""
        raise NotImplementedError(f"{type(self).__name__} must define value().")

    def gradient(self, residual: Array, prediction: Array, geometry: Geometry) -> Array:
        """The derivative of `value` with respect to `residual`, in the shape of `residual`."""
        raise NotImplementedError(f"{type(self).__name__} must define gradient() to be sampled.")

    def check(self, geometry: Geometry) -> None:
        """Raise ValueError if the score cannot work on such fields."""

    def fit(self, batches: Batches, geometry: Geometry) -> Score:
        """A new score, fitted to `batches` of NumPy (residual, prediction) pairs.

        `batches` can be iterated more than once, and need not fit in memory.
        """
        return self

    def __repr__(self) -> str:
        shown = (
            f"{key}={value!r}"
            for key, value in vars(self).items()
            if not key.startswith("_") and not isinstance(value, np.ndarray)
        )
        return f"{type(self).__name__}({', '.join(shown)})"


class BuiltIn(Score):
    """A score whose work is done by a kernel."""

    _needs_grid: ClassVar[bool] = False

    def _kernel(self, space: Space) -> Kernel:
        raise NotImplementedError

    def check(self, geometry: Geometry) -> None:
        for block in geometry.blocks if self._needs_grid else ():
            if not block.gridded or len(block.shape) < 2:
                raise ValueError(
                    f"The {self.name!r} score needs a 2-D grid, but the fields of {block.name!r} "
                    f"have shape {block.shape} and are not on one. Use a score that ignores "
                    "position, such as 'l2', 'huber' or 'knn', or regrid the data."
                )

    def value(self, residual: Array, prediction: Array, geometry: Geometry) -> Array:
        kernel, residual, context = self._bind(residual, prediction, geometry)
        return kernel.value(residual, context)

    def gradient(self, residual: Array, prediction: Array, geometry: Geometry) -> Array:
        kernel, residual, context = self._bind(residual, prediction, geometry)
        return kernel.slope(residual, context).gradient

    def _bind(
        self, residual: Array, prediction: Array, geometry: Geometry
    ) -> tuple[Kernel, Array, Context]:
        space = Space.of(geometry._cache.get("host", geometry), residual)
        kernel = self._cached_kernel(space)
        return kernel, space.clean(residual), kernel.prepare(space.clean(prediction))

    def _cached_kernel(self, space: Space) -> Kernel:
        entry = space.kernels.get(id(self))
        if entry is None:
            self.check(space.geometry)
            if len(space.kernels) >= 16:
                space.kernels.clear()
            # Holding the score keeps its id from being reused.
            entry = space.kernels[id(self)] = (self, self._kernel(space))
        return entry[1]

    def _with(self, **fitted: Any) -> Self:
        new = copy.copy(self)
        vars(new).update(fitted)
        return new

    def _fitted(self, attribute: str) -> np.ndarray:
        if not hasattr(self, attribute):
            raise ValueError(
                f"The {self.name!r} score must be fitted first. Use it through a calibration: "
                f"cal = prediction.cpd.calibrate(truth, score={self.name!r})."
            )
        return getattr(self, attribute)


class _UserKernel(Kernel):
    floor = -np.inf

    def __init__(self, space: Space, score: Score) -> None:
        super().__init__(space)
        self._score = score
        self._geometry = space.geometry
        if space.xp is not np:
            self._geometry = dataclasses.replace(
                space.geometry,
                weights=space.weights[0],
                valid=beside(space.geometry.valid, space.like),
            )
            self._geometry._cache["host"] = space.geometry

    def prepare(self, prediction: Array) -> Context:
        return (prediction,)

    def value(self, residual: Array, context: Context) -> Array:
        value = beside(self._score.value(residual, context[0], self._geometry), residual)
        self._check_shape("value", value.shape, residual.shape[:1])
        return value.astype(np.float64)

    def slope(self, residual: Array, context: Context) -> Slope:
        gradient = self._score.gradient(residual, context[0], self._geometry)
        self._check_shape("gradient", np.shape(gradient), residual.shape)
        gradient = self.space.clean(cast(gradient, residual.dtype))
        return Slope(self.value(residual, context), gradient, gradient * self.space.inverse_weights)

    def _check_shape(self, method: str, found: tuple[int, ...], wanted: tuple[int, ...]) -> None:
        if tuple(found) != tuple(wanted):
            raise ValueError(
                f"{type(self._score).__name__}.{method} returned shape {tuple(found)}, not "
                f"{tuple(wanted)}. Its input has one row for each of {wanted[0]} fields."
            )


def kernel_for(score: Score, space: Space) -> Kernel:
    kind = type(score)
    # A subclass that changes a built-in formula must not inherit the closed form.
    if isinstance(score, BuiltIn) and (kind.value, kind.gradient) == (
        BuiltIn.value,
        BuiltIn.gradient,
    ):
        return score._cached_kernel(space)
    return _UserKernel(space, score)


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("xcpd._numerics.")


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """`value` as a float, if it is a finite number above 0."""
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and math.isfinite(value) and (value > 0 or (or_zero and value == 0))):
        least = "0 or more" if or_zero else "above 0"
        raise ValueError(f"{name}={value!r} must be a finite number, {least}.")
    return float(value)


def whole(name: str, value: Any, *, most: float = math.inf) -> int:
    """`value` as an int, if it is a whole number from 1 to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name}={value!r} must be a whole number, 1 or more.")
    if int(value) > most:
        raise ValueError(f"{name}={value!r} is past the limit. Use at most {most:,}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name}={value!r} must be True or False.")
    return bool(value)
