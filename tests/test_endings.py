"""Every solve ends, and says why."""

import casadi as ca
import numpy as np
import pytest
from hard_nlps import swing_up
from nlp_forms import FORMS, shooting
from oracles import kkt_error
from random_ocps import random_ocp
from stage_models import BOTH_RECURSIONS, PATHS, numpy_swing, swing

import pyfatrop_mu as pf

pytestmark = pytest.mark.timeout(120)
both_recursions = pytest.mark.parametrize("options", BOTH_RECURSIONS, ids=["fatrop", "fast"])
x, u = ca.SX.sym("x"), ca.SX.sym("u", 2)


def solve(options, *, guess=0.0, steps=4, at=2, **odd):
    """x+ = x + u[0] from x = 1, with one stage that is different."""
    usual = {"dynamics": x + u[0], "cost": x**2 + ca.sumsqr(u)}
    stages = [pf.Stage(x, u, **usual | (odd if k == at else {})) for k in range(steps)]
    problem = pf.Ocp([*stages, pf.Stage(x, cost=x**2)], initial_state=1, guess={"u": guess})
    return pf.Solver(problem, compile=False, **options).solve()


@both_recursions
@pytest.mark.parametrize(
    ("odd", "message"),
    [
        ({"equality": ca.vertcat(u[0], 1 / u[1] - 2)}, "value of equality[1] at stage 2"),
        ({"cost": ca.log(u[1] - 1)}, "value of the objective"),
        (
            {"inequality": ca.sqrt(u[1]) - 1},
            "derivative of inequality[0] at stage 2 by u[1] at stage 2",
        ),
        ({"cost": ca.fabs(u[1]) ** 1.5 + u[0] ** 2}, "(Hessian entry) by u[1] at stage 2"),
    ],
)
def test_invalid_numbers_are_located(options, odd, message):
    result = solve(options, **odd)
    assert result.status == "invalid_number" and not result.success
    assert message in result.message
    assert result.timings["total"].seconds > 0 and result.x[0] == 1


@both_recursions
@pytest.mark.parametrize(
    "odd", [{"cost": u[0] ** 2 + u[1] - ca.log(u[1])}, {"equality": ca.log(u[1])}]
)
def test_nan_at_a_trial_point_is_stepped_back_from(options, odd):
    result = solve(options, guess=20.0, **odd)
    assert result.status == "success" and result.u[2, 1] == pytest.approx(1)
    assert result.log["line_search_trials"].max() > 1


@both_recursions
def test_a_guess_on_a_bound_is_moved_inside(options):
    result = solve(options, cost=u[0] ** 2 + u[1] - ca.log(u[1]), u_bounds=([-9, 0], None))
    assert result.status == "success" and result.u[2, 1] == pytest.approx(1)


@both_recursions
@pytest.mark.parametrize(
    "odd",
    [
        {"equality": ca.vertcat(u[1] - 1, u[1] - 2)},
        {"inequality": ca.vertcat(u[1] - 1, 2 - u[1])},
        {"equality": u[1] ** 2 + 1},
        {"equality": ca.vertcat(u, x, x + u[0] - 1)},
    ],
)
def test_contradictory_rows(options, odd):
    result = solve(options, **odd)
    assert result.status == "infeasible" and "at stage 2" in result.message
    assert result.log["restoration"].any()
    assert result.log["iteration"].tolist() == list(range(result.iterations + 1))
    assert result.timings["total"].seconds > result.timings["search_direction"].seconds > 0


@pytest.mark.parametrize("kkt", ["riccati", "sparse"])
def test_dynamics_that_conflict_with_the_bounds_are_infeasible(kkt):
    stage = pf.Stage(x, u, dynamics=x + u[0], cost=ca.sumsqr(u), u_bounds=(-0.1, 0.1))
    problem = pf.Ocp([stage] * 4 + [pf.Stage(x, x_bounds=(2, 3))], initial_state=1)
    result = pf.Solver(problem, compile=False, kkt=kkt).solve()
    assert result.status == "infeasible" and "most violated is dynamics[0]" in result.message
    # The controls cover 0.4 of the way from 1 to 2, and no point does better.
    assert np.abs(result["dynamics"]).sum() == pytest.approx(0.6, abs=1e-5)
    assert result.residuals.violation == np.abs(result["dynamics"]).max()


def out_of_reach(unit):
    model = pf.Model()
    position, speed = model.state("position", initial=0), model.control("speed", bounds=(-1, 1))
    model.dynamics(model.der(position) == speed)
    model.subject_to(unit * model.at_end(position) >= unit * 5, name="arrival")
    model.minimize(model.integral(speed**2))
    return model.transcribe(steps=5, final_time=1)


