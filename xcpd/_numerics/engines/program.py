"""A formula's arithmetic, recorded by calling it on symbols, for engines to write out."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from xcpd._numerics.device import Array, namespace
from xcpd._numerics.engines.operands import Access, Operand, Sum, Sweep

#: For each argument of a formula: how it is read, or else its value, None or a bool.
Signature = tuple[Access | bool | None, ...]

#: Each operation's name in NumPy, and its source in Python and C. A choice is (test, yes, no).
_ARITHMETIC = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
LOGIC = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">="}
LOGIC |= {"bitwise_and": "&", "bitwise_or": "|"}
#: Each maths library rounds these its own way. IEEE 754 rounds the others one way only.
_LIBRARY = {name: f"{name}({{0}})" for name in ("exp", "expm1", "log", "log1p")}
_LIBRARY["power"] = "pow({0}, {1})"
_FUNCTIONS: dict[str, str | tuple[str, ...]] = {
    "where": ("{0}", "{1}", "{2}"),
    "maximum": ("{0} <= {1}", "{1}", "{0}"),
    "minimum": ("{0} >= {1}", "{1}", "{0}"),
    "sqrt": "sqrt({0})",
    "abs": "fabs({0})",
    "negative": "-{0}",
    **_LIBRARY,
}
_SOURCES = _FUNCTIONS | {name: f"{{0}} {x} {{1}}" for name, x in (_ARITHMETIC | LOGIC).items()}


class Step(NamedTuple):
    name: str
    operation: str
    #: The names of operands and of earlier steps, and constants.
    arguments: tuple[str | float, ...]

    def source(self, choice: str) -> str:
        """As an expression, given how the language writes a choice."""
        names = [x if isinstance(x, str) else f"real({x!r})" for x in self.arguments]
        template = _SOURCES[self.operation]
        return (template if isinstance(template, str) else choice.format(*template)).format(*names)


class _Symbol:
    """One cell's value of an operand or of a step."""

    def __init__(self, program: Program, name: str) -> None:
        self.program, self.name = program, name

    def __neg__(self) -> _Symbol:
        return self.program.record("negative", self)

    def __bool__(self) -> bool:
        raise TypeError("A formula cannot branch on a cell's value. Use xp.where.")


def _operator(operation: str, way: int) -> Callable[[_Symbol, Any], _Symbol]:
    return lambda self, other: self.program.record(operation, *(self, other)[::way])


_METHODS = ("add", "sub", "mul", "truediv", "lt", "le", "gt", "ge", "and", "or")
for _method, _operation in zip(_METHODS, _ARITHMETIC | LOGIC, strict=True):
    setattr(_Symbol, f"__{_method}__", _operator(_operation, 1))
    if _operation in _ARITHMETIC:
        setattr(_Symbol, f"__r{_method}__", _operator(_operation, -1))


class _Recorder:
    """What a formula gets as `xp` while it is recorded."""

    def __init__(self, program: Program) -> None:
        self._program = program

    def __getattr__(self, name: str) -> Callable[..., _Symbol]:
        if name not in _FUNCTIONS:
            raise AttributeError(
                f"A formula cannot use xp.{name}. Apply it between formulas. These are allowed: "
                f"{', '.join(_FUNCTIONS)}."
            )
        return lambda *values: self._program.record(name, *values)


