"""The function that is solved is the one that the user wrote."""

from functools import partial

import casadi as ca
import numpy as np
import pytest
from model_values import evaluate, formulated
from oracles import solve_with_ipopt
from scipy.interpolate import RegularGridInterpolator

import pyfatrop_mu as pf
from pyfatrop_mu._symbolic.assemble import as_casadi

QUICK = {"compile": False}
STAMP = 1.7e9 + 0.1
GRID, TABLE = [0, 1, 2, 3], [0, 1, 4, 9]

AS_WRITTEN = {
    "time stamp": lambda x, p: (x[0] - p) / 0.01,
    "offset": lambda x, p: (x[0] - STAMP) + x[2],
    "offset last": lambda x, p: x[2] + (x[0] - x[1]) + 1e-3,
    "difference": lambda x, p: 0.1 * (x[0] - x[1]) - x[2] / 7,
    "two products": lambda x, p: 0.1 * x[0] - 0.1 * x[1],
    "third": lambda x, p: x[3] / 3 - 5 / 3,
    "nonlinear difference": lambda x, p: (x[0] ** 2 - x[1] ** 2) / 3 + ca.fabs(x[2]),
    "shared term": lambda x, p: (x[0] * x[3] - p * 5) * 0.3 + x[0] * x[3] * 1e-20,
    "huge factors": lambda x, p: ((x[4] + x[4] ** 2) * 1e200 + x[2]) * 1e200,
    "tiny divisor": lambda x, p: x[4] / 1e-310,
    "long sum": lambda x, p: sum((x[k % 2] - STAMP) / (k + 3) for k in range(100)),
    "long sum after an offset": lambda x, p: sum([x[0] - p, *[x[2] - 0.5**k for k in range(50)]]),
    "long sum with a factor": lambda x, p: x[3] * sum(x[k % 2] - p for k in range(100)),
}


@pytest.mark.parametrize("compile", [None, False, True])
def test_sums_are_as_accurate_as_they_were_written(compile):
    x, p, point = ca.SX.sym("x", 5), ca.SX.sym("p"), [STAMP, STAMP, 1e-9, 5, 1e-300]
    g = ca.vertcat(*(row(x, p) for row in AS_WRITTEN.values()))
    expected = ca.Function("g", [x, p], [g])(point, STAMP).full().ravel()
    nlp = {"x": x, "p": p, "g": g}
    solver = pf.nlpsol("s", nlp, {"max_iter": 0, "compile": compile})
    assert not solver._engine.nlp.calls
    found = solver(x0=point, p=STAMP)["g"].full().ravel()
    for name, ours, theirs in zip(AS_WRITTEN, found, expected, strict=True):
        assert ours == pytest.approx(theirs, rel=1e-14 * ("long" in name), abs=0), name


def test_a_factor_over_a_long_sum_has_an_accurate_derivative():
    x, factor = ca.SX.sym("x", 40), ca.SX.sym("factor")
    nlp = {"x": ca.vertcat(x, factor), "f": factor * ca.sum1(x - STAMP)}
    gradient = evaluate(formulated(pf.Nlp(nlp)), np.r_[np.full(40, STAMP), 3], [], [1])[1][0]
    assert gradient.tolist() == [3] * 40 + [0]


def test_sums_as_written_keep_their_constant_entries():
    x = ca.SX.sym("x", 3)
    nlp = formulated(pf.Nlp({"x": x, "g": (x[1] - x[0]) / 0.25 - 2 * (ca.sin(x[2]) - 1)}))
    assert nlp.constraint_entries()[2].tolist() == [-4, 4, 0]


def test_a_time_stamp_in_stages_and_in_a_model():
    x, u, start = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("start")
    first = pf.Stage(x, u, start, cost=(u - 1) ** 2, dynamics=x + u, equality=(x - start) / 0.01)
    ocp = pf.Ocp([first, pf.Stage(x)], parameters=STAMP, guess={"x": STAMP + 1})
    result = pf.Solver(ocp, **QUICK).solve()
    assert result.status == "success" and result["x"][0, 0] == STAMP
    model = pf.Model()
    clock, rate = model.state("clock", guess=STAMP + 1), model.control("rate")
    model.dynamics(model.next(clock) == clock + rate)
    model.subject_to((model.at_start(clock) - model.parameter("start", value=STAMP)) / 0.01 == 0)
    model.minimize(model.integral((rate - 1) ** 2))
    result = pf.Solver(model.transcribe(steps=2), **QUICK).solve()
    assert result.status == "success" and result["clock"][0, 0] == STAMP


