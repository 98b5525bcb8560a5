"""casadi.integrator runs natively, with CasADi's values and derivatives."""

import functools

import casadi as ca
import numpy as np
import pytest
from model_values import assert_native_and_as_in_casadi, evaluate, formulated, is_native
from oracles import solve_with_ipopt
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pyfatrop_mu as pf

TIGHT = {"abstol": 1e-11, "reltol": 1e-11}


def random_dae(rng, has_algebraic):
    kind = rng.choice([ca.SX, ca.MX])
    sizes = {
        "t": 1,
        "x": rng.integers(1, 4),
        "z": has_algebraic * rng.integers(1, 3),
        "p": 2,
        "u": 1,
    }
    dae = {
        name: kind.sym(name, int(size))
        for name, size in sizes.items()
        if size and (name in "xzp" or rng.random() < 0.6)
    }
    everything = ca.vcat(list(dae.values()))

    def mixed(count):
        return ca.sin(ca.DM(rng.normal(size=(count, everything.numel()))) @ everything)

    dae["ode"] = (
        mixed(dae["x"].numel()) - ca.DM(10 ** rng.uniform(-1, 1, dae["x"].numel())) * dae["x"]
    )
    if has_algebraic:
        dae["alg"] = 5 * dae["z"] + dae["z"] ** 3 + mixed(dae["z"].numel())
    if rng.random() < 0.6:
        dae["quad"] = mixed(2) ** 2
    return dae


@pytest.mark.parametrize("plugin", ["rk", "collocation", "cvodes", "idas"])
@pytest.mark.parametrize("seed", range(6))
def test_random_systems(plugin, seed):
    rng = np.random.default_rng(seed)
    dae = random_dae(rng, plugin in ("collocation", "idas") and seed % 2)
    times = 0.3 + np.cumsum(rng.uniform(0.2, 0.6, 1 + seed % 3))
    fixed = plugin in ("rk", "collocation")
    options = {"number_of_finite_elements": 7, "simplify": seed == 3} if fixed else TIGHT
    x, p = ca.MX.sym("x", 5, 3), ca.MX.sym("p")

    def nlp_with(flow):
        starts, controls = x[: flow.size1_in(0), :], ca.repmat(x[4, :], 1, len(times))
        given = {"x0": starts, "p": ca.vertcat(x[3, :], p * ca.DM([1, 2, 3]).T)}
        ends = flow.map(3)(
            **given,
            **({"u": controls * np.arange(controls.numel())[None] / 4} if "u" in dae else {}),
        )
        rows = ca.veccat(ends["xf"], ends["zf"], ends["qf"])
        return {"x": ca.vec(x), "p": p, "f": ca.sumsqr(rows), "g": rows}

    nlp, point = (
        nlp_with(ca.integrator("flow", plugin, dae, 0.3, times, options)),
        rng.normal(size=15),
    )
    if fixed:
        assert_native_and_as_in_casadi(nlp, [point], [0.4])
        return
    # Sundials' second derivatives are rough, or fail, so a fine collocation stands in for those.
    ours, weights = formulated(pf.Nlp(nlp)), np.cos(np.arange(nlp["g"].numel() + 1))
    fine = {"number_of_finite_elements": 60, "interpolation_order": 5}
    exact = formulated(
        pf.Nlp(nlp_with(ca.integrator("fine", "collocation", dae, 0.3, times, fine)))
    )
    found = evaluate(ours, point, [0.4], weights)
    for own, right in zip(found, evaluate(exact, point, [0.4], weights), strict=True):
        np.testing.assert_allclose(own, right, atol=1e-8 * max(1, abs(right).max()))
    assert is_native(ours)
    if "u" not in dae:  # at these tolerances, Sundials gives up where a control jumps
        rows = ca.Function("rows", [nlp["x"], p], [nlp["g"]])(point, 0.4)
        np.testing.assert_allclose(found[0][:-1], rows.full().ravel(), atol=1e-7)


def robertson(**options):
    """Stiff kinetics, with the conservation of mass as an algebraic equation."""
    x, z, p = ca.SX.sym("x", 2), ca.SX.sym("z"), ca.SX.sym("p")
    made = 0.04 * p * x[0] - 1e4 * x[1] * z
    dae = {
        "x": x,
        "z": z,
        "p": p,
        "ode": ca.vertcat(-made, made - 3e7 * x[1] ** 2),
        "alg": x[0] + x[1] + z - 1,
    }
    return ca.integrator("flow", "idas", dae, 0, [0.4, 40, 4e4], options)


