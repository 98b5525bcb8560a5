"""The package on aarch64 under emulation, and the core and an export for macOS and Windows."""

import os
import sys

import casadi as ca
import pytest
from commands import ROOT, conda_environment, installed, run
from stage_models import swing

import pyfatrop_mu as pf

pytestmark = pytest.mark.thorough

ON_ARM = [
    "tests/test_machine_code.py",
    "tests/test_addons.py::test_each_loads_when_it_is_first_used",
    "tests/test_lu.py::test_badly_scaled_and_sparse_rows",
    "tests/test_nlpsol.py::test_every_operation_evaluates_as_in_casadi",
    "tests/test_endings.py::test_duplicated_and_scaled_rows",
    "tests/test_kkt.py::test_both_solvers_take_the_same_steps",
    "tests/test_real_time.py::test_one_step_is_exact_without_curvature_or_bounds",
    "tests/test_small_stages.py::test_elementary_functions_are_right_to_the_last_digits",
    "tests/test_plugin.py::test_opti_shows_why_it_failed",
]
TARGETS = {"aarch64-macos": b"\xcf\xfa\xed\xfe", "x86_64-windows-gnu": b"MZ"}


def test_the_package_on_aarch64(tmp_path):
    run(sys.executable, "build_scripts/build_native.py", "--cross", "aarch64")
    python = conda_environment("python=3.14", platform="linux-aarch64") / "bin" / "python"
    wheels = [f"--platform=manylinux_{glibc}_aarch64" for glibc in ("2_17", "2_27", "2_28")]
    packages = installed(
        *(
            f"casadi=={ca.__version__}",
            "scipy",
            "threadpoolctl",
            "tqdm",
            "pytest",
            "pytest-timeout",
        ),
        options=[*wheels, "--python-version=3.14", "--only-binary=:all:"],
    )
    # The kernel does not hand a child process to the emulator, so this stands for Python.
    launcher = tmp_path / "python"
    launcher.write_text(f'#!/bin/sh\nexec qemu-aarch64 -L /usr/aarch64-linux-gnu "{python}" "$@"\n')
    launcher.chmod(0o755)
    start = "import sys, pytest; sys.executable = sys.argv[1]; sys.exit(pytest.main(sys.argv[2:]))"
    printed = run(
        *(launcher, "-c", start, launcher, "-q", "-x", "-p", "no:cacheprovider", *ON_ARM),
        PYTHONPATH=os.pathsep.join([str(ROOT), packages]),
        PYFATROP_MU_LIBRARY_DIR=str(ROOT / "build" / "aarch64" / "lib"),
        PYFATROP_MU_CPU="",
    )
    assert " passed" in printed


def zig(target, *arguments):
    cache = str(ROOT / "build" / "zig")
    command = [
        sys.executable,
        "-m",
        "ziglang",
        "c++",
        "-target",
        target,
        "-std=c++17",
        "-O0",
        "-g0",
    ]
    flags = [
        "-fno-sanitize=undefined",
        "-Wall",
        "-Wextra",
        "-Werror",
        "-Wno-nullability-completeness",
    ]
    run(*command, *flags, *arguments, ZIG_GLOBAL_CACHE_DIR=cache, ZIG_LOCAL_CACHE_DIR=cache)


@pytest.mark.parametrize("target", TARGETS)
def test_an_export_links_elsewhere(target, tmp_path):
    source = pf.Solver(swing(), hessian="gauss_newton").export(tmp_path) / "src"
    program = tmp_path / "self_test.exe"
    zig(
        target,
        "-fno-exceptions",
        "-fno-rtti",
        f"-I{source}/solver",
        *source.glob("*.cpp"),
        "-o",
        program,
    )
    assert program.read_bytes().startswith(TARGETS[target])


@pytest.mark.parametrize("target", TARGETS)
def test_the_core_links_elsewhere(target, tmp_path):
    """That is the whole library, without its add-ons."""
    native, units = ROOT / "native", []
    for folders in (
        ["core"],
        ["host/symbolic"],
        ["host/structure", "host/heap"],
        ["host/model", "host/engine", "host/api"],
    ):
        sources = sorted(path for folder in folders for path in (native / folder).rglob("*.cpp"))
        units.append(tmp_path / f"unit{len(units)}.cpp")
        units[-1].write_text(
            "".join(f'#include "{path}"\n' for path in sources if path.name != "runtime.cpp")
        )
    includes = [f"-I{native / folder}" for folder in ("core", "host", "addons")]
    zig(target, "-shared", *includes, *units, "-o", library := tmp_path / "core.dll")
    assert (
        library.read_bytes().startswith(TARGETS[target])
        and b"pfm_engine_solve" in library.read_bytes()
    )