def squared(kind=ca.SX, **options):
    a = kind.sym("a")
    return ca.Function("square", [a], [a**2], options)


def with_slope_7a(kind=ca.SX, **options):
    a, out = kind.sym("a"), kind.sym("out")
    slope = ca.Function("jac_square", [a, out], [7 * a], ["i0", "out_o0"], ["jac_o0_i0"])
    return squared(kind, custom_jacobian=slope, jac_penalty=0, **options)


def with_directions_7a(**options):
    """In a map, a switch or an SX graph, CasADi uses these and not a custom Jacobian."""
    a, out, seed = (ca.SX.sym(name) for name in ("a", "out", "seed"))
    cache = {
        name: ca.Function(name, [a, out, seed], [7 * a * seed], ["i0", "out_o0", given], [result])
        for name, given, result in (
            ("fwd1_square", "fwd_i0", "fwd_o0"),
            ("adj1_square", "adj_o0", "adj_i0"),
        )
    }
    return squared(cache=cache, **options)


def inside(function, **options):
    a = ca.MX.sym("a")
    return ca.Function("outer", [a], [function(a)], options)


def first_of(function):
    return lambda a: function(ca.repmat(a, 1, 2))[0]


def by_differences():
    off = {f"enable_{mode}": False for mode in ("forward", "reverse")}
    a, steps = ca.SX.sym("a"), {"h": 1.0, "h_iter": 0}
    options = {**off, "enable_fd": True, "fd_method": "forward", "fd_options": steps}
    return ca.Function("square", [a], [a**2], options)


@pytest.mark.parametrize(
    ("kind", "function", "slope"),
    [
        (ca.MX, with_slope_7a, 21),
        (ca.MX, lambda: with_slope_7a(ca.MX), 21),
        (ca.MX, lambda: inside(inside(with_slope_7a())), 21),
        (ca.MX, lambda: first_of(with_directions_7a().map(2)), 21),
        (ca.MX, lambda: inside(first_of(with_directions_7a().map(2, [False], [False]))), 21),
        (ca.MX, lambda: partial(ca.Function.if_else("if", with_directions_7a(), squared()), 1), 21),
        (ca.SX, lambda: with_directions_7a(never_inline=True), 21),
        (ca.SX, lambda: inside(with_slope_7a(), never_inline=True), 21),
        (ca.MX, lambda: inside(first_of(squared(is_diff_in=[False]).map(2))), 0),
        (ca.MX, lambda: inside(squared(is_diff_out=[False])), 0),
    ],
)
def test_a_custom_derivative_is_used(kind, function, slope):
    x, u = kind.sym("x"), kind.sym("u")
    for problem in (
        pf.Nlp({"x": ca.vertcat(x, u), "f": function()(x) + u}),
        pf.Ocp([pf.Stage(ca.vertcat(x, u), cost=function()(x) + u)]),
    ):
        values, jacobian, _ = evaluate(formulated(problem), [3, 0], [], [1])
        assert values[0] == 9 and jacobian[0] == pytest.approx([slope, 1])


def test_differences_are_used_where_the_function_asks_for_them():
    x = ca.MX.sym("x")
    nlp = {"x": x, "f": by_differences()(x), "g": by_differences()(x)}
    assert float(ca.nlpsol("s", "ipopt", nlp).get_function("nlp_jac_g")(3, [])[1]) == 7
    assert evaluate(formulated(pf.Nlp(nlp)), [3], [], [1, 1])[1].ravel() == pytest.approx([7, 7])


def test_a_custom_derivative_in_a_model():
    model = pf.Model(symbols=ca.MX)
    x, u = model.state("x", initial=0), model.control("u")
    model.dynamics(model.next(x) == x + u)
    model.minimize(model.integral(with_slope_7a()(u) - 14 * u))
    assert pf.Solver(model.transcribe(steps=3), **QUICK).solve()["u"] == pytest.approx(2)


