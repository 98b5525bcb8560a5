"""`pyfatrop-mu run`, and the NLPs that it saves."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pyfatrop_mu as pf

SCRIPT = """
import sys
import casadi as ca
from helper import GOAL

x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
nlp = {"x": x, "p": p, "f": -ca.sumsqr(x - p), "g": x[0] * x[1]}
quiet = {"print_time": False, "ipopt": {"print_level": 0, "obj_scaling_factor": -1}}
solver = ca.nlpsol("planner", "ipopt", nlp, quiet)
for upper in (1, 2, -9):
    print(solver(x0=[1, 0.5], p=GOAL, lbx=0, ubg=upper)["f"], solver.stats()["return_status"])
print(__name__, sys.argv[1:], "kkt" in solver.stats())
"""
SAVED = Path(__file__).parent / "data" / "format_1.nlp"


@pytest.fixture
def run(tmp_path):
    (tmp_path / "my scripts").mkdir()
    (tmp_path / "my scripts" / "helper.py").write_text("GOAL = 3\n")

    def command(text, *before, after=()):
        (tmp_path / "my scripts" / "it's.py").write_text(text)
        arguments = ["-m", "pyfatrop_mu", "run", *before, "my scripts/it's.py", *after]
        return subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True
        )

    return command


def test_the_script_runs_as_under_python(run):
    after = ["--", "--compare", "-h", "a b"]
    done = run(SCRIPT + "sys.exit(7)", after=after)
    lines = done.stdout.splitlines()
    assert done.returncode == 7 and lines[0] == "-7 Solve_Succeeded"
    assert lines[2].endswith("Infeasible_Problem_Detected") and lines[3] == f"__main__ {after} True"


@pytest.mark.parametrize("text", ["x = 1\nraise ValueError('mine')", "x = (", "exit('bye')"])
def test_a_failure_is_the_scripts_own(run, text, tmp_path):
    done = run(text)
    plain = subprocess.run(
        [sys.executable, "my scripts/it's.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == plain.returncode == 1
    assert done.stderr == plain.stderr.replace(f"{tmp_path}/", "")


def test_compare_ends_with_a_table_even_if_the_script_fails(run):
    done = run(SCRIPT + "1 / 0", "--compare")
    ours, theirs = (line for line in done.stdout.splitlines() if "2 S" in line or "2 s" in line)
    assert done.returncode == 1 and "Ipopt" not in done.stdout
    assert ours.split()[:8] == [
        "planner",
        "(2,",
        "1)",
        "fatrop_mu",
        "2",
        "success,",
        "1",
        "infeasible",
    ]
    assert "ipopt  2 Solve_Succeeded, 1 Infeasible_Problem_Detected" in theirs and theirs[-1] == "x"
    assert "our objective is" not in done.stdout
    assert "solved no NLP" in run("pass", "--compare").stdout


def test_compare_with_fatrop_through_an_opti(run):
    text = """if True:
        import casadi as ca
        opti = ca.Opti()
        x, u, y = (opti.variable() for _ in range(3))
        opti.subject_to([y == x + ca.sin(u), x == 1])
        opti.minimize(u**2 + y**2)
        options = {"structure_detection": "auto", "expand": True, "detect_simple_bounds": True}
        opti.solver("fatrop", options)
        opti.solve()
    """
    rows = [
        line.split() for line in run(text, "--compare").stdout.splitlines() if "  success  " in line
    ]
    assert [row[row.index("success") - 1] for row in rows] == ["fatrop_mu", "fatrop"]
    assert len({round(float(row[row.index("success") + 1]), 6) for row in rows}) == 1


def test_saved_nlps_are_problems_and_nothing_is_overwritten(run, tmp_path):
    folder = tmp_path / "kept nlps"
    for _ in range(2):
        assert "Saved 2 NLPs" in run(SCRIPT, "--save", folder).stderr
    names = sorted(path.name for path in folder.iterdir())
    assert names == [
        "001-planner.nlp",
        "002-planner-failed.nlp",
        "003-planner.nlp",
        "004-planner-failed.nlp",
    ]
    for path in (folder / names[0], SAVED):
        results = pf.compare(path).results
        assert all(own.objective == pytest.approx(7) for own in results.values())
    assert pf.compare(folder / names[1]).results["fast"].status == "infeasible"
    report = subprocess.check_output(
        [sys.executable, "-m", "pyfatrop_mu", "inspect", "--json", folder / names[0]]
    )
    assert json.loads(report)["stages"]


def test_an_nlp_that_cannot_be_saved_is_still_solved(run, tmp_path):
    text = f"""if True:
        import sys, casadi as ca
        sys.path.append({str(Path(__file__).parent)!r})
        from hard_nlps import black_box
        nlp, arguments = black_box()
        ca.nlpsol("s", "ipopt", nlp)(**arguments)
    """
    done = run(text, "--save", "kept")
    assert done.returncode == 0 and "was not saved" in done.stderr and "success" in done.stdout
    assert not list((tmp_path / "kept").iterdir())


def test_bad_input(run, tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "pyfatrop_mu", "run", "none.py"], capture_output=True, text=True
    )
    assert done.returncode == 2 and "there is no file none.py" in done.stderr
    (tmp_path / "taken").touch()
    assert run("print('ran')", "--save", "taken").returncode == 2
    whole, path = SAVED.read_bytes(), tmp_path / "bad.nlp"
    for content in (b"", b"text", whole[:-30], whole[:300] + b"\0" * 20 + whole[320:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a saved NLP, or is damaged"):
            pf.inspect(path)
    with np.load(SAVED) as arrays, path.open("wb") as stream:
        np.savez(stream, **{**arrays, "pyfatrop_mu_nlp_format": 2})
    with pytest.raises(ValueError, match="expected format 1, got 2"):
        pf.inspect(path)
