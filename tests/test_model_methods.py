"""Each integration method's order, and the stages that it makes."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pyfatrop_mu import Model, Solver, inspect

ORDERS = [
    ("implicit_euler", None, 1),
    ("symplectic_euler", None, 1),
    ("trapezoid", None, 2),
    ("midpoint", None, 2),
    ("rk4", None, 4),
    *(("radau", degree, 2 * degree - 1) for degree in (1, 2, 3)),
    *(("legendre", degree, 2 * degree) for degree in (1, 2, 3)),
]


def forced_pendulum(form, symbols=ca.SX):
    """One motion, written in three ways. The objective is an integral along it."""
    model = Model(symbols=symbols)
    q, v = model.state("q", initial=1), model.state("v", initial=0.3)
    mass, force = 2 + ca.cos(q), ca.cos(model.time) - 3 * ca.sin(q) - 0.4 * v
    model.dynamics(model.der(q) == v)
    if form == "explicit":
        model.dynamics(model.der(v) == force / mass)
    elif form == "implicit":
        model.dynamics(mass * model.der(v) - force)
    else:
        a = model.algebraic("a")
        model.dynamics(model.der(v) == a, ca.sinh(a) == ca.sinh(force / mass))
    model.minimize(model.integral(q**2 + model.time * model.der(v)))
    return model


@pytest.fixture(scope="module")
def exact_end():
    def slope(t, y):
        a = (np.cos(t) - 3 * np.sin(y[0]) - 0.4 * y[1]) / (2 + np.cos(y[0]))
        return [y[1], a, y[0] ** 2 + t * a]

    return solve_ivp(slope, (0, 2), [1, 0.3, 0], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


@pytest.mark.parametrize("form", ["explicit", "implicit", "dae"])
@pytest.mark.parametrize(("method", "degree", "order"), ORDERS)
def test_states_and_integrals_converge_at_the_order(exact_end, form, method, degree, order):
    model, errors = forced_pendulum(form), []
    for steps in (6, 12) if order > 4 else (40, 80):
        problem = model.transcribe(method=method, degree=degree, steps=steps, final_time=2)
        result = Solver(problem, compile=False, tol=1e-12).solve()
        assert result.success
        error = np.r_[result.x[-1], result.objective] - exact_end
        errors.append([np.linalg.norm(error[:2]), abs(error[2])])
    assert np.log2(np.divide(*errors)) == pytest.approx([order, order], abs=0.3)


@pytest.mark.parametrize("form", ["explicit", "implicit", "dae"])
@pytest.mark.parametrize("method", ["rk4", "symplectic_euler", "radau"])
def test_mx_gives_what_sx_gives(form, method):
    sx, mx = (
        Solver(
            forced_pendulum(form, symbols).transcribe(method=method, steps=8, final_time=2),
            compile=False,
        ).solve()
        for symbols in (ca.SX, ca.MX)
    )
    assert mx.x == pytest.approx(sx.x, abs=1e-7)
    assert mx.objective == pytest.approx(sx.objective, abs=1e-7)


def controls_and_states(problem):
    """Of a stage in the middle."""
    stages = inspect(problem).stages
    middle = stages[len(stages) // 2]
    return middle.nu, middle.nx


def arm(*, is_implicit=False, symbols=ca.SX):
    model = Model(symbols=symbols)
    q, v = model.state("q", 3, initial=1), model.state("v", 3, initial=0)
    u = model.control("u", 2)
    mass, force = 2 + ca.cos(q), ca.vertcat(u, 0) - ca.sin(q) - v * ca.sumsqr(v)
    model.dynamics(model.der(q) == v)
    model.dynamics(mass * model.der(v) == force if is_implicit else model.der(v) == force / mass)
    model.minimize(model.integral(ca.sumsqr(q) + ca.sumsqr(u)))
    return model


@pytest.mark.parametrize("symbols", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    ("method", "is_implicit", "added"),
    [
        ("rk4", False, 0),
        ("rk4", True, 4 * 3),
        ("symplectic_euler", False, 3),
        ("symplectic_euler", True, 3),
        ("implicit_euler", False, 6),
        ("trapezoid", False, 6),
        ("midpoint", True, 6),
        ("radau", True, 3 * 6),
        ("legendre", True, 3 * 6),
    ],
)
def test_only_what_cannot_be_eliminated_becomes_a_control(method, is_implicit, added, symbols):
    model = arm(is_implicit=is_implicit, symbols=symbols)
    problem = model.transcribe(method=method, steps=6, final_time=1)
    assert controls_and_states(problem) == (2 + added, 6)


@pytest.mark.parametrize(("method", "added"), [("rk4", 0), ("symplectic_euler", 3)])
def test_a_free_final_time_adds_one_state_and_no_control(method, added):
    model = arm()
    problem = model.transcribe(method=method, steps=6, final_time=model.variable("T", guess=1))
    assert controls_and_states(problem) == (2 + added, 7)


def test_rates_and_integral_constraints_add_one_state_each():
    model = Model()
    x, u = model.state("x", initial=1), model.control("u")
    model.dynamics(model.der(x) == u)
    model.minimize(model.integral(x**2 + model.der(u) ** 2))
    model.subject_to(model.der(u), bounds=(-1, 1))
    model.subject_to(model.next(x) >= 0)
    assert controls_and_states(model.transcribe(steps=6, final_time=1)) == (1, 2)
    model.subject_to(model.integral(u**2) <= 1)
    assert controls_and_states(model.transcribe(steps=6, final_time=1)) == (1, 3)


def test_symplectic_euler_keeps_the_energy_with_named_momenta():
    model = Model()
    q, p = model.state("q", initial=1), model.state("p", initial=0)
    model.dynamics(model.der(q) == p / 2, model.der(p) == -2 * q)
    options = {"method": "symplectic_euler", "steps": 500, "final_time": 50}
    with pytest.raises(ValueError, match="velocities="):
        model.transcribe(**options)
    result = Solver(model.transcribe(velocities=[p], **options), compile=False).solve()
    assert result["q"] ** 2 + result["p"] ** 2 / 4 == pytest.approx(1, abs=0.06)
