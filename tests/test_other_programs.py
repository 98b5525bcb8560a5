"""Libraries on top of CasADi run unchanged, and the plugin suits each release that it claims to."""

import json
import os
import subprocess
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

from pyfatrop_mu._binding.plugin import built_versions

ROOT = Path(__file__).parent.parent
RELEASES = json.loads((ROOT / "vendor" / "casadi_releases.json").read_text())["releases"]


def installed(*requirements):
    """A folder for PYTHONPATH, which stays for the next run."""
    folder = ROOT / "build" / "packages" / "+".join(requirements).replace("==", "-")
    if not (folder / "complete").exists():
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--upgrade"]
        subprocess.run([*pip, "--target", folder, *requirements], check=True)
        (folder / "complete").touch()
    return str(folder)


def python(*arguments, path=()):
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(path), "MPLBACKEND": "Agg"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=ROOT, env=variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


@pytest.mark.parametrize("library", ["rockit", "do_mpc"])
def test_a_program_runs_unchanged_and_matches_ipopt(library):
    script, path = f"tests/programs/with_{library}.py", []
    if library == "do_mpc":
        path = [installed("casadi==3.7.2"), installed("do-mpc==5.1.2", "pandas")]
    expected, found = (
        json.loads(python(*command, script, path=path).splitlines()[-1])
        for command in ([], ["-m", "pyfatrop_mu", "run"])
    )
    assert found.pop("is ours") and not expected.pop("is ours")
    assert found.pop("status", None) == expected.pop("status", None)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, atol=1e-4, err_msg=name)


@pytest.mark.parametrize("version", sorted(RELEASES.keys() - {ca.__version__}))
def test_each_supported_release(version):
    assert version in built_versions()
    tests = ["tests/test_plugin.py", "tests/test_opti.py::test_the_opti_is_left_solved"]
    tests += [
        f"tests/test_{name}.py" for name in ("unknown_casadi", "option_table", "verification")
    ]
    pytest_command = ["-m", "pytest", "-q", "-p", "no:cacheprovider", *tests]
    assert " passed" in python(*pytest_command, path=[installed(f"casadi=={version}")])


def test_another_release_is_refused_and_the_rest_works():
    code = """if True:
        import casadi as ca, pyfatrop_mu as pf
        try:
            pf.register_plugin()
        except RuntimeError as error:
            print(error)
        opti = ca.Opti()
        x = opti.variable()
        opti.minimize((x - 2) ** 2)
        pf.solve_opti(opti, {"ipopt.tol": 1e-9})
        print(opti.value(x))
    """
    refusal, solution = python("-c", code, path=[installed("casadi==3.7.1")]).splitlines()
    assert "this is CasADi 3.7.1. Run `pip install casadi==3.8" in refusal
    assert float(solution) == pytest.approx(2)
