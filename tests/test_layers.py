import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import xcpd

PACKAGE = Path(xcpd.__file__).parent
LAYERS = ["_front", "_workflow", "_stores", "_labels", "_model", "_numerics"]


def imports(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_imports_point_down_the_layers():
    found = []
    for depth, layer in enumerate(LAYERS):
        barred = [f"xcpd.{above}" for above in LAYERS[:depth]] + ["jax", "torch"]
        barred += ["xarray", "dask", "zarr"] if layer in ("_model", "_numerics") else []
        paths = list((PACKAGE / layer).rglob("*.py"))
        assert paths
        for path in paths:
            found += [(path, name) for name in imports(path) if name.startswith(tuple(barred))]
    assert not found


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join(p.relative_to(PACKAGE.parent).with_suffix("").parts): p
        for p in PACKAGE.rglob("*.py")
    }
    needs = {
        name: {part for found in imports(path) for part in (found, found.rpartition(".")[0])}
        & paths.keys()
        for name, path in paths.items()
    }
    assert len(list(TopologicalSorter(needs).static_order())) == len(paths)


def test_importing_xcpd_loads_no_heavy_or_optional_package():
    code = (
        "import sys, xarray; before = set(sys.modules); import xcpd; xcpd.sample;"
        "print(*{name.partition('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert set(loaded.stdout.split()) - sys.stdlib_module_names - {"numpy", "pandas"} == {"xcpd"}


def test_no_two_classes_share_a_name():
    modules = (ast.parse(path.read_text()) for path in Path(xcpd.__file__).parent.rglob("*.py"))
    classes = (node for module in modules for node in module.body if isinstance(node, ast.ClassDef))
    counts = Counter(node.name for node in classes if not node.name.startswith("_"))
    assert len(counts) > 100 and [name for name, count in counts.items() if count > 1] == []