@functools.cache
def robertson_by_scipy():
    def rate(_, x):
        made = 0.04 * x[0] - 1e4 * x[1] * (1 - x.sum())
        return -made, made - 3e7 * x[1] ** 2

    found = solve_ivp(rate, (0, 4e4), [1, 0], "LSODA", [0.4, 40, 4e4], rtol=1e-13, atol=1e-19)
    return found.y.ravel("F")


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-9])
def test_the_error_follows_the_tolerances_on_a_stiff_dae(tolerance):
    p = ca.MX.sym("p")
    flow = robertson(reltol=tolerance, abstol=1e-5 * tolerance)
    nlp = formulated(pf.Nlp({"x": p, "g": ca.vec(flow(x0=[1, 0], z0=0.3, p=p)["xf"])}))
    values, jacobian, hessian = evaluate(nlp, [1], [], np.ones(7))
    np.testing.assert_allclose(values[:-1], robertson_by_scipy(), rtol=3 * tolerance)
    # The derivatives are those of the values, far inside the tolerance.
    above, below = (evaluate(nlp, [1 + h], [], np.ones(7)) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(jacobian[:, 0], (above[0] - below[0]) / 2e-6, rtol=1e-5)
    assert hessian[0, 0] == pytest.approx((above[1] - below[1]).sum() / 2e-6, rel=1e-5)


def test_the_derivatives_are_accurate_at_rest():
    matrix, x = np.array([[0, 30.0], [-30, -1]]), ca.MX.sym("x", 2)
    flow = ca.integrator("flow", "cvodes", {"x": x, "ode": matrix @ x}, 0, 1)
    nlp = formulated(pf.Nlp({"x": x, "g": flow(x0=x)["xf"]}))
    np.testing.assert_allclose(evaluate(nlp, [0, 0], [], [1, 1, 1])[1][:2], expm(matrix), atol=1e-4)


def test_max_step_size_finds_a_short_pulse():
    t, x = ca.MX.sym("t"), ca.MX.sym("x")
    dae = {"t": t, "x": x, "ode": ca.exp(-(((t - 0.37) / 1e-3) ** 2)) / (1e-3 * np.sqrt(np.pi))}
    flow = ca.integrator("flow", "cvodes", dae, 0, 1, {"max_step_size": 0.002})
    assert evaluate(formulated(pf.Nlp({"x": x, "f": flow(x0=x)["xf"]})), [0], [], [1])[0][
        0
    ] == pytest.approx(1)


def test_a_solution_that_blows_up_is_a_failed_evaluation():
    x = ca.MX.sym("x")
    flow = ca.integrator("flow", "cvodes", {"x": x, "ode": x**2}, 0, 1, TIGHT)
    solver = pf.nlpsol("s", {"x": x, "f": ca.sqrt(1 + (flow(x0=x)["xf"] - 4) ** 2)})
    assert float(solver(x0=-0.5)["x"]) == pytest.approx(0.8) and solver.stats()["success"]
    solver(x0=2)
    assert solver.stats()["status"] == "invalid_number"


def test_an_instance_does_not_depend_on_its_neighbours_in_the_lanes():
    a, x = ca.SX.sym("a"), ca.MX.sym("x", 1, 11)
    flow = ca.integrator("flow", "cvodes", {"x": a, "ode": -(a**3) + ca.sin(a)}, 0, 1)
    nlp, point = (
        formulated(pf.Nlp({"x": x.T, "g": flow.map(11)(x0=x)["xf"].T})),
        np.geomspace(0.01, 300, 11),
    )
    forwards, backwards = (evaluate(nlp, own, [], np.ones(12)) for own in (point, point[::-1]))
    assert (forwards[0][:11] == backwards[0][:11][::-1]).all()
    assert (np.diag(forwards[2]) == np.diag(backwards[2])[::-1]).all()


@pytest.mark.parametrize("integrators", ["native", "casadi"])
def test_multiple_shooting_reaches_ipopts_optimum(integrators):
    x, u, X, U = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.MX.sym("X", 2, 7), ca.MX.sym("U", 1, 6)
    dae = {
        "x": x,
        "p": u,
        "ode": ca.vertcat((1 - x[1] ** 2) * x[0] - x[1] + u, x[0]),
        "quad": ca.sumsqr(x) + u**2,
    }
    ends = ca.integrator("flow", "cvodes", dae, 0, 0.5, TIGHT).map(6)(x0=X[:, :-1], p=U)
    nlp = {
        "x": ca.veccat(X, U),
        "f": ca.sum2(ends["qf"]),
        "g": ca.veccat(X[:, 0] - [0, 1], X[:, 1:] - ends["xf"]),
    }
    arguments = {"lbg": 0, "ubg": 0, "lbx": -0.9, "ubx": 1.1}
    found = pf.nlpsol("s", nlp, {"integrators": integrators, "tol": 1e-7})(**arguments)
    np.testing.assert_allclose(found["x"], solve_with_ipopt(nlp, arguments)["x"], atol=1e-4)
    how = pf.inspect((nlp, arguments), integrators=integrators).evaluation["flow (CvodesInterface)"]
    assert how.startswith("CasADi" if integrators == "casadi" else "Radau")


def test_lam_p_needs_no_integration_by_casadi():
    x, p = ca.MX.sym("x"), ca.MX.sym("p")
    flow = ca.integrator(
        "flow", "cvodes", {"x": x, "p": p, "ode": -p * x}, 0, 1, {"max_num_steps": 12}
    )
    with pytest.warns(RuntimeWarning, match="flow .CvodesInterface.: it fails there"):
        solution = pf.nlpsol("s", {"x": x, "p": p, "f": flow(x0=x, p=p)["xf"]})(lbx=2, p=1)
    assert float(solution["lam_p"]) == pytest.approx(2 / np.e, rel=1e-5)


def test_an_unknown_choice_of_integrators_is_refused():
    x = ca.MX.sym("x")
    with pytest.raises(
        ValueError, match="integrators must be one of 'native', 'casadi', got 'fast'"
    ):
        pf.nlpsol("s", {"x": x, "f": x**2}, {"integrators": "fast"})
