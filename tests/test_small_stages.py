"""The kernels for small dense stages, and the MPC problems that they serve."""

import pickle

import casadi as ca
import numpy as np
import pytest
from model_values import assert_native_and_as_in_casadi, evaluate, formulated
from oracles import kkt_error, solve_with_ipopt

import pyfatrop_mu as pf
from pyfatrop_mu import problems
from pyfatrop_mu._analysis.sources import MPC
from pyfatrop_mu._symbolic.assemble import as_casadi


def random_plain_ocp(seed):
    """Sizes on both sides of each vector width, sparse dynamics, and rows of each kind."""
    rng = np.random.default_rng(seed)
    sizes = [(1, 1), (3, 1), (4, 4), (7, 2), (8, 1), (9, 8), (15, 3), (17, 9), (33, 2), (2, 5)]
    states, controls = sizes[seed % len(sizes)]
    x, u = ca.SX.sym("x", states), ca.SX.sym("u", controls)
    both = ca.vertcat(x, u)

    def sparse(rows):
        shape = rows, states + controls
        return ca.sparsify(ca.DM(rng.normal(size=shape) * (rng.random(shape) < 0.5))) @ both

    rows = {}
    if seed % 3:
        rows = {"inequality": ca.vertcat(sparse(2) + u[0], u[-1]), "inequality_bounds": (-0.4, 0.4)}
        rows["soft"] = (10, 1) if seed % 3 == 1 else (0, 5)
    step = 0.9 * x + 0.1 * ca.sin(sparse(states) / np.sqrt(states)) + 0.1 * u[0]
    cost = ca.sumsqr(both) + ca.sumsqr(sparse(2) - 1)
    stage = pf.Stage(x, u, dynamics=step, cost=cost, u_bounds=(-0.3, 0.5), **rows)
    last = pf.Stage(x, cost=ca.sumsqr(x))
    return pf.Ocp(
        [stage] * int(rng.integers(3, 20)) + [last], initial_state=rng.normal(size=states)
    )


@pytest.mark.parametrize("seed", range(20))
def test_plain_stages_take_the_sparse_solvers_steps(seed):
    problem = random_plain_ocp(seed)
    plain, general = (pf.Solver(problem, kkt=own).solve() for own in ("riccati", "sparse"))
    assert plain.success and plain.counters["lu_dense"] == 0
    np.testing.assert_allclose(plain.log["objective"][:5], general.log["objective"][:5], 1e-8)
    assert plain.objective == pytest.approx(float(solve_with_ipopt(*as_casadi(problem))["f"]), 1e-6)


@pytest.mark.parametrize("seed", [1, 6, 8])
def test_compiled_stages_give_the_same_bits(seed):
    problem = random_plain_ocp(seed)
    usual, compiled = (pf.Solver(problem, compile=own).solve() for own in (None, True))
    assert usual.x.tobytes() == compiled.x.tobytes()


@pytest.mark.parametrize("name", MPC)
def test_the_mpc_problems_reach_ipopts_optimum_with_active_bounds(name):
    problem = getattr(problems, name)()
    nlp, arguments = as_casadi(problem)
    found = pf.nlpsol("ours", nlp, {"print_time": False, "mu_strategy": "mixed"})(**arguments)
    assert kkt_error(nlp, arguments, found) < 1e-5
    result = pf.Solver(problem).solve()
    assert result.success and np.abs(result.multipliers("u")).max() > 1e-2
    reference = solve_with_ipopt(nlp, arguments | {"x0": found["x"]}, mu_init=1e-6)
    assert result.objective == pytest.approx(float(reference["f"]), 1e-6)


def test_the_mixed_barrier_update_saves_iterations():
    totals = {
        strategy: sum(
            pf.Solver(random_plain_ocp(seed), **options).solve().iterations for seed in range(10)
        )
        for strategy, options in (("default", {}), ("monotone", {"mu_strategy": "monotone"}))
    }
    assert totals["default"] < 0.9 * totals["monotone"]


@pytest.mark.parametrize("name", ["sin", "cos", "tan", "exp", "log", "tanh"])
def test_elementary_functions_are_right_to_the_last_digits(name):
    rng = np.random.default_rng(0)
    extremes = [0, -0.0, 5e-324, 1e-300, 1, 709.7, 710, -745, -800, 1e22, 1e308, np.inf, -np.inf]
    points = np.r_[
        rng.normal(size=600) * 10 ** rng.uniform(-8, 7, 600),
        np.pi / 2 * rng.integers(-1000, 1000, 100),
        1 + 1e-9 * rng.normal(size=20),
        extremes,
        np.nan,
    ]
    x, p = ca.SX.sym("x"), ca.SX.sym("p", len(points))
    nlp = formulated(pf.Nlp({"x": x, "p": p, "f": x, "g": x * getattr(ca, name)(x * p)}))
    found = evaluate(nlp, [1], points, np.zeros(len(points) + 1))[0][:-1]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(points.astype(np.longdouble)).astype(float)
    np.testing.assert_allclose(found, expected, 1e-15, 1e-323)


@pytest.mark.parametrize("kind", ["linear", "bspline"])
def test_a_long_and_uneven_table_finds_each_cell(kind):
    rng = np.random.default_rng(0)
    grid = np.cumsum(10 ** rng.uniform(-3, 1, 300))
    table, x = ca.interpolant("table", kind, [grid], np.sin(grid)), ca.MX.sym("x", 100)
    nlp = {"x": x, "f": x[0], "g": table.map(100)(x.T).T}
    points = [*grid.reshape(3, -1), *((grid[:-1] + grid[1:]) / 2)[:200].reshape(2, -1)]
    assert_native_and_as_in_casadi(nlp, points, checks_hessian=False, tolerance=1e-7)


def test_a_result_keeps_its_own_timings_and_counters():
    solver = pf.Solver(problems.cart_pole())
    long = solver.solve()
    short = solver.solve(guess=long, warm_start=True)
    for result in (long, short, pickle.loads(pickle.dumps(solver.solve()))):
        assert result.timings["search_direction"].calls == result.iterations
    assert long.counters["inertia_retries"] > 0 == short.counters["inertia_retries"]
