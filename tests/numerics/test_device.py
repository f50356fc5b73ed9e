"""What can be known about the GPU path without a GPU."""

import ast
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import xcpd
from tests.numerics.problems import NAMES, Backend, assert_arrived, make_problem
from xcpd._numerics.device import check_device, device_of, to_device, to_host
from xcpd._numerics.flow import Repulsion

#: Calls whose name is chosen at run time, with their positional and keyword arguments.
INDIRECT = [
    ("asarray", 1, ("dtype",)),
]


def has_gpu():
    try:
        check_device("gpu")
    except ValueError:
        return False
    return True


def array_calls():
    """Every `xp.f(...)` and `namespace(...).f(...)` in the package."""
    for path in Path(xcpd.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
                call = ast.unparse(node.func)
                if found := re.fullmatch(r"(?:[\w.]*\bxp|namespace\([^()]*\))\.([\w.]+)", call):
                    keywords = tuple(k.arg for k in node.keywords if k.arg)
                    # What is unpacked into these calls is a pair, such as two limits.
                    count = sum(1 + isinstance(a, ast.Starred) for a in node.args)
                    yield found[1], count, keywords


def signature_of(function):
    try:
        return inspect.signature(function)
    except ValueError:
        # Cython writes a compiled function's signature as the first line of its docstring.
        line = function.__doc__.splitlines()[0].partition(" -> ")[0]
        parameters = ast.parse(f"def {line}: ...").body[0].args
        return inspect.signature(eval(f"lambda {ast.unparse(parameters)}: None"))


@pytest.mark.slow
def test_cupy_has_every_function_with_that_signature():
    cupy = pytest.importorskip("cupy")
    calls = set(array_calls())
    assert len(calls) > 20
    for name, count, keywords in calls | set(INDIRECT):
        function = cupy
        for part in name.split("."):
            function = getattr(function, part)
        if isinstance(function, cupy.ufunc):
            assert count == function.nin and set(keywords) <= {"out"}, name
        elif function is not np.finfo:
            signature_of(function).bind(*[None] * count, **dict.fromkeys(keywords))


@pytest.mark.parametrize("kind", ["plain", "bounds", "repulsion"])
@pytest.mark.parametrize("name", NAMES)
def test_the_host_waits_at_most_twenty_times_and_gets_no_field(name, kind, gpu):
    p = make_problem(name, dtype="float32")
    options = {
        "plain": {},
        "bounds": {"bounds": [(280, np.inf)], "sticky": [True]},
        "repulsion": {"repulsion": Repulsion(steps=21 if name == "l2" else 1)},
    }[kind]
    members = Backend(gpu.asarray).flow(p, **options)
    assert_arrived(p, members)
    assert gpu.syncs <= 20
    # knn reads the distances between its 20 references, once.
    numbers = gpu.count["d2h_bytes"] - members.fields.nbytes - (name == "knn") * 8 * 20**2
    assert numbers <= 50 * p.index.size


def test_an_unknown_device_is_refused():
    with pytest.raises(ValueError, match=r"'cuda'.*'gpu'"):
        check_device("cuda")


def test_a_missing_gpu_is_an_error():
    if has_gpu():
        pytest.skip("there is a GPU")
    with pytest.raises(ValueError, match=r"needs a working GPU.*device='cpu'"):
        check_device("gpu")


def test_arrays_go_to_the_gpu_and_back():
    if not has_gpu():
        pytest.skip("no GPU")
    moved = to_device(np.arange(3.0), "gpu")
    assert device_of(moved) == "gpu"
    np.testing.assert_array_equal(to_host(moved), np.arange(3.0))
