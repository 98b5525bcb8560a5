"""What a user sees of set-up: progress, Ctrl-C, its report and its benchmark."""

import io
import json
import signal
import subprocess
import sys
import time

import casadi as ca
import numpy as np
import pytest
from model_values import formulated, is_native
from oracles import solve_with_ipopt

import pyfatrop_mu as pf
from pyfatrop_mu._analysis.first_answer_run import SUITE
from pyfatrop_mu._analysis.sources import as_problem
from pyfatrop_mu._binding.builder import Builder
from pyfatrop_mu._solver import progress
from pyfatrop_mu._symbolic.assemble import as_casadi
from pyfatrop_mu.problems import _demanding


def written_out_chain(steps):
    u, x, cost = ca.SX.sym("u", steps), ca.SX([2, 0]), 0
    for k in range(steps):
        x = _demanding.rk4(lambda y, k=k: ca.vertcat(y[1], u[k] - ca.sin(y[0])), x, 0.05)
        cost += ca.sumsqr(x) + u[k] ** 2
    return {"x": u, "f": cost}


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "quiet", "is_shown"),
    [(Terminal, 0, True), (Terminal, 60, False), (io.StringIO, 0, False)],
)
def test_a_long_set_up_shows_progress_on_a_terminal(stream, quiet, is_shown, monkeypatch):
    finish = Builder.finish
    monkeypatch.setattr(Builder, "finish", lambda *a, **b: time.sleep(0.2) or finish(*a, **b))
    monkeypatch.setattr(progress, "_QUIET_SECONDS", quiet)
    monkeypatch.setattr(progress, "_INTERVAL", 0.01)
    monkeypatch.setattr(sys, "stderr", stream())
    pf.nlpsol("s", written_out_chain(3))
    shown = sys.stderr.getvalue()
    assert "differentiating" in shown and shown.endswith("\r\x1b[K") if is_shown else not shown


def test_ctrl_c_stops_native_set_up(monkeypatch):
    nlp, finish, outcomes = written_out_chain(250), Builder.finish, []

    def interrupted(*given, **traits):
        signal.setitimer(signal.ITIMER_REAL, 0.01)
        outcomes.append(finish(*given, **traits))

    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
            patch.setattr(Builder, "finish", interrupted)
            pf.nlpsol("s", nlp)
    finally:
        signal.signal(signal.SIGALRM, before)
    assert not outcomes and any(entry.name == "check" for entry in caught.traceback)
    solver = pf.nlpsol("s", written_out_chain(3))
    assert solver()["f"] > 0 and solver.stats()["success"]


def test_the_first_answer_imports_nothing_slow():
    code = """if True:
        import sys, casadi as ca, pyfatrop_mu as pf
        x = ca.MX.sym("x", 2)
        for kkt in ("auto", "sparse"):
            solver = pf.nlpsol("s", {"x": x, "f": ca.sumsqr(x - 2)}, {"kkt": kkt})
            assert abs(float(solver()["x"][0]) - 2) < 1e-7
        print(*{"scipy.sparse", "tqdm", "matplotlib"} & sys.modules.keys())
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_inspect_says_what_evaluates_each_part_and_what_set_up_cost():
    report = pf.inspect(_demanding.track_table(10))
    assert report.evaluation["bend (BSplineInterpolant)"] == "a native table"
    assert set(report.to_dict()["set_up"]) == {"reading", "differentiating", "sparsity", "stages"}
    assert "the model: native kernels" in str(report) and "Set-up took" in str(report)
    report = pf.inspect(_demanding.track_table(10), expand=False)
    assert report.evaluation == {"the model": "CasADi, as the option expand asks for it"}


def test_one_large_element_in_matrix_operations_is_left_to_casadi():
    data, x = np.random.default_rng(0).normal(size=(3000, 40)), ca.MX.sym("x", 40)
    nlp = {"x": x, "f": ca.sum1(ca.log(1 + ca.exp(data @ x - 1))) + ca.sumsqr(x)}
    assert "too many variables" in pf.inspect((nlp, {})).evaluation["the model"]
    np.testing.assert_allclose(
        pf.nlpsol("s", nlp)()["x"], solve_with_ipopt(nlp, {})["x"], atol=1e-7
    )


@pytest.mark.parametrize("name", [name for name in SUITE if name not in ("cvodes", "stiff_dae")])
def test_the_benchmarks_problems_are_native_and_have_ipopts_optimum(name):
    small = {"soft_obstacles": (8, 10), "rk_integrator": (12,), "delayed": (200,)}
    problem = as_problem(SUITE[name](*small.get(name, ())))
    assert is_native(formulated(problem))
    expected = float(solve_with_ipopt(*as_casadi(problem))["f"])
    assert pf.Solver(problem).solve().objective == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_bench_times_the_first_answer():
    command = [sys.executable, "-m", "pyfatrop_mu", "bench", "--first-answer", "--rounds", "1"]
    found = json.loads(subprocess.check_output([*command, "--json", "opti_tanks"]))["opti_tanks"]
    assert found["ours"]["objective"] == pytest.approx(found["ipopt"]["objective"], rel=1e-6)
    assert all(run["first"] > 0 and run["megabytes"] > 0 for run in found.values())
    refused = subprocess.run([*command, "no_such_problem"], capture_output=True, text=True)
    assert refused.returncode == 2 and "unknown problem" in refused.stderr


@pytest.mark.parametrize(
    ("kind", "hessian"), [("SX", "exact"), ("MX", "exact"), ("MX", "gauss_newton")]
)
def test_a_huge_dense_hessian_is_refused_before_it_takes_the_memory(kind, hessian):
    code = f"""if True:
        import resource, casadi as ca, pyfatrop_mu as pf
        resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
        x = ca.{kind}.sym("x", 40_000)
        nlp = dict(x=x, f=ca.sum1(x) ** 2 + ca.sumsqr(x - 1))
        try:
            pf.nlpsol("s", nlp, dict(hessian={hessian!r}))
        except ValueError as error:
            print(error)
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "the Hessian has about 800,000,000 entries" in done.stdout
