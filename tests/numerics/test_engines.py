"""Formulas against plain NumPy, on every engine, and the choice between engines."""

import subprocess
import sys

import numpy as np
import pytest

from tests.gpu.emulation import emulated_cuda  # noqa: F401
from xcpd._numerics.device import to_host
from xcpd._numerics.engines import (
    Formula,
    Sum,
    array_code,
    by_column,
    by_line,
    compiled,
    formula,
    neighbour,
    picked,
)

pytestmark = pytest.mark.filterwarnings("error")


@Formula
def blend(xp, a, b, factor, low, high):
    mixed = xp.where((a > b) & (b <= 1), xp.sqrt(xp.abs(a)), 0.1 - b / 3) * factor
    mixed = xp.maximum(-mixed, low)
    mixed = mixed if high is None else xp.minimum(mixed, high)
    return mixed, Sum(mixed * a)


@Formula
def around(xp, left, right, up, down, line, column):
    value = (left - 2 * right) * line + (up - 3 * down) * column
    return value, Sum(value)


@pytest.fixture(params=["arrays", "numba", "cupy arrays", "cuda"])
def move(request, monkeypatch):
    """Puts arrays where the engine under test takes them."""
    if request.param in ("cupy arrays", "cuda"):
        return request.getfixturevalue(
            "emulated_cuda" if request.param == "cuda" else "gpu"
        ).asarray
    if request.param == "numba":
        pytest.importorskip("numba")
    monkeypatch.setenv("XCPD_ENGINE", "compiled" if request.param == "numba" else "arrays")
    monkeypatch.setattr(array_code, "TILE", 2**12)
    return np.asarray


@pytest.mark.parametrize("size", [1, 45, 64, 4096 + 64 + 7, 70_001])
def test_flat_formulas_are_numpys(size, move):
    rng = np.random.default_rng(0)
    bank, b = rng.standard_normal((4, size), "f"), rng.standard_normal((1, size), "f")
    rows, factor = np.array([3, 0, 3]), np.array([0.5, -2, 1])
    a, out = bank[rows], move(np.empty((3, size), "f"))
    expected = np.where((a > b) & (b <= 1), np.sqrt(abs(a)), 0.1 - b / 3) * factor[:, None].astype(
        "f"
    )
    expected = np.maximum(-expected, -0.7)
    field, total = blend(picked(move(bank), rows), move(b), move(factor), -0.7, None, out=out)
    assert field is out
    np.testing.assert_array_equal(to_host(field), expected)
    terms = (expected * a).astype(float)
    np.testing.assert_allclose(to_host(total), terms.sum(axis=1), atol=1e-7 * abs(terms).sum())


@pytest.mark.parametrize("wraps", [True, False])
@pytest.mark.parametrize("shape", [(2, 70, 33), (1, 1, 5), (3, 4, 1), (1, 2, 2)])
def test_neighbours_wrap_within_a_layer(shape, wraps, move):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2, *shape))
    line, column = rng.random((1, *shape[:2], 1)), rng.random((1, shape[2]))
    padded = np.pad(x, [(0, 0)] * 3 + [(1, 1)], "wrap" if wraps else "edge")
    expected = (padded[..., :-2] - 2 * padded[..., 2:]) * line
    expected += (np.roll(x, 1, 2) - 3 * np.roll(x, -1, 2)) * column
    steps, flat = [(0, -1), (0, 1), (-1, 0), (1, 0)], move(x.reshape(2, -1))
    field, total = around(
        *(neighbour(flat, *step, wraps=wraps) for step in steps),
        by_line(move(line.reshape(1, -1))),
        by_column(move(column)),
        grid=shape[1:],
    )
    np.testing.assert_array_equal(to_host(field), expected.reshape(2, -1))
    np.testing.assert_allclose(to_host(total), expected.sum(axis=(1, 2, 3)), atol=1e-11)


@pytest.mark.parametrize("size", [2, 45, 65, 8191, 200_003])
def test_sums_have_the_same_bits_on_numba_and_alone(size, monkeypatch):
    pytest.importorskip("numba")
    bank = np.random.default_rng(0).standard_normal((3, size), "f")
    sums = []
    for engine, rows in [("arrays", [0, 1, 2]), ("compiled", [0, 1, 2]), ("arrays", [2])]:
        monkeypatch.setenv("XCPD_ENGINE", engine)
        sums.append(blend(picked(bank, np.array(rows)), bank[:1], np.ones(1), -0.7, None)[1])
    np.testing.assert_array_equal(sums[0], sums[1])
    assert sums[0][2] == sums[2][0]


def test_arrays_that_do_not_fit_are_refused():
    a = np.ones((3, 8))
    for other in (a[:2], a[:, :7], picked(a, np.array([0, 1, 3])), neighbour(a, 0, 1), by_line(a)):
        with pytest.raises(ValueError, match="do not fit"):
            blend(a, other, 1.0, 0.0, 1.0)
    with pytest.raises(ValueError, match="do not fit"):
        blend(a, a, 1.0, 0.0, 1.0, out=np.ones((3, 16))[:, ::2])


@Formula
def skew(xp, a, exponent):
    return xp.power(a, exponent) + xp.exp(-a) * xp.log(a) - xp.log1p(a) / xp.expm1(a)


def test_powers_and_logarithms_are_numpys(move):
    a = np.random.default_rng(0).uniform(0.1, 3, (2, 300)).astype("f")
    expected = a**0.4 + np.exp(-a) * np.log(a) - np.log1p(a) / np.expm1(a)
    slack = 0 if move is np.asarray else 1e-6
    np.testing.assert_allclose(to_host(skew(move(a), 0.4)), expected, rtol=0, atol=slack)


def test_a_formula_is_told_what_it_may_use():
    with pytest.raises(AttributeError, match=r"xp\.sort.*sqrt"):
        Formula(lambda xp, a: xp.sort(a))(np.ones((2, 2)))


def test_a_wrong_loop_is_replaced_with_one_warning(monkeypatch):
    monkeypatch.setattr(Formula, "programs", {})
    monkeypatch.setattr(compiled, "build", lambda _: lambda sweep, operands, out: out[0].fill(1))
    monkeypatch.setenv("XCPD_ENGINE", "compiled")
    a = np.full((1, 3), 4.0)
    with pytest.warns(UserWarning, match="'blend' cannot be used.*differ"):
        assert blend(a, a / 8, 1.0, -9.0, None)[1] == -24
    assert blend(a, a / 8, 1.0, -9.0, -3.0)[1] == -36


def test_numba_is_loaded_only_after_enough_work():
    pytest.importorskip("numba")
    code = f"""
import os, sys, numpy as np
from xcpd._numerics.engines import Formula, formula
os.environ.pop("XCPD_ENGINE", None)
formula._NUMBA_WORK = {formula._LOOP_WORK} * 2
double, fields = Formula(lambda xp, a: a * 2), np.ones((1, {formula._LOOP_WORK} // 4), "f")
for _ in range(6):
    assert "numba" not in sys.modules
    assert (double(fields) == 2).all()
assert all(program.built["numba"] for program in Formula.programs.values())
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_an_unknown_engine_is_refused(monkeypatch):
    monkeypatch.setenv("XCPD_ENGINE", "fast")
    with pytest.raises(ValueError, match=r"XCPD_ENGINE='fast'.*arrays"):
        blend(np.ones((1, 2)), 1.0, 1.0, 0.0, None)
