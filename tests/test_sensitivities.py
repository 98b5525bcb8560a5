"""Derivatives of solutions, against finite differences of solves."""

import pickle

import casadi as ca
import numpy as np
import pytest
from hard_nlps import first_order_callback
from mx_nodes import NODES
from nlp_forms import FORMS, shooting
from random_sensitivities import mismatches
from stage_models import START, numpy_swing, swing, uneven

import pyfatrop_mu as pf

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TIGHT = {"tol": 1e-12, "bound_relax_factor": 0}
OUTPUTS = ("x", "f", "g", "lam_x", "lam_g", "lam_p")
STEP = 1e-5
# Their solutions follow derivatives that are not those of their values.
UNTRUE = {name for name in NODES if "custom" in name or "put without" in name}
UNTRUE |= {"stop_diff of a variable"}


def differences(solver, arguments, changes):
    ends = [
        solver(**arguments | {name: arguments[name] + step * own for name, own in changes.items()})
        for step in (STEP, -STEP)
    ]
    return {name: ((ends[0][name] - ends[1][name]) / (2 * STEP)).full().ravel() for name in OUTPUTS}


def random_changes(arguments, rng):
    """The two bounds of an equality move together."""
    changes = {"p": rng.normal(size=np.size(arguments["p"]))} if "p" in arguments else {}
    for name in "xg":
        if f"lb{name}" in arguments:
            lower, upper = np.ravel(arguments[f"lb{name}"]), np.ravel(arguments[f"ub{name}"])
            first, second = rng.normal(size=(2, len(lower)))
            changes |= {f"lb{name}": first, f"ub{name}": np.where(lower == upper, first, second)}
    return changes


def assert_as_differences(solver, arguments, changes, names=OUTPUTS, tolerance=2e-4):
    arguments = {name: np.ravel(own) for name, own in arguments.items()}
    solver(**arguments)
    sensitivity, expected = solver.sensitivity(), differences(solver, arguments, changes)
    found = sensitivity.forward(changes)
    for name in names:
        slack = tolerance * max(1, np.abs(expected[name]).max(initial=0))
        np.testing.assert_allclose(np.ravel(found[name]), expected[name], atol=slack, err_msg=name)
    weights = {name: np.cos(np.arange(np.size(found[name]))) for name in names}
    gradient = sensitivity.adjoint(weights)
    assert sum(gradient[name] @ own for name, own in changes.items()) == pytest.approx(
        sum(own @ np.ravel(found[name]) for name, own in weights.items()), rel=1e-5, abs=1e-6
    )


@pytest.mark.parametrize("name", sorted(FORMS.keys() - {"repeated rows", "implied rows"}))
def test_every_form_of_a_problem(name):
    nlp, arguments = shooting(**FORMS[name])
    changes = random_changes(arguments, np.random.default_rng(0))
    assert_as_differences(pf.nlpsol("s", nlp, TIGHT), arguments, changes)


@pytest.mark.parametrize("name", sorted(NODES.keys() - UNTRUE))
def test_every_node_passes_on_the_derivatives_of_the_parameters(name):
    x, p = ca.MX.sym("x", 3), ca.MX.sym("p", 6)

    def node(v, own):
        return ca.sum1(ca.densify(ca.vec(NODES[name](v, own))))

    mixed, alone = node(0.5 + 0.3 * ca.tanh(x * p[3:]), p[:3] ** 1.1), node(p[3:], p[:3])
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - [0.3, -0.6, 0.9]) + 0.03 * mixed + alone * x[0] / 9}
    nlp["g"] = x[1] + x[2] + 0.02 * mixed - 0.1 * alone
    arguments = {"p": np.array([0.31, 0.63, 0.83, 0.43, 0.77, 0.22]), "lbg": 0.1, "ubg": 0.1}
    solver, change = pf.nlpsol("s", nlp, TIGHT), np.cos(np.arange(6))
    assert_as_differences(solver, arguments, {"p": change}, tolerance=1e-4)
    slope = differences(solver, arguments, {"p": change})["f"]
    assert -solver(**arguments)["lam_p"].full().ravel() @ change == pytest.approx(slope, abs=1e-5)


