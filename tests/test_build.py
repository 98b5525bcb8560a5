"""The build's error messages, and installation outside the checkout."""

import os
import platform
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "build_scripts"))
import build_native  # noqa: E402
import casadi_headers  # noqa: E402
import fetch  # noqa: E402


def test_a_wrong_or_missing_wheel_is_named(tmp_path, monkeypatch):
    name = fetch.wheel("comma-deps-acados").name
    monkeypatch.setenv("PYFATROP_MU_WHEELS", str(tmp_path))
    with pytest.raises(fetch.BuildError, match=f"{name} is missing"):
        fetch.wheel("comma-deps-acados")
    (tmp_path / name).write_bytes(b"something else")
    with pytest.raises(fetch.BuildError, match="wrong SHA-256 hash: expected fb317ea6"):
        fetch.wheel("comma-deps-acados")


def test_a_missing_compiler_is_named():
    done = subprocess.run(
        [ROOT / "build_scripts" / "run", "info"],
        env=os.environ | {"CXX": "no-such-compiler"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "No C++ compiler found" in done.stderr


def test_an_unsupported_platform_is_named(monkeypatch):
    monkeypatch.setattr(platform, "machine", lambda: "aarch64")
    with pytest.raises(
        fetch.BuildError, match="only for Linux on x86_64; this is Linux on aarch64"
    ):
        build_native.check_platform()


def test_a_second_build_changes_nothing():
    def stamps():
        subprocess.run([sys.executable, ROOT / "build_scripts" / "build_native.py"], check=True)
        return {path: path.stat().st_mtime_ns for path in (ROOT / "pyfatrop_mu").rglob("*.so")}

    assert stamps() == stamps() != {}


def test_a_wheel_from_the_sdist_works_elsewhere_with_casadi_3_7(tmp_path):
    """The vendored wheels come from a folder, as in an offline build."""
    wheels = tmp_path / "wheels"
    wheels.mkdir()
    for name in ("casadi", "comma-deps-acados"):
        shutil.copy(fetch.wheel(name), wheels)
    shutil.copy(casadi_headers.sdist("3.7.2"), wheels)  # the others are missed, with a warning
    clean = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}

    def run(*command, **variables):
        done = subprocess.run(
            command, cwd=tmp_path, env=clean | variables, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        return done.stdout

    run(
        sys.executable,
        "-m",
        "build",
        "--outdir",
        "dist",
        ROOT,
        PYFATROP_MU_WHEELS=str(wheels),
        PYFATROP_MU_BUILDS="portable",
    )
    (wheel,) = (tmp_path / "dist").glob("*-py3-none-linux_x86_64.whl")
    names = zipfile.ZipFile(wheel).namelist()
    for licence in (
        "fatrop-external/LICENSE.txt",
        "fatrop-external/LICENSE-EPL-2.0.txt",
        "blasfeo-external/LICENSE.txt",
        "mumps-external/MUMPS/LICENSE",
        "casadi/LICENSE.txt",
    ):
        assert f"pyfatrop_mu/_lib/licenses/{licence}" in names
    (metadata,) = (name for name in names if name.endswith(".dist-info/METADATA"))
    declared = zipfile.ZipFile(wheel).read(metadata).decode().partition("License-Expression")[2]
    for licence in ("CECILL-C", "GPL-3.0", "GCC-exception-3.1", "LGPL-2.1"):
        assert metadata.replace("METADATA", f"licenses/vendor/licenses/{licence}.txt") in names
        assert licence in declared.splitlines()[0]

    run(sys.executable, "-m", "venv", "venv")
    run(
        "venv/bin/pip",
        "install",
        "--quiet",
        "--no-compile",
        wheel,
        "casadi==3.7.2",
        "pytest",
        "pytest-timeout",
    )
    info = run("venv/bin/pyfatrop-mu", "info")
    assert "venv/lib" in info and "CasADi plugin: ready; built for 3.7.2\n" in info
    assert "146.766" in run("venv/bin/pyfatrop-mu", "compare", "quadrotor")
    sparse = run("venv/bin/pyfatrop-mu", "inspect", "quadrotor", "-o", "kkt=sparse")
    assert "KKT solver: sparse" in sparse
    run("venv/bin/pyfatrop-mu", "export", "cart_pole", "--out", "installed")
    run(sys.executable, "-m", "pyfatrop_mu", "export", "cart_pole", "--out", "checkout")
    installed, checkout = (
        {path.relative_to(tmp_path / own) for path in (tmp_path / own).rglob("*")}
        for own in ("installed", "checkout")
    )
    assert installed == checkout > {Path("LICENSE"), Path("src/solver/standalone/runtime.cpp")}
    shutil.copytree(ROOT / "tests", tmp_path / "tests")
    chosen = "shares_the_process or each_form or every_operation or iteration_callback"
    assert " passed" in run("venv/bin/pytest", "-q", "tests/test_nlpsol.py", "-k", chosen)
