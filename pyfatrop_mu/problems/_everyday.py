"""Small OCPs, written as people write them. Each gives an Opti or (nlp, arguments)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu.problems._demanding import Case, rk4


def opti_sprint(steps: int = 100) -> ca.Opti:
    """The least time over a track with a speed limit, with RK4 written out in a loop."""
    opti = ca.Opti()
    x, u, time = opti.variable(2, steps + 1), opti.variable(1, steps), opti.variable()
    for k in range(steps):
        end = rk4(lambda y, k=k: ca.vertcat(y[1], u[k] - 0.8 * y[1]), x[:, k], time / steps)  # type: ignore[misc]
        opti.subject_to(x[:, k + 1] == end)
    opti.subject_to(x[1, :] <= 1 - 0.4 * ca.sin(5 * x[0, :]))
    opti.subject_to([opti.bounded(0, u, 1), x[:, 0] == 0, x[0, -1] == 1.5, time >= 0.1])
    opti.minimize(time)
    opti.set_initial(x[1, :], 0.5)
    opti.set_initial(time, 3)
    return opti


def opti_parking(steps: int = 30) -> ca.Opti:
    """A bicycle with a function for its step, an obstacle, and a start that is a parameter."""
    state, steer = ca.MX.sym("x", 4), ca.MX.sym("u", 2)

    def rate(y: Any) -> Any:
        return ca.vertcat(
            y[3] * ca.cos(y[2]), y[3] * ca.sin(y[2]), y[3] * ca.tan(steer[0]), steer[1]
        )

    step, opti = ca.Function("step", [state, steer], [rk4(rate, state, 0.2)]), ca.Opti()
    x, u, start = opti.variable(4, steps + 1), opti.variable(2, steps), opti.parameter(4)
    opti.subject_to(x[:, 0] == start)
    for k in range(steps):
        opti.subject_to(x[:, k + 1] == step(x[:, k], u[:, k]))
        opti.subject_to(opti.bounded(-0.6, u[:, k], 0.6))
        opti.subject_to(ca.sumsqr(x[:2, k + 1] - [2, 0.3]) >= 0.5)
    opti.minimize(ca.sumsqr(u) + 20 * ca.sumsqr(x[:, -1] - [4, 1.5, 0, 0]))
    opti.set_value(start, [0, 0, 0.3, 0.5])
    return opti


def opti_tanks(steps: int = 25) -> ca.Opti:
    """Two tanks that track a reference, in whole-matrix operations."""
    opti = ca.Opti()
    level, pump, wanted = opti.variable(2, steps + 1), opti.variable(1, steps), opti.parameter()
    flow = 0.4 * ca.sqrt(level[:, :-1])
    opti.subject_to(level[:, 1:] == level[:, :-1] + ca.vertcat(pump, flow[0, :]) - flow)
    opti.subject_to([level[:, 0] == [0.5, 0.3], opti.bounded(0, pump, 0.8), ca.vec(level) >= 0.01])
    opti.minimize(ca.sumsqr(level[1, :] - wanted) + ca.sumsqr(ca.diff(pump)))
    opti.set_value(wanted, 1.5)
    opti.set_initial(level, 1)
    return opti


def opti_collocation(steps: int = 20) -> ca.Opti:
    """An oscillator by Radau collocation, with variables made interval by interval."""
    slopes, ends, weights = ca.collocation_coeff(ca.collocation_points(3, "radau"))
    y, v = ca.MX.sym("y", 2), ca.MX.sym("v")
    rate = ca.vertcat(y[1], v + 2 * (1 - y[0] ** 2) * y[1] - y[0])
    model, opti, h = ca.Function("model", [y, v], [rate, ca.sumsqr(y) + v**2]), ca.Opti(), 6 / steps
    x, cost = opti.variable(2), 0
    opti.subject_to(x == [1, 0])
    for _ in range(steps):
        u, inner, following = opti.variable(), opti.variable(2, 3), opti.variable(2)
        (rates, costs), points = model(inner, u), ca.horzcat(x, inner)
        opti.subject_to(
            [points @ slopes == h * rates, following == points @ ends, opti.bounded(-1, u, 1)]
        )
        x, cost = following, cost + h * costs @ weights
    opti.minimize(cost)
    return opti


def _shooting(
    kind: Any,
    step: Callable[[Any, Any], Any],
    start: list[float],
    sizes: tuple[int, int],
    cost: Callable[[Any, Any], Any],
    limit: float,
) -> Case:
    """With a list of symbols, stage after stage. `sizes` are the controls and the steps."""
    x = kind.sym("x0", len(start))
    symbols, rows, total, top, guess = [x], [x - start], 0, [np.inf] * len(start), list(start)
    for k in range(sizes[1]):
        u, following = kind.sym(f"u{k}", sizes[0]), kind.sym(f"x{k + 1}", len(start))
        symbols += [u, following]
        top += [limit] * sizes[0] + [np.inf] * len(start)
        guess += [0] * sizes[0] + start
        rows.append(step(x, u) - following)
        x, total = following, total + cost(following, u)
    nlp = {"x": ca.vcat(symbols), "f": total, "g": ca.vcat(rows)}
    return nlp, {"x0": guess, "lbx": -np.array(top), "ubx": top, "lbg": 0, "ubg": 0}


def _regulate(x: Any, u: Any) -> Any:
    return ca.sumsqr(x) + 0.1 * ca.sumsqr(u)


def _cart_pole(x: Any, u: Any) -> Any:
    sin, cos = ca.sin(x[1]), ca.cos(x[1])
    push = (u + 0.3 * sin * (x[3] ** 2 - 9.81 * cos)) / (1 + 0.3 * sin**2)
    return ca.vertcat(x[2:], push, 9.81 * sin - push * cos)


def sx_cart_pole(steps: int = 30) -> Case:
    """Every step is written out."""
    return _shooting(
        ca.SX,
        lambda x, u: rk4(lambda y: _cart_pole(y, u), x, 0.05),
        [0, 0.3, 0, 0],
        (1, steps),
        _regulate,
        10,
    )


def sx_linear(steps: int = 10) -> Case:
    """A tiny linear MPC."""
    return _shooting(
        ca.SX,
        lambda x, u: ca.vertcat(x[0] + 0.2 * x[1], x[1] + 0.2 * u),
        [2, 0],
        (1, steps),
        _regulate,
        1,
    )


def sx_single_shooting(steps: int = 20) -> Case:
    """A unicycle whose states are expressions of its controls, with its goal as a parameter."""
    u, goal, x, cost = ca.SX.sym("u", 2, steps), ca.SX.sym("goal", 3), ca.SX.zeros(3), 0
    for k in range(steps):
        x = x + 0.2 * ca.vertcat(u[0, k] * ca.cos(x[2]), u[0, k] * ca.sin(x[2]), u[1, k])
        cost += _regulate(x - goal, u[:, k])
    return {"x": ca.vec(u), "p": goal, "f": cost}, {
        "p": [1.5, 1, 0],
        "x0": 0.1,
        "lbx": -0.8,
        "ubx": 0.8,
    }


def sx_lander(steps: int = 40) -> Case:
    """A soft landing on the least fuel, by the trapezoidal rule with a free final time."""
    x, thrust, time = ca.SX.sym("x", 3, steps + 1), ca.SX.sym("u", 1, steps + 1), ca.SX.sym("T")
    rate = ca.vertcat(x[1, :], thrust / x[2, :] - 1, -thrust / 2.5)
    gaps = x[:, 1:] - x[:, :-1] - time / steps / 2 * (rate[:, 1:] + rate[:, :-1])
    nlp = {"x": ca.veccat(x, thrust, time), "f": -x[2, -1]}
    nlp["g"] = ca.veccat(x[:, 0] - [1, -0.7, 1], gaps, x[:2, -1])
    low = np.r_[np.tile([-0.01, -5, 0.1], steps + 1), np.zeros(steps + 1), 0.1]
    high = np.r_[np.full(x.numel(), 5.0), np.full(steps + 1, 1.4), 10]
    return nlp, {"x0": 0.7, "lbx": low, "ubx": high, "lbg": 0, "ubg": 0}


def mx_arm(steps: int = 25) -> Case:
    """A two-link arm, whose step solves with the mass matrix."""
    x, u = ca.MX.sym("x", 4), ca.MX.sym("u", 2)

    def rate(y: Any) -> Any:
        cos, sin = ca.cos(y[1]), ca.sin(y[1])
        mass = ca.blockcat([[3 + 2 * cos, 1 + cos], [1 + cos, 1]])
        spin = sin * ca.vertcat(-y[3] * (2 * y[2] + y[3]), y[2] ** 2)
        return ca.vertcat(y[2:], ca.solve(mass, u - spin - 0.2 * y[2:]))

    step = ca.Function("step", [x, u], [rk4(rate, x, 0.1)])
    return _shooting(ca.MX, step, [1, -0.8, 0, 0], (2, steps), _regulate, 3)


def mx_calls_sx(steps: int = 40) -> Case:
    """An SX function, called four times a step from an MX loop."""
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u")
    rate = ca.Function("rate", [x, u], [_cart_pole(x, u)])
    return _shooting(
        ca.MX,
        lambda x, u: rk4(lambda y: rate(y, u), x, 0.05),
        [1, -0.2, 0, 0],
        (1, steps),
        _regulate,
        8,
    )


def mx_estimation(steps: int = 60) -> Case:
    """Three parameters of an epidemic, fitted through mapaccum."""
    x, rates = ca.MX.sym("x", 2), ca.MX.sym("rates", 3)

    def rate(y: Any) -> Any:
        caught = rates[0] * y[0] * y[1]
        return ca.vertcat(rates[2] * (1 - y[0]) - caught, caught - rates[1] * y[1])

    run = ca.Function("step", [x, rates], [rk4(rate, x, 0.5)]).mapaccum(steps)
    seen = run([0.95, 0.05], [0.9, 0.3, 0.05])[1, :] + 0.003 * np.sin(np.arange(steps))[None]
    nlp = {"x": rates, "f": ca.sumsqr(run([0.95, 0.05], ca.repmat(rates, 1, steps))[1, :] - seen)}
    return nlp, {"x0": [0.6, 0.2, 0.1], "lbx": 0, "ubx": 3}


def mx_battery(steps: int = 48) -> Case:
    """Trading with a battery whose voltage is a table, at prices that are parameters."""
    volts = ca.interpolant(
        "volts", "bspline", [np.linspace(-0.2, 1.2, 8)], [2.6, 3, 3.4, 3.6, 3.7, 3.9, 4.2, 4.6]
    )
    charge, current, price = (
        ca.MX.sym("q", 1, steps + 1),
        ca.MX.sym("i", 1, steps),
        ca.MX.sym("p", steps),
    )
    power = current * (volts(charge[:-1]) + 0.3 * current)
    nlp = {"x": ca.veccat(charge, current), "p": price, "f": power @ price}
    nlp["g"] = ca.veccat(charge[0] - 0.5, ca.diff(charge) - 0.1 * current, charge[-1] - 0.5)
    low = np.r_[np.zeros(steps + 1), -np.ones(steps)]
    return nlp, {
        "x0": 0.3,
        "p": 1 + 0.5 * np.sin(np.arange(steps) / 4),
        "lbx": low,
        "ubx": 1,
        "lbg": 0,
        "ubg": 0,
    }


EVERYDAY: tuple[Callable[..., Any], ...] = (
    *(opti_sprint, opti_parking, opti_tanks, opti_collocation),
    *(sx_cart_pole, sx_linear, sx_single_shooting, sx_lander),
    *(mx_arm, mx_calls_sx, mx_estimation, mx_battery),
)