def tracking(kind, steps=15):
    """Its parameters are a network's weights, a table, a mass matrix, or a chain's step."""
    x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
    rng = np.random.default_rng(1)
    if kind == "network":
        p, values = ca.MX.sym("p", 16 * 18), rng.normal(size=16 * 18) / 4
        hidden = ca.tanh(ca.reshape(p[256:], 16, 2) @ x)
        force = ca.sum1(ca.tanh(ca.reshape(p[:256], 16, 16) @ hidden)) / 4
    elif kind == "table":
        p, values = ca.MX.sym("p", 12), rng.normal(size=12)
        knots = [[-3] * 3 + np.linspace(-3, 3, 10).tolist() + [3] * 3]
        force = ca.bspline(x[0], ca.sin(p) * p[0], knots, [3], 1)
    elif kind == "mass":
        p, values = ca.MX.sym("p", 4), np.array([2, 0.3, -0.2, 1.5])
        force = ca.solve(ca.reshape(p, 2, 2), ca.sin(x), "qr")[1]
    else:
        p, values = ca.MX.sym("p", 2), np.array([0.7, 0.2])
        force = -p[0] * ca.sin(x[0]) - ca.exp(p[1]) * x[1] ** 3
    step = ca.Function("step", [x, u, p], [x + 0.2 * ca.vertcat(x[1], u + force)])
    X, U = ca.MX.sym("X", 2, steps + 1), ca.MX.sym("U", 1, steps)
    if kind == "chain":
        path = step.mapaccum(steps)(START * p[0], U, p)
        nlp = {"x": U.T, "f": ca.sumsqr(path) + ca.sumsqr(U), "g": path[1, -1] * p[1]}
    else:
        gaps = ca.veccat(X[:, 0] - START, X[:, 1:] - step.map(steps)(X[:, :-1], U, p))
        nlp = {"x": ca.veccat(U, X), "f": ca.sumsqr(X) + ca.sumsqr(U), "g": gaps}
    limits = np.where(np.arange(nlp["x"].numel()) < steps, 0.25, np.inf)
    zeros = np.zeros(nlp["g"].numel())
    return nlp | {"p": p}, {"p": values, "lbx": -limits, "ubx": limits, "lbg": zeros, "ubg": zeros}


@pytest.mark.parametrize("kind", ["network", "table", "mass", "chain"])
def test_parameters_inside_native_nodes(kind):
    nlp, arguments = tracking(kind, 40 if kind == "chain" else 15)
    solver = pf.nlpsol("s", nlp, TIGHT)
    assert_as_differences(solver, arguments, random_changes(arguments, np.random.default_rng(0)))
    engine, products = solver._differentiator.with_parameters
    assert not engine.nlp.calls and not products.calls
    assert bool(engine.nlp.evaluation.lifted) == (kind == "chain")


