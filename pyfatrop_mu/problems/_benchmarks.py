"""The benchmark problems, as plain CasADi NLPs in the order that CasADi's Fatrop plugin needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._modelling.nlp import Nlp

GRAVITY = 9.81
LINK_LENGTH = 0.5


@dataclass
class _Shooting:
    """One stage to repeat: x+ = x_next, equality = 0 and |limited| <= limit."""

    x: Any
    u: Any
    x_next: Any
    equality: Any
    limited: Any
    limit: float
    cost: Any
    final_cost: Any

    def repeat(self, steps: int, start: Any, control_guess: Any) -> Nlp:
        stage = ca.Function(
            "stage", [self.x, self.u], [self.x_next, self.equality, self.limited, self.cost]
        )
        states = [ca.SX.sym(f"x{k}", self.x.numel()) for k in range(steps + 1)]
        variables, rows, upper = [], [], []
        objective = ca.substitute(self.final_cost, self.x, states[-1])
        for k, (state, following) in enumerate(pairwise(states)):
            control = ca.SX.sym(f"u{k}", self.u.numel())
            reached, equality, limited, cost = stage(state, control)
            zero = ca.vertcat(
                following - reached, state - start if k == 0 else ca.SX(0, 1), equality
            )
            variables += [state, control]
            rows += [zero, limited]
            upper += [np.zeros(zero.numel()), np.full(limited.numel(), self.limit)]
            objective += cost
        nlp = {"x": ca.vertcat(*variables, states[-1]), "f": objective, "g": ca.vertcat(*rows)}
        guess = np.r_[np.tile(np.r_[start, control_guess], steps), start]
        return Nlp(nlp, x0=guess, lbg=-np.concatenate(upper), ubg=np.concatenate(upper))


def pendulum(
    *,
    masses: int = 8,
    steps: int = 100,
    duration: float = 3.0,
    tilt: float = 0.5,
    driven: Sequence[int] = (2, 4),
) -> Nlp:
    """Brings a chain of unit masses to rest: an index-1 DAE with Baumgarte terms, symplectic Euler.

    Each stage has the velocities, the positions, the tensions, the forces and the next velocities.

    Args:
        masses: the number of links.
        steps, duration: the horizon, in steps and in seconds.
        tilt: the chain's initial angle from hanging, in radians.
        driven: the masses that a force acts on.
    """
    if not all(0 <= mass < masses for mass in driven):
        raise ValueError(f"driven must list masses below {masses}, got {driven}")
    dt = duration / steps
    q, v, z = (ca.SX.sym(name, 3 * masses) for name in "qvz")
    tension, force = ca.SX.sym("w", masses), ca.SX.sym("F", 3 * len(driven))
    points = [ca.SX.zeros(3), *ca.vertsplit(q, 3)]
    stretch = ca.vertcat(*[(ca.sumsqr(b - a) - LINK_LENGTH**2) / 2 for a, b in pairwise(points)])
    jacobian = ca.jacobian(stretch, q)
    applied = ca.SX(np.tile([0, 0, -GRAVITY], masses))
    for j, mass in enumerate(driven):
        applied[3 * mass : 3 * mass + 3] += force[3 * j : 3 * j + 3]
    acceleration, rate = applied - jacobian.T @ tension, jacobian @ v
    rigid = jacobian @ acceleration + ca.jtimes(rate, q, v) + 20 * rate + 200 * stretch

    turn = 0.3 * np.arange(masses)
    links = np.c_[
        np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), [-np.cos(tilt)] * masses
    ]
    rest = np.outer(np.arange(1, masses + 1), [0, 0, -LINK_LENGTH]).ravel()
    u = ca.vertcat(tension, force, z)
    stage = _Shooting(
        x=ca.vertcat(v, q),
        u=u,
        x_next=ca.vertcat(z, q + dt * z),
        equality=ca.vertcat(rigid, v + dt * acceleration - z),
        limited=force,
        limit=80.0,
        cost=1e-5 * ca.sumsqr(force),
        final_cost=ca.sumsqr(v) + 100 * ca.sumsqr(q - rest),
    )
    start = np.r_[np.zeros(3 * masses), np.cumsum(LINK_LENGTH * links, 0).ravel()]
    return stage.repeat(steps, start, np.zeros(u.numel()))


def radau_chain(*, masses: int = 6, steps: int = 40, degree: int = 3, duration: float = 4.0) -> Nlp:
    """Damps a chain of stiffening springs from both ends, with Radau collocation.

    Args:
        masses: the length of the chain.
        steps, duration: the horizon, in steps and in seconds.
        degree: the number of collocation points in a step.
    """
    x, force = ca.SX.sym("x", 2 * masses), ca.SX.sym("F", 2)
    stretch = ca.diff(ca.vertcat(0, x[:masses], 0))
    acceleration = ca.diff(20 * stretch + 30 * stretch**3)
    acceleration[0] += force[0]
    acceleration[-1] += force[1]
    ode = ca.Function("ode", [x, force], [ca.vertcat(x[masses:], acceleration)])
    slopes, _, _ = ca.collocation_coeff(ca.collocation_points(degree, "radau"))
    inner = ca.SX.sym("c", x.numel(), degree)
    defect = ca.horzcat(x, inner) @ slopes - duration / steps * ode.map(degree)(inner, force)
    stage = _Shooting(
        x=x,
        u=ca.vertcat(force, ca.vec(inner)),
        x_next=inner[:, -1],
        equality=ca.vec(defect),
        limited=force,
        limit=3.0,
        cost=ca.sumsqr(x) + 0.01 * ca.sumsqr(force),
        final_cost=10 * ca.sumsqr(x),
    )
    start = np.r_[0.5 * np.sin(1.0 + 2.0 * np.arange(masses)), np.zeros(masses)]
    return stage.repeat(steps, start, np.r_[0, 0, np.tile(start, degree)])


def quadrotor(
    *, steps: int = 50, duration: float = 2.5, start: Sequence[float] = (-2.0, -1.0)
) -> Nlp:
    """Flies in a plane to the origin, with explicit RK4: small stages and no micro-structure.

    Args:
        steps, duration: the horizon, in steps and in seconds.
        start: the initial position in the plane.
    """
    x, thrust = ca.SX.sym("x", 6), ca.SX.sym("u", 2)
    lift, dt = GRAVITY + ca.sum1(thrust), duration / steps
    rates = [-lift * ca.sin(x[2]), lift * ca.cos(x[2]) - GRAVITY, 10 * (thrust[1] - thrust[0])]
    ode = ca.Function("ode", [x, thrust], [ca.vertcat(x[3:], *rates)])
    k1 = ode(x, thrust)
    k2 = ode(x + dt / 2 * k1, thrust)
    k3 = ode(x + dt / 2 * k2, thrust)
    k4 = ode(x + dt * k3, thrust)
    stage = _Shooting(
        x=x,
        u=thrust,
        x_next=x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4),
        equality=ca.SX(0, 1),
        limited=thrust,
        limit=3.0,
        cost=ca.sumsqr(x) + 0.1 * ca.sumsqr(thrust),
        final_cost=100 * ca.sumsqr(x),
    )
    return stage.repeat(steps, np.r_[start, np.zeros(4)], np.zeros(2))
