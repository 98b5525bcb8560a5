"""Repeated calls, chains of calls and nested calls keep their structure."""

import casadi as ca
import numpy as np
import pytest
from hard_nlps import first_order_callback
from model_values import assert_native_and_as_in_casadi, evaluate, formulated
from oracles import solve_with_ipopt

import pyfatrop_mu as pf
from pyfatrop_mu._casadi import tape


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
    short, long = (formulated(pf.Nlp(own)).evaluation for own in (nlp, shooting(96, form)))
    assert long.shapes == short.shapes
    short, long = (own.instructions - 4 * steps for own, steps in ((short, 24), (long, 96)))
    assert long <= short

    arguments = {"p": 2, "lbg": 0, "ubg": 0}
    solutions = [pf.nlpsol("s", nlp, {"compile": own})(**arguments) for own in (None, False, True)]
    assert len({own["x"].full().tobytes() for own in solutions}) == 1
    assert ca.norm_inf(solutions[0]["x"] - solve_with_ipopt(nlp, arguments)["x"]) < 1e-6


def oscillator(substeps=2):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    y = x
    for _ in range(substeps):
        y += 0.1 / substeps * ca.vertcat(y[1], u - ca.sin(y[0]) + 0.3 * (1 - y[0] ** 2) * y[1])
    return ca.Function("step", [x, u], [y])


