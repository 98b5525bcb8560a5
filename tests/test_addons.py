"""Fatrop, MUMPS and the plugin load on first use, and a missing one disables only itself."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from pyfatrop_mu._binding.cpu import FOLDER

PROGRAM = """if True:
    import json, casadi as ca, numpy as np, pyfatrop_mu as pf
    from pyfatrop_mu import problems

    def loaded():
        maps = open("/proc/self/maps").read()
        return [lib for lib in ("fatrop", "blasfeo", "mumps", "plugin") if f"mu_{lib}.so" in maps]

    problem, x = problems.quadrotor(), ca.SX.sym("x")
    uses = {
        "core": lambda: pf.Solver(problem).solve().success and pf.lu(np.eye(2)).rank == 2,
        "fatrop": lambda: pf.Solver(problem, lu="standard").solve().success,
        "mumps": lambda: pf.Solver(problem, kkt="sparse").solve().success,
        "plugin": lambda: pf.register_plugin() or ca.has_nlpsol("fatrop_mu"),
    }
    found = {}
    for name, use in uses.items():
        try:
            found[name] = use(), loaded()
        except RuntimeError as error:
            found[name] = str(error), loaded()
    print(json.dumps(found))
"""


def outcomes(**variables):
    command = [sys.executable, "-c", PROGRAM]
    return json.loads(subprocess.check_output(command, env=os.environ | variables))


def test_each_loads_when_it_is_first_used():
    assert outcomes() == {
        "core": [True, []],
        "fatrop": [True, ["fatrop", "blasfeo"]],
        "mumps": [True, ["fatrop", "blasfeo", "mumps"]],
        "plugin": [True, ["fatrop", "blasfeo", "mumps", "plugin"]],
    }


@pytest.mark.parametrize(
    ("name", "files", "message"),
    [
        ("fatrop", "*_mu_fatrop.so", "lu='standard' and riccati='fatrop' need Fatrop, which could"),
        ("mumps", "mumps", "the sparse KKT solver needs MUMPS, which could not be loaded"),
        ("plugin", "plugins", "Run `pyfatrop-mu build-plugin` once"),
    ],
)
def test_a_missing_one_disables_only_itself(name, files, message, tmp_path):
    shutil.copytree(FOLDER, tmp_path / "lib", ignore=shutil.ignore_patterns(files))
    found = outcomes(PYFATROP_MU_LIBRARY_DIR=str(tmp_path / "lib"))
    assert message in found.pop(name)[0]
    assert [outcome for outcome, _ in found.values()] == [True] * 3
