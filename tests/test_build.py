"""The build's error messages, and installation outside the checkout."""

import functools
import json
import os
import platform
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import commands
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "build_scripts"))
import build_native  # noqa: E402
import casadi_headers  # noqa: E402
import fetch  # noqa: E402


def test_a_wrong_or_missing_package_is_named(tmp_path, monkeypatch, capsys):
    name = fetch.PINS["x86_64"]["casadi"]["file"]
    monkeypatch.setenv("PYFATROP_MU_WHEELS", str(tmp_path))
    with pytest.raises(fetch.BuildError, match=f"{name} is missing"):
        fetch.package("casadi", "x86_64")
    assert fetch.package("libblasfeo", "x86_64") is None
    assert "Fatrop gets the generic BLASFEO" in capsys.readouterr().err
    (tmp_path / fetch.PINS["x86_64"]["libblasfeo"]["file"]).write_bytes(b"something else")
    with pytest.raises(fetch.BuildError, match="wrong SHA-256 hash: expected d6fb2b80"):
        fetch.package("libblasfeo", "x86_64")


def test_a_missing_compiler_is_named():
    done = subprocess.run(
        [ROOT / "build_scripts" / "run", "info"],
        env=os.environ | {"CXX": "no-such-compiler"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "No C++ compiler found" in done.stderr


def test_an_unsupported_platform_is_named(monkeypatch, capsys):
    assert not build_native.has_binaries("riscv64")
    assert "Fatrop and MUMPS are left out" in capsys.readouterr().err
    monkeypatch.setattr(platform, "system", lambda: "Darwin")
    with pytest.raises(fetch.BuildError, match="only for Linux; this is Darwin"):
        build_native.check_platform()


def test_a_second_build_changes_nothing():
    def stamps():
        subprocess.run([sys.executable, ROOT / "build_scripts" / "build_native.py"], check=True)
        return {path: path.stat().st_mtime_ns for path in (ROOT / "pyfatrop_mu").rglob("*.so")}

    assert stamps() == stamps() != {}


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """From the sdist, and offline: without conda's BLASFEO, and with the source of one CasADi."""
    folder = tmp_path_factory.mktemp("wheel")
    shutil.copy(fetch.package("casadi", "x86_64"), folder)
    shutil.copy(casadi_headers.sdist("3.7.2"), folder)
    variables = {"PYFATROP_MU_WHEELS": str(folder), "PYFATROP_MU_BUILDS": "portable"}
    commands.run(
        sys.executable, "-m", "build", "--outdir", "dist", ROOT, folder=folder, **variables
    )
    (built,) = (folder / "dist").glob("*-py3-none-linux_x86_64.whl")
    return built


@pytest.mark.thorough
def test_a_script_with_pinocchio_runs_under_conda(wheel, tmp_path):
    packages = "pinocchio>=3", "casadi=3.7.2", "pip", "scipy", "matplotlib-base"
    tools = commands.conda_environment(*packages) / "bin"
    run = functools.partial(
        commands.run, folder=tmp_path, PYFATROP_MU_CACHE=str(tmp_path / "cache")
    )
    run(tools / "pip", "uninstall", "--quiet", "--yes", "pyfatrop_mu")
    run(tools / "pip", "install", "--quiet", wheel, "pytest", "pytest-timeout")
    script = ROOT / "tests" / "programs" / "with_pinocchio.py"
    expected = json.loads(run(tools / "python", script))
    for compiler in ("", "false"):  # the second run has it from the cache
        found = json.loads(run(tools / "pyfatrop-mu", "run", script, CXX=compiler))
        assert found["is ours"] and not expected["is ours"]
        np.testing.assert_allclose(found["u"], expected["u"], atol=1e-5)
    assert "146.766" in run(tools / "pyfatrop-mu", "compare", "quadrotor")
    # That CasADi keeps the GIL, and SciPy has another BLAS there.
    shutil.copytree(ROOT / "tests", tmp_path / "tests")
    tests = [f"tests/test_{name}.py" for name in ("plugin", "kkt", "hessian_models", "threads")]
    assert " passed" in run(tools / "python", "-m", "pytest", "-q", "--timeout=100", *tests)


@pytest.mark.thorough
def test_a_wheel_works_elsewhere_with_casadi_3_7(wheel, tmp_path):
    run = functools.partial(commands.run, folder=tmp_path, PYTHONPATH="")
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
