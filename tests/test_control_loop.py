"""Warm starts, feedback gains, deadlines, callbacks and memory."""

import gc
import signal
import subprocess
import sys
import time
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from nlp_forms import FORMS, shooting
from oracles import shuffled
from stage_models import PATHS, START, swing, uneven

import pyfatrop_mu as pf
from pyfatrop_mu import problems


@pytest.mark.parametrize("options", PATHS, ids=str)
@pytest.mark.parametrize("build", [swing, uneven, problems.quadrotor])
def test_a_solve_from_its_own_solution_takes_at_most_two_iterations(build, options):
    solver = pf.Solver(build(), compile=False, **options)
    first = solver.solve()
    again = solver.solve(guess=first, warm_start=True)
    assert again.status == "success" and again.iterations <= 2
    assert again.objective == pytest.approx(first.objective)


@pytest.mark.parametrize("name", FORMS)
def test_nlpsol_warm_starts_in_every_form(name):
    nlp, arguments = shuffled(*shooting(**FORMS[name]))
    solver = pf.nlpsol("s", nlp, {"warm_start": True, "compile": False})
    first = solver(**arguments)
    solver(**arguments | {"x0": first["x"], "lam_x0": first["lam_x"], "lam_g0": first["lam_g"]})
    assert solver.stats()["status"] == "success" and solver.stats()["iter_count"] <= 2


def test_a_shift_moves_each_stage_forward():
    result = pf.Solver(swing(), compile=False).solve()
    shifted = result.shifted()
    assert np.array_equal(shifted.x, np.vstack([result.x[1:], result.x[-1]]))
    assert np.array_equal(shifted.multipliers("dynamics")[:-1], result.multipliers("dynamics")[1:])


@pytest.mark.parametrize("start", ["bounds", "rows"])
@pytest.mark.parametrize("states_first", [False, True])
def test_nlpsol_shifts_by_the_stages_it_found(start, states_first):
    nlp, arguments = shooting(start=start, states_first=states_first)
    solver = pf.nlpsol("s", nlp, {"compile": False})
    solution = solver(**arguments)
    x, lam_g = (solution[name].full().ravel() for name in ("x", "lam_g"))
    moved = solver.shifted()
    if states_first:
        assert np.array_equal(moved["x0"], np.r_[x[2:42], x[40:42], x[43:], x[-1]])
    else:
        assert np.array_equal(moved["x0"][:-3], x[3:])
    assert np.array_equal(moved["lam_g0"][-40:-2], lam_g[-38:])


def test_warm_starts_halve_the_iterations_in_closed_loop():
    solver = pf.Solver(swing(limit=0.5), compile=False, mu_strategy="monotone")
    totals = {}
    for warm in (False, True):
        rng, result, totals[warm] = np.random.default_rng(0), solver.solve(), 0
        for _ in range(30):
            state = result.x[1] + 0.01 * rng.normal(size=2)
            result = solver.solve(initial_state=state, guess=result.shifted(), warm_start=warm)
            assert result.status == "success"
            totals[warm] += result.iterations
    assert totals[True] <= totals[False] / 2


@pytest.mark.parametrize("options", PATHS, ids=str)
@pytest.mark.parametrize("limit", [10.0, 0.8])
def test_feedback_gain_matches_finite_differences(limit, options):
    solver = pf.Solver(swing(limit=limit), compile=False, tol=1e-10, **options)
    for state in (START, np.array([0.1, 0.3])):
        columns = [
            solver.solve(initial_state=state + step).u[0]
            - solver.solve(initial_state=state - step).u[0]
            for step in 1e-4 * np.eye(2)
        ]
        solver.solve(initial_state=state)
        assert np.allclose(solver.feedback_gain(), np.transpose(columns) / 2e-4, atol=1e-4)