@pytest.mark.parametrize(
    "options",
    [
        {"lu": "standard"},
        {"kkt": "sparse"},
        {"expand": False},
        {"hessian": "gauss_newton"},
        {"hessian": "quasi_newton"},
        {"obj_scaling_factor": 1e3},
        {"mu_strategy": "adaptive"},
        {"clip_inactive_lam": True, "honor_original_bounds": True},
    ],
    ids=str,
)
def test_the_method_does_not_matter(options):
    nlp, arguments = tracking("mass")
    solvers = pf.nlpsol("s", nlp, options | {"tol": 1e-10}), pf.nlpsol("s", nlp, TIGHT)
    found, expected = (
        (own(**arguments), own.sensitivity().jacobian("x", "p"))[1] for own in solvers
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert np.abs(expected).max() > 0.05


@pytest.mark.parametrize("kind", ["mass", "chain"])
def test_a_maximum(kind):
    nlp, arguments = tracking(kind, 40)
    solver = pf.nlpsol("s", nlp | {"f": -nlp["f"]}, TIGHT | {"ipopt.obj_scaling_factor": -1})
    assert_as_differences(solver, arguments, random_changes(arguments, np.random.default_rng(0)))


def test_rows_and_an_objective_in_extreme_units():
    nlp, arguments = tracking("mass")
    units = 10.0 ** np.random.default_rng(0).uniform(-6, 6, nlp["g"].numel())
    solvers = (
        pf.nlpsol("s", nlp | {"f": 1e8 * nlp["f"], "g": units * nlp["g"]}),
        pf.nlpsol("s", nlp),
    )
    found, expected = ((own(**arguments), own.sensitivity())[1] for own in solvers)
    np.testing.assert_allclose(found.jacobian("x", "p"), expected.jacobian("x", "p"), atol=1e-5)
    np.testing.assert_allclose(
        found.jacobian("lam_g", "p") * units[:, None] / 1e8,
        expected.jacobian("lam_g", "p"),
        atol=1e-4,
    )


def test_a_solver_has_them_by_name():
    solver = pf.Solver(swing(limit=0.5, parameters=0.2), **TIGHT)
    solver.solve()
    sensitivity = solver.sensitivity()
    for name, solve, change in (
        ("initial_state", lambda h: solver.solve(initial_state=START + h * np.r_[1, 2]), [1, 2]),
        ("p", lambda h: solver.solve(parameters=0.2 + h), 1),
        ("lower:u", lambda h: solver.solve(bounds={"u": (h - 0.5, None)}), 1),
        ("upper:u", lambda h: solver.solve(bounds={"u": (None, h + 0.5)}), 1),
    ):
        found, (high, low) = sensitivity.forward({name: change}), map(solve, (STEP, -STEP))
        for ours, read in (
            ("u", lambda r: r.u),
            ("objective", lambda r: r.objective),
            ("multipliers:dynamics", lambda r: r.multipliers("dynamics")),
        ):
            np.testing.assert_allclose(
                found[ours], (read(high) - read(low)) / (2 * STEP), atol=1e-4
            )
    assert not sensitivity.jacobian("u", "lower:x").any()  # they do not move a fixed initial state
    by_state = sensitivity.jacobian("u", "initial_state")
    assert by_state.shape == (20, 1, 2) and sensitivity.jacobian("objective", "p").shape == (21, 1)
    np.testing.assert_allclose(
        sensitivity.adjoint(u=1)["initial_state"], by_state.sum(axis=(0, 1)), atol=1e-6
    )
    solver.solve()
    np.testing.assert_allclose(solver.feedback_gain(), by_state[0], atol=1e-6)
    assert pickle.loads(pickle.dumps(solver)).solve().success


def test_stages_that_differ_in_size_and_numpy_stages():
    solver = pf.Solver(uneven())
    result = solver.solve()
    assert list(map(len, solver.sensitivity().forward()["x"])) == list(map(len, result.x))
    solvers = pf.Solver(numpy_swing()), pf.Solver(swing())
    found, expected = ((own.solve(), own.sensitivity())[1] for own in solvers)
    np.testing.assert_allclose(
        *(own.jacobian("x", "initial_state") for own in (found, expected)), atol=1e-6
    )
    assert "p" not in found.adjoint(objective=1)
    with pytest.raises(ValueError, match="no derivatives by its parameters"):
        found.forward(p=1)


def clipped(options=None):
    """x = min(p, 1), with a kink at p = 1."""
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    return pf.nlpsol("s", {"x": x, "p": p, "f": (x - p) ** 2 / 2}, options)


@pytest.mark.parametrize(("p", "slope"), [(0.99, 1), (1.01, 0)])
def test_beside_a_kink_the_derivative_is_that_of_its_side(p, slope):
    solver = clipped()
    solver(p=p, ubx=1)
    assert solver.sensitivity().jacobian("x", "p") == pytest.approx(slope, abs=1e-6)
    assert solver.sensitivity().jacobian("x", "ubx") == pytest.approx(1 - slope, abs=1e-6)


def test_a_kink_is_named():
    solver = clipped()
    solver(p=1, ubx=1)
    with pytest.warns(RuntimeWarning, match=r"bound of x\[0\] is only just active.*smoothing"):
        assert 0.1 < solver.sensitivity().forward(p=1)["x"] < 0.9


@pytest.mark.parametrize("mu", [1e-6, 1e-2, 1])
@pytest.mark.parametrize("p", [0.5, 1, 3])
def test_smoothing_gives_the_barrier_problems_solution_and_slope(p, mu):
    solver = clipped({"bound_relax_factor": 0, "tol": 1e-11})
    exact = float(solver(p=p, ubx=1)["x"])
    smoothed, root = solver.sensitivity(smoothing=mu), np.sqrt((p - 1) ** 2 + 4 * mu)
    assert smoothed.result.x == pytest.approx((p + 1 - root) / 2, abs=1e-8)
    assert smoothed.jacobian("x", "p") == pytest.approx((1 - (p - 1) / root) / 2, abs=1e-7)
    assert solver.result().x == exact


def test_smoothed_derivatives_are_those_of_solves_with_mu_target():
    nlp, arguments = shooting(12, **FORMS["control rate limit"], parametric=True)
    solver, plain = pf.nlpsol("s", nlp, TIGHT | {"mu_target": 1e-2}), pf.nlpsol("s", nlp, TIGHT)
    assert_as_differences(solver, arguments, random_changes(arguments, np.random.default_rng(0)))
    solver(**arguments), plain(**arguments)
    np.testing.assert_allclose(
        plain.sensitivity(1e-2).jacobian("x", "p"),
        solver.sensitivity().jacobian("x", "p"),
        atol=1e-7,
    )


@pytest.mark.parametrize("kkt", ["auto", "sparse"])
def test_what_is_not_determined_is_said(kkt):
    x, p = ca.SX.sym("x", 3), ca.SX.sym("p")
    rows = ca.vertcat(x[0] + x[1] - p, 2 * x[0] + 2 * x[1] - 2 * p)
    solver = pf.nlpsol("s", {"x": x, "p": p, "f": ca.sumsqr(x[:2]), "g": rows}, {"kkt": kkt})
    solver(p=1, lbg=0, ubg=0)
    with pytest.warns(RuntimeWarning, match="not unique"):
        np.testing.assert_allclose(solver.sensitivity().forward(p=1)["x"], [0.5, 0.5, 0], atol=1e-6)
    with pytest.warns(RuntimeWarning, match="no derivative in this direction"):
        solver.sensitivity().forward(lbg=[1, 0], ubg=[1, 0])


def test_a_saddle_has_no_derivatives():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    solver = pf.nlpsol("s", {"x": x, "p": p, "f": (x[0] - p) ** 2 - x[1] ** 2 + x[1] ** 4})
    solver(p=1)
    with pytest.raises(RuntimeError, match="not a minimum"):
        solver.sensitivity().forward(p=1)


def test_bad_input():
    solver = clipped({"max_iter": 30})
    with pytest.raises(RuntimeError, match="solve successfully first"):
        solver.sensitivity()
    solver(p=2)
    with pytest.raises(ValueError, match="smoothing must be"):
        solver.sensitivity(smoothing=-1)
    with pytest.raises(ValueError, match="unknown input 'lb'; did you mean"):
        solver.sensitivity().forward(lb=1)
    with pytest.raises(ValueError, match="must be finite"):
        solver.sensitivity().adjoint(x=np.nan)
    with pytest.raises(TypeError, match="expected a dict"):
        solver.sensitivity().adjoint([1])
    x = ca.MX.sym("x")
    box = first_order_callback(lambda v: (v - 1) ** 2, lambda v: 2 * (v - 1))
    inexact = pf.nlpsol("s", {"x": x, "f": box(x)})
    inexact()
    with pytest.raises(ValueError, match="need the exact Hessian"):
        inexact.sensitivity()


@pytest.mark.parametrize("weight", [1e-2, 1, 1e4, 1e8, 1e10, 1e14])
def test_a_kink_is_announced_under_any_weight(weight):
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    solver = pf.nlpsol("s", {"x": x, "p": p, "f": weight * ((x[0] - p) ** 2 + (x[1] - x[0]) ** 2)})
    solver(p=0, lbx=[0, -np.inf])
    with pytest.warns(RuntimeWarning, match="kink"):
        solver.sensitivity().jacobian("x", "p")
    for at, slope in ((1, 1), (-1, 0)):
        solver(p=at, lbx=[0, -np.inf])
        np.testing.assert_allclose(solver.sensitivity().jacobian("x", "p"), slope, atol=1e-2)


def test_a_cost_too_flat_for_the_tolerance_is_announced():
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    solver = pf.nlpsol("s", {"x": x, "p": p, "f": 1e-6 * (x - p) ** 2})
    solver(p=0.1, lbx=0)
    with pytest.warns(RuntimeWarning, match=r"so flat along x\[0\]"):
        solver.sensitivity().jacobian("x", "p")


@pytest.mark.parametrize("seed", [*range(20), 107, 185, 233, 692])
def test_random_problems_with_very_different_weights(seed):
    assert not mismatches(seed)
