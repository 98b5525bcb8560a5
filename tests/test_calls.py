"""Tables and repeated calls run natively, with CasADi's values and derivatives."""

import casadi as ca
import numpy as np
import pytest
from model_values import evaluate, formulated
from oracles import solve_with_ipopt

import pyfatrop_mu as pf
from pyfatrop_mu._binding.library import PREPARE


def assert_native_and_as_in_casadi(nlp, points, p=(), checks_hessian=True):
    ours, x = formulated(pf.Nlp(nlp)), nlp["x"]
    assert ours.evaluator is None
    outputs = ca.vertcat(nlp["g"], nlp["f"])
    weights = np.cos(np.arange(outputs.numel()))
    results = [outputs, ca.jacobian(outputs, x)]
    results += [ca.hessian(ca.dot(weights, outputs), x)[0]] if checks_hessian else []
    reference = ca.Function("reference", [x, nlp.get("p", type(x)(0, 1))], results)
    solver = pf.nlpsol("s", nlp, {"max_iter": 0, "calc_lam_p": False})
    for point in points:
        expected = [own.full().squeeze() for own in reference(point, p)]
        for found, right in zip(evaluate(ours, point, p, weights), expected, strict=False):
            np.testing.assert_allclose(found.squeeze(), right, rtol=1e-9, atol=1e-9)
        rows = solver(x0=point, p=p)["g"].full().ravel()
        np.testing.assert_allclose(rows, expected[0][:-1], rtol=1e-9, atol=1e-9)


def random_table(rng, kind):
    dimensions, outputs = rng.integers(1, 4), rng.integers(1, 3)
    fewest = 2 if kind == "linear" else 6
    grids = [np.cumsum(rng.uniform(0.3, 1, rng.integers(fewest, 11))) for _ in range(dimensions)]
    values = rng.normal(size=outputs * np.prod([len(grid) for grid in grids]))
    options = {} if kind == "linear" else {"degree": rng.choice([3, 5], dimensions).tolist()}
    return ca.interpolant("table", kind, grids, values, options), grids


@pytest.mark.parametrize("kind", ["linear", "bspline"])
@pytest.mark.parametrize("seed", range(8))
def test_tables_inside_at_the_knots_and_outside(kind, seed):
    rng = np.random.default_rng(seed)
    table, grids = random_table(rng, kind)
    x = (ca.MX, ca.SX)[seed % 2].sym("x", len(grids), 3)
    rows = ca.vcat([table(x[:, k]) for k in range(3)])
    nlp = {"x": ca.vec(x), "f": ca.sumsqr(rows), "g": rows}
    draws = [
        lambda grid: rng.uniform(grid[0], grid[-1]),
        rng.choice,
        lambda grid: rng.choice([grid[0], grid[-1], grid[0] - 0.5, grid[-1] + 2]),
    ]
    points = [[draw(grid) for draw in draws for grid in grids] for _ in range(3)]
    # CasADi leaves out the mixed second derivatives of a multilinear table.
    is_exact = kind == "bspline" or len(grids) == 1
    assert_native_and_as_in_casadi(nlp, points, checks_hessian=is_exact)


def test_a_bilinear_table_has_its_mixed_derivative():
    product = ca.interpolant("product", "linear", [[0, 1, 3], [0, 2]], [0, 0, 0, 0, 2, 6])
    x = ca.MX.sym("x", 2)
    nlp = formulated(pf.Nlp({"x": x, "f": product(x)}))
    np.testing.assert_allclose(evaluate(nlp, [2, 0.5], [], [1])[2], [[0, 1], [1, 0]])


def test_a_table_at_parameters_and_at_numbers():
    grid = np.linspace(0, 3, 7)
    table = ca.interpolant("table", "bspline", [grid, grid], np.sin(np.arange(49.0)))
    x, p = ca.MX.sym("x", 2), ca.MX.sym("p")
    at = [(x[0], 1.2), (p, x[1]), (p, 2 * p), (ca.MX(0.4), 0.7), (x[0], x[0])]
    rows = ca.vcat([x[1] * table(ca.vertcat(*point)) for point in at])
    assert_native_and_as_in_casadi({"x": x, "p": p, "f": x[0], "g": rows}, [[0.3, 2.2]], [0.9])


def shooting(steps, form):
    grid = np.linspace(-3, 3, 13)
    drag = ca.interpolant("drag", "bspline", [grid], 0.1 * grid**3)
    x, u, h = ca.MX.sym("x", 2), ca.MX.sym("u"), ca.MX.sym("h")
    y = x
    for _ in range(25):
        y += h / 25 * ca.vertcat(y[1], u - ca.sin(y[0]) - 0.1 * y[0] * y[1])
    step = ca.Function("step", [x, u, h], [y - h * drag(x[1]), h * (ca.sumsqr(y) + u**2)])
    X, U, T = ca.MX.sym("X", 2, steps + 1), ca.MX.sym("U", 1, steps), ca.MX.sym("T")
    lengths = T * ca.DM(np.linspace(1, 2, steps)).T / steps
    if form == "loop":
        calls = [step(X[:, k], U[k], lengths[k]) for k in range(steps)]
        ends, costs = (ca.hcat(own) for own in zip(*calls, strict=True))
    elif form == "map":
        ends, costs = step.map(steps)(X[:, :-1], U, lengths)
    else:
        ends, costs = step.map(steps, [False] * 3, [False, True])(X[:, :-1], U, lengths)
    g = ca.veccat(X[:, 0] - [1, 0], X[:, 1:] - ends)
    return {"x": ca.veccat(X, U), "p": T, "f": ca.sum2(costs), "g": g}


@pytest.mark.parametrize("form", ["loop", "map", "summed map"])
def test_a_repeated_call_is_differentiated_once(form):
    nlp = shooting(24, form)
    point = np.random.default_rng(0).uniform(-1, 1, nlp["x"].numel())
    assert_native_and_as_in_casadi(nlp, [point], [2.0])
    short, long = (
        sum(
            len(kernel.code)
            for kernel in formulated(pf.Nlp(own)).kernels
            if kernel.event != PREPARE
        )
        for own in (nlp, shooting(96, form))
    )
    assert long <= short

    arguments = {"p": 2, "lbg": 0, "ubg": 0}
    solutions = [pf.nlpsol("s", nlp, {"compile": own})(**arguments) for own in (None, False, True)]
    assert len({own["x"].full().tobytes() for own in solutions}) == 1
    assert ca.norm_inf(solutions[0]["x"] - solve_with_ipopt(nlp, arguments)["x"]) < 1e-6


def test_the_users_own_erfinv_is_not_taken_for_a_table():
    x = ca.SX.sym("x")
    solution = pf.nlpsol("s", {"x": x, "f": (ca.erfinv(x) - 0.5) ** 2})(lbx=-0.9, ubx=0.9)
    assert float(solution["x"]) == pytest.approx(float(ca.erf(0.5)), abs=1e-6)
