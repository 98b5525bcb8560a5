"""Libraries on top of CasADi run unchanged, and the plugin suits each release that it claims to."""

import json
import os
import sys

import casadi as ca
import numpy as np
import pytest
from commands import ROOT, installed, run

from pyfatrop_mu._casadi.plugin_choice import ready_versions

RELEASES = json.loads((ROOT / "vendor" / "casadi_releases.json").read_text())["releases"]


def python(*arguments, path=(), **variables):
    variables |= {"PYTHONPATH": os.pathsep.join(path), "MPLBACKEND": "Agg"}
    return run(sys.executable, *arguments, **variables)


@pytest.mark.parametrize("library", ["rockit", pytest.param("do_mpc", marks=pytest.mark.thorough)])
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


@pytest.mark.thorough
@pytest.mark.parametrize("version", sorted(RELEASES.keys() - {ca.__version__}))
def test_each_supported_release(version):
    assert version in ready_versions()
    tests = ["tests/test_plugin.py", "tests/test_opti.py::test_the_opti_is_left_solved"]
    tests += [
        f"tests/test_{name}.py" for name in ("unknown_casadi", "option_table", "verification")
    ]
    pytest_command = ["-m", "pytest", "-q", "-p", "no:cacheprovider", *tests]
    assert " passed" in python(*pytest_command, path=[installed(f"casadi=={version}")])


@pytest.mark.thorough
def test_another_release_gets_its_plugin_with_one_command(tmp_path):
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
    older = {"path": [installed("casadi==3.7.1")], "PYFATROP_MU_CACHE": str(tmp_path)}
    refusal, solution = python("-c", code, **older).splitlines()
    assert "CasADi 3.7.1 yet. Run `pyfatrop-mu build-plugin`" in refusal
    assert float(solution) == pytest.approx(2)
    assert str(tmp_path) in python("-m", "pyfatrop_mu", "build-plugin", **older)
    printed = python(
        "-m", "pyfatrop_mu", "run", "tests/programs/with_rockit.py", CXX="false", **older
    )
    assert json.loads(printed.splitlines()[-1])["is ours"]
