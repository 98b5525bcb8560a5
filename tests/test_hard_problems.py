"""Problems that a Riccati recursion alone cannot solve, against Ipopt."""

import casadi as ca
import hard_nlps
import numpy as np
import pytest
from oracles import kkt_error, shuffled, solve_with_ipopt

import pyfatrop_mu as pf
from pyfatrop_mu.problems._demanding import soft_obstacles

pytestmark = pytest.mark.timeout(120)

# At their full sizes these take Ipopt a minute. benchmarks/ has those.
SMALLER = {"heated_plate": {"n": 8, "steps": 12}, "pseudospectral": {"n": 40}}
MANY_MINIMA = ("swing_up",)


def solve(nlp, arguments, **options):
    solver = pf.nlpsol("s", nlp, {"compile": False, **options})
    solution = solver(**arguments)
    assert solver.stats()["status"] == "success"
    assert kkt_error(nlp, arguments, solution) < 1e-6
    return solution, solver


@pytest.mark.parametrize("build", hard_nlps.KINDS, ids=lambda build: build.__name__)
def test_each_kind_solves(build):
    nlp, arguments = build(**SMALLER.get(build.__name__, {}))
    solution, _ = solve(nlp, arguments)
    if build.__name__ not in MANY_MINIMA:
        hessian = "limited-memory" if build is hard_nlps.black_box else "exact"
        reference = solve_with_ipopt(
            nlp, arguments, tol=1e-8, hessian_approximation=hessian, mumps_permuting_scaling=0
        )
        assert float(solution["f"]) <= float(reference["f"]) + 1e-6


def test_soft_obstacles_leave_the_stages_small():
    nlp, arguments = soft_obstacles()
    _, solver = solve(nlp, arguments)
    stats = solver.stats()
    assert (stats["N"], stats["nx"], stats["kkt"]) == (40, [4] * 41, "riccati")
    stages = pf.inspect(solver).stages
    assert [stage.nu for stage in stages] == [2] * 40 + [0]
    assert sum(stage.slacks for stage in stages) == 40 * 200


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_the_stiff_rod_runs_forwards_in_time(is_shuffled):
    problem = hard_nlps.heated_rod()
    problem = shuffled(*problem) if is_shuffled else problem
    _, solver = solve(*problem, kkt="riccati")  # backwards, the recursion loses all its digits
    first, *later = pf.inspect(solver).stages
    # The 20 rows that fix the initial state come on top of the 20 implicit ones.
    assert first.equalities == 40 and max(stage.equalities for stage in later) == 20


def soft_limits(kind):
    """A double integrator that cannot keep several limits on its speed."""
    steps, limits = 12, np.linspace(0.2, 1.5, 10)
    X, U = ca.SX.sym("X", 2, steps + 1), ca.SX.sym("U", 1, steps)
    S, T = ca.SX.sym("S", 10 * steps), ca.SX.sym("T", 10 * steps * (kind == "equality"))
    gaps = ca.veccat(X[:, 0], X[:, 1:] - X[:, :-1] - 0.25 * ca.vertcat(X[1, :-1], U))
    excess = ca.vec(ca.repmat(X[1, 1:], 10, 1) - np.tile(limits[:, None], steps))
    penalty, rows, lowest, lower = {
        "linear": (0.3 * ca.sum1(S), excess - S, 0, -np.inf),
        "quadratic": (ca.sumsqr(S), excess - 2 * S, -np.inf, -np.inf),
        "curved": (ca.sum1(S), excess - S - S**3, 0, -np.inf),
        "equality": (
            0.3 * ca.sum1(S) + ca.sum1(T) / 100,
            excess - S + (T if T.numel() else 0),
            0,
            0,
        ),
    }[kind]
    f = ca.sumsqr(X[0, :] - 2) + 0.1 * ca.sumsqr(U) + penalty
    nlp = {"x": ca.veccat(X, U, S, T), "f": f, "g": ca.vertcat(gaps, rows)}
    return nlp, {
        "lbx": np.r_[np.full(X.numel() + steps, -np.inf), np.full(S.numel() + T.numel(), lowest)],
        "lbg": np.r_[np.zeros(gaps.numel()), np.full(S.numel(), lower)],
        "ubg": 0,
    }


@pytest.mark.parametrize("kind", ["linear", "quadratic", "curved", "equality"])
def test_slack_variables_get_ipopts_values_and_multipliers(kind):
    nlp, arguments = soft_limits(kind)
    solution, solver = solve(nlp, arguments, tol=1e-10, kkt="riccati")
    assert sum(stage.slacks for stage in pf.inspect(solver).stages) >= 110
    reference = solve_with_ipopt(nlp, arguments)
    for name in ("x", "lam_x", "lam_g"):
        assert solution[name].full() == pytest.approx(reference[name].full(), abs=1e-6)