@pytest.mark.parametrize(
    ("options", "unit"),
    [
        ({"lu": "standard"}, 1),
        ({}, 0.1),
        ({}, 1),
        ({}, 10),
    ],
)
def test_an_infeasible_solve_names_the_users_constraint(options, unit):
    result = pf.Solver(out_of_reach(unit), compile=False, **options).solve()
    assert result.status == "infeasible" and " is arrival[0]" in result.message


def test_a_cart_pole_from_the_default_guess_is_not_called_infeasible():
    nlp, arguments = swing_up(steps=40)
    solver = pf.nlpsol("s", nlp, {"compile": False})
    assert kkt_error(nlp, arguments, solver(**arguments)) < 1e-6
    assert solver.stats()["status"] == "success" and solver.result().log["restoration"].any()


def test_a_restart_leaves_a_saddle_of_the_violation():
    problem = pf.Nlp({"x": u, "f": ca.sumsqr(u), "g": u[0] * u[1]}, lbg=1, ubg=1)
    stuck = pf.Solver(problem, compile=False, max_restarts=0).solve()
    assert stuck.status == "infeasible" and not stuck.x.any()
    result = pf.Solver(problem, compile=False).solve()
    assert result.status == "success" and result.objective == pytest.approx(2)


def test_restarts_do_not_hide_true_infeasibility():
    results = [solve({"max_restarts": n}, equality=u[1] ** 2 + 1) for n in (0, 1, 2)]
    assert [result.status for result in results] == ["infeasible"] * 3
    assert results[0].iterations < results[1].iterations <= results[2].iterations
    assert [result.residuals.violation for result in results] == pytest.approx([1] * 3)


@pytest.mark.parametrize("kkt", ["auto", "riccati", "sparse"])
def test_a_hessian_that_no_regularisation_mends_fails_the_step(kkt):
    stage = pf.NumpyStage(
        1, cost=lambda x, u, p: x @ x, gradient=lambda x, u, p: 2 * x, hessian=lambda *_: -1e300
    )
    result = pf.Solver(pf.Ocp([stage], guess={"x": 1}), kkt=kkt).solve()
    assert (result.status, result.success, result.iterations) == ("step_failed", False, 0)
    assert "No regularisation gave a Newton step" in result.message and result.x == 1


@both_recursions
@pytest.mark.parametrize("limit", [1, 3, 100])
@pytest.mark.parametrize("weight", [1, 1e7])  # the larger one is scaled away inside
def test_the_residuals_are_those_of_the_users_problem(options, limit, weight):
    nlp, arguments = shooting(**FORMS["some stages"])
    nlp["f"] *= weight
    solver = pf.nlpsol("s", nlp, {"compile": False, "max_iter": limit, **options})
    solution = solver(**arguments)
    places = ca.vertcat(nlp["g"], nlp["x"])
    multipliers = ca.vertcat(solution["lam_g"], solution["lam_x"])
    slope = ca.gradient(nlp["f"] + ca.dot(multipliers, places), nlp["x"])
    values, slope = ca.Function("check", [nlp["x"]], [places, slope])(solution["x"])
    values, multipliers = values.full().ravel(), multipliers.full().ravel()
    lower, upper = (np.r_[arguments[f"{side}g"], arguments[f"{side}x"]] for side in ("lb", "ub"))
    gaps = np.where(multipliers > 0, upper - values, values - lower)
    is_bound = (lower < upper) & np.isfinite(gaps)
    violation, stationarity, complementarity = solver.result().residuals
    assert violation == pytest.approx(np.r_[0, lower - values, values - upper].max(), abs=1e-14)
    assert stationarity == pytest.approx(np.abs(slope.full()).max(), abs=1e-13 * weight)
    assert complementarity == pytest.approx(
        (np.abs(multipliers) * gaps.clip(max=1e99))[is_bound].max()
    )
    assert (stationarity > 1e-4 * weight) == (limit < 100)
    assert solver.stats()["residuals"] == solver.result().residuals._asdict()


@both_recursions
@pytest.mark.parametrize("cost", [-u[1], -(u[1] ** 2), -ca.exp(u[1]), -(u[1] ** 3)])
def test_unbounded_cost(options, cost):
    assert solve(options, guess=1.0, cost=cost + u[0] ** 2).status == "diverged"


@pytest.mark.parametrize("options", PATHS, ids=str)
@pytest.mark.parametrize("row", [u[0] + u[1] - 1, u[0] + ca.exp(u[1]) - 2, x - 0.7])
def test_duplicated_and_scaled_rows(options, row):
    plain = solve(options, equality=row)
    for rows in (ca.vertcat(row, row), 1e-6 * row, 1e6 * row, ca.repmat(row, 5)):
        result = solve(options, equality=rows)
        assert result.status == "success"
        assert np.allclose(result.u, plain.u, atol=1e-6)
    assert solve(options, equality=1e6 * row).multipliers("equality")[2] == pytest.approx(
        1e-6 * plain.multipliers("equality")[2]
    )


