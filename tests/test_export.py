"""Exported solvers are built, and compared with the package and with Ipopt."""

import ctypes as c
import re
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from exported import build, run
from nlp_forms import FORMS, shooting
from oracles import kkt_error, solve_with_ipopt
from stage_models import swing, uneven

import pyfatrop_mu as pf
from pyfatrop_mu import problems
from pyfatrop_mu._binding.library import LOG_ROW
from pyfatrop_mu.problems import _demanding
from pyfatrop_mu.problems._mpc import PLANTS

EXAMPLES = Path(__file__).parent.parent / "examples"
STRICT_C = ["cc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-o", "program"]
QUIET = {"print_time": False}


@pytest.fixture(scope="module")
def load_swing(workshop):
    own = workshop.load(pf.Solver(swing()))

    def fresh():
        own.init(own.MEMORY_SIZE)
        return own

    return fresh


def close(found, expected, tolerance=1e-7):
    np.testing.assert_allclose(np.ravel(found), np.ravel(expected), rtol=tolerance, atol=tolerance)


def test_a_solve_gives_all_that_python_does(load_swing):
    own, solver = load_swing(), pf.Solver(swing())
    result = solver.solve(initial_state=[0.5, -1], parameters=0.3, bounds={"u": (-0.4, 0.6)})
    assert own.set_initial_state([0.5, -1]) == own.set_parameter(own.PARAMETER_p, [0.3], 1) == 0
    assert own.set_bounds(own.NAME_u, [-0.4], [0.6], 1) == 0
    assert own.solve(0) == own.get_status() == own.SUCCESS
    for name in ("x", "u", "dynamics"):
        close(own.read(name), result[name])
        close(own.read(name, "get_multipliers"), result.multipliers(name))
    close(own.get_objective(), result.objective)

    rows = c.c_int()
    start = own.get_log(c.byref(rows))
    log = np.frombuffer(c.string_at(start, rows.value * LOG_ROW.itemsize), LOG_ROW)
    assert log["iteration"].tolist() == list(range(own.get_iterations() + 1))
    close(log["objective"][-1], result.objective)
    gain = np.zeros((own.CONTROLS, own.STATES))
    assert own.get_feedback_gain(gain) == 0
    close(gain, solver.feedback_gain(), 1e-5)
    assert own.kept_to_its_memory


def test_a_shifted_warm_start_follows_python(load_swing):
    own, solver = load_swing(), pf.Solver(swing())
    result = solver.solve()
    own.solve(0)
    for _ in range(5):
        state = result.x[1] + 0.01
        result = solver.solve(initial_state=state, guess=result.shifted(), warm_start=True)
        own.shift()
        own.set_initial_state(state)
        assert own.solve(1) == own.SUCCESS and own.get_iterations() == result.iterations
        close(own.read("u"), result.u)


def test_a_guess_and_an_iteration_limit(load_swing):
    own, result = load_swing(), pf.Solver(swing()).solve()
    assert own.set_max_iterations(2) == 0 and own.solve(0) == own.MAX_ITERATIONS
    assert own.get_feedback_gain(np.zeros(2)) == own.NOT_READY
    for name in ("x", "u", "dynamics"):
        which, size = getattr(own, f"NAME_{name}"), result[name].size
        assert name == "dynamics" or own.set_guess(which, result[name].ravel(), size) == 0
        assert own.set_multipliers(which, result.multipliers(name).ravel(), size) == 0
    assert own.solve(1) == own.SUCCESS


def test_a_control_may_be_held_but_the_equalities_stay(load_swing):
    own, lower, upper = load_swing(), np.full(20, -0.8), np.full(20, 0.8)
    lower[3:6] = upper[3:6] = 0.1
    assert own.set_bounds(own.NAME_u, lower, upper, 20) == own.solve(0) == 0
    expected = pf.Solver(swing()).solve(bounds={"u": (lower[:, None], upper[:, None])})
    close(own.read("u"), expected.u)
    assert own.set_bounds(own.NAME_x, [-2, -0.5], [2, 0.5], 2) == own.solve(0) == 0
    assert own.read("x")[:2].tolist() == [1, 0] and own.read("x")[1::2].min() > -0.5 - 1e-7

    for which, lower, upper in ((own.NAME_dynamics, -1, 1), (own.NAME_u, 1, -1)):
        own = load_swing()
        own.set_bounds(which, [lower], [upper], 1)
        assert own.solve(0) == own.prepare(8) == own.BAD_BOUNDS