def test_derivatives_that_casadi_made_itself_do_not_stop_the_expansion():
    x, p, function = ca.MX.sym("x"), ca.MX.sym("p"), inside(squared())
    made = function.jacobian(), function.forward(1), function.reverse(1)
    assert len(function.cache()) >= len(made)
    rows = function(x), squared(is_diff_in=[False]).map(2)(p).T * x
    assert not formulated(pf.Nlp({"x": x, "p": p, "g": ca.vertcat(*rows)})).calls


def test_expand_false_leaves_the_graph_to_casadi():
    x = ca.MX.sym("x")
    nlp = {"x": x, "f": squared()(x - 2)}
    for options, is_expanded in (({}, True), ({"expand": True}, True), ({"expand": False}, False)):
        solvers = pf.nlpsol("s", nlp, QUICK | options), pf.Solver(pf.Nlp(nlp), **QUICK, **options)
        assert not all((own._engine.nlp.calls) == is_expanded for own in solvers)
        assert float(solvers[0]()["x"]) == pytest.approx(2) == solvers[1].solve().objective + 2


def guarded(a):
    return a.attachAssert(a > 0, "must be positive")


@pytest.mark.parametrize("is_nested", [False, True])
def test_an_assertion_is_a_failed_evaluation(is_nested):
    x = ca.MX.sym("x")
    positive = first_of(inside(guarded).map(2))(x) if is_nested else guarded(x)
    solver = pf.nlpsol("s", {"x": x, "f": ca.sqrt(1 + (positive - 1) ** 2)}, QUICK)
    # The first full step goes to -26.
    assert float(solver(x0=4)["x"]) == pytest.approx(1) and solver.stats()["success"]
    solver(x0=-1)
    assert solver.stats()["status"] == "invalid_number"
    solver = pf.nlpsol("s", {"x": x, "f": (positive + 1) ** 2}, QUICK | {"max_iter": 50})
    assert float(solver(x0=4)["x"]) > 0 and not solver.stats()["success"]


def test_an_assertion_in_stages_and_in_a_model():
    x, u = ca.MX.sym("x"), ca.MX.sym("u")
    stages = [pf.Stage(x, u, cost=u**2, dynamics=guarded(x) + u), pf.Stage(x, cost=(x - 3) ** 2)]
    model = pf.Model(symbols=ca.MX)
    x, u = model.state("x", initial=1), model.control("u")
    model.dynamics(model.next(x) == guarded(x) + u)
    model.minimize(model.integral(u**2) + model.at_end((x - 3) ** 2))
    for problem in (pf.Ocp(stages, initial_state=1), model.transcribe(steps=1)):
        solver = pf.Solver(problem, **QUICK)
        assert solver.solve().objective == pytest.approx(2)
        assert solver.solve(initial_state=-1, guess={"x": -1}).status == "invalid_number"


def test_a_monitor_prints(capsys):
    x = ca.MX.sym("x")
    pf.nlpsol("s", {"x": x, "f": inside(lambda a: a.monitor("watched"))(x) ** 2}, QUICK)(x0=3)
    assert "watched" in capsys.readouterr().out


def shooting_with_an_integrator(form, steps=30):
    x, u, following = ca.MX.sym("x", 2), ca.MX.sym("u"), ca.MX.sym("following", 2)
    dae = {"x": x, "p": u, "ode": ca.vertcat(x[1], u - ca.sin(x[0]))}
    flow = ca.integrator("flow", "rk", dae, 0, 0.1, {"number_of_finite_elements": 1})
    step = ca.Function("step", [x, u], [flow(x0=x, p=u)["xf"]])
    gap = ca.Function("gap", [x, u, following], [(step(x, u) - following) / 4])
    X, U = ca.MX.sym("X", 2, steps + 1), ca.MX.sym("U", 1, steps)
    gaps = {
        "loop": lambda: ca.hcat([step(X[:, k], U[k]) - X[:, k + 1] for k in range(steps)]) / 4,
        "map": lambda: 0.25 * (step.map(steps)(X[:, :-1], U) - X[:, 1:]),
        "mapped gap": lambda: gap.map(steps)(X[:, :-1], U, X[:, 1:]),
    }[form]()
    g = ca.veccat(gaps, X[:, 0] - [1, 0])
    return {"x": ca.veccat(X, U), "f": ca.sumsqr(X) + ca.sumsqr(U), "g": g}


