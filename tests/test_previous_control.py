"""der() of a control counts from the last applied one, beside the same problem in Opti."""

import pickle

import casadi as ca
import numpy as np
import pytest
from stage_models import swing

import pyfatrop_mu as pf
from pyfatrop_mu._batch.fingerprint import fingerprint

STEPS, DT = 12, 0.1


def tracking(symbols=ca.SX, steps=STEPS, limit=(-1, 1), weight=0.05, **soft):
    model = pf.Model(symbols=symbols)
    x, u = model.state("q", initial=0), model.control("push", 2, bounds=(-5, 5))
    goal = model.parameter("goal", value=1)
    model.dynamics(model.der(x) == u[0] + 0.5 * u[1] - x)
    if limit:
        model.subject_to(model.der(u[0]), bounds=limit, name="slew", **soft)
    model.minimize(model.integral((x - goal) ** 2 + u[1] ** 2 + weight * ca.sumsqr(model.der(u))))
    return model.transcribe(method="implicit_euler", steps=steps, final_time=steps * DT)


def with_ipopt(previous, limit=(-1, 1), weight=0.05, soft=None):
    opti = ca.Opti()
    x, u = opti.variable(1, STEPS + 1), opti.variable(2, STEPS)
    rates = ca.diff(u if previous is None else ca.horzcat(ca.DM(previous), u), 1, 1) / DT
    cost = DT * (ca.sumsqr(x[1:] - 1) + ca.sumsqr(u[1, :]) + weight * ca.sumsqr(rates))
    opti.subject_to([x[0] == 0, x[1:] == x[:-1] + DT * (u[0, :] + 0.5 * u[1, :] - x[1:])])
    opti.subject_to(opti.bounded(-5, ca.vec(u), 5))
    if soft:
        excess = opti.variable(1, rates.shape[1])
        opti.subject_to(
            [excess >= 0, rates[0, :] <= limit[1] + excess, rates[0, :] >= limit[0] - excess]
        )
        cost += soft * ca.sum2(excess)
    elif limit:
        opti.subject_to(opti.bounded(limit[0], rates[0, :], limit[1]))
    opti.minimize(cost)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    solution = opti.solve()
    return solution.value(u).T, solution.value(cost)


@pytest.mark.parametrize("previous", [None, [-0.8, 0.4]], ids=["unknown", "given"])
@pytest.mark.parametrize(
    "form", [{}, {"limit": None}, {"weight": 0}, {"limit": (0.5, 0.5)}, {"soft": 0.01}], ids=str
)
@pytest.mark.parametrize(
    ("symbols", "options"),
    [(ca.SX, {}), (ca.MX, {"hessian": "gauss_newton"}), (ca.SX, {"lu": "standard"})],
)
def test_a_solve_matches_ipopt(previous, form, symbols, options):
    result = pf.Solver(tracking(symbols, **form), **options).solve(previous_control=previous)
    controls, cost = with_ipopt(previous, **form)
    assert result.success and result.objective == pytest.approx(cost, abs=1e-5)
    np.testing.assert_allclose(result.u[:-1], controls[:-1], atol=1e-3)


def test_the_first_step_has_its_own_name_and_the_second_steps_bounds():
    solver = pickle.loads(pickle.dumps(pf.Solver(tracking())))
    result = solver.solve(previous_control=[-1, 0], bounds={"slew": (-0.25, 0.25)})
    assert result["slew"].shape == (STEPS - 1, 1) and result.multipliers("slew_first") > 0
    np.testing.assert_allclose([result["slew_first"][0], result.u[0, 0]], [0.25, -0.975], atol=1e-6)
    sensitivity = solver.sensitivity()
    assert sensitivity.forward({"upper:slew": 1})["u"][0, 0] == pytest.approx(DT, abs=1e-6)
    assert sensitivity.jacobian("objective", "upper:slew").sum() == pytest.approx(
        -result.multipliers("slew").sum() - result.multipliers("slew_first")[0], abs=1e-5
    )
    assert solver.solve().u[0, 0] > 0  # it holds for one call


@pytest.mark.parametrize("is_real_time", [False, True])
def test_a_closed_loop_keeps_to_the_limit(is_real_time):
    solver, state, applied = pf.Solver(tracking(weight=0)), np.zeros(1), []
    result = solver.solve(parameters=0)
    for step in range(30):
        goal = float(step >= 5)
        if is_real_time:
            solver.prepare(parameters=goal)
            applied.append(solver.feedback(state))
        else:
            warm = {"guess": result.shifted(), "warm_start": True, "previous_control": result.u[0]}
            applied.append(
                (result := solver.solve(initial_state=state, parameters=goal, **warm)).u[0]
            )
        state = state + DT * (applied[-1] @ [1, 0.5] - state)
    assert 0.99 < abs(np.diff(applied, axis=0)[:, 0]).max() / DT < 1 + 1e-6 and state > 0.8


def test_a_preparation_takes_the_control_that_was_really_applied():
    solver = pf.Solver(tracking())
    solver.prepare()
    solver.feedback([0])
    solver.prepare(previous_control=[-2, 0])
    assert -0.01 < solver.feedback([0])[0] - (-2 + DT) < 1e-12


@pytest.mark.skipif(ca.__version__ != "3.8.2", reason="the hash depends on CasADi's release")
def test_a_model_keeps_the_hash_that_its_batch_folders_have():
    released = "3076dc13a3b9da39b36019a1e2f80810f5fedcff3d2aadb24e53b1b1087733d7"
    assert fingerprint(tracking(soft=1.0)) == released


def test_a_result_without_the_first_rate_is_still_a_guess():
    problem = tracking(soft=1.0)
    stored = pf.Solver(problem._hashed).solve()  # as the last release transcribed it
    result = pf.Solver(problem).solve(guess=stored, warm_start=True)
    assert result.iterations <= 2 and result.objective == pytest.approx(stored.objective)


@pytest.mark.parametrize(
    ("make", "given", "message"),
    [
        (swing, 0, "uses der\\(\\) of a control"),
        (lambda: tracking(steps=1), [0, 0], "at least two steps"),
        (tracking, [0, 0, 0], "previous_control"),
        (tracking, [0, np.nan], "previous_control"),
    ],
)
def test_bad_input(make, given, message):
    with pytest.raises(ValueError, match=message):
        pf.Solver(make()).solve(previous_control=given)
