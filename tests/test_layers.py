"""Imports and includes run one way, and what is specific to a system stays in its place."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "pyfatrop_mu"
MODULES = [path for path in PACKAGE.rglob("*.py") if "_lib" not in path.parts]
NATIVE = [path for folder in ("native", "patches") for path in (ROOT / folder).rglob("*.[ch]*")]
# Each may import those before it.
LAYERS = """
    _arrays _binding _codegen _casadi _structure _files _solver _linear _symbolic _export
    _solver.solver _modelling _batch _plugin problems _analysis _cli __main__ __init__""".split()  # noqa: SIM905


def layer_of(module):
    return max(i for i, layer in enumerate(LAYERS) if f"{module}.".startswith(f"{layer}."))


def imports_of(path):
    """Without the package's own name, and with those inside functions."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pyfatrop_mu"):
            for alias in node.names:
                yield f"{node.module}.{alias.name}".removeprefix("pyfatrop_mu.")


def test_imports_run_one_way():
    upwards = [
        (name, imported)
        for path in MODULES
        for name in [".".join(path.relative_to(PACKAGE).with_suffix("").parts)]
        for imported in imports_of(path)
        if imported != "__version__" and layer_of(imported) > layer_of(name)
    ]
    assert upwards == [] and len(MODULES) > 100


def test_the_core_includes_only_itself():
    core = ROOT / "native" / "core"
    for path in core.rglob("*.*"):
        for name in re.findall(r'#include "(.+)"', path.read_text()):
            assert (core / name).exists(), (path, name)


@pytest.mark.parametrize(
    ("paths", "pattern", "allowed"),
    [
        (NATIVE, r"<(dlfcn|pthread|unistd|sys/\w+)\.h>", {"platform.hpp", "interposition.cpp"}),
        (MODULES, r"/proc/|\.so[.\"']|sched_getaffinity", {"platform.py", "headers.py"}),
    ],
)
def test_one_file_knows_the_system(paths, pattern, allowed):
    assert {path.name for path in paths if re.search(pattern, path.read_text())} == allowed


def test_only_the_patch_knows_fatrop():
    users = {path for path in NATIVE if re.search(r"<fatrop/|fatrop::|blasfeo_", path.read_text())}
    assert users and all(path.is_relative_to(ROOT / "patches") for path in users)