@pytest.mark.parametrize("start", ["bounds", "rows"])
def test_nlpsol_feedback_gain(start):
    nlp, arguments = shooting(start=start)
    arguments["lbx"][2::3], arguments["ubx"][2::3] = -9, 9
    solver = pf.nlpsol("s", nlp, {"compile": False})

    def first_control(step):
        names = ("lbx", "ubx") if start == "bounds" else ("lbg", "ubg")
        moved = {
            name: arguments[name] + np.r_[step, 0 * np.isinf(arguments[name][2:])] for name in names
        }
        return float(solver(**arguments | moved)["x"][2])

    expected = [(first_control(step) - first_control(-step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    solver(**arguments)
    assert np.allclose(solver.feedback_gain(), [expected], atol=1e-4)


def test_feedback_gain_says_what_it_needs():
    solver = pf.Solver(swing(initial_state=None), compile=False)
    with pytest.raises(RuntimeError, match="solve successfully first"):
        solver.feedback_gain()
    solver.solve()
    with pytest.raises(ValueError, match="initial state that is fixed"):
        solver.feedback_gain()


def infeasible():
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    stage = pf.Stage(x, u, dynamics=x + u, equality=u**2 + 1, cost=x**2)
    return pf.Ocp([stage] * 3 + [pf.Stage(x)], initial_state=1, guess={"u": 0.3})


@pytest.mark.parametrize(("build", "restoration"), [(swing, 0), (infeasible, 1)])
def test_the_deadline_and_the_callback_stop_within_an_iteration(build, restoration):
    solver, seen = pf.Solver(build(), compile=False), []

    def is_due(row, iterate):
        seen.append((row["iteration"], iterate["u"]))
        return row["iteration"] >= 2 and row["restoration"] == restoration

    stopped = solver.solve(callback=is_due)
    assert [i for i, _ in seen] == list(range(stopped.iterations + 1))
    late = solver.solve(max_wall_time=1, callback=lambda *now: is_due(*now) and time.sleep(1.1))
    assert (stopped.status, late.status) == ("stopped", "time_limit")
    for result in (stopped, late):
        assert result.iterations == seen[-1][0] and result.log["restoration"][-1] == restoration
        assert np.array_equal(result.u, seen[-1][1])


def test_nlpsol_takes_a_deadline_and_a_callback():
    nlp, arguments = shooting()
    solver = pf.nlpsol("s", nlp, {"max_wall_time": 0, "compile": False})
    solver(**arguments)
    assert solver.stats()["status"] == "time_limit"
    solver(**arguments, max_wall_time=60, callback=lambda row, _: row["iteration"] == 3)
    assert (solver.stats()["status"], solver.stats()["iter_count"]) == ("stopped", 3)


def test_an_exception_in_the_iteration_callback_reaches_the_caller():
    solver = pf.Solver(swing(), compile=False)
    with pytest.raises(KeyError):
        solver.solve(callback=lambda *_: {}[0])
    assert solver.solve().success


def test_ctrl_c_stops_a_native_solve():
    code = """if True:
        import signal, pyfatrop_mu as pf, pyfatrop_mu.problems as problems
        signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
        endless = {"tol": 1e-30, "tol_acceptable": 1e-30, "max_iter": 10**6}
        solver = pf.Solver(problems.pendulum(steps=60), lu="standard", compile=False, **endless)
        try:
            print("solving", flush=True)
            solver.solve()
        except KeyboardInterrupt:
            print("interrupted, then", solver.solve(max_wall_time=0).status)
    """
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as child:
        child.stdout.readline()
        time.sleep(0.5)
        child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=5)[0] == "interrupted, then time_limit\n"


def resident_megabytes():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6


@pytest.mark.parametrize(("count", "rebuilds"), [(10_000, False), (1000, True)])
def test_memory_is_flat(count, rebuilds):
    problem = swing(steps=5)
    solver = pf.Solver(problem)

    def run(times):
        for i in range(times):
            own = pf.Solver(problem, lu=("auto", "standard")[i % 2]) if rebuilds else solver
            own.solve(initial_state=[1 + 1e-5 * i, 0])
        return resident_megabytes()

    before = run(count // 10)
    assert run(count) - before < 2