class Program:
    """A formula for one kind of arguments, in one precision."""

    def __init__(
        self, function: Callable[..., Any], signature: Signature, real: str, stored: str
    ) -> None:
        self.name = function.__name__.strip("_<>")
        #: The precision of the arithmetic, and that of the fields that come out.
        self.real, self.stored = np.dtype(real), np.dtype(stored)
        self.reads = [access for access in signature if isinstance(access, Access)]
        self.steps: list[Step] = []
        symbols = (_Symbol(self, f"x{i}") for i in range(len(self.reads)))
        arguments = [next(symbols) if isinstance(a, Access) else a for a in signature]
        results = function(_Recorder(self), *arguments)
        results = results if type(results) is tuple else (results,)
        self.constants = {x for step in self.steps for x in step.arguments if isinstance(x, float)}
        #: Whether every step is one that all engines round alike.
        self.exact = not any(step.operation in _LIBRARY for step in self.steps)
        self.summed = [isinstance(result, Sum) for result in results]
        self.results = [(r.term if isinstance(r, Sum) else r).name for r in results]
        #: Operations on values that the array code has done in large calls.
        self.work = 0
        #: For each engine that has been tried, its function, or None if it failed.
        self.built: dict[str, Callable[..., None] | None] = {}
        self.failure = ""

    def record(self, operation: str, *values: Any) -> _Symbol:
        if not all(isinstance(value, _Symbol) or math.isfinite(value) for value in values):
            raise ValueError("A formula's constants must be finite. Pass others as arguments.")
        arguments = tuple(v.name if isinstance(v, _Symbol) else float(v) for v in values)
        self.steps.append(Step(f"v{len(self.steps)}", operation, arguments))
        return _Symbol(self, self.steps[-1].name)

    def outputs(self, sweep: Sweep, xp: Any, given: Sequence[Array] = ()) -> list[Array]:
        """An array for each result. A sum gets one value for each column of each strip."""
        rest, partial = list(given), (sweep.fields, sweep.strips, sweep.width)
        return [
            xp.zeros(partial, self.real)
            if summed
            else (rest.pop(0) if rest else xp.empty(sweep[:2], self.stored))
            for summed in self.summed
        ]

    def parameters(self) -> list[tuple[str, np.dtype, str]]:
        """A compiled loop's parameters: name, type, and "value", "in" or "out"."""
        index = np.dtype(np.int64)
        found: list[tuple[str, np.dtype, str]] = [(name, index, "value") for name in Sweep._fields]
        for i, access in enumerate(self.reads):
            if access.kind == "number":
                found.append((f"x{i}", self.real, "value"))
                continue
            found += [(f"a{i}", np.dtype(access.dtype), "in"), (f"stride{i}", index, "value")]
            found += [(f"rows{i}", index, "in")] * access.picked
        kinds = (self.real if summed else self.stored for summed in self.summed)
        return found + [(f"out{i}", kind, "out") for i, kind in enumerate(kinds)]

    def arguments(
        self, sweep: Sweep, operands: Sequence[Operand], outputs: Sequence[Array]
    ) -> list[Any]:
        """The values of `parameters`."""
        xp = namespace(outputs[0])
        found: list[Any] = [np.int64(number) for number in sweep]
        for access, array, rows in operands:
            if access.kind == "number":
                found.append(self.real.type(array))
                continue
            if access.picked and not array.flags.c_contiguous:
                array, rows = array[rows], np.arange(sweep.fields)
            found += [array.ravel(), np.int64(array.shape[1] if array.shape[0] > 1 else 0)]
            if access.picked:
                found.append(xp.asarray(rows, dtype=np.int64).ravel())
        return found + [output.ravel() for output in outputs]

    def positions(self) -> list[tuple[int, str, bool]]:
        """Each array's number, its index at (field, line, column), and whether columns differ.

        The expressions mean the same in Python and in C.
        """
        found = []
        for i, (kind, _, picked, down, across, wraps) in enumerate(self.reads):
            line = f"(line - line % height + (line + height + {down}) % height)" if down else "line"
            column = f"(column + width + {across}) % width" if across else "column"
            if across and not wraps:
                column = f"column + {across} * (column != {'0' if across < 0 else 'width - 1'})"
            within = {"cell": f"{line} * width + {column}", "line": line, "column": column}
            if kind != "number":
                start = f"rows{i}[field]" if picked else "field"
                index = f"{start} * stride{i} + {within.get(kind, '0')}"
                found.append((i, index, kind in ("cell", "column")))
        return found