def test_bad_calls_change_nothing(load_swing):
    own, values = load_swing(), np.zeros(50)
    assert own.get_status() == own.feedback([0, 0], values) == own.NOT_READY
    assert np.isnan(own.get_objective()) and own.get_iterations() == 0
    answers = [
        own.set_initial_state([np.nan, 0]),
        own.set_initial_state(None),
        own.set_parameter(own.PARAMETER_p, [np.nan], 1),
        own.set_parameter(own.PARAMETER_p, [1, 2], 2),
        own.set_parameter(7, [1], 1),
        own.set_bounds(own.NAME_u, [0], [np.nan], 1),
        own.set_bounds(-1, [0], [1], 1),
        own.set_guess(own.NAME_dynamics, [1], 1),
        own.set_guess(own.NAME_x, [np.inf], 1),
        own.set_guess(own.NAME_x, [1], 0),
        own.set_max_iterations(own.ITERATION_LIMIT + 1),
        own.get(own.NAME_u, values, 21),
        own.get(own.NAME_u, None, 1),
        own.prepare(0),
        own.library.mpc_solve(None, 0),
    ]
    assert answers == [own.BAD_ARGUMENT] * len(answers)
    assert own.solve(0) == own.SUCCESS
    close(own.read("u"), pf.Solver(swing()).solve().u)
    assert own.init(own.MEMORY_SIZE - 1) is None
    names = [own.library.mpc_status_name(status) for status in (own.INFEASIBLE, own.NOT_READY, 99)]
    assert names == [b"infeasible", b"not_ready", b"unknown"]


def test_a_broken_measurement_gets_the_planned_control(load_swing):
    own, control = load_swing(), np.zeros(1)
    own.solve(0)
    assert own.prepare(8) == 0 and own.feedback([np.nan, 0], control) == own.INVALID_NUMBER
    close(control, own.read("u")[0])
    close(own.control([1, 0]), control, 1e-3)


