"""compare, inspect, bench and study, from Python and from the command line."""

import csv
import json
import subprocess
import sys
import threading
import time

import casadi as ca
import numpy as np
import pytest
from nlp_forms import shooting
from stage_models import numpy_swing, swing

import pyfatrop_mu as pf
from pyfatrop_mu import problems
from pyfatrop_mu._analysis import bench
from pyfatrop_mu._analysis.peer_forms import Forms
from pyfatrop_mu._analysis.peers import called_functions, plugin_options
from pyfatrop_mu._analysis.turns import solve_in_turns
from pyfatrop_mu._cli.main import main
from pyfatrop_mu._symbolic.assemble import as_casadi

MODEL = """
import casadi as ca
print("chatter from the model")
x = ca.SX.sym("x")
nlp = {"x": x, "f": (x - 3) ** 2}
args = {"ubx": 2}

def other():
    return nlp, {"ubx": 1}

if __name__ == "__main__":
    raise SystemExit("the main block ran")
"""


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as ended:
            main(arguments)
        output = capfd.readouterr()
        assert ended.value.code == status, output.err
        return output

    return run


def is_png(path):
    return path.read_bytes().startswith(b"\x89PNG") and path.stat().st_size > 5000


def test_compare_pendulum_as_json():
    done = subprocess.run(
        [sys.executable, "-m", "pyfatrop_mu", "compare", "pendulum", "--json"],
        capture_output=True,
        text=True,
        check=True,
    )
    modes = json.loads(done.stdout)["modes"]
    assert (
        list(modes) == ["standard", "dense", "structured", "fast"] and "structured" in done.stderr
    )
    for name, mode in modes.items():
        assert mode["status"] == "success" and mode["iterations"] > 50
        assert mode["objective"] == pytest.approx(0.0600330, abs=5e-8)
        assert 0 < mode["time_lu"] < mode["time_search_direction"] < mode["time_total"]
        assert mode[f"lu_{name.replace('fast', 'sparse')}"] > 1000


def test_compare_prints_the_table_and_plots(command, tmp_path):
    output = command("compare", "quadrotor", "--plot", "-o", "tol=1e-6").out
    assert "t_sd per iteration (ms)" in output and output.count("146.766") == 4
    assert is_png(tmp_path / "convergence.png")


def test_the_modes_take_turns_and_waiting_is_not_timed():
    solvers, names = {name: pf.Solver(numpy_swing(steps=3)) for name in "ab"}, []

    def dawdle():
        names.append(threading.current_thread().name)
        time.sleep(0.05)

    results = solve_in_turns(solvers, dawdle)
    assert names == names[:2] * len(results["a"].log) and names[0] != names[1]
    assert 0 < results["b"].timings["total"].seconds < 0.05 * len(names) / 2
    assert results["a"].objective == solvers["a"].solve().objective
    with pytest.raises(ZeroDivisionError):
        solve_in_turns(solvers, lambda: 1 / 0)


def test_compare_exits_with_1_after_a_failure(command):
    assert "iteration limit" in command("compare", "quadrotor", "-o", "max_iter=2", status=1).err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_users_file(command, tmp_path, encoding):
    (tmp_path / "my model; v2.py").write_text(MODEL, encoding, newline="\r\n")
    for name, objective in (("my model; v2.py", 1), ("my model; v2.py:other", 4)):
        modes = json.loads(command("compare", name, "--json").out)["modes"]
        assert modes["dense"]["objective"] == pytest.approx(objective)


@pytest.mark.parametrize(
    ("arguments", "source", "message"),
    [
        (["compare", "pendulm"], "", "did you mean 'pendulum'"),
        (["compare", "missing.py"], "", "there is no file missing.py"),
        (["compare", "m.py"], "x = 1", "must define `problem`"),
        (["inspect", "m.py"], "\n1 / 0", "m.py, line 2: ZeroDivisionError"),
        (["inspect", "m.py"], "def (", "invalid syntax"),
        (["inspect", "m.py"], "raise SystemExit(0)", "exited before"),
        (["inspect", "m.py:othr"], MODEL, "did you mean 'other'"),
        (["compare", "run.npz"], "", "in pairs"),
        (["compare", "quadrotor", "--plot", "nowhere/a.png"], "", "no folder"),
        (["compare", "quadrotor", "-o", "lu=dense"], "", "sets lu itself"),
        (["study", "--systems", "0"], "", "at least 1"),
    ],
)
def test_bad_commands(command, tmp_path, arguments, source, message):
    (tmp_path / "m.py").write_text(source)
    assert message in command(*arguments, status=2).err


def test_first_differences_of_saved_runs(command, tmp_path):
    pf.Solver(swing()).solve().save("a.npz")
    changed = pf.load("a.npz")
    changed.log["objective"][2] *= 1 + 1e-11
    changed.log["objective"][4] *= 1 + 1e-9
    changed.save("b.npz")
    differences = json.loads(command("compare", "a.npz", "b.npz", "--json").out)[
        "first_differences"
    ]
    assert {name: first for name, first in differences["b.npz"].items() if first is not None} == {
        "objective": 4
    }
    assert "never" in str(pf.compare(changed, changed))


