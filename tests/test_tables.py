"""Tables run natively, with CasADi's values and derivatives."""

import casadi as ca
import numpy as np
import pytest
from model_values import assert_native_and_as_in_casadi, evaluate, formulated

import pyfatrop_mu as pf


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
    points = points_around(rng, grids)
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


def points_around(rng, grids):
    """Inside, at knots, and at the ends or outside."""
    draws = [
        lambda grid: rng.uniform(grid[0], grid[-1]),
        rng.choice,
        lambda grid: rng.choice([grid[0], grid[-1], grid[0] - 0.5, grid[-1] + 2]),
    ]
    return [[draw(grid) for draw in draws for grid in grids] for _ in range(3)]


@pytest.mark.parametrize("form", ["plain", "in a function", "mapped", "inline"])
@pytest.mark.parametrize("kind", ["linear", "bspline"])
@pytest.mark.parametrize("seed", range(3))
def test_tables_that_are_parameters(kind, form, seed):
    rng = np.random.default_rng(seed)
    grids = [np.cumsum(rng.uniform(0.3, 1, rng.integers(5, 8))) for _ in range(1 + seed % 2)]
    outputs, count = 1 + seed // 2, np.prod([len(grid) for grid in grids])
    table = ca.interpolant("table", kind, grids, outputs, {"inline": form == "inline"})
    x, p = ca.MX.sym("x", len(grids), 6), ca.MX.sym("p", outputs * count)
    if form in ("in a function", "mapped"):
        a, values = ca.MX.sym("a", len(grids)), ca.MX.sym("values", p.numel())
        table = ca.Function("outer", [a, values], [ca.sin(table(a, 2 * values)) * a[0]])
    rows = (
        table.map(6)(x, p) if form == "mapped" else ca.vcat([table(x[:, k], p) for k in range(6)])
    )
    nlp = {"x": ca.vec(x), "p": p, "f": ca.sumsqr(rows), "g": ca.vec(rows)}
    points = [2 * point for point in points_around(rng, grids)]
    if form == "inline":  # CasADi's own two forms differ at the knots
        points = [[rng.uniform(grid[0], grid[-1]) for grid in grids * 6]]
    is_exact = kind == "bspline" or len(grids) == 1 or form == "inline"
    assert_native_and_as_in_casadi(nlp, points, rng.normal(size=p.numel()), is_exact)


def test_a_grid_that_is_a_parameter():
    rng, table = np.random.default_rng(0), ca.interpolant("table", "linear", [5], 1)
    grid, x, p = np.cumsum(rng.uniform(0.3, 1, 5)), ca.MX.sym("x", 3), ca.MX.sym("p", 10)
    rows = ca.vcat([table(x[k], p[:5], p[5:]) * x[k] for k in range(3)])
    nlp = {"x": x, "p": p, "f": x[0], "g": rows}
    assert_native_and_as_in_casadi(nlp, points_around(rng, [grid]), np.r_[grid, np.sin(grid)])


def test_a_parametric_table_for_each_stage():
    table = ca.interpolant("table", "linear", [[0, 1, 2, 4]])
    x, u, p = ca.MX.sym("x"), ca.MX.sym("u"), ca.MX.sym("p", 4)
    stage = pf.Stage(x, u, p, dynamics=x, cost=(u - table(x, p)) ** 2)
    values = np.random.default_rng(0).normal(size=(19, 4))
    solver = pf.Solver(pf.Ocp([stage] * 19 + [pf.Stage(x)], initial_state=3, parameters=values))
    for scale in (1, -2):
        found = solver.solve(parameters=scale * values).u.ravel()
        np.testing.assert_allclose(found, scale * values[:, 2:].mean(axis=1), atol=1e-8)


def test_a_parametric_table_inside_an_integrator():
    table = ca.interpolant("table", "linear", [[0, 1, 2, 4]])
    state, given, x, p = (ca.MX.sym("a", size) for size in (1, 4, 1, 4))
    flow = ca.integrator(
        "flow", "collocation", {"x": state, "p": given, "ode": table(state, given)}, 0, 1
    )
    nlp = {"x": x, "p": p, "f": x, "g": flow(x0=x, p=p)["xf"] ** 2}
    assert_native_and_as_in_casadi(nlp, [[0.4], [2.5]], [1, 0.5, 0.7, -1])


def test_spline_coefficients_that_are_variables_have_their_derivatives():
    knots, z = [0, 0, 0, 0.4, 1, 1, 1], ca.MX.sym("z", 5)
    spline = ca.Function("spline", [z], [ca.bspline(z[0], z[1:], [knots], [2], 1)])
    nlp = formulated(pf.Nlp({"x": z, "f": spline(z)}))
    point, steps = np.array([0.6, 1, -2, 0.5, 3]), 1e-6 * np.eye(5)
    slopes = [float(spline(point + h) - spline(point - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(evaluate(nlp, point, [], [1])[1][0], slopes, atol=1e-8)


@pytest.mark.parametrize("dimensions", [4, 6])
def test_a_table_of_many_dimensions(dimensions):
    rng, grids = np.random.default_rng(0), [[0, 0.4, 1]] * dimensions
    table = ca.interpolant("table", "linear", grids, rng.normal(size=3**dimensions))
    x = ca.MX.sym("x", dimensions)
    points = rng.uniform(-0.2, 1.2, (3, dimensions))
    assert_native_and_as_in_casadi({"x": x, "f": x[0], "g": table(x)}, points, checks_hessian=False)


@pytest.mark.parametrize(
    "knots", [[0] * 5 + [1, 2] + [3] * 5, [0] * 4 + [1, 1, 2, 2] + [3] * 4], ids=["ends", "inside"]
)
def test_repeated_knots(knots):
    x = ca.MX.sym("x")
    spline = ca.bspline(x, ca.DM(np.arange(1.0, 9) ** 2), [np.float64(knots).tolist()], [3], 1, {})
    ours, theirs = formulated(pf.Nlp({"x": x, "f": spline})), ca.Function("theirs", [x], [spline])
    for at in (-1, 0, 0.5, 1, 2, 2.5, 3, 4):
        assert evaluate(ours, [at], [], [1])[0][0] == pytest.approx(float(theirs(at))), at


@pytest.mark.parametrize("mode", ["linear", "binary", "exact"])
def test_every_lookup_mode_takes_casadis_side_of_a_knot(mode):
    grid = np.linspace(0, 1, 11)
    table = ca.interpolant("table", "linear", [grid], np.cos(9 * grid), {"lookup_mode": [mode]})
    x = ca.MX.sym("x")
    points = np.r_[grid, np.arange(11) / 10, -1, 2][:, None]
    assert_native_and_as_in_casadi({"x": x, "f": 0, "g": table(x)}, points)