@pytest.mark.parametrize("options", PATHS, ids=str)
def test_stages_without_controls_or_states_and_a_horizon_of_one(options):
    def result(stages, **ocp):
        found = pf.Solver(pf.Ocp(stages, **ocp), compile=False, **options).solve()
        assert found.status == "success"
        return found

    assert solve(options, steps=1).objective == pytest.approx(1.5)
    drift = [pf.Stage(x, dynamics=2 * x)] * 3 + [pf.Stage(x, cost=x)]
    assert result(drift, initial_state=1).objective == pytest.approx(8)
    static = pf.Stage(None, u, cost=ca.sumsqr(u - 1), equality=u[0] - 3)
    assert result([static, pf.Stage(None), static]).objective == pytest.approx(8)
    assert result([pf.Stage(x, cost=(x - 2) ** 2)]).x == pytest.approx(2)


@both_recursions
def test_wrong_multipliers_at_the_right_point_are_mended(options):
    stage = pf.Stage(x, cost=5e3 * x, equality=x - 1)
    result = pf.Solver(pf.Ocp([stage], guess={"x": 1}), compile=False, **options).solve()
    assert result.status == "success" and result.multipliers("equality") == pytest.approx(-5e3)


@both_recursions
def test_an_active_inequality_on_two_controls_does_not_stall(options):
    result = solve(options, inequality=50 - u[0] - u[1])
    assert result.status == "success" and not result.log["regularisation"].any()


@pytest.mark.parametrize("limit", [0, 1, 4])
def test_iteration_limit_is_exact(limit):
    result = pf.Solver(swing(), max_iter=limit, compile=False).solve()
    assert (result.status, result.iterations) == ("max_iterations", limit)
    assert result.objective == result.log["objective"][-1]


def test_iteration_limit_in_restoration():
    contradiction = {"equality": u[1] ** 2 + 1, "guess": 0.3}
    inside = np.flatnonzero(solve({}, **contradiction).log["restoration"])[1]
    result = solve({"max_iter": inside}, **contradiction)
    assert (result.status, result.iterations) == ("max_iterations", inside)


def test_a_tolerance_out_of_reach_is_acceptable():
    assert pf.Solver(swing(), tol=1e-30, compile=False).solve().status == "acceptable"


def test_a_wrong_gradient_fails_the_line_search():
    stage = pf.NumpyStage(
        1, cost=lambda x, u, p: x @ x, gradient=lambda x, u, p: -2 * x - 1e3, hessian=lambda *_: 2
    )
    result = pf.Solver(
        pf.Ocp([stage], guess={"x": 1}), soft_rest_pd_error_reduction_factor=0
    ).solve()
    assert result.status == "line_search_failed" and "derivatives may be wrong" in result.message


@pytest.mark.parametrize("options", PATHS, ids=str)
def test_good_bad_good_is_bit_for_bit(options):
    p = ca.SX.sym("p")
    stage = pf.Stage(
        x,
        u,
        p,
        dynamics=x + u[0],
        equality=u[1] ** 2 - ca.log(p),
        cost=x**2 + ca.sumsqr(u),
        u_bounds=(-2, 2),
    )
    problem = pf.Ocp([stage] * 5 + [pf.Stage(x)], initial_state=1, guess={"u": 0.5})
    solver = pf.Solver(problem, compile=False, **options)
    first = solver.solve(parameters=2)
    for bad in ({"parameters": -1}, {"parameters": 0.5}, {"parameters": 3, "max_wall_time": 0}):
        assert not solver.solve(**bad).success
        again = solver.solve(parameters=2)
        assert again.log.tobytes() == first.log.tobytes()
        assert np.array_equal(again.u, first.u)


def test_nan_from_a_numpy_hessian():
    problem = numpy_swing(hessian=lambda *_: np.full((3, 3), np.nan))
    assert pf.Solver(problem).solve().status == "invalid_number"


@both_recursions
def test_random_problems_never_claim_a_false_success(options):
    solved = 0
    for seed in range(40):
        kind, nlp, arguments = random_ocp(seed)
        solver = pf.nlpsol("s", nlp, {"compile": False, "max_iter": 300, **options})
        solution = solver(**arguments)
        if solver.stats()["success"]:
            assert kind != "contradictory"
            assert kkt_error(nlp, arguments, solution, relative=True) < 1e-5
            solved += 1
    assert solved >= 30
