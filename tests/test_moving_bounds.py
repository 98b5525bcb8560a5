"""A schedule changes which bounds are equal from one solve to the next."""

import casadi as ca
import numpy as np
import pytest
from oracles import solve_with_ipopt

import pyfatrop_mu as pf
from pyfatrop_mu.problems._demanding import contact_bounds, contact_schedule


def arrangements_made(solver):
    return solver._engine.native.ints("serials").max()


def schedule(count, steps=20):
    rng = np.random.default_rng(0)
    return [contact_bounds(rng.random((steps, 2)) < 0.75) for _ in range(count)]


@pytest.mark.parametrize(
    "options", [{}, {"kkt": "sparse"}, {"lu": "standard"}, {"hessian": "quasi_newton"}]
)
def test_every_pattern_has_ipopts_solution_whatever_came_before(options):
    nlp = contact_schedule()[0]
    solver = pf.nlpsol("s", nlp, options)
    for bounds in schedule(4):
        found, expected = solver(**bounds), solve_with_ipopt(nlp, bounds)
        assert solver.stats()["success"]
        for name in ("x", "lam_x", "lam_g"):
            np.testing.assert_allclose(found[name], expected[name], atol=1e-3, rtol=1e-4)
        is_fixed = bounds["lbx"] == bounds["ubx"]
        assert (found["x"].full().ravel()[is_fixed] == 0).all()
        assert (
            found["x"].full().tobytes()
            == pf.nlpsol("s", nlp, options)(**bounds)["x"].full().tobytes()
        )


def test_switching_controls_off_needs_no_new_stages():
    solver = pf.nlpsol("s", contact_schedule()[0])
    for bounds in schedule(30):
        solver(**bounds)
    assert arrangements_made(solver) == 1 and solver.stats()["nx"] == [6] * 21


@pytest.mark.parametrize("scale", [1, 1e-3, -50])
def test_a_schedule_in_rows_as_opti_writes_it(scale):
    plain = contact_schedule()[0]
    nlp = plain | {"g": ca.vertcat(plain["g"], scale * (plain["x"][126:] + 1))}
    solver, by_bounds = pf.nlpsol("s", nlp), pf.nlpsol("s", plain)
    for bounds in schedule(20):
        limits = np.sort([scale * (bounds[side][126:] + 1) for side in ("lbx", "ubx")], axis=0)
        found = solver(lbg=np.r_[np.zeros(126), limits[0]], ubg=np.r_[np.zeros(126), limits[1]])
        assert solver.stats()["success"] and solver.stats()["kkt"] == "riccati"
        expected = by_bounds(**bounds)
        np.testing.assert_allclose(found["x"], expected["x"], atol=1e-2)
        np.testing.assert_allclose(scale * found["lam_g"][126:], expected["lam_x"][126:], atol=1e-3)
    assert arrangements_made(solver) <= 6  # the first stage's two feet still count


def test_fixed_states_may_move_too():
    nlp, solver = contact_schedule()[0], None
    for step, bounds in enumerate(schedule(3)):
        solver = solver or pf.nlpsol("s", nlp)
        bounds["lbx"][6 * (8 + step)] = bounds["ubx"][6 * (8 + step)] = 0.01
        np.testing.assert_allclose(
            solver(**bounds)["x"], solve_with_ipopt(nlp, bounds)["x"], atol=1e-3
        )


def test_a_control_that_is_switched_off_has_no_feedback():
    x, u = ca.SX.sym("x"), ca.SX.sym("u", 2)
    stage = pf.Stage(x, u, dynamics=x + ca.sin(u[0]) + u[1], cost=x**2 + ca.sumsqr(u) + u[0] * u[1])
    solver = pf.Solver(pf.Ocp([stage] * 8 + [pf.Stage(x)], initial_state=1), tol=1e-11)
    top = np.where(np.arange(16).reshape(8, 2) % 3 == 0, 0, 5.0)
    near = [
        solver.solve(initial_state=1 + h, bounds={"u": (-top, top)}).u[0] for h in (1e-5, -1e-5, 0)
    ]
    np.testing.assert_allclose(solver.feedback_gain()[:, 0], (near[0] - near[1]) / 2e-5, atol=1e-5)
    assert solver.feedback_gain()[0, 0] == 0