@pytest.mark.parametrize("name", ["cart_pole", "race_car"])
def test_real_time_iterations_follow_python(workshop, name):
    plant, rng = PLANTS[name](), np.random.default_rng(0)
    solver = pf.Solver(getattr(problems, name)(), hessian="gauss_newton")
    own, state = workshop.load(solver), plant.start
    assert own.solve(0) <= own.ACCEPTABLE
    for step in range(60):
        goal = plant.goals[step // 40]
        solver.prepare(parameters=goal)
        assert own.set_parameter(own.PARAMETER_p, goal, len(goal)) == own.prepare(8) == 0
        control = solver.feedback(state)
        close(own.control(state), control, 1e-4)
        own.shift()
        state = plant.advance(state, control).full().ravel()
        state += plant.noise * rng.normal(size=len(state))
    assert own.kept_to_its_memory


def test_a_model_keeps_its_names(workshop):
    model = pf.Model()
    q, v = model.state("θ", initial=0), model.state("cart speed", initial=0)
    force = model.control('F"); */ #x', bounds=(-1, 1))
    model.dynamics(model.der(q) == v, model.parameter("int", value=1) * model.der(v) == force)
    model.subject_to(v <= 0.3, soft=(10, 1), name="limit")
    model.minimize(model.integral((q - 1) ** 2 + 0.01 * force**2))
    # The last force barely affects the cost, so its error is thousands of times the tolerance.
    solver = pf.Solver(
        model.transcribe(method="radau", degree=2, steps=15, final_time=3), tol=1e-11
    )
    own = workshop.load(solver)
    own.set_parameter(own.PARAMETER_int, [2], 1)
    own.set_initial_state([0, 0.5])
    assert own.solve(0) == own.SUCCESS
    result = solver.solve(parameters={"int": 2}, initial_state=[0, 0.5])
    names = {"u03b8": "θ", "cart_speed": "cart speed", "F________x": 'F"); */ #x'}
    for identifier, name in (names | {"limit_violation": "limit_violation"}).items():
        close(own.read(identifier), result[name], 1e-6)
    assert not [path for path in workshop.folder.glob("[si]*/*.*") if "#x" in path.read_text()]


@pytest.mark.parametrize("hessian", ["exact", "quasi_newton"])
def test_stages_of_every_kind(workshop, hessian):
    solver = pf.Solver(uneven(), hessian=hessian)
    own, result = workshop.load(solver), solver.solve()
    assert own.solve(0) == own.SUCCESS and not hasattr(own.library, "mpc_prepare")
    close(own.get_objective(), result.objective)


NLPS = {
    **{
        name: lambda name=name: shooting(**FORMS[name])
        for name in ("free final time, collocation", "stage parameters", "linear solve")
    },
    "chain of calls": _demanding.single_shooting,
    "network": lambda: _demanding.neural_dynamics(10, 32),
    "IDAS": lambda: _demanding.stiff_dae(5),
    "table": _demanding.track_table,
}


@pytest.mark.parametrize("name", NLPS)
def test_casadi_calls_an_nlp_like_nlpsol(workshop, name):
    nlp, arguments = NLPS[name]()
    solver = pf.nlpsol("original", nlp, QUIET)
    external = ca.external("mpc", workshop.library(solver, **arguments))
    found, expected = external(**arguments), solver(**arguments)
    assert external.name_in() == ca.nlpsol_in() and external.name_out() == ca.nlpsol_out()
    for key in expected:
        assert found[key].shape == expected[key].shape
        close(found[key], expected[key], 1e-6)
    if name != "IDAS":  # whose own derivatives are too rough a check
        assert kkt_error(nlp, arguments, found) < 1e-6
        close(found["f"], solve_with_ipopt(nlp, arguments)["f"], 1e-6)


def test_an_external_takes_new_arguments_and_sits_in_a_graph(workshop):
    nlp, arguments = shooting(**FORMS["implicit with a parameter"])
    solver = pf.nlpsol("original", nlp, QUIET)
    solver(**arguments)
    external = ca.external("mpc", workshop.library(solver))
    p = ca.MX.sym("p", nlp["p"].numel())
    several = ca.Function("several", [p], [external(**arguments | {"p": p})["f"]]).map(3, "thread")
    values = np.outer(arguments["p"], [0.5, 1, 1.5])
    close(several(values), [float(solver(**arguments | {"p": own})["f"]) for own in values.T])
    with pytest.raises(RuntimeError):
        external(**arguments | {"lbg": -1, "ubg": 1})


def test_rows_that_hold_the_start_and_limit_the_controls(workshop):
    opti = ca.Opti()
    x, u, start = opti.variable(11), opti.variable(10), opti.parameter()
    opti.subject_to([x[0] == start, x[1:] == ca.sin(x[:-1]) + u, opti.bounded(-0.3, u, 0.3)])
    opti.minimize(ca.sumsqr(x) + ca.sumsqr(u))
    nlp = {"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g - ca.vertcat(start, np.zeros(20))}
    bounds = {"lbg": np.repeat([0, -0.3], [11, 10]), "ubg": np.repeat([0, 0.3], [11, 10])}
    solver = pf.nlpsol("original", nlp, QUIET)
    solver(p=0.3, **bounds)
    own, gain = workshop.load(solver), np.zeros(1)
    assert own.solve(0) == own.get_feedback_gain(gain) == own.prepare(8) == 0
    close(gain, solver.feedback_gain(), 1e-5)
    close(own.control([0.31]), solver(p=0.31, **bounds)["x"][11], 1e-3)
    assert own.control([3.0]).tolist() == [-0.3]


def test_the_self_test_notices_a_wrong_result(workshop):
    workshop.library(pf.Solver(swing()))
    expected = workshop.folder / "src" / "expected_data.cpp"
    original = expected.read_text()
    expected.write_text(original.replace(",1.0,", ",1.01,", 1))
    try:
        with pytest.raises(AssertionError, match="FAILED"):
            run(build(workshop.folder) / "mpc_self_test")
    finally:
        expected.write_text(original)


def test_the_library_has_no_heap_no_exceptions_and_no_state(workshop):
    library = workshop.library(pf.Solver(problems.race_car(steps=10)))
    needed = re.findall(r"NEEDED +(\S+)", run("objdump", "-p", library))
    assert set(needed) <= {"libm.so.6", "libc.so.6", "ld-linux-x86-64.so.2"}
    archive = workshop.folder / "build" / "libmpc.a"
    called = run("nm", "--undefined-only", archive)
    assert not re.findall(r"alloc|free|_Zn[wa]|_Zd[la]|__cxa|_Unwind|abort|exit|clock", called)
    sections = re.findall(r"^(\.t?(?:bss|data)\S*) +(\d+)", run("size", "-A", archive), re.M)
    assert sections and all(size == "0" or ".rel.ro" in name for name, size in sections)
    offered = run("nm", "--dynamic", "--defined-only", "--just-symbols", library).split()
    assert offered and all(name.startswith("mpc_") for name in offered)


def test_the_c_example(workshop, tmp_path):
    command = [sys.executable, "-m", "pyfatrop_mu", "export"]
    run(*command, EXAMPLES / "mpc.py", "--out", workshop.folder, "-o", "hessian=gauss_newton")
    first = [f"-I{workshop.folder}/include", build(workshop.folder) / "libmpc.a"]
    run(*STRICT_C, EXAMPLES / "closed_loop.c", *first, "-lm", folder=tmp_path)
    printed = run(tmp_path / "program")
    position, angle, force = map(float, re.findall(r"-?\d\.\d+", printed))
    assert printed.startswith("success") and force == 4
    assert abs(position - 2) < 0.05 and abs(angle) < 0.05


@pytest.mark.thorough
def test_a_second_export_in_the_same_program(workshop, tmp_path):
    """It has the plainest vectors, the sanitizers, and a folder that a shell would misread."""
    run(
        sys.executable, "-m", "pyfatrop_mu", "export", EXAMPLES / "mpc.py", "--out", workshop.folder
    )
    first = [f"-I{workshop.folder}/include", build(workshop.folder) / "libmpc.a"]
    other = tmp_path / "it's a folder"
    pf.Solver(swing()).export(other, name="swing")
    checks = "-fsanitize=address,undefined"
    built = build(other, "-DSWING_TARGET_FLAGS=-O0", flags=f"{checks} -fno-sanitize-recover=all")
    second = [f"-I{other}/include", built / "libswing.a"]
    source = Path(__file__).with_name("two_exports.c")
    run(*STRICT_C, checks, source, *first, *second, "-lm", folder=tmp_path)
    expected = [pf.Solver(swing()).solve(parameters=goal).objective for goal in (0.0, 0.5)]
    close(np.array(run(tmp_path / "program").split(), float), expected)


def test_guards_switches_and_roots_are_exported_as_they_were_written(workshop):
    t, z, p, x = ca.SX.sym("t"), ca.SX.sym("z"), ca.SX.sym("p"), ca.MX.sym("x", 3)
    dae = {"t": t, "x": z, "p": p, "ode": p * (t < 0.51) - 0.1 * z}
    flow = ca.integrator("flow", "cvodes", dae, 0, 1, {"abstol": 1e-10, "reltol": 1e-10})
    root = ca.rootfinder("root", "kinsol", {"x": z, "p": p, "g": ca.sin(z) - p})
    target = np.exp(-0.1) * (1 + 10 * np.expm1(0.051))
    f = (x[0] + 1) ** 2 + ca.if_else(x[0] > 0, ca.sqrt(x[0]), 0) + (x[2] - 0.1) ** 2
    nlp = {"x": x, "f": f + (flow(x0=1, p=x[1])["xf"] - target) ** 2, "g": root(1.4, x[2])}
    guess = {"x0": [-2, 0.5, 0.1]}
    found = ca.external("mpc", workshop.library(pf.nlpsol("s", nlp, QUIET), **guess))(**guess)
    close(ca.vertcat(found["x"], found["g"]), [-1, 1, 0.1, 3 * np.pi - np.arcsin(0.1)], 1e-6)


def test_an_exported_slack_stays_at_or_above_zero(workshop):
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    limit = {"inequality": x, "inequality_bounds": (-5, 5), "soft": 1e6}
    stage = pf.Stage(x, u, dynamics=x + u, cost=x**2 + u**2, **limit)
    own = workshop.load(pf.Solver(pf.Ocp([stage] * 50 + [pf.Stage(x)], initial_state=[0.1])))
    assert own.solve(0) == own.SUCCESS
    close(own.get_objective(), 0.01 * (1 + np.sqrt(5)) / 2, 1e-4)