def test_every_kind_of_problem_is_accepted():
    nlp, arguments = shooting()
    called = pf.nlpsol("s", nlp)
    objective = float(called(**arguments)["f"])
    opti = ca.Opti()
    opti.minimize((opti.variable() - 1) ** 2 + objective)
    for source in ((nlp, arguments), called, pf.Solver(pf.Nlp(nlp, **arguments)), opti):
        assert pf.compare(source).results["structured"].objective == pytest.approx(objective)
        assert len(pf.inspect(source).stages) == (1 if source is opti else 21)
    assert pf.compare(numpy_swing(steps=3)).results["fast"].success


def test_inspect_shows_blocks_and_pictures(command, tmp_path):
    report = pf.inspect(problems.pendulum(steps=5), lu="structured")
    rows, cols = report.stages[2].zero_block
    assert report.before.shape == (32, 38) and report.before.sum() == report.after.sum()
    assert not report.after[:rows, -cols:].any() and report.before[:rows, -cols:].any()
    assert report.s_rel == rows * cols / (32 * 38) >= 0.158 and report.stages[2].lu == "structured"
    output = command("inspect", "radau_chain", "--plot", "g.png").out
    assert (
        "1-39" in output
        and "before" in output
        and "sparse" in output
        and is_png(tmp_path / "g.png")
    )
    assert json.loads(command("inspect", "quadrotor", "--json", "--plot").out)["N"] == 50


def test_a_planted_zero_block_is_found_however_shuffled():
    rng = np.random.default_rng(0)
    for _ in range(200):
        height, width = rng.integers(1, 30, 2)
        rows, cols = rng.integers(height + 1), rng.integers(width + 1)
        pattern = np.ones((height, width), bool)
        pattern[:rows, width - cols :] = False
        pattern = pattern[rng.permutation(height)][:, rng.permutation(width)]
        u = ca.SX.sym("u", width)
        equality = ca.densify(ca.sparsify(ca.DM(1.0 * pattern)) @ u)
        stage = pf.Stage(ca.SX(0, 1), u, equality=equality, cost=ca.sumsqr(ca.cumsum(u)))
        report = pf.inspect(pf.Ocp([stage]), lu="standard")
        top, right = report.stages[0].zero_block
        assert (report.before[:, :width] == pattern).all() and top * right >= rows * cols
        assert not report.after[:top, report.after.shape[1] - right :].any()
        assert top * right == rows * cols or height > width  # idle controls add columns


def test_bench_runs_every_contender_to_the_same_optimum(command):
    runs = json.loads(command("bench", "quadrotor", "--json", "--cap", "1").out)["problems"][
        "quadrotor"
    ]
    assert len(runs) == 8
    for name, run in runs.items():
        if "JIT" not in name:
            assert run["success"] and run["objective"] == pytest.approx(146.765804)


def test_bench_names_the_best_fatrop_on_an_mpc_problem(command, monkeypatch):
    monkeypatch.setattr(bench, "_SECONDS_FOR_REPEATS", 0)
    output = command("bench", "cart_pole", "--cap", "5").out
    rows = [line for line in output.splitlines() if " 2048.91 " in line]
    assert sum(row.startswith("pyfatrop_mu") for row in rows) == 2
    assert any(row.startswith("Fatrop") and row.endswith(" 1.00x") for row in rows)
    assert "cart_pole: Fatrop" in output and "expanded SX: " in output and "geometric" in output


def test_quick_bench_of_both_kinds_of_problem(command, monkeypatch):
    monkeypatch.setattr(bench, "_SECONDS_FOR_REPEATS", 0)
    found = json.loads(command("bench", "--quick", "--json", "race_car", "quadrotor").out)
    for name, objective in (("race_car", 107.83466), ("quadrotor", 146.765804)):
        runs = found["problems"][name].values()
        assert [run["objective"] for run in runs] == pytest.approx([objective] * 2)


@pytest.mark.parametrize("name", ["drone", "race_car"])
def test_each_form_gives_fatrop_the_same_functions(name):
    problem = getattr(problems, name)(steps=2)
    nlp, arguments = as_casadi(problem)
    options, rng = plugin_options(arguments), np.random.default_rng(0)
    for form in Forms(problem, options).by_name().values():
        for own, plain in zip(form(), called_functions(nlp, options), strict=True):
            point = [rng.random(plain.size_in(i)) for i in range(plain.n_in())]
            for found, expected in zip(own.call(point), plain.call(point), strict=True):
                assert found.full() == pytest.approx(expected.full())


def test_study_is_seeded_and_checks_residuals(command, tmp_path):
    def rows(folder):
        assert "structured" in command("study", "--systems", "25", "--out", folder).out
        with open(tmp_path / folder / "systems.csv") as stream:
            return list(csv.DictReader(stream))

    first, second = rows("a"), rows("b")
    assert len(first) == 25 and [row["residual_dense"] for row in first] == [
        row["residual_dense"] for row in second
    ]
    for row in first:
        size = {name: float(value) for name, value in row.items()}
        assert 2 <= size["K"] <= 12 and size["n_z"] <= size["n_x"] <= size["n_z"] + 30
        assert size["S_rel"] * size["size"] ** 2 == pytest.approx(size["n_h"] * size["n_z"])
        assert 0 < size["residual_structured"] < 1e-6 and size["time_lu_auto"] < size["time_auto"]
    assert is_png(tmp_path / "a" / "lu_share.png") and is_png(tmp_path / "a" / "relative_gain.png")
