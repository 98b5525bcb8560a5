"""NLPs that are hard to set up or to evaluate. Each function returns (nlp, arguments)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

Case = tuple[dict[str, Any], dict[str, Any]]


def rk4(rate: Callable[[Any], Any], x: Any, h: Any) -> Any:
    a = rate(x)
    b = rate(x + h / 2 * a)
    c = rate(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))


def _limits(free: int, limited: int, limit: float) -> dict[str, Any]:
    top = np.r_[np.full(free, np.inf), np.full(limited, limit)]
    return {"lbx": -top, "ubx": top, "lbg": 0, "ubg": 0}


def single_shooting(steps: int = 40) -> Case:
    """One function, called in a chain."""
    x, u = ca.SX.sym("x", 3), ca.SX.sym("u")

    def rate(y: Any) -> Any:
        return ca.vertcat((1 - y[1] ** 2) * y[0] - y[1] + u, y[0], ca.sumsqr(y[:2]) + u**2)

    end = x
    for _ in range(4):
        end = rk4(rate, end, 2.5 / steps)
    step, controls = ca.Function("step", [x, u], [end]), ca.MX.sym("U", steps)
    states = [ca.DM([0, 1, 0])]
    for k in range(steps):
        states.append(step(states[-1], controls[k]))
    nlp = {"x": controls, "f": states[-1][2], "g": ca.vcat([own[0] for own in states[1:]])}
    return nlp, {"lbx": -1, "ubx": 1, "lbg": -0.25}


def neural_dynamics(steps: int = 30, width: int = 64) -> Case:
    """Dynamics with a network of two hidden layers."""
    rng, z = np.random.default_rng(0), ca.MX.sym("z", 6)

    def layer(given: Any, size: int) -> Any:
        return ca.DM(rng.normal(size=(size, given.numel())) / np.sqrt(given.numel())) @ given

    y = z
    for _ in range(2):
        y = ca.tanh(layer(y, width) + 0.1 * rng.normal(size=width))
    net = ca.Function("net", [z], [layer(y, 2)])
    x, u = ca.MX.sym("X", 4, steps + 1), ca.MX.sym("U", 2, steps)
    rows = [x[:, 0] - [1, -1, 0, 0]]
    for k in range(steps):
        push = u[:, k] + 0.5 * net(ca.vertcat(x[:, k], u[:, k]))
        rows.append(x[:, k + 1] - x[:, k] - 0.1 * ca.vertcat(x[2:, k], push))
    nlp = {"x": ca.veccat(x, u), "f": ca.sumsqr(x) + 0.1 * ca.sumsqr(u), "g": ca.vcat(rows)}
    return nlp, _limits(x.numel(), u.numel(), 2)


def delayed(steps: int = 2000) -> Case:
    """A system whose delay is a quarter of the horizon."""
    x, u, h, lag = ca.SX.sym("X", 2, steps + 1), ca.SX.sym("U", 1, steps), 10 / steps, steps // 4
    old = ca.horzcat(np.ones((2, lag)), x[:, : steps - lag])
    push = ca.horzcat(np.zeros((1, lag)), u[: steps - lag]) - ca.sin(old[0, :]) + 0.2 * old[1, :]
    rate = ca.vertcat(x[1, :-1] - 0.3 * old[0, :], push - 0.5 * x[1, :-1])
    nlp = {"x": ca.veccat(x, u), "f": h * (ca.sumsqr(x) + 0.1 * ca.sumsqr(u))}
    nlp["g"] = ca.veccat(x[:, 0] - 1, x[:, 1:] - x[:, :-1] - h * rate)
    return nlp, _limits(x.numel(), steps, 2) | {"x0": np.r_[np.ones(x.numel()), np.zeros(steps)]}


def contact_bounds(touches: Any) -> dict[str, Any]:
    """`touches` has a row a step, with a flag for each of the two feet."""
    feet = np.repeat(touches, 2, axis=1)
    free = np.full(6 * (len(feet) + 1), np.inf)
    low, high = (feet * [-50, 0, -50, 0]).ravel(), (feet * [50, 300, 50, 300]).ravel()
    return {"lbx": np.r_[-free, low], "ubx": np.r_[free, high], "lbg": 0, "ubg": 0}


def contact_schedule(steps: int = 20) -> Case:
    """One step of a walking MPC. The forces of a foot in the air have equal bounds."""
    rest = [0, 0.4, 0, 0, 0, 0]
    states, forces = ca.SX.sym("X", 6, steps + 1), ca.SX.sym("F", 4, steps)
    x, along, up = states[:, :-1], forces[0, :] + forces[2, :], forces[1, :] + forces[3, :]
    torque = (0.2 - x[0, :]) * forces[1, :] - (0.2 + x[0, :]) * forces[3, :] + x[1, :] * along
    rate = ca.vertcat(x[3:, :], along / 10, up / 10 - 9.81, torque)
    nlp = {
        "x": ca.veccat(states, forces),
        "g": ca.veccat(states[:, 0] - rest, states[:, 1:] - x - 0.03 * rate),
    }
    nlp["f"] = 100 * ca.sumsqr(states - ca.repmat(rest, 1, steps + 1)) + 1e-3 * ca.sumsqr(forces)
    return nlp, contact_bounds((np.arange(steps)[:, None] + [0, 10]) % 20 < 12)


def _harvest(steps: int, advance: Callable[[Any, Any], tuple[Any, Any]]) -> Case:
    """Predators and prey, under three ways of harvesting whose shares add up to one."""
    x, shares = ca.MX.sym("X", 2, steps + 1), ca.MX.sym("W", 3, steps)
    ends, costs = advance(x[:, :-1], shares)
    rows = ca.veccat(x[:, 0] - [0.6, 0.8], x[:, 1:] - ends, ca.sum1(shares) - 1)
    guess = np.r_[np.tile([0.6, 0.8], steps + 1), np.full(3 * steps, 1 / 3)]
    nlp = {"x": ca.veccat(x, shares), "f": ca.sum2(costs), "g": rows}
    return nlp, {"x0": guess, "lbx": 0, "lbg": 0, "ubg": 0}


def _populations() -> dict[str, Any]:
    x, shares = ca.MX.sym("x", 2), ca.MX.sym("w", 3)
    loss = ca.DM([[0.3, 0.5, 0.02], [0.1, 0.25, 0.15]]) @ shares
    rate = ca.vertcat(x[0] * (1 - x[1]), x[1] * (x[0] - 1)) - loss * x
    return {"x": x, "p": shares, "ode": rate, "quad": ca.sumsqr(x - 1)}


def mapped_rk4(steps: int = 50) -> Case:
    """Multiple shooting on a mapped function that calls another, with a running cost."""
    model, h = _populations(), ca.MX.sym("h")
    x, shares = model["x"], model["p"]
    rate = ca.Function("rate", [x, shares], [ca.vertcat(model["ode"], model["quad"])])
    end = ca.vertcat(x, 0)
    for _ in range(2):
        end = rk4(lambda y: rate(y[:2], shares), end, h / 2)
    step = ca.Function("step", [x, shares, h], [end[:2], end[2]]).map(steps)
    return _harvest(steps, lambda x, w: step(x, w, np.diff(np.linspace(0, 10, steps + 1))[None]))


def _with_integrator(steps: int, plugin: str, model: dict[str, Any], **options: Any) -> Case:
    flow = ca.integrator("flow", plugin, model, 0, 10 / steps, options).map(steps)

    def advance(x: Any, shares: Any) -> tuple[Any, Any]:
        ends = flow(x0=x, p=shares)
        return ends["xf"], ends["qf"]

    return _harvest(steps, advance)


def rk_integrator(steps: int = 50) -> Case:
    return _with_integrator(steps, "rk", _populations(), simplify=True)


def cvodes(steps: int = 50) -> Case:
    return _with_integrator(steps, "cvodes", _populations())


def stiff_dae(steps: int = 20) -> Case:
    """A reactor on IDAS, with an intermediate that reacts a thousand times faster than the rest."""
    x, z, u = ca.SX.sym("x", 3), ca.SX.sym("z"), ca.SX.sym("u")
    made, used = z * x[0], 1e3 * x[1]
    model = {
        "x": x,
        "z": z,
        "p": u,
        "ode": ca.vertcat(0.5 * (1 - x[0]) - made, made - used, used - 0.5 * x[2]),
    }
    model |= {"alg": z - u * (1 + x[2]), "quad": (x[2] - 0.6) ** 2 + 0.01 * u**2}
    flow = ca.integrator("flow", "idas", model, 0, 5 / steps, {"abstol": 1e-9, "reltol": 1e-8})
    states, controls = ca.MX.sym("X", 3, steps + 1), ca.MX.sym("U", 1, steps)
    ends = flow.map(steps)(x0=states[:, :-1], p=controls)
    nlp = {"x": ca.veccat(states, controls), "f": ca.sum2(ends["qf"])}
    nlp["g"] = ca.veccat(states[:, 0] - [1, 0, 0], states[:, 1:] - ends["xf"])
    guess = np.r_[np.tile([1, 0, 0], steps + 1), np.full(steps, 0.5)]
    return nlp, _limits(states.numel(), steps, 2) | {"x0": guess}


def track_table(steps: int = 60) -> Case:
    """The fastest run along a road whose curvature and grip are B-spline tables."""
    grid = np.linspace(-10, 260, 55)
    bend = ca.interpolant(
        "bend", "bspline", [grid], 0.03 * np.sin(grid / 17) + 0.01 * np.cos(grid / 7)
    )
    grip = ca.interpolant("grip", "bspline", [grid], 7 + np.cos(grid / 30))
    x, push, time = ca.MX.sym("X", 2, steps + 1), ca.MX.sym("A", 1, steps), ca.MX.sym("T")
    s, v = x[0, :-1], x[1, :-1]
    gaps = ca.veccat(
        x[:, 0] - [0, 5], x[0, -1] - 250, x[:, 1:] - x[:, :-1] - time / steps * ca.vertcat(v, push)
    )
    friction = (push**2 + (bend(s) * v**2) ** 2) / grip(s) ** 2 - 1
    nlp = {
        "x": ca.veccat(x, push, time),
        "f": time + 1e-3 * ca.sumsqr(push),
        "g": ca.veccat(gaps, friction),
    }
    path = np.c_[np.linspace(0, 250, steps + 1), np.full(steps + 1, 10)]
    return nlp, {
        "x0": np.r_[path.ravel(), np.zeros(steps), 25],
        "lbx": np.r_[np.tile([-5, 1], steps + 1), np.full(steps, -8), 1],
        "ubx": 255,
        "lbg": np.r_[np.zeros(gaps.numel()), np.full(steps, -np.inf)],
        "ubg": 0,
    }


def soft_obstacles(steps: int = 40, count: int = 200, as_equalities: bool = False) -> Case:
    """A car among many soft obstacles, each with a slack at each step."""
    centres = np.random.default_rng(1).uniform([1, -4], [9, 4], (count, 2)).T
    x, u = ca.SX.sym("X", 4, steps + 1), ca.SX.sym("U", 2, steps)
    slack, spare = ca.SX.sym("S", count * steps), ca.SX.sym("T", count * steps * as_equalities)

    def rate(y: Any) -> Any:
        return ca.vertcat(y[3, :] * ca.cos(y[2, :]), y[3, :] * ca.sin(y[2, :]), u)

    gaps = ca.veccat(x[:, 0], x[:, 1:] - rk4(rate, x[:, :-1], 6 / steps))
    away = [ca.sum1((ca.repmat(x[:2, k + 1], 1, count) - centres) ** 2).T for k in range(steps)]
    clear = ca.vcat(away) + slack - 2.56 / count - (spare if as_equalities else 0)
    cost = 0.1 * ca.sumsqr(u) + ca.sumsqr(x[0, :] - 10) + ca.sumsqr(x[1, :]) + 1e3 * ca.sum1(slack)
    arguments, slacks = _limits(x.numel(), u.numel(), 2), slack.numel() + spare.numel()
    arguments["lbx"] = np.r_[arguments["lbx"], np.zeros(slacks)]
    arguments["ubx"] = np.r_[arguments["ubx"], np.full(slacks, np.inf)]
    arguments["ubg"] = np.r_[
        np.zeros(gaps.numel()), np.full(slack.numel(), 0 if as_equalities else np.inf)
    ]
    return {"x": ca.veccat(x, u, slack, spare), "f": cost, "g": ca.vertcat(gaps, clear)}, arguments


DEMANDING: tuple[Callable[..., Case], ...] = (
    *(single_shooting, neural_dynamics, delayed, contact_schedule, mapped_rk4, rk_integrator),
    *(cvodes, stiff_dae, track_table, soft_obstacles),
)