def chain(steps, form):
    """Single shooting, with the initial state among the variables."""
    step, start, U = oscillator(), ca.MX.sym("start", 2), ca.MX.sym("U", 1, steps)
    a, b = ca.MX.sym("a", 2), ca.MX.sym("b")
    rate = ca.Function("rate", [a, b], [10 * (step(a, b) - a)])
    flow = ca.integrator(
        "flow", "rk", {"x": a, "p": b, "ode": rate(a, b)}, 0, 0.1, {"number_of_finite_elements": 2}
    )
    saturate = ca.Function("saturate", [b], [ca.tanh(b) + 0.2 * b])
    advance = {
        "loop": lambda x, k: step(x, U[k]),
        "held control": lambda x, k: step(x, U[k // 2]),
        "helper": lambda x, k: step(x, saturate(U[k])),
        "midpoint": lambda x, k: x + 0.1 * rate(x + 0.05 * rate(x, U[k]), U[k]),
        "control outside": lambda x, k: step(x, 0) + ca.vertcat(0, 0.1 * U[k]),
        "integrator": lambda x, k: flow(x0=x, p=U[k])["xf"],
    }
    if form == "mapaccum":
        X = step.mapaccum(steps)(start, U)
    else:
        states = [start]
        for k in range(steps):
            states.append(advance[form](states[-1], k))
        X = ca.hcat(states[1:])
    nlp = {"x": ca.veccat(start, U), "f": ca.sumsqr(X) + ca.sumsqr(U), "g": X[1, :].T}
    return nlp, {"lbx": [1, 0] + [-0.6] * steps, "ubx": [1, 0] + [0.6] * steps, "lbg": -0.5}


CHAINS = ["loop", "mapaccum", "held control", "helper", "midpoint", "control outside", "integrator"]


@pytest.mark.parametrize("form", CHAINS)
def test_a_chain_of_calls_gets_stages_and_keeps_its_iterates(form):
    nlp, arguments = chain(44, form)
    assert_native_and_as_in_casadi(nlp, [np.random.default_rng(0).uniform(-1, 1, 46)])
    solver = pf.nlpsol("s", nlp)
    found, expected = solver(**arguments), solve_with_ipopt(nlp, arguments)
    for name in ("x", "g", "lam_x", "lam_g"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-4)
    assert solver.stats()["N"] >= 18 and max(solver.stats()["nx"]) <= 6
    # At any iterate, the rows are those of the user's x.
    early = pf.nlpsol("s", nlp, {"max_iter": 2})(**arguments)
    np.testing.assert_allclose(
        early["g"], ca.Function("g", [nlp["x"]], [nlp["g"]])(early["x"]), atol=1e-12
    )


def test_a_chain_has_callbacks_warm_starts_and_a_feedback_gain():
    nlp, arguments = chain(40, "loop")
    solver, seen = pf.Solver(pf.Nlp(nlp, **arguments)), []
    result = solver.solve(callback=lambda _, iterate: seen.append(iterate["x"].copy()))
    assert len(seen) == result.iterations + 1 and (seen[-1] == result["x"]).all()
    assert solver.solve(guess=result, warm_start=True).iterations <= 2
    assert result.shifted()["x"][10] == result["x"][11]
    assert "states between the calls" in str(pf.inspect((nlp, arguments)))


def test_an_infeasible_chain_names_a_row_of_the_users():
    nlp, arguments = chain(30, "loop")
    result = pf.Solver(pf.Nlp(nlp, **arguments | {"lbg": 3})).solve()
    assert result.status == "infeasible" and "The most violated is g[" in result.message


@pytest.mark.parametrize(
    "options",
    [
        {"lu": "standard"},
        {"hessian": "quasi_newton"},
        {"hessian": "gauss_newton"},
        {"kkt": "sparse"},
    ],
)
def test_a_chain_in_every_mode(options):
    nlp, arguments = chain(30, "mapaccum")
    found = pf.nlpsol("s", nlp, options)(**arguments)
    np.testing.assert_allclose(found["x"], solve_with_ipopt(nlp, arguments)["x"], atol=1e-4)


def nested(depth):
    x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
    function = oscillator(8)
    for _ in range(depth):
        y = x
        for k in range(5):
            y = 0.9 * function(y, u * (1 + k / 10)) + 0.1 * x
        function = ca.Function("level", [x, u], [y])
    z = ca.MX.sym("z", 3)
    return {"x": z, "f": z[0], "g": function(z[:2], z[2])}


def test_nested_calls_are_not_written_out():
    nlp = nested(4)
    assert_native_and_as_in_casadi(nlp, [[0.3, -0.2, 0.1]])
    sizes = [formulated(pf.Nlp(own)).evaluation.instructions for own in (nlp, nested(9))]
    assert sizes[1] < 2 * sizes[0]
    solutions = [
        pf.nlpsol("s", nlp, {"compile": own, "max_iter": 2})(lbg=0, ubg=0.1, lbx=-1)
        for own in (None, False, True)
    ]
    assert len({own["x"].full().tobytes() for own in solutions}) == 1


def test_the_bottom_of_a_very_deep_nest_goes_to_casadi():
    x = ca.MX.sym("x")
    function = ca.Function("bottom", [x], [x**2])
    for _ in range(70):
        function = ca.Function("level", [x], [function(x - 0.01)])
    nlp = {"x": x, "f": function(x)}
    assert float(pf.nlpsol("s", nlp)()["x"]) == pytest.approx(0.7)
    assert "nested more than 60" in str(pf.inspect((nlp, {})))


def test_an_output_that_is_not_used_may_be_invalid():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    both = ca.Function("both", [x, u], [oscillator(300)(x, u), ca.sqrt(-1 - u**2) * x[0]])
    z = ca.MX.sym("z", 3)
    y = z[:2]
    for _ in range(12):
        y = both(y, z[2])[0]
    assert all(
        np.isfinite(own).all()
        for own in evaluate(formulated(pf.Nlp({"x": z, "g": y})), [0.1] * 3, [], [1] * 3)
    )


def test_casadi_evaluates_a_callback_alone():
    box, calls = first_order_callback(lambda x: calls.append(x) or ca.sin(x), ca.cos), []
    a, x = ca.MX.sym("a", 2), ca.MX.sym("x", 2, 5)
    step = ca.Function("step", [a], [ca.exp(a[0]) * box(a[1])])
    nlp = formulated(pf.Nlp({"x": ca.vec(x), "g": step.map(5)(x).T}))
    assert nlp.evaluation.is_native and nlp.hessian_model == "quasi_newton"
    assert list(nlp.evaluation.parts) == ["box (CallbackInternal)"]
    point = np.linspace(0, 1, 10)
    values, jacobian, _ = evaluate(nlp, point, [], np.ones(6))
    np.testing.assert_allclose(values[:5], np.exp(point[::2]) * np.sin(point[1::2]))
    np.testing.assert_allclose(jacobian.sum(axis=0)[1::2], np.exp(point[::2]) * np.cos(point[1::2]))
    assert {float(own) for own in calls} == set(point[1::2])


def test_tapes_can_be_read_through_python_too(monkeypatch):
    monkeypatch.setattr(tape, "_methods", lambda: None)
    nlp = shooting(5, "loop")
    assert_native_and_as_in_casadi(nlp, [np.linspace(-1, 1, nlp["x"].numel())], [2.0])


def test_an_operation_that_the_kernels_lack():
    x = ca.SX.sym("x")
    solution = pf.nlpsol("s", {"x": x, "f": (ca.erfinv(x) - 0.5) ** 2})(lbx=-0.9, ubx=0.9)
    assert float(solution["x"]) == pytest.approx(float(ca.erf(0.5)), abs=1e-6)
