"""A branch that is not taken contributes nothing, to values or to derivatives."""

import casadi as ca
import numpy as np
import pytest
from model_values import assert_native_and_as_in_casadi, evaluate, formulated, is_native
from oracles import solve_with_ipopt
from random_guards import mismatches

import pyfatrop_mu as pf

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
UNCHECKED = {"verify": "never"}
MODES = [
    {},
    {"compile": False},
    {"compile": True},
    {"lu": "standard"},
    {"kkt": "sparse"},
    {"hessian": "gauss_newton"},
    {"hessian": "quasi_newton"},
]


@pytest.mark.parametrize("seed", range(250))
def test_random_guards(seed):
    assert not mismatches(seed, compile=None if seed % 5 else False)


def unicycle(steps=20):
    """Its exact step has sin(h) / h, and it starts with h = 0."""
    x, u = ca.SX.sym("x", 3), ca.SX.sym("u", 2)
    h = 0.05 * u[1]
    way = 0.1 * u[0] * ca.if_else(ca.fabs(h) < 1e-6, 1 - h * h / 6, ca.sin(h) / h)
    move = ca.vertcat(way * ca.cos(x[2] + h), way * ca.sin(x[2] + h), 2 * h)
    step = ca.Function("step", [x, u], [x + move]).map(steps)
    X, U = ca.SX.sym("X", 3, steps + 1), ca.SX.sym("U", 2, steps)
    nlp = {"x": ca.veccat(X, U), "f": ca.sumsqr(X - ca.DM([1, 1, 0])) + ca.sumsqr(U)}
    return nlp | {"g": ca.veccat(X[:, 0], X[:, 1:] - step(X[:, :-1], U))}, {"lbg": 0, "ubg": 0}


@pytest.mark.parametrize("options", MODES, ids=str)
def test_a_guarded_step_in_every_mode(options):
    nlp, arguments = unicycle()
    solver = pf.nlpsol("s", nlp, UNCHECKED | options)
    found = solver(**arguments)
    assert solver.stats()["success"]
    np.testing.assert_allclose(found["x"], solve_with_ipopt(nlp, arguments)["x"], atol=1e-5)


@pytest.mark.parametrize("short_circuit", [False, True])
def test_a_root_on_the_other_side(short_circuit):
    x = ca.MX.sym("x")
    nlp = {"x": x, "f": (x + 1) ** 2 + ca.if_else(x > 0, ca.sqrt(x), 0, short_circuit)}
    assert float(pf.nlpsol("s", nlp, UNCHECKED)(x0=-2)["x"]) == pytest.approx(-1)


def test_a_guard_on_a_parameter_reaches_lam_p_and_the_sensitivities():
    x, p = ca.MX.sym("x", 2), ca.MX.sym("p", 2)
    f = ca.sumsqr(x - p[1]) + ca.if_else(p[0] > 0, (x[0] * x[1]) ** 2 / p[0] + ca.sqrt(p[0]), 0)
    solver = pf.nlpsol("s", {"x": x, "p": p, "f": f}, UNCHECKED)
    solution = solver(x0=2, p=[0, 1])
    np.testing.assert_allclose(np.c_[solution["x"], solution["lam_p"]], [[1, 0], [1, 0]], atol=1e-9)
    sensitivity = solver.sensitivity()
    np.testing.assert_allclose(sensitivity.jacobian("x", "p"), [[0, 1], [0, 1]], atol=1e-9)
    np.testing.assert_allclose(np.ravel(sensitivity.adjoint(x=[1, 1])["p"]), [0, 2], atol=1e-9)


def test_a_posture_cost_on_quaternions_at_its_own_reference():
    """The logarithm of a rotation, as rigid-body libraries write it."""
    q = ca.SX.sym("q", 4)
    square = ca.sumsqr(q[:3])
    norm = ca.sqrt(square)
    factor = ca.if_else(square < 1e-12, 2 / q[3], 2 * ca.atan2(norm, q[3]) / norm)
    nlp = {"x": q, "f": ca.sumsqr(factor * q[:3]), "g": ca.sumsqr(q)}
    hessian = evaluate(formulated(pf.Nlp(nlp)), [0, 0, 0, 1], [], [0, 1])[2]
    np.testing.assert_allclose(hessian, np.diag([8, 8, 8, 0]))


def test_a_guard_inside_an_integrator_and_a_rootfinder():
    z, p, x = ca.SX.sym("z"), ca.SX.sym("p"), ca.MX.sym("x", 2)
    push = ca.if_else(p > 0, p * ca.sqrt(p), 0) + ca.sin(p)
    root = ca.rootfinder("root", "newton", {"x": z, "p": p, "g": z + z**3 - push})
    flow = ca.integrator("flow", "collocation", {"x": z, "p": p, "ode": push - z}, 0, 1)
    rows = ca.vertcat(root(0, x[0]), flow(x0=x[1], p=x[0])["xf"])
    assert_native_and_as_in_casadi({"x": x, "f": 0, "g": rows}, [[-1, 1], [0, 1], [0.5, 1]])


def test_a_guard_around_what_casadi_evaluates():
    x = ca.MX.sym("x")
    a = ca.SX.sym("a")
    foreign = ca.Function("foreign", [a], [ca.sqrt(a)], {"der_options": {"cse": True}})
    nlp = formulated(pf.Nlp({"x": x, "f": x**3 + ca.if_else(x > 0, foreign(x), 0)}))
    assert not is_native(nlp)
    assert [own.item() for own in evaluate(nlp, [-1], [], [1])] == [-1, 3, -6]


@pytest.mark.parametrize("index", [-7, -1, -0.5, 0, 0.5, 0.99, 1, 1.5, 2, 9, np.nan])
def test_a_switch_rounds_its_index_towards_zero(index):
    a, b, x, p = ca.SX.sym("a", 2), ca.MX.sym("b", 2), ca.MX.sym("x", 2), ca.MX.sym("p")
    first = ca.SX.sym("first", ca.Sparsity.triplet(2, 1, [1], [0]))
    cases = [
        ca.Function("sparse", [first], [ca.vertcat(ca.SX(1, 1), first[1] ** 2)]),
        ca.Function("dense", [a], [ca.sin(a) * a[0]]),
    ]
    nested = ca.Function("nested", [b], [ca.if_else(b[0] / 4, ca.sqrt(-b), b**3, True)])
    rows = ca.Function.conditional("switch", cases, nested)(p, x)
    assert_native_and_as_in_casadi({"x": x, "p": p, "f": 0, "g": rows}, [[2, 3]], [index])


def test_a_case_that_may_fail_is_run_only_if_it_is_taken():
    x = ca.MX.sym("x")
    f = ca.if_else(x > 0, x.attachAssert(x > 0) ** 2, (x + 1) ** 2, True)
    solver = pf.nlpsol("s", {"x": x, "f": f})
    assert float(solver(x0=-3)["x"]) == pytest.approx(-1) and solver.stats()["success"]
    parts = solver._engine.nlp.evaluation.parts
    assert parts == {"switch (Switch)": "CasADi, as a case that is not taken must not run"}
