"""Loops over cells, written once as formulas and run by array code, numba or CUDA."""

from xcpd._numerics.engines.formula import Formula
from xcpd._numerics.engines.operands import Sum, by_column, by_line, neighbour, picked

__all__ = ["Formula", "Sum", "by_column", "by_line", "neighbour", "picked"]
