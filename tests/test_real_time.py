"""Real-time iterations, against converged solves."""

import pickle

import casadi as ca
import numpy as np
import pytest
from nlp_forms import FORMS, START, shooting
from oracles import solve_with_ipopt
from stage_models import numpy_swing, swing

import pyfatrop_mu as pf
from pyfatrop_mu import problems
from pyfatrop_mu.problems._mpc import PLANTS

QUIET = {"print_time": False}


def closed_loop(name, control, steps):
    """The cost, with each limit's penalty."""
    plant, rng = PLANTS[name](), np.random.default_rng(0)
    stage_cost = ca.Function("cost", [plant.x, plant.u, plant.goal], [plant.incurred_cost])
    state, total = plant.start, 0.0
    for step in range(steps):
        goal = plant.goals[step // plant.steps_per_goal % len(plant.goals)]
        u = control(state, goal)
        assert (u >= plant.u_bounds[0] - 1e-6).all() and (u <= plant.u_bounds[1] + 1e-6).all()
        total += float(stage_cost(state, u, goal))
        state = plant.advance(state, u).full().ravel() + plant.noise * rng.normal(size=len(state))
    return total


@pytest.mark.parametrize("name", PLANTS)
def test_a_noisy_loop_costs_what_converged_mpc_does(name):
    problem = getattr(problems, name)()
    exact, quick = pf.Solver(problem), pf.Solver(problem, hessian="gauss_newton")
    results = [exact.solve()]

    def converged(state, goal):
        guess = results.pop().shifted()
        results.append(
            exact.solve(initial_state=state, parameters=goal, guess=guess, warm_start=True)
        )
        return results[0].u[0]

    def real_time(state, goal):
        quick.prepare(parameters=goal)
        return quick.feedback(state)

    assert closed_loop(name, real_time, 500) < 1.01 * closed_loop(name, converged, 500)


def double_integrator(limit, **more):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    step, cost = x + 0.1 * ca.vertcat(x[1], u), ca.sumsqr(x) + 0.1 * u**2 + 0.1 * x[0] * u
    stage = pf.Stage(x, u, dynamics=step, cost=cost, u_bounds=(-limit, limit), **more)
    return pf.Ocp([stage] * 20 + [pf.Stage(x, cost=ca.sumsqr(x))], initial_state=[1, 0])


@pytest.mark.parametrize("options", [{}, {"kkt": "sparse"}, {"compile": False}], ids=str)
def test_one_step_is_exact_without_curvature_or_bounds(options):
    solver = pf.Solver(double_integrator(np.inf), **options)
    for state in ([3.0, -2], [0, 5], np.array([1, 1])):
        solver.prepare()
        control, plan = solver.feedback(state), solver.plan()
        expected = pf.Solver(double_integrator(np.inf)).solve(initial_state=state)
        np.testing.assert_allclose(control, expected.u[0], atol=1e-8)
        np.testing.assert_allclose(plan["x"], expected.x, atol=1e-8)


@pytest.mark.parametrize("make", [swing, numpy_swing])
def test_steps_at_one_state_converge(make):
    solver, state = pf.Solver(make()), [0.4, 0.9]
    for _ in range(15):
        solver.prepare(parameters=0.3, bounds={"u": (-0.6, 0.5)}, shift=False)
        solver.feedback(state)
    expected = pf.Solver(swing()).solve(
        initial_state=state, parameters=0.3, bounds={"u": (-0.6, 0.5)}
    )
    np.testing.assert_allclose(solver.plan()["u"], expected.u, atol=2e-3)


@pytest.mark.parametrize(
    "form", ["plain", "start in the bounds", "implicit", "collocation", "control rate limit", "MX"]
)
def test_an_nlp_follows_its_solution_to_first_order(form):
    nlp, arguments = shooting(**FORMS[form])
    solver = pf.nlpsol("mpc", nlp, QUIET)
    found = solver(**arguments)["x"].full().ravel()
    gain = solver.feedback_gain()
    solver.prepare()
    at_start, change = solver.feedback(START), np.array([1e-3, -2e-3])
    np.testing.assert_allclose(solver.feedback(START + change), at_start + gain @ change, atol=1e-4)
    reference = solve_with_ipopt(nlp, arguments)["x"].full().ravel()
    np.testing.assert_allclose(found, reference, atol=1e-5)
    assert np.abs(reference - at_start[0]).min() < 1e-3


def test_controls_stay_inside_their_bounds_whatever_is_measured():
    solver, rng = pf.Solver(double_integrator(0.7)), np.random.default_rng(0)
    for size in np.tile([1e-3, 1, 1e3, 10], 10):
        solver.prepare(iterations=2)
        assert abs(solver.feedback(size * rng.normal(size=2))[0]) <= 0.7


@pytest.mark.parametrize("method", ["rk4", "implicit_euler", "trapezoid", "radau"])
def test_a_model_is_shifted_as_its_result_is(method):
    model = pf.Model()
    x, u = model.state("pose", 2, initial=[1, 0]), model.control("push")
    model.dynamics(model.der(x) == ca.vertcat(x[1], u - ca.sin(x[0])))
    model.minimize(model.integral(ca.sumsqr(x) + u**2))
    solver = pf.Solver(model.transcribe(method=method, steps=30, final_time=6))
    result = solver.solve()
    solver.prepare(shift=True)
    np.testing.assert_allclose(solver.plan()["pose"][:10], result.x[1:11], atol=1e-3)


def test_a_soft_limit_survives_an_infeasible_measurement():
    model = pf.Model()
    q, v = model.state("q", initial=0), model.state("v", initial=0)
    force = model.control("force", bounds=(-1, 1))
    model.dynamics(model.der(q) == v, model.der(v) == force)
    model.subject_to(v, bounds=(-0.5, 0.5), soft=(100, 10))
    model.minimize(model.integral((q - 5) ** 2 + 0.01 * force**2))
    solver, state, speeds = pf.Solver(model.transcribe(steps=20, final_time=2)), np.zeros(2), []
    for step in range(60):
        state[1] += step == 15
        solver.prepare()
        (push,) = solver.feedback(state)
        state += [0.1 * state[1] + 0.005 * push, 0.1 * push]
        speeds.append(state[1])
    assert max(speeds) > 1.3 and max(speeds[28:]) < 0.501 and speeds[35] > 0.49


def test_the_budget_bounds_the_factorisations():
    solver = pf.Solver(double_integrator(0.5))
    counts = []
    for budget in (1, 3, 8):
        solver.solve()
        solver.prepare()
        solver.feedback([-1, 0.5])
        solver.prepare(iterations=budget)
        counts.append(solver._real_time._request.log_size)
    assert counts[:2] == [1, 3] and 3 < counts[2] <= 8


def test_a_solve_starts_a_new_plan_and_is_left_alone():
    solver = pf.Solver(swing())
    before = solver.solve()
    for state in ([0.9, 0], [0.7, -0.3]):
        solver.prepare()
        solver.feedback(state)
    after = solver.solve()
    assert (after.u == before.u).all()
    with pytest.raises(RuntimeError, match="call prepare first"):
        solver.feedback([1, 0])
    solver.prepare()
    np.testing.assert_allclose(solver.feedback([1, 0]), before.u[0], atol=1e-4)
    assert pickle.loads(pickle.dumps(solver)).solve().success


def test_bad_calls_are_named_and_lose_nothing():
    solver = pf.Solver(swing())
    with pytest.raises(RuntimeError, match="call prepare first"):
        solver.feedback([1, 0])
    with pytest.raises(RuntimeError, match="no plan yet"):
        solver.plan()
    solver.prepare()
    expected = solver.feedback([1, 0])
    for state in ([1, 2, 3], [np.nan, 0], [np.inf, 0]):
        with pytest.raises(ValueError, match="state"):
            solver.feedback(state)
    for arguments in ({"iterations": 0}, {"iterations": 10**6}, {"parameters": np.nan}):
        with pytest.raises(ValueError, match=r"iterations must|parameter p"):
            solver.prepare(**arguments)
    assert solver.feedback([1, 0]) == expected


def _solver_of(nlp, arguments):
    return pf.Solver(pf.Nlp(nlp, **arguments))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pf.Solver(swing(), lu="standard"), "need our own loop"),
        (lambda: pf.Solver(swing(), hessian="quasi_newton"), "quasi-Newton"),
        (lambda: _solver_of(*shooting(**FORMS["free start"])), "initial state that is fixed"),
    ],
)
def test_what_has_no_real_time_iterations(make, message):
    with pytest.raises(ValueError, match=message):
        make().prepare()


def test_a_model_that_turns_invalid_is_named():
    x, u, p = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("p")
    stage = pf.Stage(x, u, p, dynamics=x + u, cost=x**2 + (u - ca.sqrt(p * (1 + x**2))) ** 2)
    solver = pf.Solver(pf.Ocp([stage] * 5 + [pf.Stage(x)], initial_state=1, parameters=1))
    solver.prepare()
    with pytest.raises(RuntimeError, match="invalid_number"):
        solver.prepare(parameters=-1)
    solver.prepare(parameters=1)
    np.testing.assert_allclose(solver.feedback([1]), solver.solve().u[0], atol=1e-6)
