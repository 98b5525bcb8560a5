"""Seeded random nonlinear OCPs, in the order that CasADi's Fatrop plugin needs.

Constraints are drawn around a simulated trajectory, so all but the contradictory ones are feasible.
"""

import casadi as ca
import numpy as np
from nlp_forms import Builder

KINDS = (
    *("plain", "plain", "far guess", "nonconvex", "duplicated rows", "scaled rows"),
    *("scaled cost", "coupled limits", "terminal state", "contradictory"),
)


def random_ocp(seed):
    """Returns (kind, nlp, arguments)."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    nx, nu, steps = rng.integers(1, 6), rng.integers(1, 4), rng.integers(3, 25)
    A, B, C = (rng.normal(size=(nx, size)) / np.sqrt(size) for size in (nx, nu, nx))
    bend = (ca.sin, ca.tanh, lambda v: -0.3 * v**3 / (1 + 0.1 * v**2))[rng.integers(3)]
    dt = rng.uniform(0.05, 0.25)

    def step(x, u):
        return x + dt * (A @ x + B @ u + bend(C @ x) + 0.3 * ca.cos(x) * u[0])

    controls = rng.uniform(-0.8, 0.8, (steps, nu))
    states = [rng.normal(size=nx)]
    for u in controls:
        states.append(step(ca.DM(states[-1]), ca.DM(u)).full().ravel())

    b = Builder()
    noise = 3.0 if kind == "far guess" else rng.choice([0.0, 0.5])
    centre = rng.choice([0.0, 1.0]) * states[0]
    xs, us = [], []
    for k in range(steps + 1):
        xs.append(b.variable(nx, guess=centre + noise * rng.normal(size=nx)))
        if k < steps:
            us.append(b.variable(nu, -1, 1, noise * rng.normal(size=nu)))

    def constrain(function, k, room=None):
        """An equality through the simulated point, or an inequality with that much room there."""
        value = function(xs[k], us[k] if k < steps else None)
        point = function(ca.DM(states[k]), ca.DM(controls[k]) if k < steps else None).full().ravel()
        copies = 2 if kind == "duplicated rows" and rng.random() < 0.6 else 1
        for _ in range(copies):
            scale = 10.0 ** rng.choice([-6, -3, 3, 6]) if kind == "scaled rows" else 1.0
            if room is None:
                b.row(scale * value, scale * point)
            else:
                b.row(scale * value, -np.inf, scale * (point + room))

    target, weights = 2 * rng.normal(size=nx), rng.normal(size=(3, nx + nu))
    has_equality, has_obstacle = nu > 1 and rng.random() < 0.6, rng.random() < 0.6
    for k in range(steps):
        b.row(xs[k + 1] - step(xs[k], us[k]))
        if k == 0:
            constrain(lambda x, u: x, 0)
        if has_equality:
            constrain(lambda x, u: u[-1] + 0.4 * ca.sin(ca.dot(weights[0], ca.vertcat(x, u))), k)
        if has_obstacle and k > 0:
            constrain(lambda x, u: -ca.sumsqr(x - target), k, rng.uniform(0.05, 1))
        if kind == "coupled limits":
            constrain(lambda x, u: ca.sumsqr(u), k, 0.05)
            constrain(lambda x, u: ca.dot(weights[1], ca.vertcat(x, u)), k, 0.1)
        if kind == "contradictory" and k == steps // 2:
            b.row(ca.sumsqr(us[k]), nu + 0.5, np.inf)
        b.f += dt * (ca.sumsqr(xs[k] - target) + 0.1 * ca.sumsqr(us[k]))
        if kind == "nonconvex":
            b.f += ca.cos(2 * ca.dot(weights[2], ca.vertcat(xs[k], us[k])))
    if kind in ("terminal state", "duplicated rows", "scaled rows") and steps > 2 * nx:
        constrain(lambda x, u: x, steps)
    b.f += ca.sumsqr(xs[-1] - target)
    if kind == "scaled cost":
        b.f *= 10.0 ** rng.choice([-4, 4, 7])
    return kind, *b.finish()