@pytest.mark.parametrize("form", ["loop", "map", "mapped gap"])
@pytest.mark.parametrize("options", [{}, {"integrators": "casadi"}, {"expand": False}])
def test_explicit_dynamics_are_found_whatever_evaluates_them(form, options):
    nlp, arguments = shooting_with_an_integrator(form), {"lbg": 0, "ubg": 0}
    solver = pf.nlpsol("s", nlp, QUICK | options)
    assert np.allclose(solver(**arguments)["x"], solve_with_ipopt(nlp, arguments)["x"], atol=1e-6)
    assert (solver._engine.nlp.constraint_entries()[2] == -0.25).sum() == 60
    assert solver.stats()["nx"] == [2] * 31 and solver.stats()["nu"] == [1] * 30 + [0]


HIDDEN = {  # each is 2 at p = 2, and 0 or 1 at p = 0
    "index": lambda p: ca.MX(ca.DM([1, 5, 2]))[p],
    "stop_diff": lambda p: ca.stop_diff(p, 1),
    "nested index": lambda p: inside(lambda a: ca.MX(ca.DM([1, 5, 2]))[a])(p),
    "table": lambda p: ca.interpolant("t", "linear", [[0, 1]])(0.5, ca.vertcat(p, 2)),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_model_takes_no_hidden_dependence_for_a_constant(name):
    model = pf.Model(symbols=ca.MX)
    two = HIDDEN[name](model.parameter("p", value=2))
    x, u = model.state("x"), model.control("u", bounds=(6, 6))
    model.dynamics(two * model.der(x) == u)
    model.subject_to(model.at_start(x) == two)
    result = pf.Solver(model.transcribe(steps=2, final_time=1), **QUICK).solve()
    assert result.success and result["x"].ravel() == pytest.approx([2, 3.5, 5])


@pytest.mark.parametrize(
    ("kind", "of_integral", "value"),
    [
        (ca.SX, lambda total: ca.fmod(total, 2), 1),
        (ca.SX, lambda total: ca.if_else(total, 7, 0), 7),
        (ca.MX, lambda total: ca.stop_diff(total, 1), 3),
        (ca.MX, lambda total: ca.MX(ca.DM([0, 0, 0, 8, 0]))[total + 0.5], 8),
    ],
)
def test_an_integral_is_added_up_only_where_it_enters_linearly(kind, of_integral, value):
    model = pf.Model(symbols=kind)
    x, u = model.state("x", initial=0), model.control("u", bounds=(1, 1))
    model.dynamics(model.next(x) == x + u)
    model.minimize(of_integral(model.integral(u)))
    result = pf.Solver(model.transcribe(steps=3), **QUICK).solve()
    assert result.success and result.objective == pytest.approx(value)


def test_a_model_keeps_outright_derivatives_next_to_what_casadi_evaluates():
    model = pf.Model(symbols=ca.MX)
    x, slope, gain = model.state("x", initial=0), ca.MX.sym("slope"), ca.MX.sym("gain")
    residual = ca.Function("residual", [slope, gain], [slope - HIDDEN["index"](gain)])
    model.dynamics(residual(model.der(x), model.parameter("p", value=2)))
    result = pf.Solver(model.transcribe(steps=2, final_time=1), **QUICK).solve()
    assert result["x"].ravel() == pytest.approx([0, 1, 2]) and result["inner"].size == 0


def line():
    return ca.interpolant("line", "bspline", [GRID], TABLE, {"degree": [1]})


def through_an_integrator(a):
    state, given = ca.MX.sym("state"), ca.MX.sym("given")
    dae = {"x": state, "p": given, "ode": line()(given)}
    return ca.integrator("flow", "rk", dae, 0, 1)(x0=0, p=a)["xf"]


def through_a_rootfinder(a):
    root, given = ca.MX.sym("root"), ca.MX.sym("given")
    residual = ca.Function("residual", [root, given], [root - line()(given)])
    return ca.rootfinder("solve", "newton", residual)(0, a)


LINES = {
    "plain": (ca.MX, lambda a, _: line()(a)),
    "in SX": (ca.SX, lambda a, _: line()(a)),
    "nested": (ca.MX, lambda a, _: inside(inside(line()), never_inline=True)(a)),
    "mapped": (ca.MX, lambda a, _: first_of(inside(line()).map(2))(a)),
    "summed": (ca.MX, lambda a, _: line().map(2, [False], [True])(ca.repmat(a, 1, 2)) / 2),
    "switched": (ca.MX, lambda a, _: ca.Function.if_else("if", inside(line()), squared())(1, a)),
    "node": (ca.MX, lambda a, _: ca.bspline(a, ca.DM(TABLE), [[0, *GRID, 3]], [1], 1)),
    "parametric node": (ca.MX, lambda a, p: ca.bspline(a, p, [[0, *GRID, 3]], [1], 1)),
    "parametric": (
        ca.MX,
        lambda a, p: ca.interpolant("line", "bspline", [GRID], 1, {"degree": [1]})(a, p),
    ),
    "integrator": (ca.MX, lambda a, _: through_an_integrator(a)),
    "rootfinder": (ca.MX, lambda a, _: through_a_rootfinder(a)),
}


@pytest.mark.parametrize("name", LINES)
def test_a_spline_of_degree_1_solves(name):
    kind, height = LINES[name]
    z, p = kind.sym("z", 2), kind.sym("p", 4)
    nlp = {"x": z, "p": p, "f": (z[0] - 1) ** 2 + (z[1] - 4) ** 2, "g": z[1] - height(z[0], p)}
    solver = pf.nlpsol("s", nlp, QUICK)
    solution = solver(x0=[1.5, 2], p=TABLE, lbg=0, ubg=0)
    assert solver.stats()["status"] == "success"
    assert solution["x"].full().ravel() == pytest.approx([1.9, 3.7], abs=1e-6)


@pytest.mark.parametrize("degrees", [[1, 1], [1, 3], [3, 1, 1]])
def test_a_spline_with_a_linear_axis_has_exact_derivatives(degrees):
    rng, size = np.random.default_rng(0), len(degrees)
    grids = [np.r_[0, np.sort(rng.uniform(0.1, 0.9, 3 + axis)), 1] for axis in range(size)]
    table = rng.normal(size=(2, *map(len, grids)))
    spline = ca.interpolant("s", "bspline", grids, table.ravel("F"), {"degree": degrees})
    x = ca.MX.sym("x", size)
    nlp = formulated(pf.Nlp({"x": x, "g": spline(x)}))
    slope = ca.Function("slope", [x], [ca.jacobian(spline(x), x)])
    for point in [*rng.uniform(0, 1, (5, size)), np.full(size, 1.5)]:
        values, jacobian, hessian = evaluate(nlp, point, [], [1, 0, 0])
        assert np.allclose(values[:2], spline(point).full().ravel(), atol=1e-12)
        assert np.allclose(jacobian[:2], slope(point), atol=1e-10)
        changes = [slope(point + h) - slope(point - h) for h in 1e-6 * np.eye(size)]
        assert np.allclose(hessian, [own.full()[0] / 2e-6 for own in changes], atol=1e-4)
    if set(degrees) == {1}:
        corner = np.array([grids[0][2], 1.0])
        expected = RegularGridInterpolator(grids, table[0])(corner)
        assert evaluate(nlp, corner, [], [0, 0, 0])[0][0] == pytest.approx(expected[0], abs=1e-6)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_spline_of_degree_1_in_a_model(kind):
    def transcribed(table):
        model = pf.Model(symbols=kind)
        x, u = model.state("x", initial=0.5), model.control("u", guess=0.1)
        model.dynamics(model.der(x) == u - 0.1 * table(x))
        model.minimize(model.integral(u**2) + 10 * model.at_end((x - 2.5) ** 2))
        return model.transcribe(steps=5, final_time=1)

    reference = transcribed(ca.interpolant("line", "linear", [GRID], TABLE))
    expected = float(solve_with_ipopt(*as_casadi(reference))["f"])
    assert pf.Solver(transcribed(line()), **QUICK).solve().objective == pytest.approx(expected)


@pytest.mark.parametrize("at", [-40, 0, 800])
def test_logsumexp_keeps_its_small_terms(at):
    x = ca.MX.sym("x")
    nlp = formulated(pf.Nlp({"x": x, "f": ca.logsumexp(ca.vertcat(0, x))}))
    assert evaluate(nlp, [at], [], [1])[0][0] == pytest.approx(np.logaddexp(0, at), 1e-14, 0)
